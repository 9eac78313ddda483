"""Constrained problems on which a solver can stall, misprice a row, or claim what is not so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import approx, slow

from smdb_jax import Constraint, minimize
from smdb_jax.benchmark import back_test, convex_programs

BOTH = pytest.mark.parametrize("method", ["auto", slow("multipliers")])


@BOTH
def test_a_curved_equality_with_a_least_value_of_zero(method):
    row = Constraint(lambda x: 10 * (x[1] - x[0] ** 2), 0, 0)
    x0 = np.array([-1.2, 1.0])
    result = minimize(lambda x: (1 - x[0]) ** 2, x0, constraints=row, method=method)
    assert result.success
    assert abs(row.fun(result.x)) <= 1e-6
    assert result.x == approx([1, 1], abs=1e-3)


@BOTH
def test_the_least_l1_norm_under_many_equalities(method):
    problem = convex_programs.basis_pursuit(np.random.default_rng(1), 500, 100)
    result = minimize(problem.fun, problem.x0, constraints=problem.constraints, method=method)
    (row,) = problem.constraints
    assert result.success
    assert np.max(np.abs(row.fun(result.x) - row.lower)) <= 1e-6
    assert problem.fun(result.x) == approx(problem.optimum, rel=1e-5)


def test_the_largest_eigenvalue_of_a_laplacian_with_a_diagonal_that_sums_to_zero():
    edges = np.triu(np.random.default_rng(0).random((30, 30)) < 0.3, 1)
    laplacian = np.diag((edges | edges.T).sum(1)) - 1.0 * (edges | edges.T)

    # Any rows of length 1 give a bound from below, and the best ones give the least value.
    def negated_bound(flat):
        rows = flat.reshape(30, 10) / jnp.linalg.norm(flat.reshape(30, 10), axis=1, keepdims=True)
        return -jnp.sum(rows * (laplacian @ rows)) / 30

    bound = -scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(negated_bound)),
        np.random.default_rng(1).normal(size=300),
        method="L-BFGS-B",
        jac=True,
        tol=1e-14,
    ).fun
    result = minimize(
        lambda x: jnp.linalg.eigvalsh(laplacian + jnp.diag(x))[-1],
        np.zeros(30),
        constraints=Constraint(jnp.sum, 0, 0),
    )
    assert result.success
    assert abs(result.x.sum()) <= 1e-6
    assert np.linalg.eigvalsh(laplacian + np.diag(result.x))[-1] == approx(bound, rel=1e-5)


@pytest.mark.parametrize("seed", [1, slow(2), slow(3)])
def test_every_month_of_a_back_test_has_the_value_and_prices_of_highs(seed):
    held = np.full(back_test.ASSETS, 1 / back_test.ASSETS)
    for returns in back_test.windows(seed):
        result, (least, prices) = back_test.solve(returns, held), back_test.exact(returns, held)
        assert result.success
        assert np.abs(result.x - held).sum() <= 0.2 + 1e-8
        trades = np.abs(np.asarray(result.x) - held)
        assert np.sum(trades == 0) > 20
        assert trades[trades > 0].min() > 1e-7
        held = np.asarray(result.x)
        assert np.sort(-returns @ held)[-25:].mean() == approx(least, rel=1e-6)
        assert np.array(result.multipliers) == approx(prices, rel=1e-4, abs=1e-9)


def test_the_prices_of_a_cvar_that_is_written_with_a_threshold():
    held = np.full(back_test.ASSETS, 1 / back_test.ASSETS)
    rows = [
        Constraint(lambda v, *_: v["w"].sum(), 1, 1),
        Constraint(lambda v, _, held: jnp.abs(v["w"] - held).sum(), upper=0.2),
    ]

    def loss(v, returns, _):
        return v["t"] + jnp.sum(jax.nn.relu(-returns @ v["w"] - v["t"])) / 25

    bounds = ({"w": 0, "t": None}, {"w": 0.1, "t": None})
    for returns in back_test.windows(4):
        x0, (least, prices) = {"w": held, "t": 0.0}, back_test.exact(returns, held)
        result = minimize(loss, x0, (returns, held), bounds=bounds, constraints=rows)
        assert (result.success, result.fun) == (True, approx(least, rel=1e-6))
        assert np.array(result.multipliers) == approx(prices, rel=1e-4, abs=1e-9)
        held = np.asarray(result.x["w"])


@BOTH
def test_steep_rows_hold_a_variable_that_has_no_curvature(method):
    """The least |y|^2 / 2 - t with t <= A y + b, planted, where t falls freely outside the rows."""
    rng = np.random.default_rng(0)
    A, shares = rng.normal(size=(9, 200)) * 10 ** rng.uniform(0, 3.5, (9, 1)), np.zeros(9)
    shares[:4] = rng.dirichlet(np.ones(4))
    y, t = shares @ A, 6000.0
    b = t - A @ y + 100 * (shares == 0)
    row = Constraint(lambda x: x[0] - A @ x[1:], upper=b)
    result = minimize(
        lambda x: x[1:] @ x[1:] / 2 - x[0], np.zeros(201), constraints=row, method=method
    )
    assert (result.success, result.fun) == (True, approx(y @ y / 2 - t, rel=1e-6))
    assert result.multipliers[0] == approx(-shares, abs=1e-4)


@pytest.mark.exhaustive
def test_a_clip_under_a_trace_goes_to_a_method_that_needs_no_fallback_on_the_host():
    def solve(data):
        def huber(x):
            clipped = jnp.clip(x - data, -1, 1)
            return jnp.sum(clipped * (x - data - clipped / 2))

        return minimize(huber, np.zeros(3), constraints=Constraint(jnp.sum, upper=1.0))

    data = np.array([0.5, 1.0, 1.0])
    host, traced = solve(data), jax.jit(solve)(data)
    assert (host.method, traced.method) == ("interior", "multipliers")
    for result in (host, traced):
        assert (result.success, result.x) == (True, approx(data - 0.5, abs=1e-3))


@pytest.mark.parametrize("method", ["interior", "multipliers"])
def test_a_projection_on_a_simplex_that_is_too_large_for_a_dense_matrix(method):
    data = np.random.default_rng(0).normal(size=20_000)
    shift = scipy.optimize.brentq(lambda t: np.maximum(data - t, 0).sum() - 10, 0, 9, xtol=1e-14)
    result = minimize(
        lambda x: jnp.sum((x - data) ** 2) / 2,
        np.zeros(20_000),
        bounds=(0, None),
        constraints=Constraint(jnp.sum, 10, 10),
        method=method,
    )
    assert (result.method, result.success) == (method, True)
    assert result.x == approx(np.maximum(data - shift, 0), abs=1e-4)
    assert result.multipliers[0] == approx(-shift, rel=1e-4)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("method", ["auto", "multipliers", slow("adaptive")])
def test_a_disc_whose_variables_have_units_a_million_apart(method):
    units = np.float32([1, 1e-6])
    disc = Constraint(lambda x: jnp.sum((x / units) ** 2), upper=1)
    result = minimize(lambda x: -jnp.sum(x / units), np.zeros(2), constraints=disc, method=method)
    assert result.success or method != "auto"
    if result.success:
        assert np.sum(result.x / units) == approx(2**0.5, rel=1e-3)
        assert disc.fun(result.x) <= 1 + 1e-5
