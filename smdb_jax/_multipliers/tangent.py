"""How the solution moves with the problem, from the conditions that hold at the saddle point."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smdb_jax._core.chain import Chain, Outcome
from smdb_jax._core.contract import Change, Solver
from smdb_jax._core.state import MinimizeState, SolverState, best_levels
from smdb_jax._core.vectors import Vector
from smdb_jax._multipliers import finish, rounds, saddle
from smdb_jax._problem.problem import Problem

_TOL = 1e-10  # which kinks are active shows only far below the usual one
_MOST_EVALUATIONS = 3000
_SAME_MINIMUM = 1000  # small gains; a point that is so much lower is another one


def of_solution(method: Solver, change: Change, found: SolverState) -> tuple[Vector, Vector, Array]:
    """See `Solver._tangent`."""
    problem_at, given, moves = change
    problem = problem_at(given)
    state = _solved_tightly(method, problem, found)
    state, is_settled = saddle.settle(state, problem.relaxation(), problem.setting)
    small = best_levels(state, problem.setting).loose
    is_same = found.best_value - state.best_value <= _SAME_MINIMUM * small

    def system_at(argument: Any) -> saddle.System:
        return saddle.System(problem_at(argument).relaxation(), state.memory, problem.setting.box)

    def push(unknowns: Vector) -> Vector:
        return jax.jvp(lambda own: system_at(own).gradient(unknowns)[0], (given,), (moves,))[1]

    box_moves = jax.jvp(lambda own: problem_at(own).setting.box, (given,), (moves,))[1]
    tangent = saddle.tangent(system_at(given), push, box_moves)
    return state.memory.search.centre.point, tangent, is_settled & is_same


def _solved_tightly(method: Solver, problem: Problem, found: SolverState) -> SolverState:
    setting = problem.setting
    tol = jnp.minimum(setting.tol, max(_TOL, setting.coarsest_epsilon))
    tight = dataclasses.replace(problem, setting=dataclasses.replace(setting, tol=tol))
    chain = Chain(dataclasses.replace(tight, penalties=0), (method,))
    start = chain.start(found.best, found.checksum)
    if method._tag in found.memory:
        own = rounds.reopen(found._replace(memory=found.memory[method._tag]))
        kept = {name: start.solver[name] for name in ("status", "handover")}
        start = chain.holding(own._replace(memory={method._tag: own.memory}, **kept))

    def turn(
        step: Callable[[Any], Outcome], state: MinimizeState, used: Array
    ) -> tuple[Any, Array]:
        state = step(state).state
        own = finish.narrow(state.solver)
        first_value = jnp.maximum(own.scale.first_value, found.scale.first_value)
        own = own._replace(scale=own.scale._replace(first_value=first_value))
        return state._replace(solver=own), used + 1

    used = jnp.zeros_like(found.evaluations)
    own = chain.advance(start, used, lambda _, used: used < _MOST_EVALUATIONS, turn)[0].solver
    return own._replace(memory=own.memory[method._tag])
