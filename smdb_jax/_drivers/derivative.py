"""The derivative of the minimum with respect to the objective's operands and the bounds.

At a kink no single piece of f has the right derivative. The weights that make the pieces'
gradients in x cancel are the Lagrange multipliers, and the same weights on their gradients in
the operands give the derivative of the minimum. So a differentiated solve stores that second
gradient beside each cut, where it is merged and dropped along with the cut.
The other methods hold those weights in a Lagrangian, whose own gradient is then the answer.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import zero_from_primal

from smdb_jax._core import vectors
from smdb_jax._core.control import library
from smdb_jax._core.status import Status
from smdb_jax._drivers import no_derivative, runner, solution, solve_loop
from smdb_jax._drivers.no_derivative import moving_leaves, nan_tangents
from smdb_jax._drivers.plan import Plan
from smdb_jax._drivers.result import Result
from smdb_jax._drivers.solve_loop import Inputs
from smdb_jax._problem.box import pack_side
from smdb_jax._problem.checks import is_concrete, is_traced
from smdb_jax._problem.replay import is_inexact, is_moving, replaced

_OF_SOLUTION = ("_x", "_aux", "multipliers", "_bound_multipliers")
_WITHOUT_MINIMUM = np.array([Status.UNBOUNDED, Status.NOT_FINITE, Status.INFEASIBLE], np.int32)
_UNFINISHED = np.array([Status.MAX_EVALS, Status.CALLBACK], np.int32)


def solve(plan: Plan, start: Any, inputs: Inputs, watchers: runner.Watchers) -> Result:
    """`runner.solve`, with derivatives."""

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
    start, inputs = primals if is_concrete(primals) else jax.lax.stop_gradient(primals)
    moves, positions = tangents[1], solution.positions_of(tangents[1])
    tracked = tuple(i for i, move in enumerate(moves.operands) if is_moving(move))
    if tracked and plan.objective.refusal:
        raise TypeError(f"`result.fun` cannot be differentiated: {plan.objective.refusal}.")
    tracking = dataclasses.replace(plan, tracked=tracked)
    found = runner.solve(tracking, start, inputs, watchers)
    gradient, is_seen = tracking.compiled(_gradient, positions)(found.state, inputs)
    result = bare = _without_sensitivities(plan, found, inputs)
    if is_traced(primals):
        result, gradient = _for_outer_derivatives(plan, positions, bare, gradient, *primals)

    own = moving_leaves(moves[:2])
    known = {"fun": plan.objective.compiled(_inner)(bare.fun, gradient, own)}
    if solution.differentiator(plan):
        known |= _of_solution(plan, bare, primals[1], moves)
    known = _marked(known, bare.status, ~is_seen, _WITHOUT_MINIMUM, own, "A solve with no minimum")
    if not isinstance(start, solve_loop.STATES):
        # A minimum does not depend on the start, but a point on the way to it does.
        starts = moving_leaves(tangents[0])
        known = _marked(known, bare.status, False, _UNFINISHED, starts, "An unfinished solve")
    if "_x" in known:
        known["_doubt"] = zero_from_primal(bare._doubt, symbolic_zeros=True)
    others = bare._with(**dict.fromkeys(known))
    like = solution.float_leaves(others)
    unknown = nan_tangents(like, moving_leaves(tangents), "This field of `Result`")
    return result, _as_tangent(others, unknown)._with(**known)


def _gradient(plan: Plan, positions: tuple[int, ...], state: Any, inputs: Inputs) -> Any:
    """Of the minimum, in those leaves of the inputs, and whether the dual values are f's."""
    chain, (leaves, structure) = solve_loop.chain_of(plan, inputs), jax.tree.flatten(inputs[:2])
    own = chain.at(state)

    def change(moved: list[Any]) -> Array:
        (operands, sides), terms = (
            jax.tree.unflatten(structure, replaced(leaves, positions, moved)),
            [],
        )
        if plan.tracked:
            slopes = own.sensitivity(state)[plan.penalties :]
            terms.append((slopes, own.problem.pack_tracked(operands)))
        if len(positions) > len(plan.tracked):
            packed = (pack_side(plan.layout, side) for side in sides)
            terms.extend(zip(own.bound_multipliers(state), packed, strict=True))
        parts = (vectors.total(jnp.multiply, *term) for term in terms)
        return sum(parts, jnp.zeros((), plan.layout.dtype))

    given = [jnp.asarray(leaves[position]) for position in positions]
    return jax.grad(change)(given), jnp.asarray(chain.sees_objective(state))


