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
from smdb_jax._minibatch.state import MinibatchState, first_state
from smdb_jax._problem.checks import as_real, as_scalar, check_size


def minibatch_smdb(learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformationExtraArgs:
    """A bundle method for nonsmooth losses on minibatches, as an optax transformation.

    Each update steps along a fading mean of subgradients and evaluates the same batch once more at
    the point it reaches. What it finds there bends the step round kinks, and shortens the steps
    when the learning rate is too large. A training step therefore costs two evaluations of the loss
    and its gradient, yours and this one, and three if a parameter is complex. The method is this
    project's own, and has no convergence proof.

    Call `update(grad, state, params, value=value, grad=grad, value_fn=loss, **batch)`, where
    `loss(params, **batch)` is the function that gave `value` and `grad`, on the same batch and with
    the same dropout key. If the `grad` keyword is given, the first argument is ignored, so that
    clipping chained in front cannot corrupt the cuts. Put weight penalties in the loss. A batch
    whose loss or gradient is not finite gives a zero update and counts in `state.num_skipped`.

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
        ...         grad, state, params, value=value, grad=grad, value_fn=loss, rows=rows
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
        optax_arguments.require("minibatch_smdb", params=params, value=value, value_fn=value_fn)
        assert value_fn is not None
        grad = updates if grad is None else grad
        optax_arguments.check_update(params, grad, state.aggregate, "minibatch_smdb")
        loss = functools.partial(value_fn, **optax_arguments.accepted(value_fn, extra))

        def evaluate(point: Any) -> tuple[jax.Array, Any]:
            result, slope = jax.value_and_grad(lambda x: as_scalar(loss(x), "value_fn"))(point)
            return result, jax.tree.map(jnp.conj, slope)

        if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(params)):
            # Some callers conjugate a complex gradient and some don't, and nothing tells which.
            _, grad = evaluate(params)

        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        proposal = step.propose(state, params, as_scalar(value, "value"), grad, rate)
        return step.conclude(state, proposal, *evaluate(proposal.trial))

    return optax.GradientTransformationExtraArgs(init, update)
