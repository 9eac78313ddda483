"""The two simplex solvers, against SciPy's SLSQP and the optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from smdb_jax._bundle.adaptive import cuts, simplex_qp
from smdb_jax._bundle.paper import aggregation
from smdb_jax._core import vectors

solve = jax.jit(simplex_qp.solve)


@jax.jit
def multipliers(slopes, linear, metric):
    return aggregation.multipliers(
        tuple((row,) for row in slopes), linear[1:], lambda vector: (metric * vector[0],)
    )


def slopes_of(kind, rng, size, dtype=np.float64):
    slopes = rng.normal(size=(size, 5))
    if kind == "duplicate":
        slopes[1:3] = slopes[0]
    elif kind == "zero":
        slopes[rng.integers(size)] = 0
    elif kind == "all zero":
        slopes[:] = 0
    elif kind == "nearly parallel":
        slopes = slopes[0] + 1e-7 * slopes
    elif kind == "far apart in length":
        # The Gram matrix squares the spread, and the dtype has to hold that.
        slopes *= np.finfo(dtype).eps ** rng.uniform(-0.2, 0.2, (size, 1))
    return slopes


def reference(slopes, linear):
    size = len(linear)
    answer = scipy.optimize.minimize(
        lambda w: ((w @ slopes) @ (w @ slopes) / 2 + linear @ w, slopes @ (w @ slopes) + linear),
        np.full(size, 1 / size),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * size,
        constraints=scipy.optimize.LinearConstraint(np.ones(size), 1, 1),
        options={"ftol": 1e-15, "maxiter": 500},
    )
    weights = np.maximum(answer.x, 0)
    return objective(weights / weights.sum(), slopes, linear)


def objective(weights, slopes, linear):
    return np.sum((weights @ slopes) ** 2) / 2 + linear @ weights


KINDS = ["plain", "duplicate", "zero", "all zero", "nearly parallel", "far apart in length"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dtype", "slack"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_simplex_qp(kind, dtype, slack):
    rng = np.random.default_rng(0)
    for _ in range(20):
        slopes, is_live = slopes_of(kind, rng, 12, dtype), np.arange(12) < 11
        basis, gram = simplex_qp.vertex(0, 12, dtype), (slopes @ slopes.T).astype(dtype)
        for _ in range(3):  # the later solves start warm
            linear = rng.exponential(size=12) * rng.choice([0, 1e-3, 1])
            basis = solve(gram, linear.astype(dtype), is_live, basis)
            weights = np.asarray(basis.weights, float)
            assert weights.min() >= 0
            assert weights[11] == 0
            assert weights.sum() == pytest.approx(1, abs=1e-6)
            least = reference(slopes[:11], linear[:11])
            assert objective(weights, slopes, linear) <= least * (1 + 1e-3) + slack


@pytest.mark.parametrize("kind", KINDS)
def test_three_vector_aggregation(kind):
    rng = np.random.default_rng(1)
    for _ in range(30):
        slopes, metric = slopes_of(kind, rng, 3), rng.uniform(0.1, 1, 5)
        linear = np.r_[0, rng.exponential(size=2) * rng.choice([0, 0.1, 1])]
        p, q = map(float, multipliers(slopes, linear, metric))
        weights, scaled = np.array([1 - p - q, p, q]), slopes * np.sqrt(metric)
        assert weights.min() >= -1e-15
        assert objective(weights, scaled, linear) <= reference(scaled, linear) + 1e-9


def test_merging_keeps_the_aggregate_the_gram_matrix_and_the_factor():
    slopes = jnp.asarray(np.eye(4, 6) + 0.1 * np.random.default_rng(0).normal(size=(4, 6)))
    held = cuts.allocate((slopes[0],), (), 4)
    gram = slopes @ slopes.T
    basis = solve(gram, jnp.zeros(4), jnp.ones(4, bool), held.basis)
    held = held._replace(slopes=(slopes,), gram=gram, idle=jnp.zeros(4), basis=basis)
    merged, slot = jax.jit(cuts.make_room)(held)

    (rows,), kept = merged.slopes, np.ix_(*[np.arange(4) != int(slot)] * 2)
    assert basis.weights[slot] > 0
    assert merged.basis.weights[slot] == 0
    np.testing.assert_allclose(merged.basis.weights @ rows, basis.weights @ slopes)
    np.testing.assert_allclose(merged.gram[kept], (rows @ rows.T)[kept])
    inverse = (merged.basis.factor.T @ merged.basis.factor)[kept]
    np.testing.assert_allclose(inverse, np.linalg.inv(merged.gram[kept] + basis.shift), 1e-9)


def test_gram_of_a_wide_stack():
    rows = np.random.default_rng(0).normal(size=(3, 7, 1301))
    np.testing.assert_allclose(vectors.gram((jnp.asarray(rows),)), np.einsum("iab,jab", rows, rows))
