"""How often `success` is right, on random convex problems with known answers."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax import minimize
from smdb_jax.benchmark import exact, markdown
from smdb_jax.problems import relative_error

KINDS = ("quantile", "minimax", "exact fit", "lasso", "distance")
SIZES = (1, 2, 5, 12, 30, 60, 120, 200)


class Data(NamedTuple):
    kind: int
    A: np.ndarray
    b: np.ndarray
    centre: np.ndarray
    level: float


class Verdict(NamedTuple):
    kind: str
    n: int
    success: bool
    error: float  # relative, on the unscaled problem
    evaluations: int


def loss(x: Array, data: Data) -> Array:
    """One function for all kinds, so that each size compiles once."""
    residual, offset = data.b - data.A @ x, x - data.centre
    return jax.lax.switch(
        data.kind,
        [
            lambda: jnp.mean(jnp.maximum(data.level * residual, (data.level - 1) * residual)),
            lambda: jnp.max(jnp.abs(residual)),
            lambda: jnp.mean(jnp.abs(residual)),
            lambda: offset @ offset / 2 + data.level * jnp.sum(jnp.abs(x)),
            lambda: jnp.linalg.norm(offset) + data.level * jnp.max(jnp.abs(offset)) - 1,
        ],
    )


def scaled_loss(x: Array, data: Data, f_scale: float, x_scale: float) -> Array:
    return f_scale * loss(x / x_scale, data)


def draw(rng: np.random.Generator, kind: int, n: int) -> tuple[Data, float]:
    """A problem and its least value."""
    rows = 3 * n + 5
    A = rng.normal(size=(rows, n)) * 10 ** rng.uniform(-1, 1, n) ** rng.integers(2)
    centre, level = rng.normal(size=n), rng.uniform(0.1, 0.9)
    b = A @ centre + (KINDS[kind] != "exact fit") * rng.laplace(size=rows)
    shrunk = np.minimum(np.abs(centre), level)
    optimum = [
        lambda: exact.quantile_fit(A, b, level).fun,
        lambda: exact.minimax_fit(A, b).fun,
        lambda: 0.0,
        lambda: np.sum(shrunk**2 / 2 + level * (np.abs(centre) - shrunk)),
        lambda: -1.0,
    ][kind]()
    return Data(kind, A, b, centre, level), float(optimum)


def verdicts(
    sizes: Sequence[int], each: int, seed: int, method: str = "adaptive"
) -> Iterator[Verdict]:
    """Solve `each` problems of every kind and size, with no option set."""
    rng = np.random.default_rng(seed)
    for n in sizes:
        for kind in list(range(len(KINDS))) * each:
            data, optimum = draw(rng, kind, n)
            f_scale, x_scale = 10.0 ** rng.integers(-6, 7, 2)
            start = rng.normal(size=n) * rng.choice([0, 1, 100, 1e4, 1e6])
            result = minimize(scaled_loss, start * x_scale, (data, f_scale, x_scale), method=method)
            error = relative_error(float(result.fun) / f_scale, optimum)
            yield Verdict(KINDS[kind], n, bool(result.success), error, int(result.nfev))


def run(sizes: Sequence[int], each: int, seed: int, method: str) -> None:
    """Print a Markdown table with one row for each size."""
    names = ["n", "problems", "successes", "false successes", "worst success", "median evaluations"]
    print(markdown.head(names))
    for n, found in itertools.groupby(verdicts(sizes, each, seed, method), lambda one: one.n):
        group = list(found)
        errors = [one.error for one in group if one.success]
        false, worst = sum(error > 1e-3 for error in errors), f"{max(errors, default=0):.0e}"
        evaluations = round(np.median([one.evaluations for one in group]))
        print(markdown.row([n, len(group), len(errors), false, worst, evaluations]), flush=True)
