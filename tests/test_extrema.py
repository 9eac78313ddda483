"""The rewritten gradients of `max` and `min`. `defaults.py` has the cases that XLA gets wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smdb_jax._program import extrema, jaxprs

TIED = np.array([[1.0, 3.0, 3.0], [0.0, -2.0, -2.0]])


def pairs(x):
    return jnp.sum(jnp.maximum(x[:, 1], x[:, 2] + x[:, 0] - 1) * jnp.minimum(0.0, x[:, 0] - 1) + 1)


def rows(x):
    return jnp.sum(jnp.max(x, axis=1) ** 2) + jnp.min(x)


def nested(function):
    def turn(total, scale):
        own = jax.lax.cond(scale > 1, jax.jit(function), jax.checkpoint(function), scale * total)
        return total, own

    return lambda x: jax.lax.scan(turn, x, jnp.array([1.0, 2.0]))[1].sum()


@pytest.mark.parametrize("function", [pairs, rows, nested(lambda x: pairs(x) + rows(x))])
def test_the_gradient_is_unchanged_also_at_ties(function):
    points, gradient = np.stack([TIED, -TIED, TIED + np.eye(2, 3)]), jax.grad(function)
    found = jax.jit(jax.vmap(lambda x: extrema.run(gradient, x)))(points)
    np.testing.assert_array_equal(found, jax.jit(jax.vmap(gradient))(points))


def test_no_test_for_equality_with_the_larger_of_two_is_left():
    program = jax.make_jaxpr(jax.grad(nested(pairs)))(TIED)
    assert "eq" in jaxprs.inner_names({"": program})
    assert "eq" not in jaxprs.inner_names({"": extrema.mended(program)})


def test_it_reaches_into_shard_map():
    mesh = jax.make_mesh((1,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))

    def gradient(function):
        specs = {"in_specs": jax.P("i"), "out_specs": jax.P("i")}
        return jax.grad(lambda x: jax.shard_map(function, mesh=mesh, **specs)(x).sum())

    program = jax.make_jaxpr(gradient(lambda x: pairs(x)[None]))(TIED)
    assert "eq" not in jaxprs.inner_names({"": extrema.mended(program)})
    found = jax.jit(lambda x: extrema.run(gradient(lambda x: rows(x)[None]), x))(TIED)
    np.testing.assert_array_equal(found, jax.grad(rows)(TIED))


def test_it_can_be_differentiated_again():
    def slope(x):
        return jnp.sum(extrema.run(jax.grad(rows), x))

    np.testing.assert_array_equal(jax.grad(slope)(TIED), [[0, 1, 1], [2, 0, 0]])
