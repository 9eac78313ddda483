"""Constrained problems with their starts and published optima.

They are from W. Hock and K. Schittkowski, *Test Examples for Nonlinear Programming Codes* (1981),
and keep their numbers there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from smdb_jax import Constraint


class Problem(NamedTuple):
    fun: Callable[..., Any]
    x0: np.ndarray
    constraints: list[Constraint]
    optimum: float
    bounds: Any = None


def _problem(
    fun: Any, x0: Any, optimum: float, *, zero: Any = None, positive: Any = None, bounds: Any = None
) -> Problem:
    """The functions take the variables one by one. The last two return lists of rows."""
    kinds = [(rows, upper) for rows, upper in [(zero, 0), (positive, None)] if rows]
    constraints = [
        Constraint(lambda x, rows=rows: jnp.stack(rows(*x)), 0, upper) for rows, upper in kinds
    ]
    bounds = bounds and tuple(np.array(side, float) for side in bounds)
    return Problem(lambda x: fun(*x), np.array(x0, float), constraints, optimum, bounds)


# fmt: off
PROBLEMS = {
    6: _problem(lambda a, b: (1 - a) ** 2, [-1.2, 1], 0, zero=lambda a, b: [10 * (b - a**2)]),
    7: _problem(
        lambda a, b: jnp.log(1 + a**2) - b, [2, 2], -(3**0.5),
        zero=lambda a, b: [(1 + a**2) ** 2 + b**2 - 4],
    ),
    10: _problem(
        lambda a, b: a - b, [-10, 10], -1,
        positive=lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1],
    ),
    14: _problem(
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, [2, 2], 9 - 2.875 * 7**0.5,
        zero=lambda a, b: [a - 2 * b + 1], positive=lambda a, b: [1 - a**2 / 4 - b**2],
    ),
    21: _problem(
        lambda a, b: a**2 / 100 + b**2 - 100, [-1, -1], -99.96,
        positive=lambda a, b: [10 * a - b - 10], bounds=([2, -50], 50),
    ),
    29: _problem(
        lambda a, b, c: -a * b * c, [1, 1, 1], -16 * 2**0.5,
        positive=lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2],
    ),
    35: _problem(
        lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a * (a + b + c) + 2 * b**2 + c**2,
        [0.5, 0.5, 0.5], 1 / 9,
        positive=lambda a, b, c: [3 - a - b - 2 * c], bounds=(0, np.inf),
    ),
    37: _problem(
        lambda a, b, c: -a * b * c, [10, 10, 10], -3456,
        positive=lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c], bounds=(0, 42),
    ),
    39: _problem(
        lambda a, b, c, d: -a, [2, 2, 2, 2], -1,
        zero=lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2],
    ),
    40: _problem(
        lambda a, b, c, d: -a * b * c * d, [0.8] * 4, -0.25,
        zero=lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b],
    ),
    43: _problem(
        lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        [0] * 4, -44,
        positive=lambda a, b, c, d: [
            8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
            10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
            5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
        ],
    ),
    65: _problem(
        lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
        [-5, 5, 0], 0.9535288567,
        positive=lambda a, b, c: [48 - a**2 - b**2 - c**2],
        bounds=([-4.5, -4.5, -5], [4.5, 4.5, 5]),
    ),
    71: _problem(
        lambda a, b, c, d: a * d * (a + b + c) + c, [1, 5, 5, 1], 17.0140173,
        zero=lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40],
        positive=lambda a, b, c, d: [a * b * c * d - 25], bounds=(1, 5),
    ),
    78: _problem(
        lambda a, b, c, d, e: a * b * c * d * e, [-2, 1.5, 2, -1, -1], -2.91970041,
        zero=lambda a, b, c, d, e: [
            a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1,
        ],
    ),
    100: _problem(
        lambda a, b, c, d, e, f, g: (
            (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * f**2
            + g**4 - 4 * f * g - 10 * f - 8 * g
        ),
        [1, 2, 0, 4, 0, 1, 1], 680.6300573,
        positive=lambda a, b, c, d, e, f, g: [
            127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
            282 - 7 * a - 3 * b - 10 * c**2 - d + e,
            196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
            -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
        ],
    ),
}
# fmt: on
