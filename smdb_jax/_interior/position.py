"""An iterate together with the values of the rows there: its slacks, multipliers and residuals."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jax import Array

from smdb_jax._core.control import library
from smdb_jax._interior import cones
from smdb_jax._interior.iterate import Iterate
from smdb_jax._interior.model import Coupling, Values
from smdb_jax._interior.pairs import Kinks, Pairs
from smdb_jax._interior.problem_class import Block, ProblemClass
from smdb_jax._interior.sides import Sides
from smdb_jax._linalg.scatter import scatter

_LEAST_PULL = 1e-4  # of the largest, so that an unknown that nothing pulls is damped too


@dataclasses.dataclass(frozen=True)
class Local:
    """The problem around one point, in float64. While f is dropped, its parts are zero."""

    kind: ProblemClass
    values: Values
    slopes: Any  # dense, or sparse `Slopes`, as the next two are
    magnitudes: Any  # of the slopes
    curvature: Any  # or None
    coupling: Coupling  # whose sides go on with the bounds
    factorize: Any  # Newton's matrix; see `factor.factorize`

    @property
    def xp(self) -> Any:
        return library(self.values.rows)

    @property
    def pattern(self) -> Any:
        """1 for each slope that is not zero."""
        own = self.magnitudes
        return own.mapped(np.sign) if hasattr(own, "mapped") else self.xp.sign(own)

    @property
    def has_box(self) -> bool:
        return self.coupling.sides.shape[1] > self.kind.rows - self.kind.kink_rows

    def sided(self, rows: Array, unknowns: Array) -> Array:
        """Of something that the rows and the unknowns have, the entries that have sides."""
        own = rows[self.kind.kink_rows :]
        return self.xp.concatenate([own, unknowns[: self.kind.variables]]) if self.has_box else own

    def unsided(self, entries: Array) -> tuple[Array, Any]:
        """The reverse, with zeros for the other rows and unknowns."""
        kind, pad = self.kind, self.xp.concatenate
        count, zeros = kind.rows - kind.kink_rows, self.xp.zeros
        rows = pad([zeros(kind.kink_rows, entries.dtype), entries[:count]])
        rest = zeros(kind.unknowns - len(entries) + count, entries.dtype)
        return rows, pad([entries[count:], rest])

    def raised(self, rows: Array, block: Block, outputs: Array, power: Any = None) -> Array:
        """`rows`, plus what the outputs of a block add to the rows that they enter."""
        if not block.is_nested:
            return rows
        factors, parents = self.coupling.factors[block.outputs], self.coupling.parents
        factors = factors if power is None else abs(factors) ** power
        return rows + scatter(factors * outputs, parents[block.outputs], self.kind.rows)

    def lowered(self, rows: Array, block: Block) -> Any:
        """The transpose: what the multipliers of the rows add to the weights of a block."""
        if not block.is_nested:
            return self.xp.zeros_like(self.coupling.costs[block.outputs])
        parents, factors = (own[block.outputs] for own in self.coupling[1:3])
        return factors * rows[parents]

    def placed(self, rows: Array, block: Block, entries: Array) -> Array:
        return self.xp.concatenate([rows[: block.rows.start], entries, rows[block.rows.stop :]])


class Position:
    def __init__(self, local: Local, iterate: Iterate, values: Values) -> None:
        self.local, self.iterate, self.xp = local, iterate, local.xp
        self.kinks: list[Kinks] = []
        rows, self.value = values.rows, values.objective
        for block, duals in zip(local.kind.blocks, iterate.duals, strict=True):
            margins, is_held = iterate.margins[block.outputs], iterate.is_held[block.outputs]
            own = cones.of(block)(block, rows[block.rows], margins, is_held, local.coupling.groups)
            own.duals, outputs = duals, own.tight + margins
            rows = local.raised(rows, block, outputs)
            self.value = self.value + local.coupling.costs[block.outputs] @ outputs
            self.kinks.append(own)
        self.rows = rows
        self.sides = Sides(local.sided(rows, iterate.point), local.coupling.sides, iterate.slacks)
        self.sides.duals = iterate.side_duals

    @property
    def pairs(self) -> list[Pairs]:
        return [*self.kinks, self.sides] if self.sides.z.size else [*self.kinks]

    @functools.cached_property
    def gap(self) -> Array:
        return sum((own.products.sum() for own in self.pairs), self.xp.zeros(()))

    @functools.cached_property
    def count(self) -> Array:
        """Of the pairs, and at least 1."""
        return self.xp.maximum(sum(own.count for own in self.pairs), self.xp.ones(()))

    @functools.cached_property
    def duals(self) -> tuple[Array, Array, list[Any]]:
        """The multipliers of the rows and of the bounds, and what each block's duals lack."""
        local = self.local
        lacks: list[Array] = []
        rows, forces = local.unsided(self.sides.multipliers)
        for own in reversed(self.kinks):
            weight = local.coupling.costs[own.block.outputs] + local.lowered(rows, own.block)
            rows = local.placed(rows, own.block, own.multipliers(weight))
            lacks.insert(0, self.xp.where(own.is_held, 0, weight - own.weight))
        return rows, forces, lacks

    def weights(self, block: Block) -> Array:
        """Of its outputs, in the Lagrangian."""
        return self.local.coupling.costs[block.outputs] + self.local.lowered(self.duals[0], block)

    @functools.cached_property
    def gradient(self) -> Array:
        """Of the Lagrangian."""
        return self.local.values.gradient + self.local.slopes @ self.duals[0] + self.duals[1]

    @functools.cached_property
    def pulls(self) -> Array:
        """The size of the terms of that gradient."""
        local = self.local
        return (
            abs(local.values.gradient) + local.magnitudes @ abs(self.duals[0]) + abs(self.duals[1])
        )

    def stiffnesses(self, sizes: Array, energy: Array) -> tuple[Array, Array, Array]:
        """Natural curvatures for unknowns of these sizes: without f's own, and with it.

        Also return the most work that the pulls on one unknown do over its size.
        """
        work = self.xp.maximum(largest(self.pulls * sizes), _LEAST_PULL**4 * energy)
        found = (self.pulls + _LEAST_PULL * work / sizes) / sizes
        if self.local.curvature is None:
            return found, found, work
        return found, found + abs(self.local.curvature) @ sizes / sizes, work

    def terms(self, sizes: Array) -> Array:
        """The size of the terms of each row, for unknowns of these sizes."""
        found = sizes @ self.local.magnitudes
        for own in self.kinks:
            if own.block.is_nested:
                inner = own.total(abs(own.subgradient) * found[own.block.rows])
                found = self.local.raised(found, own.block, inner + abs(own.tight), 1)
        return found


def largest(array: Array) -> Any:
    return array.max(initial=0) if array.size else np.float64(0)
