"""No driver leaks a tracer. The check turns JAX's caches off, so other tests run without it.

Set JAX_CHECK_TRACER_LEAKS=1 to have it everywhere.
"""

import jax
import jax.numpy as jnp
import pytest
from support import METHODS, regression, update

from smdb_jax import minibatch_smdb, minimize, smdb

A, b = regression()


def pinball(x, b):
    residual = b - A @ x
    return jnp.mean(jnp.where(residual > 0, residual, -2 * residual))


@pytest.mark.parametrize("method", METHODS)
def test_minimize_closing_over_tracers(method):
    def least(b):
        return minimize(lambda x: pinball(x, b), jnp.zeros(4), method=method).fun

    with jax.check_tracer_leaks(True):
        assert jax.eval_shape(jax.grad(least), b).shape == b.shape


@pytest.mark.parametrize(
    "make",
    [
        lambda loss: smdb("multipliers", value_fn=loss),
        lambda _: smdb(),
        lambda _: minibatch_smdb(0.1),
    ],
)
def test_optax_closing_over_tracers(make):
    def first_update(b):
        def loss(x):
            return pinball(x, b)

        optimizer, x = make(loss), jnp.zeros(4)
        return update(optimizer, loss, x, optimizer.init(x))[0]

    with jax.check_tracer_leaks(True):
        assert jax.eval_shape(first_update, b).shape == (4,)