def _inner(like: Array, gradient: list[Array], moves: list[Array]) -> Array:
    terms = (jnp.sum(a * b).real.astype(like.dtype) for a, b in zip(gradient, moves, strict=True))
    return sum(terms, jnp.zeros_like(like))


def _of_solution(plan: Plan, result: Result, inputs: Inputs, moves: Inputs) -> dict[str, Any]:
    fields = [vars(result)[name] for name in _OF_SOLUTION]
    like = solution.float_leaves(fields)
    if moving_leaves(moves[:2]):
        found = solution.tangents(plan, result.state, like, inputs, moves)
    else:
        found = [*map(jnp.zeros_like, like)]
    return dict(zip(_OF_SOLUTION, _as_tangent(fields, found), strict=True))


def _marked(
    tangents: Any, status: Any, is_lost: Any, statuses: np.ndarray, moves: list[Any], name: str
) -> Any:
    """With NaN for these moves, if the solve is lost or has one of these statuses."""
    if not is_traced((status, is_lost)):
        status, is_lost = np.asarray(status), np.asarray(is_lost)
    is_lost = is_lost | library(status).isin(status, statuses)
    if not moves or not (is_traced(is_lost) or is_lost):
        return tangents
    (mark,) = nan_tangents([np.zeros((), np.float32)], moves, name, is_lost)
    return jax.tree.map(
        lambda own: own + mark.astype(own.dtype) if is_moving(own) else own, tangents
    )


def _as_tangent(tree: Any, floats: list[Array]) -> Any:
    supply = iter(floats)
    return jax.tree.map(
        lambda own: next(supply) if is_inexact(own) else zero_from_primal(own, symbolic_zeros=True),
        tree,
    )


def _for_outer_derivatives(plan: Plan, positions: tuple[int, ...], *given: Any) -> Any:
    """The result and the gradient. A derivative around this one solves again, for its own moves."""

    @jax.custom_jvp
    def same(result: Result, gradient: list[Array], start: Any, inputs: Inputs) -> Any:
        return result, gradient

    def with_tangent(primals: Any, tangents: Any) -> Any:
        (bare, gradient, _, inputs), moves = primals, tangents[3]
        result, tangent = _with_tangent(
            plan, runner.Watchers(None, None), primals[2:], tangents[2:]
        )
        if not (gradient and (own := moving_leaves(moves[:2]))):
            second = zero_from_primal(gradient, symbolic_zeros=True)
        elif solution.differentiator(plan):
            second = solution.tangents(plan, bare.state, gradient, inputs, moves, positions)
            second = _marked(second, bare.status, False, _WITHOUT_MINIMUM, own, "A failed solve")
        else:
            name = "The derivative of `result.fun`"
            second = no_derivative.refused(gradient, own, name, plan.objective.unread)
        return (result, same(*primals)[1]), (tangent, second)

    same.defjvp(with_tangent, symbolic_zeros=True)
    return same(*given)


def _without_sensitivities(plan: Plan, result: Result, inputs: Inputs) -> Result:
    """The result as a solve that is not differentiated returns it."""
    plain = plan.compiled(solve_loop.begin).eval_shape(result._x, inputs).state
    leaves = dict(jax.tree.leaves_with_path(result.state))
    state = jax.tree.map_with_path(lambda path, _: leaves[path], plain)
    return result._with(state=state)
