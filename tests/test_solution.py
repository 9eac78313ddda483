"""Exact zeros, and the derivative of the solution, against closed forms and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import Lasso
from support import approx, deviation, regression, slow

from smdb_jax import Constraint, minimize
from smdb_jax._problem import tracing
from smdb_jax._program import zeros
from smdb_jax.benchmark import exact


def lasso(x, A, b, weight):
    return jnp.mean((A @ x - b) ** 2) / 2 + weight * jnp.sum(jnp.abs(x))


@pytest.mark.parametrize(("rows", "n", "is_double"), [(60, 20, False), (300, 600, True)])
def test_a_lasso_has_scikit_learns_zeros_and_the_derivative_in_its_weight(rows, n, is_double):
    @jax.jit
    def solve(A, b):
        return jax.jvp(lambda w: minimize(lasso, jnp.zeros(n), (A, b, w)).x, (0.1,), (1.0,))

    for seed in range(3):
        A, b = regression(seed, rows, n)
        b = A[:, : n // 5].sum(1) + b / n
        expected = Lasso(0.1, fit_intercept=False, tol=1e-13, max_iter=10**5).fit(A, b).coef_
        kept = A[:, expected != 0]
        with jax.enable_x64(is_double):
            x, slope = map(np.asarray, solve(A, b))
        assert 0 < np.sum(x == 0) < n
        np.testing.assert_array_equal(x == 0, expected == 0)
        np.testing.assert_allclose(x, expected, atol=1e-5)
        closed = -rows * np.linalg.solve(kept.T @ kept, np.sign(x[x != 0]))
        np.testing.assert_allclose(slope[x != 0], closed, 1e-3, 1e-4)
        np.testing.assert_allclose(slope[x == 0], 0, atol=1e-4)


def test_whole_groups_are_zero_and_an_intercept_is_not():
    centre = np.random.default_rng(0).normal(size=(40, 3))

    def fun(x):
        penalty = 1.5 * jnp.sum(jnp.linalg.norm(x["groups"], axis=1))
        return jnp.sum((x["groups"] - centre) ** 2) / 2 + (x["shift"] - 1e-9) ** 2 + penalty

    result = minimize(fun, {"groups": centre, "shift": 1.0})
    lengths = np.linalg.norm(centre, axis=1, keepdims=True)
    np.testing.assert_allclose(result.x["groups"], centre * np.maximum(1 - 1.5 / lengths, 0), 1e-8)
    assert result.x["shift"] == approx(1e-9, rel=1e-3)
    assert result.fun == approx(fun(result.x), rel=1e-14)
    assert result.fun <= result.state.fun * (1 + 1e-14)


@pytest.mark.parametrize("method", ["interior", slow("multipliers")])
def test_entries_lie_exactly_on_shifted_kinks_and_on_bounds(method, accuracy):
    held, centre = np.random.default_rng(0).normal(size=(2, 30)).astype(np.float32).astype(float)

    def fun(x):
        return jnp.sum((x - centre) ** 2) / 2 + jnp.sum(jnp.abs(x - held))

    x = np.asarray(minimize(fun, np.zeros(30), bounds=(-0.75, 0.75), method=method).x)
    expected = np.clip(np.clip(held, centre - 1, centre + 1), -0.75, 0.75)
    is_exact = (expected == held) | (abs(expected) == 0.75)
    assert 0 < np.sum(expected == held) < is_exact.sum() < 30
    np.testing.assert_array_equal(x[is_exact], expected[is_exact])
    np.testing.assert_allclose(x, expected, atol=accuracy / 100)


def test_a_logistic_fit_to_raw_columns_keeps_its_zeros_at_small_weights():
    X, y = load_breast_cancer(return_X_y=True)
    A, signs = np.c_[np.ones(len(y)), X], 2.0 * y - 1

    def fit(w):
        return jnp.mean(jax.nn.softplus(-signs * (A @ w)))

    for weight in (3e-4, 1e-4, 3e-5, 1e-5):
        result = minimize(lambda w, own: fit(w) + own * jnp.abs(w[1:]).sum(), np.zeros(31), weight)
        w, slopes = result.x[1:], jax.grad(fit)(result.x)[1:] / weight
        assert np.sum(w == 0) > 5
        assert "polished" not in result.message
        # The conditions for a minimum, which a weight that is merely tiny would fail.
        np.testing.assert_allclose(slopes[w != 0], -np.sign(w[w != 0]), 1e-2)
        assert np.max(np.abs(slopes[w == 0])) < 1.001
        assert np.min(np.abs(w * X.std(0))[w != 0]) > 1e-3


@pytest.mark.parametrize(
    ("penalty", "is_sparse"),
    [
        (lambda x: jnp.abs(3 * x[1:]), True),
        (lambda x: jnp.maximum(x, -2 * x), True),
        (lambda x: jax.nn.relu(-x[np.array([0, 2])]), True),
        (lambda x: jnp.sqrt(jnp.sum(x.reshape(2, 2) ** 2, 0)), True),
        (lambda x: jnp.abs(x - 1), False),
        (lambda x: jnp.abs(jnp.diff(x)), False),
        (lambda x: jnp.maximum(x[0], x[1]), False),
        (lambda x: jnp.max(jnp.abs(x)), False),
    ],
)
def test_which_kinks_make_zeros(penalty, is_sparse):
    objective, _ = tracing.trace(lambda x: jnp.sum(penalty(x)), np.ones(4), (), {})
    assert bool(zeros.sparse_sites(objective.reading)) == is_sparse


def test_a_median_fit_and_its_aux_in_the_data():
    """The fit passes through four of the points, and follows only those."""
    A, b = regression(rows=41)

    def outputs(b):
        result = minimize(
            lambda x: (deviation(x, A, b), A[0] @ x - b[0]), np.zeros(4), has_aux=True
        )
        return result.x[1] + 2 * result.aux

    met = np.argsort(np.abs(A @ exact.quantile_fit(A, b).x[:4] - b))[:4]
    expected = -2 * np.eye(41)[0]
    expected[met] += np.linalg.solve(A[met].T, np.eye(4)[1] + 2 * A[0])
    np.testing.assert_allclose(jax.grad(outputs)(b), expected, atol=1e-6)


@pytest.mark.parametrize(
    "mapped", [jax.lax.map, slow(lambda f, x: jax.vmap(f)(x))], ids=["map", "vmap"]
)
def test_a_projection_on_the_simplex_in_the_point_the_side_and_the_bound(mapped):
    weights = np.arange(6.0)

    def weighted(y, total, floor):
        rows = Constraint(jnp.sum, total, total)
        result = minimize(
            lambda x: jnp.sum((x - y) ** 2), y, bounds=(floor, None), constraints=rows
        )
        return weights @ result.x

    points = np.random.default_rng(0).normal(size=(3, 6)) / 2
    found = jax.jit(lambda ys: mapped(lambda y: jax.grad(weighted, (0, 1, 2))(y, 1.0, 0.0), ys))(
        points
    )
    for y, in_y, in_total, in_floor in zip(points, *found, strict=True):
        is_free = y > np.max((np.cumsum(np.sort(y)[::-1]) - 1) / np.arange(1, 7))
        spread = weights - weights[is_free].mean()
        np.testing.assert_allclose(in_y, is_free * spread, atol=1e-6)
        assert (in_total, in_floor) == approx((weights[is_free].mean(), spread[~is_free].sum()))


def test_an_outer_solve_tunes_an_inner_one():
    def shrunk(weight):  # 3 - weight
        return minimize(lambda x: (x - 3) ** 2 / 2 + weight * jnp.abs(x - 1), 0.0, method="smdba").x

    result = minimize(lambda w: (shrunk(w) - 1.75) ** 2, 0.5, method="smdba", max_evals=30)
    assert result.x == approx(1.25, abs=1e-2)
