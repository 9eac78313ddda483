"""How the unknowns respond to a push, with the active rows held and the others free.

That is Newton's system with stiff springs in place of the barrier. Each further solve moves the
springs' anchors by what they have yielded, as a proximal method does, and so takes their error out.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from smdb_jax._core.control import loop_of
from smdb_jax._core.probe import irregular
from smdb_jax._interior import settling
from smdb_jax._interior.newton import Direction, Regularization, System
from smdb_jax._interior.pairs import Change
from smdb_jax._interior.position import Position, largest
from smdb_jax._interior.program import Program, wide
from smdb_jax._interior.settling import Settled, Unknowns

# What an active row yields, as a share of its terms. Less would cost its multiplier's digits.
_SOFTNESS = 1e-8
_DAMPING, _DAMPING_ROUNDINGS = 1e-11, 1e-2
_LEAST_CURVATURE = 1e-12  # of f's own, since nothing pulls on x at a smooth minimum
_SOLVES, _FILTERS = 4, 2
_ACCURATE = 1e-3  # of the response: the most that rounding, or one more solve, may change it


class _Solved(NamedTuple):
    way: Direction
    earlier: Direction
    solves: Array


class ActiveSet:
    def __init__(self, program: Program, around: Any, settled: Settled) -> None:
        self._program, xp = program, program.xp
        local, carried = settling.localized(program, around, settled.numbers)
        old = Position(local, carried.iterate, local.values)
        self._columns = columns = xp.maximum(carried.scales.columns, abs(old.iterate.point))
        stiffness, metric, _ = old.stiffnesses(columns, carried.scales.energy)
        self._work, terms = largest(metric * columns**2), old.terms(columns)
        terms = xp.where(terms > 0, terms, xp.where(old.rows == 0, 1, abs(old.rows)))
        self._terms = xp.concatenate([terms, columns[: local.has_box * local.kind.variables]])

        is_held = old.sides.is_equal
        if len(old.pairs) > len(old.kinks):
            is_held |= settled.is_active[-1].any(0)
        # A side that holds is an equality, and any other is gone.
        ends = xp.where(is_held, 0, np.array([[-np.inf], [np.inf]]))
        local = dataclasses.replace(local, coupling=local.coupling._replace(sides=ends))
        self._at = at = Position(local, carried.iterate, local.values)
        self._is_stiff = settled.is_active[: len(old.kinks)]
        at.kinks = [
            own.with_springs(flags, terms[own.block.rows], self._work, _SOFTNESS)
            for own, flags in zip(old.kinks, self._is_stiff, strict=True)
        ]
        rounding = program.setting.coarsest_epsilon
        self._damping = max(_DAMPING, _DAMPING_ROUNDINGS * rounding) * stiffness
        self._damping += _LEAST_CURVATURE * metric
        self._softness = is_held * _SOFTNESS * local.sided(terms, columns) ** 2 / self._work
        springs = Regularization(self._damping, metric, self._softness, 0 * self._softness)
        self._system = System(at, springs, xp.zeros(()))

    def response(self, push: Unknowns) -> tuple[Unknowns, Array]:
        """Also return whether it can be trusted."""
        at, xp, push = self._at, self._at.xp, wide(push)

        def turn(old: _Solved) -> _Solved:
            return _Solved(self._solved(push, old.way), old.way, old.solves + 1)

        none = self._nothing()
        start = _Solved(none, none, xp.zeros(()))
        way, earlier, _ = loop_of(xp)(lambda own: own.solves < _SOLVES, turn, start)
        outputs = xp.concatenate(
            [way.point[:0], *(own.outputs for own in way.changes[: len(at.kinks)])]
        )
        found = Unknowns(way.point, outputs, way.multipliers, self._forces(way))

        # Without a solution the unknowns run on along a flat line, or the springs go on yielding.
        sizes = self._sizes(way)
        runs, yields = self._sizes(jax.tree.map(xp.subtract, way, earlier))
        asked = largest(abs(xp.concatenate([push.multipliers, push.forces])) / self._terms)
        is_sound = (runs <= _ACCURATE * xp.maximum(*sizes)) & (self._system.factor.shift == 0)
        is_sound &= (
            _SOFTNESS * yields
            <= _ACCURATE * xp.maximum(asked, _SOFTNESS**0.5 * sizes[1]) + _ACCURATE * sizes[0]
        )
        is_sound &= self._rounding_error(way) <= _ACCURATE * xp.maximum(*sizes)
        return jax.tree.map(lambda own: own.astype(self._program.dtype), found), is_sound

    def _solved(self, push: Unknowns, anchors: Direction) -> Direction:
        at, local, xp = self._at, self._at.local, self._at.xp
        sources = [
            xp.where(a, b.duals, 0) for a, b in zip(self._is_stiff, anchors.changes, strict=False)
        ]
        misses = xp.concatenate([0 * push.multipliers[local.kind.kink_rows :], push.forces])
        if len(at.pairs) > len(at.kinks):
            misses += self._softness * anchors.changes[-1].multipliers
            sources.append(xp.zeros_like(at.sides.slacks))
        lacks = [push.outputs[own.block.outputs] for own in at.kinks]
        gradient = push.point - self._damping * anchors.point
        return self._system.solve(gradient, push.multipliers, misses, lacks, sources)

    def _rounding_error(self, way: Direction) -> Array:
        """How far the response would move if its matrices were rounded otherwise."""
        local, xp, none = self._at.local, self._at.xp, self._nothing()
        pulls = local.magnitudes @ abs(way.multipliers)
        if local.curvature is not None:
            pulls += abs(local.curvature) @ abs(way.point)
        rounding = self._program.setting.coarsest_epsilon
        pulls, rows = (
            rounding * own * irregular(len(own), xp)
            for own in (pulls, abs(way.point) @ local.magnitudes)
        )
        zeros = Unknowns(0 * pulls, 0 * local.coupling.costs, 0 * rows, self._forces(none))
        # Where more rows are active than x needs, any error in them moves their multipliers freely.
        by_rows = self._sizes(self._solved(zeros._replace(multipliers=rows), none))[0]

        # Along a line that is exactly flat, as dependent columns make, an error moves to another
        # solution and is none. A solve from the error with no push returns just that part.
        def without_flat(own: tuple[Direction, Array]) -> tuple[Direction, Array]:
            return jax.tree.map(xp.subtract, own[0], self._solved(zeros, own[0])), own[1] + 1

        start = (self._solved(zeros._replace(point=pulls), none), xp.zeros(()))
        by_pulls = loop_of(xp)(lambda own: own[1] < _FILTERS, without_flat, start)[0]
        return functools.reduce(xp.maximum, self._sizes(by_pulls), by_rows)

    def _sizes(self, way: Direction) -> tuple[Array, Array]:
        """Of the changes of x and of the multipliers, each against its natural size."""
        n, xp = self._program.kind.variables, self._at.xp
        multipliers = xp.concatenate([way.multipliers, self._forces(way)])
        return largest(abs(way.point / self._columns)[:n]), largest(
            abs(multipliers) * self._terms
        ) / self._work

    def _forces(self, way: Direction) -> Array:
        kind = self._program.kind
        has_box = self._at.local.has_box
        return way.changes[-1].multipliers[-kind.variables :] if has_box else way.point[:0]

    def _nothing(self) -> Direction:
        at, zeros = self._at, self._at.xp.zeros_like
        changes = [
            Change(zeros(own.z), zeros(own.tight), zeros(own.slacks), zeros(own.slacks))
            for own in at.kinks
        ]
        changes.append(Change(zeros(at.sides.z), None, *[zeros(at.sides.slacks)] * 2))
        return Direction(zeros(self._columns), zeros(at.rows), changes[: len(at.pairs)])
