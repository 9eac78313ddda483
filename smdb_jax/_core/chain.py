"""Solvers in a row, each the fallback of the one before. Every driver runs its solvers by this.

The chain keeps the best point and the counts. Each solver is a stage with a loop of its own, so
that no evaluation pays for two, and a call from the host compiles a stage only if it gets there.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._core import fallback, resuming
from smdb_jax._core.contract import Solver, Stepper
from smdb_jax._core.control import blank, choose, count, is_key, library, loop_of, when
from smdb_jax._core.levels import Scale
from smdb_jax._core.setting import Box
from smdb_jax._core.state import (
    SOLVERS_FIELDS,
    ConstrainedState,
    MinimizeState,
    SolverState,
    fresh,
    is_running,
)
from smdb_jax._core.status import Status, Step, set_if
from smdb_jax._core.vectors import Vector


class Outcome(NamedTuple):
    """Of one step."""

    state: Any
    value: Array
    aux: Any
    gradient: Vector | None
    is_best: Array
    is_real: Array  # under `vmap`, members that are not due take the step too, and discard it


class Report(NamedTuple):
    """Where a solve stands, by the names that `Result` has."""

    x: Vector
    fun: Array
    aux: Any
    stationarity: Array
    nit: Array
    nfev: Array
    status: Array
    violations: Vector  # a block for each constraint


# A driver's part of the loop. Both take the state and the driver's own notes. The second is also
# given the step, which it takes once, and returns those two.
GoesOn = Callable[[Any, Any], Array]
Turn = Callable[[Callable[[Any], Outcome], Any, Any], tuple[Any, Any]]


@dataclasses.dataclass(frozen=True)
class Chain:
    problem: Any  # see `_problem/problem.py`
    solvers: tuple[Solver, ...]
    keeps_start: bool = False  # for the fallback of an eager solver

    def start(self, point: Vector, checksum: Array) -> Any:
        point = self.problem.setting.project(point)
        memory = {solver._tag: solver._start(self.problem, point) for solver in self.solvers}
        memory |= {fallback.START: point} if self.keeps_start else {}
        return self.holding(fresh(point, memory, checksum, self.problem.setting))

    def take_over(self, earlier: Any) -> Any:
        """Begin where a solver of another chain did, with its counts and its best point."""
        old, has_rows = earlier.solver, self.problem.objective.constraints
        state = self.start(old.best if has_rows else old.memory[fallback.START], old.checksum)
        shared = {name: old[name] for name in ("best", "best_value", "evaluations", "iterations")}
        handover = state.solver.handover._replace(earlier_evaluations=old.evaluations)
        return earlier._replace(solver=state.solver._replace(handover=handover, **shared))

    def holding(self, own: SolverState) -> Any:
        """With room for f and the auxiliary result at the best point."""

        def zeros(kind: Any) -> Any:
            is_numpys = library(own.status) is np and not is_key(kind)
            return np.zeros(kind.shape, kind.dtype) if is_numpys else jnp.zeros_like(kind)

        fun, aux = jax.tree.map(zeros, self.problem.objective.output[:2])
        if self.problem.objective.constraints:
            return ConstrainedState(own, fun, aux, self.problem.setting.tol, None)
        return MinimizeState(own, fun, aux, self.problem.setting.tol)

    def resume(self, state: Any, checksum: Array) -> Any:
        """Go on from `state` or, if it is of another problem, start at its best point."""
        anew, first = self.start(self.report(state).x, checksum), self.solvers[0]
        old, memories = state.solver, anew.solver.memory
        old = _of(first, old, status=set_if(old.status, old.handover.position > 0, Status.STALLED))
        memories = memories | {first._tag: first._warm(self.problem, memories[first._tag], old)}
        anew = anew._replace(solver=anew.solver._replace(memory=memories))
        if self.problem.tracked:  # the stored cuts do not know their derivatives
            return anew
        is_same = resuming.may_agree(state.solver.checksum, checksum) & self.recognizes(state)
        is_unsure = resuming.is_unchecked(state.solver, checksum) | self.problem.objective.is_opaque
        setting = self.problem.setting
        own = self._reopened(state.solver, is_unsure | (setting.tol < state.tol))
        is_same &= is_running(own) | ~is_unsure  # a failure cannot be reopened
        own = own._replace(trial=setting.project(own.trial), checksum=checksum)
        return choose(is_same, state._replace(solver=own, tol=setting.tol), anew)

    def stage_of(self, state: Any) -> Array:
        return state.solver.handover.position

    def goes_on(self, state: Any, may_evaluate: Array) -> Array:
        return is_running(state.solver) & may_evaluate

    def advance(
        self, state: Any, notes: Any, goes_on: GoesOn, turn: Turn, stage: int | None = None
    ) -> tuple[Any, Any]:
        """Take steps until the solve ends or the driver stops it. Given a `stage`, only those."""
        for position in range(len(self.solvers)) if stage is None else [stage]:
            state, notes = self._run(position, state, notes, goes_on, turn)
        return state, notes

    def step(self, state: Any, is_wanted: Array, stage: int | None = None) -> Any:
        """Take at most one step."""

        def turn(step: Callable[[Any], Outcome], state: Any, is_due: Array) -> tuple[Any, Array]:
            return step(state).state, ~is_due

        return self.advance(state, is_wanted, lambda _, is_due: is_due, turn, stage)[0]

    def solved(self, state: Any, most: int) -> Any:
        """Take at most so many steps."""

        def turn(step: Callable[[Any], Outcome], state: Any, used: Array) -> tuple[Any, Array]:
            return step(state).state, used + 1

        none = 0 * state.solver.evaluations
        return self.advance(state, none, lambda _, used: used < most, turn)[0]

    def polish(self, state: Any) -> tuple[Any, Array | bool]:
        """Also return whether entries of x that should be exact are left in doubt."""
        own, seen, is_rough = state.solver, (state.fun, state.aux), False
        for position, solver in enumerate(self.solvers):
            status = set_if(own.status, own.handover.position < position, Status.RUNNING)
            after, seen, is_left = solver._polish(
                self.problem, _of(solver, own, status=status), seen
            )
            own = after._replace(memory=own.memory | {solver._tag: after.memory}, status=own.status)
            is_rough |= is_left
        return state._replace(solver=own, fun=seen[0], aux=seen[1]), is_rough

    def report(self, state: Any) -> Report:
        own = state.solver
        figures = (own.gain, own.iterations, own.evaluations, own.status)
        if not self.problem.objective.constraints:
            return Report(own.best, state.fun, state.aux, *figures, ())
        return Report(own.best, state.fun, state.aux.aux, *figures, state.aux.violations())

    def multipliers(self, state: Any) -> list[Array]:
        if not self.problem.objective.constraints:
            return []
        return self._decided(state.solver, lambda solver: solver._multipliers)

    def at(self, state: Any) -> "Chain":
        """The chain on the function that the solvers see in this state."""
        return self

    def sees_objective(self, state: Any) -> Array | bool:
        """Whether the solvers' dual values are those of the user's objective."""
        return True

    def sensitivity(self, state: Any) -> Vector:
        return self._decided(state.solver, lambda solver: solver._sensitivity)

    def bound_multipliers(self, state: Any) -> Box:
        return self._decided(state.solver, lambda solver: solver._bound_multipliers)

    def gap(self, state: Any) -> Array | float:
        return self._decided(state.solver, lambda solver: solver._gap)

    def is_rough(self, state: Any) -> Array | bool:
        return self._decided(state.solver, lambda solver: solver._is_rough)

    def is_partial(self, state: Any) -> Array | bool:
        return self._decided(state.solver, lambda solver: solver._is_partial)

    def _decided(self, own: SolverState, way: Callable[[Solver], Callable[..., Any]]) -> Any:
        found, *others = (way(solver)(self.problem, _of(solver, own)) for solver in self.solvers)
        for position, other in enumerate(others, 1):
            found = choose(fallback.deciding(own) == position, other, found)
        return found

    def recognizes(self, state: Any) -> Array:
        inside = self.problem.setting.project(state.solver.best)
        value, _ = self.problem.measure(inside)
        return resuming.recognizes(state.solver, inside, value, self.problem.setting)

    def _reopened(self, own: SolverState, is_wanted: Array) -> SolverState:
        is_due = is_wanted & (own.status == Status.CONVERGED.value)
        own = own._replace(status=set_if(own.status, is_due, Status.RUNNING))
        own = own._replace(handover=choose(is_due, fallback.handed_back(own), own.handover))
        for position, solver in enumerate(self.solvers):
            reopen = functools.partial(solver._reopen, self.problem)
            after = when(is_due & (own.handover.position == position), reopen, _of(solver, own))
            own = after._replace(memory=own.memory | {solver._tag: after.memory})
        return own

    def _run(
        self, position: int, state: Any, notes: Any, goes_on: GoesOn, turn: Turn
    ) -> tuple[Any, Any]:
        # The loop carries one memory only, since under `vmap` it copies all in every turn.
        solver, memories = self.solvers[position], state.solver.memory
        own = _of(solver, state.solver)
        if position:

            def begin(_: Any) -> Any:
                return solver._start(self.problem, own.trial), blank(Scale, own.gain.dtype)

            is_due = fallback.is_waiting(own) & (own.handover.position == position)
            memory, scale = when(is_due, begin, (own.memory, own.scale))
            own = own._replace(memory=memory, scale=scale)

        def is_in_charge(carry: tuple[Any, Any]) -> Array:
            own = carry[0].solver
            return is_running(own) & (own.handover.position == position) & goes_on(*carry)

        step = functools.partial(self._step, position, solver._stepper(self.problem, own.best))
        repeat = loop_of(library(own.status))
        start = (state._replace(solver=own), notes)
        state, notes = repeat(is_in_charge, lambda carry: turn(step, *carry), start)
        own = state.solver._replace(memory=memories | {solver._tag: state.solver.memory})
        return state._replace(solver=own), notes

    def _step(self, position: int, evaluate: Stepper, state: Any) -> Outcome:
        own, solver = state.solver, self.solvers[position]
        is_real = is_running(own) & (own.handover.position == position)
        earlier = own.handover.earlier_evaluations
        found = evaluate(own._replace(evaluations=own.evaluations - earlier))
        value = found.value.astype(own.best_value.dtype)
        is_best = (value < found.bar) & (value > -np.inf)
        best, value = choose(is_best, (found.point, value), (own.best, own.best_value))
        seen = (found.value, found.aux)
        fun, aux = choose(is_best | (own.evaluations == 0), seen, (state.fun, state.aux))
        own = own._replace(best=best, best_value=value, evaluations=own.evaluations + 1)

        after = found.conclude(own._replace(evaluations=own.evaluations - earlier), is_best)
        iterations = own.iterations + count(after.last_step == Step.SERIOUS.value)
        own = own._replace(iterations=iterations, **{name: after[name] for name in SOLVERS_FIELDS})
        if self.problem.objective.constraints:
            is_crossed = is_real & found.aux.has_crossed_sides()
            own = own._replace(status=set_if(own.status, is_crossed, Status.INFEASIBLE))
        if position:
            own = fallback.judge(own, self.problem.setting)
        if position + 1 < len(self.solvers):
            own = fallback.hand_over(own, solver._is_in_doubt(self.problem, own))
        state = state._replace(solver=own, fun=fun, aux=aux)
        return Outcome(state, found.value, found.aux, found.gradient, is_best, is_real)


def _of(solver: Solver, own: SolverState, **changes: Any) -> SolverState:
    """The state with this solver's memory alone."""
    return own._replace(memory=own.memory[solver._tag], **changes)
