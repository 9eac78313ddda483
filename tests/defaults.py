"""Solves as users compile them. `test_defaults.py` runs this without the shortcuts of the tests."""

import os

import jax
import jax.numpy as jnp
import numpy as np
from support import deviation, regression, train

from smdb_jax import minibatch_smdb, minimize, smdb
from smdb_jax.benchmark import exact

assert "XLA_FLAGS" not in os.environ
assert not jax.config.values["jax_disable_most_optimizations"]
A, b = regression(rows=60)
X0, LEAST = np.zeros(4), 2 * exact.quantile_fit(A, b).fun


def quantile(level):
    def pinball(x):
        return jnp.mean(jnp.maximum(level * (b - A @ x), (level - 1) * (b - A @ x)))

    return minimize(pinball, X0, method="interior").fun


def loss(x):
    return deviation(x, A, b)


levels = np.array([0.1, 0.5, 0.9])
least = np.array([[exact.quantile_fit(A, b, q + h).fun for q in levels] for h in (0, -1e-4, 1e-4)])
values, slopes = jax.jit(jax.vmap(jax.value_and_grad(quantile)))(levels)
np.testing.assert_allclose(values, least[0], 1e-4)
np.testing.assert_allclose(slopes, (least[2] - least[1]) / 2e-4, atol=2e-2)

np.testing.assert_allclose(minimize(loss, X0, method="smdba").fun, LEAST, 2e-2)
np.testing.assert_allclose(loss(train(smdb(), loss, jnp.zeros(4), 60)[0]), LEAST, 1e-4)
np.testing.assert_allclose(
    loss(train(minibatch_smdb(0.02), loss, jnp.zeros(4), 900)[0]), LEAST, 1e-2
)

A, b = A.copy(), b.copy()  # JAX remembers the float32 form of the arrays that it has seen
with jax.enable_x64(True):
    boxed = minimize(lambda x: jnp.max(jnp.abs(A @ x - b)), X0, bounds=(-0.3, 0.7))
    assert boxed.success
    np.testing.assert_allclose(boxed.fun, exact.minimax_fit(A, b, (-0.3, 0.7)).fun, 1e-5)


def curved(x):
    """XLA computes the quadratic twice, and rounds it in two ways."""
    a, b = x[:-1], x[1:]
    bowl = -a - b + a * a + b * b - 1
    return jnp.sum(jnp.maximum(-a - b, bowl)) + jnp.sum(jnp.max(bowl.reshape(-1, 3), axis=1))


x0 = np.random.default_rng(0).normal(size=3001).astype(np.float32)
first = minimize(jax.value_and_grad(curved), x0, value_and_grad=True, max_evals=1).state.solver
(slope,) = first.memory["adaptive"].centre.subgradient
np.testing.assert_allclose(slope, jax.grad(curved)(x0), atol=1e-4)
