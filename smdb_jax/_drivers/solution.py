"""The derivative of `result.x` and `result.aux`, from a solver that knows how solutions move."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smdb_jax._core.contract import METHODS, Change, Solver
from smdb_jax._core.vectors import Vector
from smdb_jax._drivers import deferred, solve_loop
from smdb_jax._drivers.no_derivative import where_unknown
from smdb_jax._drivers.plan import Plan
from smdb_jax._drivers.solve_loop import Inputs
from smdb_jax._problem.problem import Problem
from smdb_jax._problem.replay import is_inexact, is_moving, replaced


def differentiator(plan: Plan) -> Solver | None:
    """The solve's first solver if that can give a tangent, or else any that can."""
    solvers = (plan.solvers[0], *(kind() for kind in METHODS.values()))
    return next((solver for solver in solvers if solver._has_tangent(plan)), None)


def tangents(plan: Plan, state: Any, like: list[Array], inputs: Inputs, moves: Inputs) -> Any:
    """Of `like`, which is the float leaves of x and of the user's auxiliary result."""
    operands = solve_loop.chain_of(plan, inputs).at(state).problem.operands
    tag = plan.solvers[0]._tag  # a fallback may not have begun
    solver = state.solver._replace(memory={tag: state.solver.memory[tag]})
    fixed, structure = jax.tree.flatten((solver, inputs._replace(operands=operands)))
    leaves = jax.tree.leaves(moves[:2])
    moving = tuple(position for position, move in enumerate(leaves) if is_moving(move))
    function = plan.objective.compiled(_tangents, plan, structure, moving)
    return deferred.apply(function, like, fixed, [leaves[position] for position in moving])


def float_leaves(tree: Any) -> list[Array]:
    return list(filter(is_inexact, jax.tree.leaves(tree)))


def _tangents(
    plan: Plan, structure: Any, moving: tuple[int, ...], fixed: list[Any], moves: list[Any]
) -> list[Array]:
    state, inputs = jax.tree.unflatten(structure, fixed)
    leaves, arrangement = jax.tree.flatten(inputs[:2])
    given = [jnp.asarray(leaves[position]) for position in moving]

    def problem_at(moved: list[Any]) -> Problem:
        operands, sides = jax.tree.unflatten(arrangement, replaced(leaves, moving, moved))
        return plan.given(operands, solve_loop.setting_of(plan, inputs._replace(sides=sides)))

    def outputs(point: Vector, moved: list[Any]) -> list[Array]:
        aux = problem_at(moved).measure(point)[1]
        return float_leaves((plan.layout.unpack(point), aux.aux if plan.has_constraints else aux))

    solver = differentiator(plan)
    assert solver is not None
    point, change, is_known = solver._tangent(Change(problem_at, given, moves), state)
    found = jax.jvp(outputs, (point, given), (change, moves))[1]
    unknown = where_unknown(~is_known, moves, plan.layout.dtype, "`result.x`")
    return [leaf + unknown.astype(leaf.dtype) for leaf in found]
