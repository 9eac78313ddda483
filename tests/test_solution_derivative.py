"""Derivatives of x and of the multipliers, and second ones of f, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from sklearn import datasets, linear_model
from support import approx, slow

from smdb_jax import Constraint, minimize
from smdb_jax.benchmark import derivatives
from smdb_jax.benchmark.derivative_jobs import JOBS

pytestmark = pytest.mark.usefixtures("third_party")


@pytest.mark.parametrize("name", [slow(name) if name == "nuclear" else name for name in JOBS])
def test_a_plain_gradient_in_float32(name):
    job = JOBS[name](np.random.default_rng(3))
    with jax.enable_x64(False):
        assert derivatives.error(job) <= 1e-3


@pytest.mark.parametrize("name", ["lasso", "groups", "prices"])
def test_forward_mode_in_float64(name):
    assert derivatives.error(JOBS[name](np.random.default_rng(4)), jax.jacfwd) <= 1e-5


@pytest.mark.exhaustive
def test_a_sparse_batch_under_jit():
    job = JOBS["isotonic"](np.random.default_rng(0), size=2500)
    data, moves = np.stack([job.data, 2 * job.data]), np.cos(np.arange(2500.0))
    found = jax.jit(jax.vmap(jax.grad(lambda y: job.solution(y) @ moves)))(data)
    np.testing.assert_allclose(found, [job.closed_form(moves)] * 2, atol=1e-6)


def test_float32_is_right_or_nan_on_ill_conditioned_columns():
    X, y = datasets.load_breast_cancer(return_X_y=True)

    def loss(w, weight):
        return jnp.mean((X @ w - y) ** 2) / 2 + weight * jnp.sum(jnp.abs(w))

    known = []
    for weight in (1.0, 0.1, 1e-2, 1e-4):
        peer = linear_model.LassoLars(weight, fit_intercept=False, eps=1e-18).fit(X, y)
        signs = np.sign(peer.coef_) * (abs(peer.coef_) > 1e-14)
        kept, expected = X[:, signs != 0], np.zeros(30)
        expected[signs != 0] = -len(y) * np.linalg.solve(kept.T @ kept, signs[signs != 0])
        with jax.enable_x64(False):
            found = np.asarray(jax.jacfwd(lambda w: minimize(loss, np.zeros(30), w).x)(weight))
        known.append(not np.isnan(found).all())
        assert not known[-1] or found == approx(expected, abs=2e-3 * abs(expected).max())
    assert known[0]


@pytest.mark.exhaustive
def test_without_newtons_matrix_an_outlier_gives_nan_and_no_wrong_number():
    def loss(r):  # this `where` is no maximum, so the multipliers take it
        return jnp.where((size := jnp.abs(r)) < 1, size**2 / 2, size - 0.5)

    errors = [derivatives.error(JOBS["huber"](np.random.default_rng(k), loss)) for k in range(30)]
    assert not np.any(np.array(errors) > 1e-6)
    assert np.isnan(errors).sum() < 20


@pytest.mark.parametrize("divergence", [special.rel_entr, special.kl_div])
def test_divergences_are_smooth(divergence):
    prior, scores = np.array([0.1, 0.2, 0.3, 0.4]), np.array([0.3, -0.2, 1, 0.5])

    def solution(scores):
        def loss(p):
            return -scores @ p + 0.4 * jnp.sum(divergence(p, prior))

        return minimize(loss, prior, constraints=Constraint(jnp.sum, 1, 1)).x

    expected = jax.jacrev(lambda own: jax.nn.softmax(own / 0.4 + np.log(prior)))(scores)
    np.testing.assert_allclose(jax.jacrev(solution)(scores), expected, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", slow("adaptive")])
def test_a_multiplier_is_the_slope_of_the_minimum_and_has_its_curvature(method):
    def solve(total):
        rows = Constraint(jnp.sum, total, total)
        weights = np.array([1.0, 2, 4])
        return minimize(lambda x: weights @ x**2 / 2, np.zeros(3), constraints=rows, method=method)

    assert jax.grad(lambda total: solve(total).multipliers[0])(2.0) == approx(4 / 7, rel=1e-3)
    if method == "auto":
        assert jax.hessian(lambda total: solve(total).fun)(2.0) == approx(4 / 7)


def test_a_solution_that_is_not_unique_has_no_derivative_to_give():
    """Any point between the two is a median."""

    def median(a):
        return minimize(lambda x: jnp.abs(x - a) + jnp.abs(x - 3), 0.0).x

    assert np.isnan(jax.grad(median)(1.0))


def test_the_predictions_of_dependent_columns_have_one():
    rng = np.random.default_rng(0)
    A = np.c_[rng.normal(size=(30, 2)), np.ones(30), np.eye(3)[np.arange(30) % 3]]
    y, v = rng.normal(size=(2, 30))

    def predicted(y):
        return v @ A @ minimize(lambda w: jnp.mean((A @ w - y) ** 2), np.zeros(6)).x

    np.testing.assert_allclose(jax.grad(predicted)(y), A @ np.linalg.pinv(A, 1e-10) @ v, atol=1e-9)


def test_a_refusal_names_a_function_with_its_own_rule():
    @jax.custom_jvp
    def wobble(x):
        return jnp.sin(x)

    wobble.defjvps(lambda move, _, x: move * jnp.cos(x))
    with pytest.raises(TypeError, match="`wobble` may hide a kink"):
        jax.eval_shape(jax.grad(lambda a: minimize(lambda x: wobble(x) + a * x**2, 0.0).x), 2.0)
