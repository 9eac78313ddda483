"""Other solvers, each returning the value of every evaluation that it made."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import Array, lax

from smdb_jax._drivers.extras import load

Objective = Callable[[Array], Array]


def lbfgs(fun: Objective, x0: Array, budget: Any, length: int = 1) -> tuple[Array, Array]:
    """`optax.lbfgs` until the budget is spent or it stops moving.

    Return the evaluations used, and `length` values: each iterate's, at its evaluation count.
    """
    optimizer, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def turn(carry: tuple) -> tuple:
        x, state, used, values, _ = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        used += optax.tree.get(state, "num_linesearch_steps").astype(used.dtype)
        values = values.at[used - 1].set(optax.tree.get(state, "value"), mode="drop")
        return x + updates, state, used, values, jnp.any(jnp.abs(updates) > 0)

    start = (x0, optimizer.init(x0), jnp.int32(1), jnp.full(length, jnp.inf, x0.dtype), True)
    return lax.while_loop(lambda carry: carry[4] & (carry[2] < budget), turn, start)[2:4]


def adam(fun: Objective, x0: Array, budget: Any, length: int, rate: Any) -> tuple[Array, Array]:
    """Adam with a cosine decay over `length` steps, of which it takes `budget`."""
    decay = optax.cosine_decay_schedule(1.0, length)
    optimizer = optax.adam(lambda count: rate * decay(count))

    def turn(index: Array, carry: tuple) -> tuple:
        x, state, values = carry
        value, grad = jax.value_and_grad(fun)(x)
        updates, state = optimizer.update(grad, state)
        return x + updates, state, values.at[index].set(value)

    start = (x0, optimizer.init(x0), jnp.full(length, jnp.inf, x0.dtype))
    return budget, lax.fori_loop(0, budget, turn, start)[2]


def bfgs(fun: Objective, x0: Array, budget: Any, length: int) -> tuple[Array, Array]:
    """optimistix's BFGS with its tolerances at zero. One of its steps is one evaluation."""
    optimistix = load("optimistix", "benchmark")
    solver = optimistix.BFGS(rtol=0.0, atol=0.0)

    def fn(x: Array, _: None) -> tuple[Array, None]:
        return fun(x), None

    def turn(index: Array, carry: tuple) -> tuple:
        x, state, values = carry
        x, state, _ = solver.step(fn, x, None, {}, state, frozenset())
        return x, state, values.at[index].set(state.f_info.f)

    scalar = jax.ShapeDtypeStruct((), x0.dtype)
    state = solver.init(fn, x0, None, {}, scalar, None, frozenset())
    start = (x0, state, jnp.full(length, jnp.inf, x0.dtype))
    return budget, lax.fori_loop(0, budget, turn, start)[2]


def lbfgsb(value_and_grad: Callable[..., Any], x0: Any, budget: int) -> tuple[int, np.ndarray]:
    """SciPy's L-BFGS-B with its tolerances at zero."""
    values: list[float] = []

    def oracle(x: np.ndarray) -> tuple[float, np.ndarray]:
        if len(values) == budget:
            raise _Spent
        value, grad = value_and_grad(x)
        values.append(float(value))
        return values[-1], np.array(grad)

    options = {"ftol": 0, "gtol": 0, "maxfun": budget, "maxiter": budget}
    with contextlib.suppress(_Spent):
        scipy.optimize.minimize(oracle, np.array(x0), jac=True, method="L-BFGS-B", options=options)
    return len(values), np.array(values)


class _Spent(Exception):
    """SciPy checks `maxfun` only between line searches."""
