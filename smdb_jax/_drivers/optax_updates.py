"""The compiled updates of `smdb`: with the user's one evaluation, or with as many as it takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smdb_jax._core import resuming, vectors
from smdb_jax._core.chain import Chain, Outcome
from smdb_jax._core.control import choose, count, counter, when
from smdb_jax._core.setting import Setting, epsilon
from smdb_jax._core.state import MinimizeState, SolverState, is_running
from smdb_jax._core.status import Step
from smdb_jax._core.vectors import Vector
from smdb_jax._drivers import optax_arguments
from smdb_jax._drivers.plan import Plan
from smdb_jax._problem import checksum
from smdb_jax._stored import records


@records.holds_solver
class SMDBState(NamedTuple):
    value: Array  # at the updated parameters, for `optax.value_and_grad_from_state`; inf if unknown
    grad: Any
    anchor: Vector  # where the last update sends the parameters
    solver: SolverState

    @property
    def status(self) -> Array:
        return self.solver.status

    @property
    def evaluations(self) -> Array:
        return self.solver.evaluations


def begin(plan: Plan, point: Vector, operands: list[Any], setting: Setting) -> SolverState:
    # The keywords of the updates may replace the data that `init` sees.
    return plan.chain(operands, setting).start(point, checksum.unknown()).solver


def visit(
    plan: Plan, state: SMDBState, params: Any, value: Array, grad: Any, setting: Setting
) -> tuple[Any, SMDBState]:
    """Take the user's evaluation, and move to the next trial point."""
    chain, point = plan.chain([value, grad], setting), plan.layout.pack(params)
    start = _recall(chain, state, point, value)
    # A start outside the box is not the trial point, so its evaluation is of no use.
    is_wanted = ~vectors.anywhere(jnp.not_equal, point, start.trial)
    solver = chain.step(chain.holding(start), is_wanted).solver

    target = choose(is_running(solver), solver.trial, solver.best)
    move, anchor = _reach(point, target, setting)
    solver = solver._replace(
        trial=choose(is_running(solver), setting.project(anchor), solver.trial)
    )
    unknown = jnp.full_like(state.value, jnp.inf)
    return plan.layout.unpack(move), SMDBState(unknown, state.grad, anchor, solver)


class _Descent(NamedTuple):
    value: Array  # to improve on
    move: Vector  # to the best point
    gradient: Vector  # there
    used: Array


def descend(
    plan: Plan,
    state: SMDBState,
    params: Any,
    value: Array,
    operands: list[Any],
    setting: Setting,
    limit: Array,
) -> tuple[Any, SMDBState]:
    """Evaluate until a serious step improves on the parameters, and move to the best point."""
    layout, chain = plan.layout, plan.chain(operands, setting)
    point, lacks_gradient = layout.pack(params), False
    # The caller's value may be the one that the state holds, from before the loss changed. An end
    # is therefore checked by the loss itself.
    value = when(
        ~is_running(state.solver),
        lambda _: chain.problem.measure(point)[0].astype(value.dtype),
        value,
    )
    start = _recall(chain, state, point, value)

    def goes_on(own: MinimizeState, descent: _Descent) -> Array:
        solver, allowed = own.solver, limit + count(start.evaluations == 0)
        has_moved = (solver.last_step == Step.SERIOUS.value) & (solver.best_value < descent.value)
        return ~has_moved & (descent.used < allowed)

    def turn(step: Callable[[Any], Outcome], own: Any, descent: _Descent) -> tuple[Any, _Descent]:
        nonlocal lacks_gradient
        before, kept = own.solver, (descent.move, descent.gradient)
        move, reached = _reach(point, before.trial, setting)
        outcome = step(own._replace(solver=before._replace(trial=setting.project(reached))))
        lacks_gradient |= outcome.gradient is None
        kept = choose(outcome.is_best, (move, outcome.gradient or descent.gradient), kept)
        first = jnp.where(before.evaluations == 0, outcome.state.solver.best_value, descent.value)
        return outcome.state, _Descent(first, *kept, descent.used + 1)

    # After updates without `value_fn`, the parameters are not yet at the best point.
    move, _ = _reach(point, start.best, setting)
    grad = layout.pack_gradient(layout.structure.unflatten(jax.tree.leaves(state.grad)))
    descent = _Descent(start.best_value, move, grad, counter())
    (solver, *_), (_, move, grad, _) = chain.advance(chain.holding(start), descent, goes_on, turn)
    if lacks_gradient:
        grad = chain.problem.evaluate(solver.best)[2]

    is_cached = jnp.isfinite(state.value) & (start.evaluations > 0)
    is_cached |= solver.best_value < start.best_value
    value = jnp.where(is_cached, solver.best_value, jnp.inf)
    anchor = setting.round(vectors.each(jnp.add, point, move))
    usable = vectors.each(lambda g: jnp.where(jnp.isfinite(g), g, 0), grad)
    grads = jax.tree.leaves(layout.unpack_gradient(usable))
    grad = jax.tree.unflatten(jax.tree.structure(state.grad), grads)
    return layout.unpack(move), SMDBState(value, grad, anchor, solver)


def _recall(chain: Chain, state: SMDBState, point: Vector, value: Array) -> SolverState:
    """The solver's state, or a fresh one if the parameters, the loss or the bounds have changed."""
    solver, own = state.solver, chain.problem.checksum()

    def afresh(solver: SolverState) -> SolverState:
        fresh = chain.start(choose(is_elsewhere, point, solver.best), own).solver
        optax_arguments.check_same_solve(solver, fresh)
        return fresh

    is_elsewhere = vectors.anywhere(jnp.not_equal, point, state.anchor)
    is_at_best = ~vectors.anywhere(jnp.not_equal, point, solver.best)
    is_new = is_at_best & ~resuming.recognizes(solver, point, value, chain.problem.setting)
    is_new |= ~resuming.may_agree(solver.checksum, own) | resuming.is_unchecked(solver, own)
    return when(is_elsewhere | is_new, afresh, solver._replace(checksum=own))


def _reach(point: Vector, target: Vector, setting: Setting) -> tuple[Vector, Vector]:
    """The update that leads to `target`, and where `optax.apply_updates` really puts it.

    The two differ by rounding, which must not carry the parameters out of the box.
    """

    def apply(move: Vector) -> Vector:
        return setting.round(vectors.each(jnp.add, point, move))

    def nudge(move: Array, reached: Array, inside: Array, dtype: Any) -> Array:
        return move + jnp.sign(inside - reached) * epsilon(dtype) * jnp.abs(move)

    move = setting.round(vectors.subtract(target, point))
    move = vectors.each(lambda block: jnp.where(jnp.isfinite(block), block, 0), move)
    if setting.box is not None:
        reached = apply(move)
        move = tuple(map(nudge, move, reached, setting.project(reached), setting.block_dtypes))
        move = setting.round(move)
    return move, apply(move)
