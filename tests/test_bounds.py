"""Boxes, against HiGHS and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import approx, deviation, regression, train

from smdb_jax import Status, best_params, minimize, smdb
from smdb_jax.benchmark import exact


def watched(fun, lower, upper):
    """`fun`, but -inf outside the box, which would end the solve as unbounded."""
    return lambda x, *args: jnp.where(jnp.all((lower <= x) & (x <= upper)), fun(x, *args), -jnp.inf)


def test_boxed_fits_match_highs(accuracy):
    def either(x, A, b, is_minimax):
        return jnp.where(is_minimax > 0, jnp.max(jnp.abs(A @ x - b)), deviation(x, A, b))

    fun = watched(either, -0.3, 0.7)
    for seed in range(8):
        A, b = regression(seed, 90, 20)
        result = minimize(fun, np.full(20, seed - 3.0), (A, b, seed % 2), bounds=(-0.3, 0.7))
        if seed % 2:
            least = exact.minimax_fit(A, b, (-0.3, 0.7)).fun
        else:
            least = 2 * exact.quantile_fit(A, b, bounds=(-0.3, 0.7)).fun
        assert result.success
        assert result.fun == approx(least, abs=accuracy)


def test_many_variables_with_few_cuts():
    centre = np.random.default_rng(0).normal(size=2000)

    def fun(x):
        return jnp.sum((x - centre) ** 2) / 2 + 0.3 * jnp.sum(jnp.abs(x))

    result = minimize(watched(fun, -0.5, 1), np.ones(2000), bounds=(-0.5, 1))
    answer = np.clip(np.sign(centre) * np.maximum(abs(centre) - 0.3, 0), -0.5, 1)
    assert result.success
    assert result.fun == approx(fun(answer), rel=1e-4)


def test_pytrees_open_sides_and_fixed_variables():
    def fun(x):
        return sum(jnp.sum(jnp.abs(leaf - 5)) for leaf in jax.tree.leaves(x))

    x0 = {"a": np.zeros(3), "b": {"c": 0.0, "d": np.zeros((2, 2))}, "e": None}
    lower = {"a": [2, None, -np.inf], "b": {"c": 7, "d": None}, "e": None}
    upper = {"a": np.array([2, 3, np.inf]), "b": None, "e": None}
    result = minimize(fun, x0, bounds=(lower, upper))
    assert result.success
    np.testing.assert_allclose(result.x["a"], [2, 3, 5], atol=1e-4)
    np.testing.assert_allclose(result.x["b"]["d"], 5, atol=1e-4)
    assert result.x["b"]["c"] == 7


def test_vmap_over_boxes():
    def solve(lower, upper):
        return minimize(lambda x: jnp.abs(x - 1), 0.0, bounds=(lower, upper))

    result = jax.jit(jax.vmap(solve))(jnp.array([-1.0, 0, 2, 3, 1]), jnp.array([0.0, 2, 4, 3, 0]))
    np.testing.assert_allclose(result.x[:4], [0, 1, 2, 3], atol=1e-4)
    assert result.status.tolist() == [Status.CONVERGED] * 4 + [Status.NOT_FINITE]


@pytest.mark.parametrize("with_value_fn", [True, False])
def test_optax_never_leaves_the_box(with_value_fn, accuracy):
    A, b = regression(1, 60, 12)

    def loss(x):
        return deviation(x, A, b)

    params, state, path = train(
        smdb(bounds=(-0.1, 0.3)), loss, jnp.full(12, 2.0), 300, with_value_fn
    )
    assert jnp.all((path >= -0.1) & (path <= 0.3))
    assert state.status == Status.CONVERGED
    least = 2 * exact.quantile_fit(A, b, bounds=(-0.1, 0.3)).fun
    assert loss(best_params(state, params)) == approx(least, abs=accuracy)
