"""Boxes, against HiGHS and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import approx, deviation, mainly_float32, regression, train

from smdb_jax import Status, best_params, minimize, smdb
from smdb_jax.benchmark import exact

RANGES = []


def note(least, largest):
    RANGES.append((float(least), float(largest)))


def watched(fun):
    """`fun`, which notes where it is evaluated. The reader of kinks passes over such a callback."""

    def noting(x, *args):
        jax.debug.callback(note, *jax.lax.stop_gradient((x.min(), x.max())))
        return fun(x, *args)

    RANGES.clear()
    return noting


@pytest.mark.parametrize("method", ["interior", "multipliers", "adaptive"])
@mainly_float32
def test_boxed_fits_match_highs_and_stay_in_the_box(method, accuracy):
    def either(x, A, b, is_minimax):
        return jnp.where(is_minimax > 0, jnp.max(jnp.abs(A @ x - b)), deviation(x, A, b))

    fun = watched(either)
    for seed in range(8):
        A, b = regression(seed, 90, 20)
        x0, args = np.full(20, seed - 3.0), (A, b, seed % 2)
        result = minimize(fun, x0, args, bounds=(-0.25, 0.75), method=method)
        if seed % 2:
            least = exact.minimax_fit(A, b, (-0.25, 0.75)).fun
        else:
            least = 2 * exact.quantile_fit(A, b, bounds=(-0.25, 0.75)).fun
        assert (result.method, result.success) == (method, True)
        assert result.fun == approx(least, abs=accuracy)
    jax.effects_barrier()
    assert (np.min(RANGES), np.max(RANGES)) == (-0.25, 0.75)


@pytest.mark.parametrize("method", ["adaptive", "multipliers"])
def test_many_variables(method):
    centre = np.random.default_rng(0).normal(size=2000)

    def fun(x):
        return jnp.sum((x - centre) ** 2) / 2 + 0.3 * jnp.sum(jnp.abs(x))

    result = minimize(watched(fun), np.ones(2000), bounds=(-0.5, 1), method=method)
    answer = np.clip(np.sign(centre) * np.maximum(abs(centre) - 0.3, 0), -0.5, 1)
    # Hundreds of kinks meet there, which is too many for a verdict from 16 cuts.
    expected = {"adaptive": Status.STALLED, "multipliers": Status.CONVERGED}[method]
    assert (result.method, result.status) == (method, expected)
    assert result.fun == approx(fun(answer), rel=1e-4)
    jax.effects_barrier()
    assert (np.min(RANGES), np.max(RANGES)) == (-0.5, 1)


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
