"""The optax transformation for losses that change with every batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from smdb_jax._core.control import vary, varying_axes
from smdb_jax._drivers import optax_arguments
from smdb_jax._minibatch import step
from smdb_jax._minibatch.loss import Loss
from smdb_jax._minibatch.state import MinibatchState, first_state
from smdb_jax._problem.checks import as_real, as_scalar, check_size


def minibatch_smdb(learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformationExtraArgs:
    """A bundle method for nonsmooth losses on minibatches, as an optax transformation.

    Each update steps along a fading mean of subgradients. Penalties on the parameters (L1, squares,
    and norms of rows, columns or leaves) are read from `value_fn` and taken by their proximal map,
    so weights and whole units become exactly zero. One update in eight evaluates `value_fn` at the
    point that it reaches, and shortens the steps if the learning rate is too large. The method is
    this project's own, and has no convergence proof.

    Call `update(grad, state, params, value=value, value_fn=loss, **batch)`, where
    `loss(params, **batch)` is the function that gave `value` and `grad`, on the same batch and with
    the same dropout key. A `grad` keyword takes the place of the first argument, so that clipping
    chained in front cannot corrupt the cuts. Plain `update(grad, state, params)` works too, without
    exact zeros and with a weaker guard. A batch whose loss or gradient is not finite gives a zero
    update and counts in `state.num_skipped`.

    Args:
        learning_rate: A number or a schedule, in the units of Adam's. Too large does less harm
            than too small: start with 0.1, decaying to zero.

    Returns:
        A transformation whose updates go straight to `optax.apply_updates`.

    Raises:
        TypeError: If `learning_rate` is neither a real number nor a schedule.
        ValueError: If `learning_rate` is negative or not finite.

    Examples:
        Fit a line through an outlier, from half of the points at a time.

        >>> import jax, jax.numpy as jnp, optax
        >>> from smdb_jax import minibatch_smdb
        >>> x = jnp.linspace(-1.0, 1.0, 20)
        >>> y = (2 * x + 1).at[7].set(5.0)
        >>> def loss(params, rows):
        ...     return jnp.mean(jnp.abs(params[0] * x[rows] + params[1] - y[rows]))
        >>> optimizer = minibatch_smdb(optax.cosine_decay_schedule(0.1, 300))
        >>> def step(carry, key):
        ...     params, state = carry
        ...     rows = jax.random.choice(key, 20, (10,))
        ...     value, grad = jax.value_and_grad(loss)(params, rows)
        ...     updates, state = optimizer.update(
        ...         grad, state, params, value=value, value_fn=loss, rows=rows
        ...     )
        ...     return (optax.apply_updates(params, updates), state), value
        >>> params = jnp.zeros(2, x.dtype)
        >>> keys = jax.random.split(jax.random.key(0), 300)
        >>> (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), keys)
        >>> print(f"slope {params[0]:.2f}, intercept {params[1]:.2f}")
        slope 2.00, intercept 1.00
    """
    learning_rate = as_real(learning_rate)
    if not callable(learning_rate):
        check_size("learning_rate", learning_rate, "0.1, or a schedule")

    def init(params: Any) -> MinibatchState:
        optax_arguments.check_params(params)
        return vary(first_state(params), varying_axes(params))

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[Any, MinibatchState]:
        if params is None:
            raise TypeError(
                "minibatch_smdb needs `params` in every update. Call\n"
                f"    {optax_arguments.RIGHT_CALL}\n"
                "or at least optimizer.update(grad, state, params)."
            )
        if optax_arguments.is_masked(params):  # the keywords are for all of the leaves
            grad = value_fn = None
        grad = updates if grad is None else grad
        optax_arguments.check_shapes(params, grad, state.aggregate)
        loss = None
        if value_fn is not None:
            if value is None:
                raise TypeError(
                    "minibatch_smdb needs `value` beside `value_fn`. Call\n"
                    f"    {optax_arguments.RIGHT_CALL}"
                )
            function = functools.partial(value_fn, **optax_arguments.accepted(value_fn, extra))
            loss = Loss(lambda x: as_scalar(function(x), "value_fn"), params)
            if any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
                # Some callers conjugate a complex gradient and some don't, and nothing tells which.
                grad = loss.gradient()
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        value = 0.0 if value is None else as_scalar(value, "value")
        return step.update(state, params, grad, rate, value, loss)

    return optax.GradientTransformationExtraArgs(init, update)
