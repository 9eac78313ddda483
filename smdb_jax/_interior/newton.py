"""Newton's system at a position, reduced to the unknowns, and its solutions.

The outputs of kinks are eliminated from the innermost outwards. Each adds its slopes to the row
that it enters, and makes that row softer. The multipliers are then found from the outside in.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array

from smdb_jax._core.control import library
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
        softness = xp.zeros(local.kind.rows)
        for kinks in at.kinks:
            kinks.linearize(softness[kinks.block.rows])
            softness = local.raised(softness, kinks.block, kinks.compliance, 2)
        nested = local.sided(softness, xp.zeros(local.kind.unknowns))
        at.sides.linearize(nested + own.softness + own.elasticity)
        of_rows, of_bounds = local.unsided(at.sides.curvature)
        weights, diagonal = of_rows[local.kind.kink_rows :], own.damping + of_bounds
        self.residuals = at.sides.residuals - own.elasticity * at.sides.multipliers
        self.factor = local.factorize(at, weights, diagonal, own.metric, last_shift)

    def toward(
        self,
        target: Array,
        predicted: Direction | None = None,
        correction: Array | None = None,
        kept: Array | None = None,
        is_rough: bool = False,
    ) -> Direction:
        """The step that would make every product of a slack and its dual equal to `target`.

        It leaves the share `kept` of the gradient and of the rows' residuals.
        """
        at = self.at
        earlier: Sequence[Any] = predicted.changes if predicted else [None] * len(at.pairs)
        sources = [own.source(target, old) for own, old in zip(at.pairs, earlier, strict=True)]
        offsets = at.xp.zeros_like(at.rows) if correction is None else correction
        gradient, misses = at.gradient, self.residuals
        if kept is not None:
            gradient, misses = (1 - kept) * gradient, (1 - kept) * misses
        return self.solve(gradient, offsets, misses, at.duals[2], sources, is_rough)

    def solve(
        self,
        gradient: Array,
        offsets: Array,
        misses: Array,
        lacks: list[Any],
        sources: list[Any],
        is_rough: bool = False,
    ) -> Direction:
        """Remove residuals in the gradient, the rows, the sides, the weights and the products."""
        at, local, xp = self.at, self.local, self.at.xp
        has_sides, parts = len(at.pairs) > len(at.kinks), []
        for kinks, lack, source in zip(at.kinks, lacks, sources, strict=False):
            change = kinks.foresee(offsets[kinks.block.rows], lack, source)
            offsets = local.raised(offsets, kinks.block, change.outputs)
            parts.append(change.multipliers)

        def of_sides(rows: Array, point: Array) -> Change:
            source = sources[-1] if has_sides else at.sides.duals
            return at.sides.respond(misses + local.sided(rows, point), source)

        rows, forces = local.unsided(of_sides(offsets, xp.zeros_like(gradient)).multipliers)
        rows = xp.concatenate([*parts, rows[local.kind.kink_rows :]])
        point, moves = self.factor.solve(gradient + forces, rows, is_rough)

        moves = moves + offsets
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
