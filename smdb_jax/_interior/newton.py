"""Newton's system at a position, reduced to the unknowns, and its solutions.

The outputs of kinks are eliminated from the innermost outwards. Each adds its slopes to the row
that it enters, and makes that row softer. The multipliers are then found from the outside in.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array

from smdb_jax._core.control import library
from smdb_jax._interior import factor
from smdb_jax._interior.iterate import Iterate
from smdb_jax._interior.pairs import Change
from smdb_jax._interior.position import Position

_BOUNDARY = 0.995  # of the way to it


class Regularization(NamedTuple):
    """None of it moves the solution, except `elasticity`."""

    damping: Array  # on the diagonal
    metric: Array  # what the shift multiplies
    softness: Array  # of the rows with sides: a proximal term, which dependent equalities need
    elasticity: Array  # while f is dropped, a row may miss by this times its multiplier


class Direction(NamedTuple):
    point: Array
    multipliers: Array
    changes: list[Change]  # one for each of `Position.pairs`


class System:
    def __init__(self, at: Position, own: Regularization, last_shift: Array) -> None:
        local, xp = at.local, at.xp
        self.at, self.local, self.softness = at, local, own.softness
        slopes, softness, roots = local.slopes, xp.zeros(local.kind.rows), []
        for kinks in at.kinks:
            block = kinks.block
            kinks.linearize(softness[block.rows])
            roots.append(kinks.root(slopes[:, block.rows]))
            if block.is_nested:
                softness = local.raised(softness, block, kinks.compliance, 2)
                slopes = local.raised(
                    slopes, block, kinks.total(slopes[:, block.rows] * kinks.slope)
                )
        nested = local.sided(softness, xp.zeros(local.kind.unknowns))
        at.sides.linearize(nested + own.softness + own.elasticity)
        of_rows, of_bounds = local.unsided(at.sides.curvature)
        first = local.kind.kink_rows
        roots.append(slopes[:, first:] * xp.sqrt(of_rows[first:]))
        roots = [root for root in roots if root.size] or roots
        root = roots[0] if len(roots) == 1 else xp.concatenate(roots, 1)
        self.slopes, diagonal = slopes, own.damping + of_bounds
        self.residuals = at.sides.residuals - own.elasticity * at.sides.multipliers
        self.factor = factor.factorize(root, diagonal, local.curvature, own.metric, last_shift)

    def toward(
        self, target: Array, predicted: Direction | None = None, correction: Array | None = None
    ) -> Direction:
        """The step that would make every product of a slack and its dual equal to `target`."""
        at = self.at
        earlier: Sequence[Any] = predicted.changes if predicted else [None] * len(at.pairs)
        sources = [own.source(target, old) for own, old in zip(at.pairs, earlier, strict=True)]
        offsets = at.xp.zeros_like(at.rows) if correction is None else correction
        return self.solve(at.gradient, offsets, self.residuals, at.duals[2], sources)

    def solve(
        self, gradient: Array, offsets: Array, misses: Array, lacks: list[Any], sources: list[Any]
    ) -> Direction:
        """Remove residuals in the gradient, the rows, the sides, the weights and the products."""
        at, local, xp = self.at, self.local, self.at.xp
        has_sides, parts = len(at.pairs) > len(at.kinks), []
        for kinks, lack, source in zip(at.kinks, lacks, sources, strict=False):
            change = kinks.respond(offsets[kinks.block.rows], lack, source)
            offsets = local.raised(offsets, kinks.block, change.outputs)
            parts.append(change.multipliers)

        def of_sides(rows: Array, point: Array) -> Change:
            source = sources[-1] if has_sides else at.sides.duals
            return at.sides.respond(misses + local.sided(rows, point), source)

        rows, forces = local.unsided(of_sides(offsets, xp.zeros_like(gradient)).multipliers)
        rows = xp.concatenate([*parts, rows[local.kind.kink_rows :]])
        point = -self.factor.solve(gradient + self.slopes @ rows + forces)

        moves = point @ self.slopes + offsets
        changes = [of_sides(moves, point)]
        rows = local.unsided(changes[0].multipliers)[0]
        for kinks, lack, source in reversed([*zip(at.kinks, lacks, sources, strict=False)]):
            weight = lack + local.lowered(rows, kinks.block)
            changes.insert(0, kinks.respond(moves[kinks.block.rows], weight, source))
            rows = local.placed(rows, kinks.block, changes[0].multipliers)
        return Direction(point, rows, changes[: len(at.pairs)])


def longest(at: Position, way: Direction, share: float = _BOUNDARY) -> tuple[Array, Array]:
    """The primal and the dual step, up to 1, that go this share of the way to the boundary."""
    rates = [own.rates(change) for own, change in zip(at.pairs, way.changes, strict=True)]
    one = library(way.point).ones(())
    primal, dual = (
        share / functools.reduce(at.xp.maximum, (own[side] for own in rates), share * one)
        for side in (0, 1)
    )
    return primal, dual


def advanced(at: Position, way: Direction, primal: Array, dual: Array, free: Array) -> Iterate:
    """`free` is the length of the step in the multipliers of equalities."""
    old, xp, pairs = at.iterate, at.xp, [*zip(at.kinks, way.changes, strict=False)]
    margins = xp.concatenate(
        [old.margins[:0], *(own.margins_after(change, primal) for own, change in pairs)]
    )
    slacks, side_duals, lengths = (
        old.slacks,
        old.side_duals,
        xp.where(at.sides.is_equal, free, dual),
    )
    if len(at.pairs) > len(at.kinks):
        slacks = at.sides.slacks + primal * way.changes[-1].slacks
        side_duals = side_duals + lengths * way.changes[-1].duals
    multipliers = at.duals[0] + dual * way.multipliers
    multipliers += at.local.unsided(lengths - dual)[0] * way.multipliers
    return Iterate(
        old.point + primal * way.point,
        xp.where(old.is_held, 0, margins),
        tuple(own.duals + dual * change.duals for own, change in pairs),
        slacks,
        side_duals,
        multipliers,
        old.is_held,
    )
