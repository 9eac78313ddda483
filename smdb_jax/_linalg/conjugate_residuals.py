"""Refinement of a solve with an inexact factorization, on the host."""

from collections.abc import Callable

import numpy as np

_MOST_STEPS = 10


def refined(
    way_for: Callable[[np.ndarray], tuple[np.ndarray, ...]], target: np.ndarray, accuracy: float
) -> tuple[list[np.ndarray], np.ndarray]:
    """By generalized conjugate residuals (Eisenstat, Elman and Schultz, 1983).

    From a residual, `way_for` gives the matrix times a rough solution, and then vectors that are
    linear in that solution. Return those for the refined one, and its residual. Summing them keeps
    the digits that would cancel if they were computed from the sum.
    """
    # The first is taken in full. If it is very long, its rounding alone would argue against it.
    image, *found = way_for(target)
    left, goal = target - image, accuracy**2 * (target @ target)
    basis: list[tuple[float, tuple[np.ndarray, ...]]] = []
    while len(basis) < _MOST_STEPS and left @ left > goal:
        way = way_for(left)
        for square, earlier in basis:
            share = way[0] @ earlier[0] / square
            for own, other in zip(way, earlier, strict=True):
                own -= share * other
        if not 0 < (square := way[0] @ way[0]) < np.inf:
            break
        length = left @ way[0] / square
        for total, own in zip(found, way[1:], strict=True):
            total += length * own
        left -= length * way[0]
        basis.append((square, way))
    return found, left
