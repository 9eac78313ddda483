"""The ten scalable test problems of Haarala, Miettinen and Mäkelä (2004), as the paper uses them.

Examples:
    >>> from smdb_jax import minimize, problems
    >>> problem = problems.paper(3, n=100)
    >>> result = minimize(problem.fun, problems.perturbed(problem.x0, seed=0))
    >>> bool(problems.relative_error(result.fun, problem.optimum) < 1e-3)
    True
"""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

__all__ = ["Problem", "paper", "perturbed", "relative_error"]


class Problem(NamedTuple):
    """An objective with its start and its least value."""

    fun: Callable[[Array], Array]
    x0: np.ndarray
    optimum: float
    convex: bool


def relative_error(value: Any, optimum: Any) -> Any:
    """The paper's measure: at most 1e-3 is solved, and at most 1e-2 inaccurate."""
    return (value - optimum) / (1 + abs(optimum))


def perturbed(x0: np.ndarray, seed: int) -> np.ndarray:
    """A random start at distance |x0| / n from `x0`, on the edge of the paper's ball."""
    noise = np.random.default_rng(seed).normal(size=len(x0))
    return x0 + noise / np.linalg.norm(noise) * np.linalg.norm(x0) / len(x0)


def paper(number: int, n: int = 1000) -> Problem:
    """Problem `number`, from 1 to 10, with `n` variables and its standard start.

    The optimum of problem 8 has no closed form. The one given is a fit to the best known values,
    good from about n = 100.
    """
    if not isinstance(n, numbers.Integral) or n < 2:
        raise ValueError(f"`n` must be an integer of at least 2, not {n!r}.")
    i = np.arange(1.0, n + 1)
    is_odd = i % 2 == 1
    table = {
        1: (_maxq, np.where(i <= n / 2, i, -i), 0.0),
        2: (_mxhilb, 1.0, 0.0),
        3: (_chained_lq, -0.5, -(n - 1) * 2**0.5),
        4: (_chained_cb3_1, 2.0, 2.0 * (n - 1)),
        5: (_chained_cb3_2, 2.0, 2.0 * (n - 1)),
        6: (_active_faces, 1.0, 0.0),
        7: (_brown_2, np.where(is_odd, -1.0, 1.0), 0.0),
        8: (_chained_mifflin_2, -1.0, -(n - 1) / 2**0.5 - 0.146),
        9: (_chained_crescent_1, np.where(is_odd, -1.5, 2.0), 0.0),
        10: (_chained_crescent_2, np.where(is_odd, -1.5, 2.0), 0.0),
    }
    if number not in table:
        raise ValueError(f"`number` must be an integer from 1 to 10, not {number!r}.")
    fun, start, optimum = table[number]
    return Problem(fun, start + np.zeros(n), optimum, number <= 5)


def _maxq(x: Array) -> Array:
    return jnp.max(x**2)


def _mxhilb(x: Array) -> Array:
    # The Hilbert matrix is constant along antidiagonals, so its product is a convolution.
    n = len(x)
    kernel = jnp.fft.rfft(1 / jnp.arange(1, 2 * n, dtype=x.dtype), 2 * n)
    product = jnp.fft.irfft(kernel * jnp.fft.rfft(x[::-1], 2 * n), 2 * n)
    return jnp.max(jnp.abs(product[n - 1 : 2 * n - 1]))


def _chained_lq(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(jnp.maximum(-a - b, -a - b + a * a + b * b - 1))


def _cb3(x: Array) -> list[Array]:
    a, b = x[:-1], x[1:]
    return [a**4 + b * b, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a)]


def _chained_cb3_1(x: Array) -> Array:
    return jnp.sum(functools.reduce(jnp.maximum, _cb3(x)))


def _chained_cb3_2(x: Array) -> Array:
    return functools.reduce(jnp.maximum, map(jnp.sum, _cb3(x)))


def _active_faces(x: Array) -> Array:
    return jnp.maximum(jnp.log1p(jnp.abs(jnp.sum(x))), jnp.max(jnp.log1p(jnp.abs(x))))


def _brown_2(x: Array) -> Array:
    def power(base: Array, exponent: Array) -> Array:
        # The inner `where` keeps log(0) out of the gradient.
        return jnp.where(base == 0, 0.0, jnp.abs(jnp.where(base == 0, 1.0, base)) ** exponent)

    a, b = x[:-1], x[1:]
    return jnp.sum(power(a, b * b + 1) + power(b, a * a + 1))


def _chained_mifflin_2(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    circle = a * a + b * b - 1
    return jnp.sum(-a + 2 * circle + 1.75 * jnp.abs(circle))


def _crescent(x: Array) -> list[Array]:
    a, b = x[:-1], x[1:]
    circle = a * a + (b - 1) ** 2
    return [circle + b - 1, -circle + b + 1]


def _chained_crescent_1(x: Array) -> Array:
    return jnp.maximum(*map(jnp.sum, _crescent(x)))


def _chained_crescent_2(x: Array) -> Array:
    return jnp.sum(jnp.maximum(*_crescent(x)))
