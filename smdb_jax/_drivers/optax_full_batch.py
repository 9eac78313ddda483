"""The optax transformation for a loss that stays the same from update to update."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from smdb_jax._core import machine, vectors
from smdb_jax._core.contract import Method
from smdb_jax._core.control import choose, count, counter, loop, on_mesh, when
from smdb_jax._core.setting import Setting, epsilon
from smdb_jax._core.state import SolverState, is_running
from smdb_jax._core.status import Step
from smdb_jax._core.vectors import Vector
from smdb_jax._drivers import optax_arguments
from smdb_jax._problem import box, checks, tracing
from smdb_jax._problem.layout import Layout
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


def smdb(
    method: str | Method = "adaptive",
    *,
    bounds: tuple[Any, Any] | None = None,
    tol: ArrayLike | None = None,
    max_null_steps: ArrayLike = 1000,
) -> optax.GradientTransformationExtraArgs:
    """The solver of `minimize` as an optax transformation, with no learning rate.

    With `update(grad, state, params, value=value, grad=grad, value_fn=loss)` it replaces
    `optax.lbfgs()`: each update evaluates `loss` until it finds a better point. Without
    `value_fn`, an update uses your one evaluation and sends the parameters to the next trial
    point; read the answer with `best_params`. `state.status` holds a `Status`, and
    `state.evaluations` counts from the latest fresh start.

    Args:
        method: As in `minimize`.
        bounds: As in `minimize`.
        tol: As in `minimize`. Once it is met, updates are zero.
        max_null_steps: The most evaluations of `value_fn` in one update.

    Returns:
        A transformation whose updates go straight to `optax.apply_updates`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> from smdb_jax import smdb
        >>> def loss(x):
        ...     return jnp.abs(x[0] - 1) + 2 * jnp.abs(x[1] + 1)
        >>> optimizer = smdb()
        >>> @jax.jit
        ... def step(x, state):
        ...     value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        ...     updates, state = optimizer.update(
        ...         grad, state, x, value=value, grad=grad, value_fn=loss
        ...     )
        ...     return optax.apply_updates(x, updates), state
        >>> x = jnp.zeros(2)
        >>> state = optimizer.init(x)
        >>> for _ in range(30):
        ...     x, state = step(x, state)
        >>> print(f"{x[0]:.3f}, {x[1]:.3f}")
        1.000, -1.000
    """
    rule = checks.as_method(method)
    checks.check_tol(tol)
    box.check_supported(bounds, rule)
    limit = checks.as_budget("max_null_steps", max_null_steps)

    def init(params: Any) -> SMDBState:
        optax_arguments.check_params(params)
        layout = Layout.of(params)
        value, grad = jnp.full((), jnp.inf, layout.dtype), jax.tree.map(jnp.zeros_like, params)
        if not layout.blocks:  # optax.tree.map_params asks which fields are like the parameters
            return SMDBState(value, grad, value, value)  # type: ignore[arg-type]
        setting = box.make_setting(layout, box.match(bounds, params), tol, layout.dtype)
        point = layout.pack(params)
        state = SMDBState(value, grad, point, machine.init(point, rule, setting))
        return jax.tree.map(jnp.copy, on_mesh(state))  # so that the state can be donated

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[Any, SMDBState]:
        optax_arguments.require("smdb", params=params, value=value)
        grad = updates if grad is None else grad
        optax_arguments.check_update(params, grad, state.grad, "smdb")
        if not any(map(jnp.size, jax.tree.leaves(params))):
            return updates, state
        checks.check_state_format(state)
        value = checks.as_scalar(value, "value")
        layout = Layout.of(params, like=state.anchor)
        setting = box.make_setting(layout, box.match(bounds, params), tol, value.dtype)
        if value_fn is None:
            grad = layout.structure.unflatten(jax.tree.leaves(grad))
            return _visit(layout, rule, state, params, value, grad, setting)

        keywords = optax_arguments.accepted(value_fn, extra)
        objective, operands = tracing.trace(
            value_fn, params, (), keywords, name="value_fn", may_change=True
        )
        descend = objective.compiled(_descend, objective, layout, rule)
        return descend(state, params, value, operands, setting, limit)

    return optax.GradientTransformationExtraArgs(init, update)


def best_params(state: Any, params: Any) -> Any:
    """Return the best parameters that `smdb` has seen, or `params` before the first update.

    Args:
        state: The state of `smdb`, or any optimizer state that holds exactly one.
        params: The current parameters.
    """
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, SMDBState))
    found = [node for node in nodes if isinstance(node, SMDBState)]
    if len(found) != 1:
        raise ValueError(
            f"`state` holds {len(found)} states of smdb(), not one. Pass the state of an "
            "optimizer built with smdb_jax.smdb(), or the part of it that belongs to one."
        )
    optax_arguments.check_update(params, params, found[0].grad, "smdb")
    best = tuple(jax.tree.leaves(found[0].solver.best))  # NNX wraps the arrays
    return choose(
        jax.tree.leaves(found[0].evaluations)[0] > 0,
        Layout.of(params, like=best).unpack(best),
        params,
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _visit(
    layout: Layout,
    method: Method,
    state: SMDBState,
    params: Any,
    value: Array,
    grad: Any,
    setting: Setting,
) -> tuple[Any, SMDBState]:
    """Take the user's evaluation, and move to the next trial point."""
    point = layout.pack(params)
    solver = _recall(state, point, value, method, setting)
    gradient = layout.pack_gradient(grad)
    # A start outside the box is not the trial point, so its evaluation is of no use.
    is_wanted = is_running(solver) & ~vectors.anywhere(jnp.not_equal, point, solver.trial)
    solver = when(is_wanted, lambda s: machine.step(s, value, gradient, method, setting), solver)

    target = choose(is_running(solver), solver.trial, solver.best)
    move, anchor = _reach(point, target, setting)
    trial = choose(is_running(solver), setting.project(anchor), solver.trial)
    unknown = jnp.full_like(state.value, jnp.inf)
    return layout.unpack(move), SMDBState(unknown, state.grad, anchor, solver._replace(trial=trial))


