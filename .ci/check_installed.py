"""Solve a problem through each driver, with the installed package and no extras."""

import importlib.metadata

import jax
import jax.numpy as jnp
import optax

import smdb_jax

assert "site-packages" in smdb_jax.__file__
assert smdb_jax.__version__ == importlib.metadata.version("smdb_jax")


def wedge(x: jax.Array, a: float = 1.0) -> jax.Array:
    """Its minimum is -3a / 4."""
    return jnp.maximum(x - a, -3 * x)


assert abs(smdb_jax.minimize(wedge, 2.0, method="lmbm").fun + 0.75) < 1e-3
slope = jax.grad(lambda a: smdb_jax.minimize(wedge, 2.0, a, bounds=(-5, 5)).fun)
assert jnp.allclose(jax.vmap(slope)(jnp.array([1.0, 2.0])), -0.75, atol=1e-3)

optimizer = optax.chain(smdb_jax.smdb())
x = jnp.array(2.0)
state = optimizer.init(x)
for _ in range(20):
    value, grad = jax.value_and_grad(wedge)(x)
    updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=wedge)
    x = optax.apply_updates(x, updates)
assert abs(x - 0.25) < 1e-3

optimizer = smdb_jax.minibatch_smdb(0.1)
updates, _ = optimizer.update(1.0, optimizer.init(x + 1), x + 1, value=wedge(x + 1), value_fn=wedge)
assert updates < 0
print(
    f"smdb_jax {smdb_jax.__version__} works with jax {jax.__version__}, optax {optax.__version__}"
)
