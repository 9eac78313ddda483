"""What comes with the answer: prices of bounds, violations, the gap and the message."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import approx, deviation, regression, slow

from smdb_jax import Constraint, Result, Status, minimize
from smdb_jax.benchmark import exact

EACH = pytest.mark.parametrize("method", ["interior", "multipliers", slow("adaptive")])


@pytest.mark.parametrize("method", ["interior", "multipliers", "adaptive"])
def test_the_prices_of_bounds_are_those_of_highs(method):
    A, b = regression(2)
    found = exact.quantile_fit(A, b, bounds=(-0.3, 0.3))
    prices = 2 * (found.lower.marginals + found.upper.marginals)[:4]
    assert prices.min() < 0 < prices.max()
    result = minimize(deviation, np.zeros(4), (A, b), bounds=(-0.3, 0.3), method=method)
    assert result.bound_multipliers == approx(prices, abs=1e-3)
    np.testing.assert_array_equal(result.bound_multipliers == 0, prices == 0)
    assert f"{method!r} has" in result.message


def test_they_are_shaped_like_x_and_zero_without_bounds():
    def loss(x):
        return (x["a"] - 3) ** 2 + jnp.sum(jnp.abs(x["b"] + 2))

    x0 = {"a": 0.0, "b": np.zeros(2)}
    prices = minimize(loss, x0, bounds=(-1, 1)).bound_multipliers
    assert (prices["a"], prices["b"]) == (approx(-4), approx([1, 1]))
    free = minimize(loss, x0)
    assert (free.bound_multipliers["b"].tolist(), free.violations) == ([0, 0], [])
    assert "violation" not in repr(free)


@EACH
def test_rows_that_conflict_are_named_and_others_are_not(method):
    rows = [
        Constraint(lambda x: x[2] - x[3], 1, 1),
        Constraint(lambda x: x[0] + x[1], lower=3),
        Constraint(lambda x: x, upper=np.array([1.0, 1, 5, 5])),
    ]
    result = minimize(lambda x: x @ x, np.zeros(4), constraints=rows, method=method)
    assert result.status == Status.INFEASIBLE
    assert result.message.endswith("conflict: constraints[1]; constraints[2] at 0, 1.")
    x = np.asarray(result.x)
    expected = [abs(x[2] - x[3] - 1), 3 - x[0] - x[1], np.maximum(x - rows[2].upper, 0)]
    assert result.violations == [approx(own, abs=1e-12) for own in expected]
    assert result.violation == max(own.max() for own in result.violations)
    assert f"violation={result.violation!s}" in repr(result)


def test_a_conflict_with_bounds_in_odd_units():
    rows = [
        Constraint(lambda x: 1e6 * x["u"][1], lower=2e6),
        Constraint(lambda x: 1e-4 * (x["u"][1] - x["v"]), upper=0),
        Constraint(lambda x: x["u"][0], 0.5, 0.5),
    ]
    x0 = {"u": np.zeros(2), "v": 0.0}
    bounds = (None, {"u": None, "v": 1})
    result = minimize(lambda x: x["u"] @ x["u"], x0, bounds=bounds, constraints=rows)
    assert result.message.endswith(": constraints[0]; constraints[1]; the bounds of x['v'].")


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_the_gap_bounds_the_error_and_follows_tol(tol, accuracy):
    for seed in range(8):
        A, b = regression(seed)
        A, b = (np.float32(own).astype(float) for own in (A * [1, 1e3, 1e-3, 1], b))
        least = 2 * exact.quantile_fit(A, b).fun
        result = minimize(deviation, np.zeros(4), (A, b), tol=tol)
        assert float(result.fun) - least <= result.gap <= max(10 * tol, accuracy / 100) * least
        assert "'interior' has proved" in result.message


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        (lambda x: x[0] * x[1] + x[0], {"bounds": (-1, 2)}),
        (lambda x: -jnp.abs(x - 0.3).sum(), {"bounds": (-1, 2)}),
        (lambda x: x @ x, {"constraints": Constraint(lambda x: jnp.abs(x + 0.1).sum(), lower=1)}),
        (lambda x: jnp.sum(x**4 - 2 * x**2 + 0.3 * x), {}),
    ],
    ids=["indefinite", "concave kink", "concave row", "quartic"],
)
def test_a_local_minimum_proves_nothing(loss, options):
    result = minimize(loss, np.array([0.7, 0.9]), **options)
    assert (result.success, result.gap) == (True, np.inf)
    assert "local minimum" in result.message
    assert "proved" not in result.message


def test_neither_does_an_unfinished_solve_and_a_batch_counts_its_messages():
    A, b = regression()
    results = [minimize(deviation, np.zeros(4), (A, b), max_evals=most) for most in (3, 99, 99)]
    assert results[0].gap == np.inf
    proved, cut = jax.tree.map(lambda *own: np.stack(own), *results).message.splitlines()
    assert proved.startswith("2 x Converged: 'interior' has proved")
    assert cut.startswith("1 x Out of evaluations")


def test_a_result_that_was_pickled_without_them_does_not_say_zero():
    result = minimize(jnp.square, 2.0, bounds=(1, 3), constraints=Constraint(jnp.sum, upper=5))
    assert pickle.loads(pickle.dumps(result)).message == result.message
    newer = ("violations", "gap", "_bound_multipliers", "_finisher", "_is_rough", "_unread")
    newer += ("_is_partial",)
    old = Result.__new__(Result)
    old.__setstate__({name: own for name, own in vars(result).items() if name not in newer})
    assert np.isnan([old.bound_multipliers, *old.violations]).all()
    assert (old.gap, old.x) == (np.inf, 1)
    assert old.message.startswith("Converged")