def _descend(
    objective: tracing.Objective,
    layout: Layout,
    method: Method,
    state: SMDBState,
    params: Any,
    value: Array,
    operands: list[Any],
    setting: Setting,
    limit: Array,
) -> tuple[Any, SMDBState]:
    """Evaluate until a serious step improves on the parameters, and move to the best point."""
    point = layout.pack(params)
    start = _recall(state, point, value, method, setting)

    def goes_on(carry: tuple) -> Array:
        solver, *_, used = carry
        height = jnp.where(start.evaluations > 0, start.best_height, solver.tracker.first_height)
        has_moved = (solver.last_step == Step.SERIOUS.value) & (solver.best_height < height)
        return is_running(solver) & ~has_moved & (used < limit + count(start.evaluations == 0))

    def evaluate(carry: tuple) -> tuple:
        before, *kept, used = carry
        move, reached = _reach(point, before.trial, setting)
        trial = setting.project(reached)
        value, _, grad = objective.evaluate(operands, layout.unpack(trial))
        gradient = layout.pack_gradient(grad)
        solver = machine.step(before._replace(trial=trial), value, gradient, method, setting)
        usable = vectors.each(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient)
        is_best = solver.best_height < before.best_height
        return solver, *choose(is_best, [move, usable], kept), used + 1

    # After updates without `value_fn`, the parameters are not yet at the best point.
    move, _ = _reach(point, start.best, setting)
    grad = layout.pack_gradient(layout.structure.unflatten(jax.tree.leaves(state.grad)))
    is_cached = jnp.isfinite(state.value) & (start.evaluations > 0)
    solver, move, grad, _ = loop(goes_on, evaluate, (start, move, grad, counter()))
    is_cached |= solver.best_height < start.best_height
    value = jnp.where(is_cached, solver.best_height, jnp.inf)
    anchor = setting.round(vectors.each(jnp.add, point, move))
    grads = jax.tree.leaves(layout.unpack_gradient(grad))
    grad = jax.tree.unflatten(jax.tree.structure(state.grad), grads)
    return layout.unpack(move), SMDBState(value, grad, anchor, solver)


def _recall(
    state: SMDBState, point: Vector, value: Array, method: Method, setting: Setting
) -> SolverState:
    """The solver's state, or a fresh one if the parameters or the loss have changed."""
    solver = state.solver
    is_elsewhere = vectors.anywhere(jnp.not_equal, point, state.anchor)
    is_at_best = ~vectors.anywhere(jnp.not_equal, point, solver.best)
    is_new_loss = is_at_best & ~machine.recognizes(solver, point, value, setting)
    return when(is_elsewhere | is_new_loss, lambda _: machine.init(point, method, setting), solver)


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
