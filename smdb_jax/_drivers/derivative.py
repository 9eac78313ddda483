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
import numpy as np
from jax import Array
from jax.custom_derivatives import zero_from_primal

from smdb_jax._core import vectors
from smdb_jax._core.chain import Chain
from smdb_jax._core.status import Status
from smdb_jax._drivers import no_derivative, runner, solution, solve_loop
from smdb_jax._drivers.no_derivative import moving_leaves, where_unknown
from smdb_jax._drivers.plan import Plan
from smdb_jax._drivers.result import Result
from smdb_jax._drivers.solve_loop import Inputs
from smdb_jax._problem.box import pack_side
from smdb_jax._problem.checks import is_traced
from smdb_jax._problem.replay import is_inexact, is_moving

_OTHER_FIELDS = "This field of `Result`"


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

    dtype, chain = plan.layout.dtype, solve_loop.chain_of(tracking, inputs)
    one = no_derivative.forbid_derivative(
        jnp.ones((), dtype), primals[1][:2], "A derivative of a result"
    )
    terms = _terms(chain.at(result.state), result.state, moves)
    change = sum((vectors.total(jnp.multiply, *term) for term in terms), jnp.zeros((), dtype))
    lost = _unknown_part(chain, result, start, tangents, dtype)

    result = _without_sensitivities(plan, result, inputs)
    unknown = no_derivative.nan_tangent(moving_leaves(tangents), dtype, _OTHER_FIELDS)
    tangent = jax.tree.map(
        lambda leaf: no_derivative.unknown_tangent(leaf, unknown, _OTHER_FIELDS), result
    )
    tangent = tangent._with(fun=(one * change + lost).astype(result.fun.dtype))
    if solution.differentiator(plan):
        tangent = _with_solution(plan, result, tangent, inputs, moves, (one, lost))
    if is_traced(primals):
        result = _for_outer_derivatives(plan, result, *primals)
    return result, tangent


def _unknown_part(
    chain: Chain, result: Result, start: Any, tangents: tuple[Any, Inputs], dtype: Any
) -> Array:
    def is_among(*statuses: Status) -> Array:
        return jnp.isin(result.status, np.array(statuses, np.int32))

    is_lost = is_among(Status.UNBOUNDED, Status.NOT_FINITE, Status.INFEASIBLE)
    is_lost |= jnp.logical_not(chain.sees_objective(result.state))
    lost = where_unknown(is_lost, tangents[1][:2], dtype, "A solve without a minimum")
    if isinstance(start, solve_loop.STATES):
        return lost
    # A minimum does not depend on the start, but a point on the way to it does.
    is_cut = is_among(Status.MAX_EVALS, Status.CALLBACK)
    return lost + where_unknown(is_cut, tangents[0], dtype, "An unfinished solve")


def _with_solution(
    plan: Plan, result: Result, tangent: Result, inputs: Inputs, moves: Inputs, marks: Any
) -> Result:
    """`marks` are a one that refuses a second derivative, and the part that is not known."""
    one, lost = marks
    like = solution.float_leaves((result._x, result._aux))
    found = [*map(jnp.zeros_like, like)]
    if moving_leaves(moves[:2]):
        found = solution.tangents(plan, result.state, like, inputs, moves)
    supply = (one.astype(own.dtype) * own + lost.astype(own.dtype) for own in found)
    x, aux = jax.tree.map(
        lambda leaf, old: next(supply) if is_inexact(leaf) else old,
        (result._x, result._aux),
        (tangent._x, tangent._aux),
    )
    return tangent._with(
        _x=x, _aux=aux, _doubt=zero_from_primal(result._doubt, symbolic_zeros=True)
    )


def _for_outer_derivatives(plan: Plan, result: Result, start: Any, inputs: Inputs) -> Result:
    """`result`, which a derivative around this one then solves for again, in its own operands."""

    @jax.custom_jvp
    def same(result: Result, start: Any, inputs: Inputs) -> Result:
        return result

    def with_tangent(primals: Any, tangents: Any) -> tuple[Result, Result]:
        return _with_tangent(plan, runner.Watchers(None, None), primals[1:], tangents[1:])

    same.defjvp(with_tangent, symbolic_zeros=True)
    return same(result, start, inputs)


def _terms(chain: Chain, state: Any, moves: Inputs) -> list[tuple[vectors.Vector, vectors.Vector]]:
    """Pairs of a gradient of the minimum and the tangent that it multiplies."""
    problem, terms = chain.problem, []
    if problem.tracked:
        gradient = chain.sensitivity(state)[problem.penalties :]
        terms.append((gradient, problem.pack_tracked(moves.operands)))
    if moves.sides is not None and moving_leaves(moves.sides):
        for gradient, side in zip(chain.bound_multipliers(state), moves.sides, strict=True):
            side = [move if is_moving(move) else 0.0 for move in side]
            terms.append((gradient, pack_side(problem.layout, side)))
    return terms


def _without_sensitivities(plan: Plan, result: Result, inputs: Inputs) -> Result:
    """The result as a solve that is not differentiated returns it."""
    plain = plan.compiled(solve_loop.begin).eval_shape(result._x, inputs).state
    leaves = dict(jax.tree.leaves_with_path(result.state))
    state = jax.tree.map_with_path(lambda path, _: leaves[path], plain)
    return result._with(state=state)
