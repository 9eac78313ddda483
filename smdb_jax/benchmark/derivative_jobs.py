"""Solutions as functions of their data, each with a closed form that holds nearby.

Where that depends on which kinks are active, an independent solver tells.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import least_squares
from sklearn import datasets, linear_model
from sklearn.isotonic import isotonic_regression

from smdb_jax import Constraint, minimize
from smdb_jax.benchmark import exact


class Job(NamedTuple):
    solution: Callable[[Any], Any]  # a vector, by `minimize`
    closed_form: Callable[[Any], Any]  # for float64; only its derivative need agree
    data: Any


def lasso(rng: np.random.Generator) -> Job:
    """In its weight, on the raw columns of the diabetes table and an intercept."""
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    A, weight = np.c_[X, np.ones(len(y))], rng.uniform(2, 20)
    signs = np.sign(np.r_[linear_model.LassoLars(weight).fit(X, y).coef_, 0])
    is_kept = np.r_[signs[:-1] != 0, True]
    slopes, kept = np.zeros(len(signs)), A[:, is_kept]
    slopes[is_kept] = -len(y) * np.linalg.solve(kept.T @ kept, signs[is_kept])

    def loss(w: Any, weight: Any) -> Any:
        return jnp.mean((A @ w - y) ** 2) / 2 + weight * jnp.sum(jnp.abs(w[:-1]))

    return Job(lambda w: minimize(loss, np.zeros(11), w).x, lambda w: w * slopes, weight)


def median(rng: np.random.Generator) -> Job:
    """In the responses, of which one is 1e6. The fit follows the three points that it meets."""
    A, y = _with_outlier(rng)
    met = np.argsort(abs(A @ exact.quantile_fit(A, y).x[:3] - y))[:3]

    def loss(w: Any, y: Any) -> Any:
        return jnp.mean(jnp.abs(A @ w - y))

    return Job(
        lambda y: minimize(loss, np.zeros(3), y).x, lambda y: np.linalg.inv(A[met]) @ y[met], y
    )


def huber(rng: np.random.Generator, loss: Callable[..., Any] = optax.huber_loss) -> Job:
    """Likewise. It moves as a least-squares fit to the points within 1 of it does."""
    A, y = _with_outlier(rng)
    tolerances = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    w = least_squares(
        lambda w: A @ w - np.minimum(y, 1e2), np.zeros(3), loss="huber", **tolerances
    ).x
    is_near = abs(A @ w - y) < 1
    return Job(
        lambda y: minimize(lambda w, y: jnp.mean(loss(A @ w - y)), np.zeros(3), y).x,
        lambda y: np.linalg.pinv(A[is_near]) @ y[is_near],
        y,
    )


def groups(rng: np.random.Generator) -> Job:
    """Rows are shrunk, and some to zero."""

    def loss(w: Any, y: Any) -> Any:
        return jnp.sum((w - y) ** 2) / 2 + 1.5 * jnp.sum(jnp.linalg.norm(w, axis=1))

    def shrunk(y: Any) -> Any:
        return (y * jnp.maximum(1 - 1.5 / jnp.linalg.norm(y, axis=1, keepdims=True), 0)).ravel()

    y = rng.normal(size=(8, 3))
    return Job(lambda y: minimize(loss, np.zeros((8, 3)), y).x.ravel(), shrunk, y)


def entropy(rng: np.random.Generator) -> Job:
    """The softmax, as the least of a cost less an entropy."""

    def loss(p: Any, scores: Any) -> Any:
        return -scores @ p - 0.4 * jnp.sum(jax.scipy.special.entr(p))

    def solution(scores: Any) -> Any:
        total = Constraint(lambda p, _: jnp.sum(p), 1, 1)
        return minimize(loss, np.full(10, 0.1), scores, bounds=(0, None), constraints=total).x

    return Job(solution, lambda scores: jax.nn.softmax(scores / 0.4), rng.normal(size=10))


def prices(rng: np.random.Generator) -> Job:
    """The multipliers of the bounds and of the sum, in a projection on the simplex."""
    y = rng.normal(size=10) / 2
    is_free = y > np.max((np.cumsum(np.sort(y)[::-1]) - 1) / np.arange(1, 11))

    def solution(y: Any) -> Any:
        options: Any = {"bounds": (0, None), "constraints": Constraint(lambda x, _: x.sum(), 1, 1)}
        result = minimize(lambda x, y: jnp.sum((x - y) ** 2) / 2, np.zeros(10), y, **options)
        return jnp.append(result.bound_multipliers, result.multipliers[0])

    def closed_form(y: Any) -> Any:
        level = (jnp.sum(y[is_free]) - 1) / is_free.sum()
        return jnp.append(jnp.where(is_free, 0, level - y), -level)

    return Job(solution, closed_form, y)


def isotonic(rng: np.random.Generator, size: int = 5000) -> Job:
    """A long and sparse one. Each level of the fit is the mean of its points."""
    y = np.linspace(0, 3, size) + rng.normal(size=size)
    levels = np.unique(isotonic_regression(y), return_inverse=True)[1]

    def solution(y: Any) -> Any:
        rises = Constraint(lambda x, _: jnp.diff(x), lower=0)
        return minimize(lambda x, y: jnp.sum((x - y) ** 2), np.zeros(size), y, constraints=rises).x

    def closed_form(y: Any) -> Any:
        return (jax.ops.segment_sum(y, levels) / np.bincount(levels).astype(float))[levels]

    return Job(solution, closed_form, y)


def nuclear(rng: np.random.Generator) -> Job:
    """Singular values are shrunk, which the interior-point method cannot do."""

    def loss(w: Any, y: Any) -> Any:
        return jnp.sum((w - y) ** 2) / 2 + 1.5 * jnp.linalg.norm(w, "nuc")

    def shrunk(y: Any) -> Any:
        left, values, right = jnp.linalg.svd(y, full_matrices=False)
        return (left @ jnp.diag(jnp.maximum(values - 1.5, 0)) @ right).ravel()

    y = rng.normal(size=(4, 4))
    return Job(lambda y: minimize(loss, np.zeros((4, 4)), y).x.ravel(), shrunk, y)


def _with_outlier(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    A = np.c_[np.ones(50), rng.normal(size=(50, 2))]
    return A, np.r_[1e6, (A @ rng.normal(size=3) + rng.laplace(size=50))[1:]]


JOBS: dict[str, Callable[[np.random.Generator], Job]] = {
    own.__name__: own for own in (lasso, median, groups, entropy, prices, isotonic, huber, nuclear)
}
