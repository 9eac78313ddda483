"""The loop of `solve_loop.py`, run again and again on the penalized function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._constraints import schedule, survey
from smdb_jax._constraints.penalty import Seen
from smdb_jax._constraints.schedule import Kept, Schedule
from smdb_jax._core import machine, vectors
from smdb_jax._core.control import choose, loop, on_mesh, vary, varying_axes, when
from smdb_jax._core.state import SolverState, is_running
from smdb_jax._core.status import Status
from smdb_jax._core.vectors import Vector
from smdb_jax._drivers import solve_loop
from smdb_jax._drivers.result import Snapshot
from smdb_jax._drivers.solve_loop import Answer, Inputs, Plan, Run, Watch
from smdb_jax._stored import records


@records.holds_solver
class ConstrainedState(NamedTuple):
    """`result.state`. The first fields are those of a solve of the penalized function."""

    solver: SolverState
    fun: Array
    aux: Seen
    tol: Array
    schedule: Schedule


def weighted(inputs: Inputs, state: Any) -> Inputs:
    """The inputs of the penalized solve that is under way."""
    return _with_weights(inputs, state.schedule)


def begin(plan: Plan, x0: Any, inputs: Inputs) -> Run:
    setting, axes = plan.setting(inputs), plan.objective.varying_axes
    point = setting.project(vary(plan.layout.pack(x0), axes))
    size, seen = survey.typical(point), _look(plan, inputs, point)
    size = jnp.where(size > 0, size, 1)
    scales, slope = survey.survey(lambda x: _look(plan, inputs, x), point, seen, size, setting)
    own = schedule.begin(Kept(point, seen, vectors.full_like(seen.values, 0)), scales, slope, size)
    run = solve_loop.begin(plan, x0, _with_weights(inputs, own))
    own = jax.tree.map(jnp.copy, vary(on_mesh(own), axes))
    return run._replace(state=ConstrainedState(**run.state._asdict(), schedule=own))


def resume(plan: Plan, state: ConstrainedState, inputs: Inputs) -> Run:
    """Go on from `state` or, if it has ended or is of another problem, start at its best point."""
    setting, (solver, own) = plan.setting(inputs), (state.solver, state.schedule)
    run = begin(plan, plan.layout.unpack(_best(state).point), inputs)
    if plan.tracked:  # the stored cuts do not know their derivatives
        return run
    inside = setting.project(solver.best)
    value, _ = plan.objective.value(weighted(inputs, state).operands, plan.layout.unpack(inside))
    is_same = machine.recognizes(solver, inside, value, setting) | (solver.evaluations == 0)
    # The penalized value may hide a change: in f while that is dropped, or in a row that holds.
    kept = _look(plan, inputs, setting.project(own.kept.point))
    is_same &= survey.is_unchanged(kept, own.kept.seen, own.scales, setting)
    is_same &= own.status == Status.RUNNING.value  # a side that has been eased shows in nothing
    return run._replace(state=choose(is_same, state._replace(tol=setting.tol), run.state))


def is_between(state: ConstrainedState) -> Array:
    """Whether the solver knows nothing of f: it has dropped it, or has only just begun again."""
    return (state.schedule.phase != schedule.PENALIZING) | (state.solver.evaluations == 0)


def goes_on(run: Run, inputs: Inputs) -> Array:
    is_open = run.state.schedule.status == Status.RUNNING.value
    return (
        is_open & ~run.is_stopped & ((run.used < inputs.max_evals) | ~is_running(run.state.solver))
    )


def stage_of(plan: Plan, run: Run, inputs: Inputs) -> Array:
    """After the engine's own stages comes the verdict on a solve that has ended."""
    engine, solver = plan.engine(inputs), run.state.solver
    return jnp.where(is_running(solver), engine.stage_of(solver), np.int32(engine.stages))


def advance(plan: Plan, run: Run, inputs: Inputs, stride: Any, watch: Watch | None = None) -> Run:
    end, last = run.used + stride, plan.engine(inputs).stages

    def is_due(run: Run) -> Array:
        return goes_on(run, inputs) & ~is_running(run.state.solver)

    def cycle(run: Run) -> Run:
        if plan.stage != last:
            run = solve_loop.advance(plan, run, weighted(inputs, run.state), end - run.used, watch)
        if plan.stage in (None, last):
            run = when(is_due(run), lambda own: _conclude(plan, own, inputs), run)
        return run

    if plan.stage is not None:
        return cycle(run)
    return loop(lambda run: is_due(run) | (goes_on(run, inputs) & (run.used < end)), cycle, run)


def snapshot(plan: Plan, run: Run) -> Snapshot:
    solver, own, best = run.state.solver, run.state.schedule, _best(run.state)
    counts = (
        own.earlier_iterations + solver.iterations,
        own.earlier_evaluations + solver.evaluations,
    )
    return Snapshot(plan.layout.unpack(best.point), best.seen.fun, solver.gain, *counts)


def answer(plan: Plan, run: Run, inputs: Inputs) -> Answer:
    best, status = _best(run.state), run.state.schedule.status
    violation, multipliers = survey.violation(best.seen), list(best.multipliers)
    own = (best.seen.aux, violation, multipliers)
    return Answer.of(snapshot(plan, run), solve_loop.final_status(run, status), *own)


def _conclude(plan: Plan, run: Run, inputs: Inputs) -> Run:
    state, setting = run.state, plan.setting(inputs)
    engine, old = plan.engine(weighted(inputs, state)), state.schedule
    solver, (value, seen) = engine.polish(state.solver, (state.fun, state.aux))
    end = Kept(solver.best, seen, _multipliers(engine, solver, old))
    scales, _ = survey.survey(
        lambda x: _look(plan, inputs, x), end.point, seen, old.least_size, setting
    )
    own, start = schedule.close(old, end, solver.status, scales, setting)

    def again(state: ConstrainedState) -> ConstrainedState:
        counted = own._replace(
            earlier_evaluations=own.earlier_evaluations + solver.evaluations,
            earlier_iterations=own.earlier_iterations + solver.iterations,
        )
        fresh = solve_loop.begin(plan, plan.layout.unpack(start), _with_weights(inputs, own)).state
        return ConstrainedState(**fresh._asdict(), schedule=counted)

    state = ConstrainedState(solver, value, seen, state.tol, own)
    return run._replace(state=when(own.status == Status.RUNNING.value, again, state))


def _best(state: ConstrainedState) -> Kept:
    """A point of an unfinished solve has the multipliers of the last finished one."""
    solver, own = state.solver, state.schedule
    is_open = (own.status == Status.RUNNING.value) & jnp.isfinite(solver.best_height)
    new = Kept(solver.best, state.aux, own.kept.multipliers)
    return schedule.better(own, new, is_open)


def _multipliers(engine: Any, solver: SolverState, own: Schedule) -> Vector:
    found = engine.sensitivity(solver)[: len(own.scales.lengths)]
    is_known = (own.phase == schedule.PENALIZING) & jnp.isfinite(vectors.total(jnp.abs, found))
    return vectors.each(lambda block: jnp.where(is_known, block, 0), found)


def _look(plan: Plan, inputs: Inputs, point: Vector) -> Seen:
    return plan.objective.value(inputs.operands, plan.layout.unpack(point))[1]


def _with_weights(inputs: Inputs, own: Schedule) -> Inputs:
    leaves = vary(jax.tree.leaves(schedule.weights(own)), varying_axes(inputs.operands[-1]))
    return inputs._replace(operands=[*inputs.operands[: -len(leaves)], *leaves])
