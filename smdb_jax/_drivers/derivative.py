"""The derivative of the minimum with respect to the objective's operands and the bounds.

At a kink no single piece of f has the right derivative. The weights that make the pieces'
gradients in x cancel are the Lagrange multipliers, and the same weights on their gradients in
the operands give the derivative of the minimum. So a differentiated solve stores that second
gradient beside each cut, where it is merged and dropped along with the cut.
The method of multipliers holds those weights in F, whose own gradient is then the answer.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from smdb_jax._core import vectors
from smdb_jax._drivers import runner, solve_loop
from smdb_jax._drivers.no_derivative import forbid_derivative
from smdb_jax._drivers.result import Result
from smdb_jax._drivers.solve_loop import Inputs, Plan
from smdb_jax._problem.box import pack_side


def solve(plan: Plan, start: Any, inputs: Inputs, watchers: runner.Watchers) -> Result:
    """`runner.solve`, with a derivative for `result.fun`."""

    @jax.custom_jvp
    def differentiable(start: Any, inputs: Inputs) -> Result:
        return runner.solve(plan, start, inputs, watchers)

    def with_tangent(primals: tuple[Any, Inputs], tangents: Any) -> tuple[Result, Result]:
        start, inputs = jax.lax.stop_gradient(primals)
        moves = tangents[1]
        tracked = tuple(i for i, move in enumerate(moves.operands) if _is_moving(move))
        tracking = dataclasses.replace(plan, tracked=tracked)
        result = runner.solve(tracking, start, inputs, watchers)

        terms = _terms(tracking, result, inputs, moves)
        pairs = zip(jax.tree.leaves(primals[1]), jax.tree.leaves(moves), strict=True)
        causes = [
            jnp.sum(jnp.real(x)).astype(result.fun.dtype) for x, dx in pairs if _is_moving(dx)
        ]
        change = jnp.zeros((), plan.layout.dtype)
        for slope, move in terms:
            slope = forbid_derivative(slope, sum(causes, result.fun), "the gradient of result.fun")
            change += vectors.total(jnp.multiply, slope, move)

        result = _without_sensitivities(plan, result, inputs)
        zeros = jax.tree.map(lambda leaf: zero_from_primal(leaf, symbolic_zeros=True), result)
        return result, dataclasses.replace(zeros, fun=change.astype(result.fun.dtype))

    differentiable.defjvp(with_tangent, symbolic_zeros=True)
    return differentiable(start, inputs)


def _terms(
    plan: Plan, result: Result, inputs: Inputs, moves: Inputs
) -> list[tuple[vectors.Vector, vectors.Vector]]:
    """Pairs of a gradient of the minimum and the tangent that it multiplies."""
    solver, engine, terms = result.state.solver, plan.engine(inputs), []
    if plan.tracked:
        move = plan.tracked_layout(inputs).pack([moves.operands[index] for index in plan.tracked])
        terms.append((engine.sensitivity(solver), move))
    if moves.sides is not None and any(map(_is_moving, jax.tree.leaves(moves.sides))):
        forces = engine.forces(solver)
        for force, side in zip(forces, moves.sides, strict=True):
            side = [move if _is_moving(move) else 0.0 for move in side]
            terms.append((force, pack_side(plan.layout, side)))
    return terms


def _without_sensitivities(plan: Plan, result: Result, inputs: Inputs) -> Result:
    """The result as a solve that is not differentiated returns it."""
    plain = jax.eval_shape(lambda: solve_loop.begin(plan, result._x, inputs)).state
    leaves = dict(jax.tree.leaves_with_path(result.state))
    state = jax.tree.map_with_path(lambda path, _: leaves[path], plain)
    return dataclasses.replace(result, state=state)


def _is_moving(tangent: Array | SymbolicZero) -> bool:
    return not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0
