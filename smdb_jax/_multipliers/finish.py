"""After a solve: the last digits, exact zeros, and multipliers for a point that has none."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from smdb_jax._core.control import choose, counter, flag, loop, when
from smdb_jax._core.state import SolverState
from smdb_jax._core.status import Status
from smdb_jax._multipliers import feasibility, saddle
from smdb_jax._problem.problem import Problem
from smdb_jax._program import zeros

_STILLING = 100  # of the smoothing parameters, so that the rounding of z no longer shows in p
_NARROWING = 1e-3  # of the first smoothing, so that a solve stays in the basin that it starts in


def polish(state: SolverState, seen: Any, problem: Problem) -> tuple[SolverState, Any, Array]:
    """See `Solver._polish`."""
    relaxation, setting = problem.relaxation(), problem.setting

    def improve(carry: tuple) -> tuple:
        state, is_settled = saddle.settle(carry[0], relaxation, setting)
        candidates = [state.memory.search.centre.point]
        if has_entries := bool(zeros.entry_sites(relaxation.reading)):
            placed = zeros.placer(relaxation, candidates[0], state.memory.smoothing)
            candidates = [setting.project(placed(point)) for point in (candidates[0], state.best)]
        rise = setting.rise_for_zeros(state.best_value)
        highest = state.best_value + rise + state.scale.noise
        if rows := state.memory.feasibility:
            highest += feasibility.surcharge(state, rows.violations)

        def attempt(own: tuple) -> tuple:
            _, kept, tries = own
            point = choose(tries == 0, candidates[0], candidates[-1])
            found = problem.measure(point)
            is_good = found[0].astype(highest.dtype) <= highest
            if rows:
                is_good &= feasibility.is_met(rows, found[1].violations())
            return is_good, choose(is_good, (point, found), kept), tries + 1

        start = (flag(), (state.best, carry[1]), counter())
        is_good, (best, seen), _ = loop(
            lambda own: ~own[0] & (own[2] < len(candidates)), attempt, start
        )
        state = _scaled(state, jnp.where(is_settled, _STILLING, 1).astype(rise.dtype))
        return (
            state._replace(best=best, best_value=seen[0].astype(highest.dtype)),
            seen,
            ~is_good & has_entries,
        )

    is_due = (state.status == Status.CONVERGED.value) | (state.status == Status.STALLED.value)
    return when(is_due, improve, (state, seen, flag()))


def narrow(state: SolverState) -> SolverState:
    """Call this after each step. It narrows the smoothing that the start has chosen."""
    is_due = state.evaluations == 1 + bool(state.memory.feasibility)
    factor = jnp.where(is_due, _NARROWING, jnp.ones_like(state.best_value))
    own = state.memory.schedule
    own = own._replace(smoothing_error=factor * own.smoothing_error)
    return _scaled(state.changed(schedule=own), factor)


def _scaled(state: SolverState, factor: Array) -> SolverState:
    own = state.memory.smoothing
    return state.changed(smoothing=own._replace(parameters=factor * own.parameters))
