"""Dense problems of moderate size, each also modelled in CVXPY.

Beside its kinks, each has a smooth loss, a norm, a kink inside a kink, or constraints.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smdb_jax import Constraint
from smdb_jax.benchmark.job import Job


def logistic(rng: np.random.Generator) -> Job:
    X, score = _raw_table(rng, 3000, 100)
    y, weights = 1.0 * (rng.logistic(size=len(X)) < 3 * score), 0.01 * X.std(0)
    return Job(
        lambda w: jnp.mean(jax.nn.softplus(X @ w) - y * (X @ w)) + weights @ jnp.abs(w),
        np.zeros(X.shape[1]),
        lambda cp, w: [cp.mean(cp.logistic(X @ w)) - y @ X @ w / len(X) + weights @ cp.abs(w)],
    )


def poisson(rng: np.random.Generator) -> Job:
    X, score = _raw_table(rng, 2000, 40)
    y, weights = rng.poisson(np.exp(1 + score / 2)), 0.03 * X.std(0)

    def loss(xp: Any, w: Any) -> Any:
        return xp.mean(xp.exp(X @ w)) - y @ X @ w / len(X) + weights @ xp.abs(w)

    return Job(lambda w: loss(jnp, w), np.zeros(X.shape[1]), lambda cp, w: [loss(cp, w)])


def tube(rng: np.random.Generator) -> Job:
    """Support vector regression."""
    X = rng.normal(size=(2000, 150))
    y = X @ rng.normal(size=150) + rng.laplace(size=2000)

    def loss(xp: Any, w: Any) -> Any:
        return xp.mean(xp.maximum(xp.abs(X @ w - y) - 0.5, 0)) + 1e-3 * xp.sum(w**2)

    return Job(lambda w: loss(jnp, w), np.zeros(150), lambda cp, w: [loss(cp, w)])


def portfolio(rng: np.random.Generator, n: int = 300) -> Job:
    """With limits on risk, on turnover and on sectors."""
    factors = np.r_[0.05 * rng.normal(size=(10, n)) + 0.02, np.diag(rng.uniform(0.1, 0.3, n))]
    mean, held = 0.05 + 0.03 * rng.normal(size=n), np.full(n, 1 / n)
    sectors, risk = np.eye(12)[rng.integers(0, 12, n)].T, 0.7 * np.linalg.norm(factors @ held)

    def loss(xp: Any, w: Any) -> Any:
        return 100 * (-mean @ w + 0.002 * xp.sum(xp.abs(w - held)))

    def model(cp: Any, w: Any) -> list[Any]:
        limits = [cp.norm(factors @ w) <= risk, cp.norm1(w - held) <= 0.6, sectors @ w <= 0.12]
        return [loss(cp, w), cp.sum(w) == 1, *limits, w >= 0, w <= 0.05]

    rows = [
        Constraint(jnp.sum, 1, 1),
        Constraint(lambda w: jnp.linalg.norm(factors @ w), upper=risk),
        Constraint(lambda w: jnp.abs(w - held).sum(), upper=0.6),
        Constraint(lambda w: sectors @ w, upper=0.12),
    ]
    return Job(lambda w: loss(jnp, w), held, model, (0, 0.05), rows)


def facilities(rng: np.random.Generator) -> Job:
    """A sum of Euclidean norms, many of which vanish at the solution."""
    sites, (i, j) = rng.normal(size=(100, 2)), rng.integers(0, 100, (2, 400))

    def loss(xp: Any, norm: Any, x: Any) -> Any:
        return xp.sum(norm(x - sites, axis=1)) + 0.2 * xp.sum(norm(x[i] - x[j], axis=1))

    return Job(
        lambda x: loss(jnp, jnp.linalg.norm, x),
        np.zeros((100, 2)),
        lambda cp, x: [loss(cp, cp.norm, x)],
    )


def entropy(rng: np.random.Generator, n: int = 400) -> Job:
    """The domain of its logarithm ends at the bound."""
    A, truth = rng.normal(size=(30, n)), rng.dirichlet(np.full(n, 0.1))
    return Job(
        lambda p: jnp.sum(jax.scipy.special.xlogy(p, p)),
        np.full(n, 1 / n),
        lambda cp, p: [-cp.sum(cp.entr(p)), cp.sum(p) == 1, cp.abs(A @ (p - truth)) <= 0.01],
        (0, None),
        [Constraint(jnp.sum, 1, 1), Constraint(lambda p: A @ (p - truth), -0.01, 0.01)],
    )


def _raw_table(rng: np.random.Generator, rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Correlated columns with offsets and units, after one of ones; and a score of eight."""
    Z = rng.normal(size=(rows, columns)) + 0.7 * rng.normal(size=(rows, 1))
    X = (Z + rng.uniform(0, 30, columns)) * 10 ** rng.uniform(-1, 3, columns)
    return np.c_[np.ones(rows), X], Z[:, :8] @ rng.normal(size=8) / 3


JOBS: dict[str, Callable[[np.random.Generator], Job]] = {
    job.__name__: job for job in (logistic, poisson, tube, portfolio, facilities, entropy)
}
