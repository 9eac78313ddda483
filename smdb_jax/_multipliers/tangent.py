"""The saddle point that a derivative needs, for kinks and sizes that have no matrix."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smdb_jax._core import vectors
from smdb_jax._core.chain import Chain, Outcome
from smdb_jax._core.contract import Saddle, Solver
from smdb_jax._core.state import MinimizeState, SolverState
from smdb_jax._core.vectors import Vector
from smdb_jax._multipliers import finish, pinning, rounds, saddle
from smdb_jax._multipliers.saddle import Unknowns
from smdb_jax._problem.problem import Problem
from smdb_jax._program.relaxation import Smoothing

_TOL = 1e-10  # which kinks are active shows only far below the usual one
_MOST_EVALUATIONS = 3000


def near(method: Solver, problem: Problem, found: SolverState) -> Saddle:
    """See `Solver._saddle`."""
    state, box = _solved_tightly(method, problem, found), problem.setting.box
    state, is_settled = saddle.settle(state, problem.relaxation(), problem.setting)
    centre, smoothing = state.memory.search.centre, state.memory.smoothing
    system = saddle.System(problem.relaxation(), state.memory, box)
    forces = () if box is None else vectors.each(jnp.add, *pinning.forces(centre, box))
    unknowns = Unknowns(centre.point, system.unknowns[len(centre.point) :], forces)
    is_lower = vectors.each(lambda slope: slope >= 0, centre.subgradient)
    respond = functools.partial(saddle.response, system)
    return Saddle(unknowns, (smoothing, is_lower), is_settled & saddle.is_resolved(system), respond)


def lagrangian(problem: Problem, constants: tuple[Smoothing, Vector], unknowns: Unknowns) -> Array:
    (smoothing, is_lower), (point, multipliers, forces) = constants, unknowns
    shifts = jax.tree.map(jnp.zeros_like, smoothing.multipliers)
    found = problem.relaxation().saddle(point, saddle.holding(smoothing, multipliers), shifts)
    if problem.setting.box is None:
        return found

    def term(force: Array, x: Array, is_lower: Array, lower: Array, upper: Array) -> Array:
        bound = jnp.where(is_lower, lower, upper)
        return force * (jnp.where(jnp.isinf(bound), 0, bound) - x)

    return found + vectors.total(term, forces, point, is_lower, *problem.setting.box)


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
