"""A chain of solvers, run again and again on the penalized function."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._core import resuming, vectors
from smdb_jax._core.chain import Chain, GoesOn, Outcome, Report, Turn
from smdb_jax._core.control import choose, loop, vary, varying_axes, when
from smdb_jax._core.state import ConstrainedState, is_running
from smdb_jax._core.status import Status, set_if
from smdb_jax._core.vectors import Vector
from smdb_jax._penalty import schedule
from smdb_jax._penalty.schedule import Kept, Schedule
from smdb_jax._problem import penalty, row_scales
from smdb_jax._problem.rows import in_conflict


class PenaltyChain(Chain):
    """After the solvers' stages comes one more: the verdict on a solve that has ended."""

    def start(self, point: Vector, checksum: Array) -> ConstrainedState:
        point = self.problem.setting.project(point)
        size, seen = row_scales.typical(point), self.problem.look(point)
        size = jnp.where(size > 0, size, 1)
        scales, slope = row_scales.estimate(
            self.problem.look, point, seen, size, self.problem.setting
        )
        kept = Kept(point, seen, vectors.full_like(seen.values, 0))
        return self._started(schedule.begin(kept, scales, slope, size), point, checksum)

    def take_over(self, earlier: Any) -> ConstrainedState:
        old = earlier.solver
        state = self.start(old.best, self.problem.checksum())
        counts = {"earlier_evaluations": old.evaluations, "earlier_iterations": old.iterations}
        return state._replace(schedule=state.schedule._replace(**counts))

    def resume(self, state: ConstrainedState, checksum: Array) -> ConstrainedState:
        """A solve that has ended starts anew too, at its best point."""
        anew, setting, own = (
            self.start(_best(state).point, checksum),
            self.problem.setting,
            state.schedule,
        )
        if self.problem.tracked:  # the stored cuts do not know their derivatives
            return anew
        is_same = self.at(state).recognizes(state) | (state.solver.evaluations == 0)
        is_same &= resuming.may_agree(state.solver.checksum, checksum)
        # Without a checksum, the penalized value may hide a change in f or in a row that holds.
        point = setting.project(own.kept.point)
        own = own._replace(kept=own.kept._replace(point=point, seen=self.problem.look(point)))
        solver = state.solver._replace(trial=setting.project(state.solver.trial), checksum=checksum)
        going_on = ConstrainedState(
            solver, state.fun, self.problem.look(setting.project(solver.best)), setting.tol, own
        )
        return choose(is_same & _is_open(own), going_on, anew)

    def stage_of(self, state: ConstrainedState) -> Array:
        last = np.int32(len(self.solvers))
        return jnp.where(is_running(state.solver), super().stage_of(state), last)

    def goes_on(self, state: ConstrainedState, may_evaluate: Array) -> Array:
        return _is_open(state.schedule) & (may_evaluate | ~is_running(state.solver))

    def advance(
        self, state: Any, notes: Any, goes_on: GoesOn, turn: Turn, stage: int | None = None
    ) -> tuple[Any, Any]:
        def cycle(carry: tuple[Any, Any]) -> tuple[Any, Any]:
            (state, notes), inner = carry, self.at(carry[0])

            def own_turn(step: Callable[[Any], Outcome], *carry: Any) -> tuple[Any, Any]:
                return turn(functools.partial(_step, inner, step), *carry)

            if stage != len(self.solvers):
                state, notes = inner.advance(state, notes, goes_on, own_turn, stage)
            if stage in (None, len(self.solvers)):
                is_due = _is_open(state.schedule) & ~is_running(state.solver)
                state = when(is_due, self._conclude, state)
            return state, notes

        if stage is not None:
            return cycle((state, notes))
        return loop(lambda carry: self.goes_on(carry[0], goes_on(*carry)), cycle, (state, notes))

    def report(self, state: ConstrainedState) -> Report:
        solver, own, best = state.solver, state.schedule, _best(state)
        return Report(
            *(best.point, best.seen.fun, best.seen.aux, solver.gain),
            nit=own.earlier_iterations + solver.iterations,
            nfev=own.earlier_evaluations + solver.evaluations,
            status=own.status,
            violations=best.seen.violations,
        )

    def multipliers(self, state: ConstrainedState) -> list[Array]:
        return list(_best(state).multipliers)

    def at(self, state: ConstrainedState) -> Chain:
        return self._weighted(state.schedule)

    def sees_objective(self, state: ConstrainedState) -> Array:
        """Not while f is dropped, nor when the solvers have only just begun again."""
        return (state.schedule.phase == schedule.PENALIZING) & (state.solver.evaluations > 0)

    def _conclude(self, state: ConstrainedState) -> ConstrainedState:
        inner, old, setting = self.at(state), state.schedule, self.problem.setting
        state, _ = inner.polish(state)
        solver, found = state.solver, inner.sensitivity(state)[: self.problem.penalties]
        is_known = (old.phase == schedule.PENALIZING) & jnp.isfinite(vectors.total(jnp.abs, found))
        multipliers = vectors.each(lambda block: jnp.where(is_known, block, 0), found)
        end = Kept(solver.best, state.aux, multipliers)
        scales, _ = row_scales.estimate(
            self.problem.look, end.point, end.seen, old.least_size, setting
        )
        own, start = schedule.close(old, end, solver.status, scales, setting)
        conflict = own.kept._replace(multipliers=tuple(in_conflict(found, scales.lengths)))
        own = own._replace(kept=choose(own.status == Status.INFEASIBLE.value, conflict, own.kept))

        def again(_: ConstrainedState) -> ConstrainedState:
            counted = own._replace(
                earlier_evaluations=own.earlier_evaluations + solver.evaluations,
                earlier_iterations=own.earlier_iterations + solver.iterations,
            )
            return self._started(counted, start, solver.checksum)

        return when(_is_open(own), again, state._replace(schedule=own))

    def _started(self, own: Schedule, point: Vector, checksum: Array) -> ConstrainedState:
        return ConstrainedState(
            **self._weighted(own).start(point, checksum)._asdict(), schedule=own
        )

    def _weighted(self, own: Schedule) -> Chain:
        operands = self.problem.operands
        weights = vary(jax.tree.leaves(schedule.weights(own)), varying_axes(operands[-1]))
        operands = [*operands[: -len(weights)], *weights]
        return Chain(self.problem.given(operands, self.problem.setting), self.solvers)


def _step(inner: Chain, step: Callable[[Any], Outcome], state: ConstrainedState) -> Outcome:
    """A best point halfway to the fence shows that the penalty is too light, and would creep on."""
    outcome = step(state)
    state, solver = outcome.state, outcome.state.solver
    weights = penalty.weights_among(inner.problem.operands, inner.problem.penalties)
    is_away = is_running(solver) & penalty.is_beyond(state.aux, weights, solver.best, 0.5)
    solver = solver._replace(status=set_if(solver.status, is_away, Status.NOT_FINITE))
    return outcome._replace(state=state._replace(solver=solver), value=outcome.aux.fun)


def _is_open(own: Schedule) -> Array:
    return own.status == Status.RUNNING.value


def _best(state: ConstrainedState) -> Kept:
    """A point of an unfinished solve has the multipliers of the last finished one."""
    solver, own = state.solver, state.schedule
    new = Kept(solver.best, state.aux, own.kept.multipliers)
    return schedule.better(own, new, _is_open(own) & jnp.isfinite(solver.best_value))
