"""The 21 problems on which solvers are compared: the paper's ten, and eleven on data.

The data sets ship with scikit-learn or are seeded draws. The optima of the data problems come
from CVXPY with Clarabel, except that of `phase`, which is zero by construction.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn import datasets

from smdb_jax import problems
from smdb_jax.problems import Problem


def _with_intercept(columns: np.ndarray, is_raw: bool) -> np.ndarray:
    columns = columns if is_raw else (columns - columns.mean(0)) / columns.std(0)
    return np.c_[columns, np.ones(len(columns))]


def _lad(is_raw: bool) -> Problem:
    """Least absolute deviations. Raw columns keep their own units."""
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    X = _with_intercept(X, is_raw)
    return Problem(lambda w: jnp.mean(jnp.abs(X @ w - y)), np.zeros(11), 43.0415007, True)


def _svm(is_raw: bool) -> Problem:
    X, y = datasets.load_breast_cancer(return_X_y=True)
    X = _with_intercept(X, is_raw) * (2.0 * y - 1)[:, None]

    def hinge(w: Array) -> Array:
        return jnp.mean(jnp.maximum(0, 1 - X @ w)) + 1e-3 * jnp.sum(w[:-1] ** 2)

    return Problem(hinge, np.zeros(31), 0.08698009 if is_raw else 0.04770924, True)


def _multiclass_svm() -> Problem:
    X, y = datasets.load_digits(return_X_y=True)
    X, Y = np.c_[X[:600] / 16, np.ones(600)], np.eye(10)[y[:600]]

    def hinge(w: Array) -> Array:
        scores = X @ w.reshape(65, 10)
        return jnp.mean(jnp.max(scores + 1 - Y, 1) - jnp.sum(scores * Y, 1)) + 1e-3 * jnp.sum(w**2)

    return Problem(hinge, np.zeros(650), 0.06481658, True)


def _lasso() -> Problem:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(100, 500)) / 10
    b = A[:, :15] @ (2 * rng.normal(size=15)) + 0.02 * rng.normal(size=100)

    def lasso(x: Array) -> Array:
        return 0.5 * jnp.sum((A @ x - b) ** 2) + 0.05 * jnp.sum(jnp.abs(x))

    return Problem(lasso, np.zeros(500), 0.90421177, True)


def _total_variation() -> Problem:
    image = datasets.load_sample_image("china.jpg").mean(2)[100:356:4, 200:456:4] / 255
    noisy = image + 0.1 * np.random.default_rng(0).normal(size=image.shape)

    def denoise(x: Array) -> Array:
        u = x.reshape(64, 64)
        edges = sum(jnp.sum(jnp.abs(jnp.diff(u, axis=axis))) for axis in (0, 1))
        return 0.5 * jnp.sum((u - noisy) ** 2) + 0.1 * edges

    return Problem(denoise, noisy.ravel(), 52.1349039, True)


def _minimax() -> Problem:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(400, 50))
    b = A @ rng.normal(size=50) + rng.uniform(-1, 1, 400)
    return Problem(lambda x: jnp.max(jnp.abs(A @ x - b)), np.zeros(50), 0.88663786, True)


def _cover() -> Problem:
    """The Lagrangian dual of set covering, with an exact penalty on negative prices."""
    rng = np.random.default_rng(0)
    A, cost = 1.0 * (rng.random((100, 1000)) < 0.04), 1.0 * rng.integers(1, 100, 1000)

    def dual(u: Array) -> Array:
        bound = jnp.sum(u) + jnp.sum(jnp.minimum(0, cost - u @ A))
        return 100 * jnp.sum(jnp.maximum(0, -u)) - bound

    return Problem(dual, np.ones(100), -156.0, True)


def _maxcut() -> Problem:
    """The eigenvalue bound on a maximum cut."""
    W = np.triu(np.random.default_rng(0).random((30, 30)) < 0.3, 1) * 1.0
    laplacian = (np.diag((W + W.T).sum(1)) - W - W.T) / 4

    def bound(y: Array) -> Array:
        return 30 * jnp.linalg.eigvalsh(laplacian - jnp.diag(y))[-1] + jnp.sum(y)

    return Problem(bound, np.zeros(30), 87.1287209, True)


def _phase() -> Problem:
    """Robust phase retrieval."""
    rng = np.random.default_rng(0)
    A, signal = rng.normal(size=(400, 50)), rng.normal(size=50)
    b, x0 = (A @ signal) ** 2, signal + 0.7 * rng.normal(size=50)
    return Problem(lambda x: jnp.mean(jnp.abs((A @ x) ** 2 - b)), x0, 0.0, False)


def _rosenbrock(x0: np.ndarray) -> Problem:
    def valley(x: Array) -> Array:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return Problem(valley, x0, 0.0, False)


def _logistic() -> Problem:
    """Its optimum comes from Newton's method."""
    X, y = datasets.load_breast_cancer(return_X_y=True)
    X = _with_intercept(X, False) * (2.0 * y - 1)[:, None]
    w = np.zeros(31)
    for _ in range(20):
        p = 1 / (1 + np.exp(X @ w))
        hessian = X.T * (p * (1 - p)) @ X / len(X) + 1e-3 * np.eye(31)
        w -= np.linalg.solve(hessian, 1e-3 * w - p @ X / len(X))
    optimum = np.mean(np.logaddexp(0, -X @ w)) + 5e-4 * w @ w
    return Problem(
        lambda w: jnp.mean(jnp.logaddexp(0, -X @ w)) + 5e-4 * w @ w, np.zeros(31), optimum, True
    )


def _quadratic() -> Problem:
    """Condition number 1e4, rotated so that no diagonal metric helps."""
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(100, 100)))[0]
    curvatures = np.logspace(0, 4, 100)
    return Problem(lambda x: curvatures @ (rotation @ x) ** 2 / 2, np.ones(100), 0.0, True)


def _paper(number: int) -> Problem:
    problem = problems.paper(number)
    return problem._replace(x0=problems.perturbed(problem.x0, 1))


DATA: dict[str, Callable[[], Problem]] = {
    "lad": functools.partial(_lad, False),
    "lad_raw": functools.partial(_lad, True),
    "svm": functools.partial(_svm, False),
    "svm_raw": functools.partial(_svm, True),
    "msvm": _multiclass_svm,
    "lasso": _lasso,
    "tv": _total_variation,
    "cheb": _minimax,
    "cover": _cover,
    "maxcut": _maxcut,
    "phase": _phase,
}
NONSMOOTH = {f"P{number}": functools.partial(_paper, number) for number in range(1, 11)} | DATA
SMOOTH: dict[str, Callable[[], Problem]] = {
    "rosenbrock2": functools.partial(_rosenbrock, np.array([-1.2, 1.0])),
    "rosenbrock100": functools.partial(_rosenbrock, np.zeros(100)),
    "logistic": _logistic,
    "quadratic": _quadratic,
}
