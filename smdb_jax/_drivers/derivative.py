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

from smdb_jax._core import vectors
from smdb_jax._core.status import Status
from smdb_jax._drivers import runner, solve_loop
from smdb_jax._drivers.no_derivative import blot, blotted, forbid_derivative
from smdb_jax._drivers.result import Result
from smdb_jax._drivers.solve_loop import Inputs, Plan
from smdb_jax._problem.box import pack_side
from smdb_jax._problem.checks import is_traced
from smdb_jax._problem.replay import is_moving

_OTHER_FIELDS = "A field of `Result` other than `fun`"


def solve(plan: Plan, start: Any, inputs: Inputs, watchers: runner.Watchers) -> Result:
    """`runner.solve`, with a derivative for `result.fun`."""

    @jax.custom_jvp
    def differentiable(start: Any, inputs: Inputs) -> Result:
        return runner.solve(plan, start, inputs, watchers)

    def with_tangent(primals: Any, tangents: Any) -> tuple[Result, Result]:
        return _with_tangent(plan, watchers, primals, tangents)

    differentiable.defjvp(with_tangent, symbolic_zeros=True)
    return differentiable(start, inputs)


def _with_tangent(
    plan: Plan, watchers: runner.Watchers, primals: tuple[Any, Inputs], tangents: tuple[Any, Inputs]
) -> tuple[Result, Result]:
    (start, inputs), moves = jax.lax.stop_gradient(primals), tangents[1]
    tracked = tuple(i for i, move in enumerate(moves.operands) if is_moving(move))
    if tracked and plan.objective.refusal:
        raise TypeError(f"`result.fun` cannot be differentiated: {plan.objective.refusal}.")
    tracking = dataclasses.replace(plan, tracked=tracked)
    result = runner.solve(tracking, start, inputs, watchers)

    dtype = plan.layout.dtype
    change = jnp.zeros((), dtype)
    for slope, move in _terms(tracking, result, inputs, moves):
        slope = forbid_derivative(slope, primals[1][:2], "The gradient of `result.fun`")
        change += vectors.total(jnp.multiply, slope, move)
    if not isinstance(start, solve_loop.MinimizeState):
        # A minimum does not depend on the start, but a point on the way to it does.
        is_cut = (result.status == Status.MAX_EVALS.value) | (
            result.status == Status.CALLBACK.value
        )
        change += _where_used(is_cut, tangents[0], dtype, "`result.fun` of an unfinished solve")
    is_lost = (result.status == Status.UNBOUNDED.value) | (result.status == Status.NOT_FINITE.value)
    change += _where_used(is_lost, moves[:2], dtype, "`result.fun` of a solve without a minimum")

    result = _without_sensitivities(plan, result, inputs)
    unknown = blot(_moving(tangents), dtype, _OTHER_FIELDS)
    tangent = jax.tree.map(lambda leaf: blotted(leaf, unknown, _OTHER_FIELDS), result)
    if is_traced(primals):
        result = _for_outer_derivatives(plan, result, *primals)
    return result, tangent._with(fun=change.astype(result.fun.dtype))


def _for_outer_derivatives(plan: Plan, result: Result, start: Any, inputs: Inputs) -> Result:
    """`result`, which a derivative around this one then solves for again, in its own operands."""

    @jax.custom_jvp
    def same(result: Result, start: Any, inputs: Inputs) -> Result:
        return result

    def with_tangent(primals: Any, tangents: Any) -> tuple[Result, Result]:
        return _with_tangent(plan, runner.Watchers(None, None), primals[1:], tangents[1:])

    same.defjvp(with_tangent, symbolic_zeros=True)
    return same(result, start, inputs)


def _where_used(condition: Array, moves: Any, dtype: Any, name: str) -> Array:
    """A tangent that is zero unless `condition` holds, and then is not known."""
    if not (moving := _moving(moves)):
        return jnp.zeros((), dtype)
    # Both modes must meet the condition before the blot.
    masked = [jnp.where(condition, move, 0) for move in moving]
    return jnp.where(condition, blot(masked, dtype, name), 0)


def _moving(tangents: Any) -> list[Array]:
    return list(filter(is_moving, jax.tree.leaves(tangents)))


def _terms(
    plan: Plan, result: Result, inputs: Inputs, moves: Inputs
) -> list[tuple[vectors.Vector, vectors.Vector]]:
    """Pairs of a gradient of the minimum and the tangent that it multiplies."""
    solver, engine, terms = result.state.solver, plan.engine(inputs), []
    if plan.tracked:
        move = plan.tracked_layout(inputs).pack([moves.operands[index] for index in plan.tracked])
        terms.append((engine.sensitivity(solver), move))
    if moves.sides is not None and any(map(is_moving, jax.tree.leaves(moves.sides))):
        forces = engine.forces(solver)
        for force, side in zip(forces, moves.sides, strict=True):
            side = [move if is_moving(move) else 0.0 for move in side]
            terms.append((force, pack_side(plan.layout, side)))
    return terms


def _without_sensitivities(plan: Plan, result: Result, inputs: Inputs) -> Result:
    """The result as a solve that is not differentiated returns it."""
    plain = jax.eval_shape(lambda: solve_loop.begin(plan, result._x, inputs)).state
    leaves = dict(jax.tree.leaves_with_path(result.state))
    state = jax.tree.map_with_path(lambda path, _: leaves[path], plain)
    return result._with(state=state)
