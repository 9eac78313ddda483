"""The inverse of Newton's matrix H = B B' + P + shift diag(metric), with the shift that it needs.

Raw columns make H badly conditioned from the start, and the barrier does so towards the end.
Forming H squares that. So where Cholesky's method leaves a small pivot, H is formed again in the
basis that its factor gives. That keeps as many digits as a QR decomposition, and P may be
indefinite.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from smdb_jax._core.control import choose, library, loop_of, when
from smdb_jax._linalg import cholesky

_SMALL_PIVOT = 1e-11  # of its diagonal entry; above it, a solve keeps five digits
_MOST_PASSES = 3
_FIRST_SHIFT, _RELIEF, _GROWTH = 1e-4, 1 / 3, 8  # as in Ipopt
_LARGEST_SHIFT = 64  # the metric bounds P, so a shift above 1 is enough unless H is not finite


class Factor(NamedTuple):
    inverse: Array  # T, with T'T the inverse of H
    shift: Array

    def solve(self, vector: Array) -> Array:
        return (self.inverse @ vector) @ self.inverse

    def norm(self, vector: Array) -> Array:
        """The square of its length by the inverse of H."""
        return ((self.inverse @ vector) ** 2).sum()


def factorize(
    root: Array, diagonal: Array, curvature: Array | None, metric: Array, last_shift: Array
) -> Factor:
    """P is `curvature` plus `diagonal`. No shift is tried first, and then one near the last."""
    xp, n = library(diagonal), len(diagonal)
    rest = xp.diag(diagonal) if curvature is None else curvature + xp.diag(diagonal)
    first_shift = xp.where(last_shift > 0, _RELIEF * last_shift, _FIRST_SHIFT)

    def attempt(carry: tuple) -> tuple:
        basis, matrices, shift, passes, _ = carry
        matrix = matrices[0] if curvature is None else matrices[0] + shift * matrices[1]
        entries = abs(xp.diagonal(matrix))
        floor = xp.where(entries > 0, n * np.finfo(float).eps * entries, 1)
        lower = cholesky.lower(matrix + xp.diag(floor))
        pivot = (xp.diagonal(lower) ** 2 / (entries + floor)).min()
        is_found = (pivot > 0) | (shift > _LARGEST_SHIFT) | (curvature is None)
        basis = choose(is_found, cholesky.inverted(lower, basis), basis)
        is_poor = (pivot < _SMALL_PIVOT) & (passes + 1 < _MOST_PASSES)
        matrices = when(is_poor, lambda _: in_basis(basis), matrices)
        shift = xp.where(is_found, shift, xp.maximum(_GROWTH * shift, first_shift))
        return basis, matrices, shift, passes + is_found, is_found & ~is_poor

    def in_basis(basis: Any) -> tuple[Array, ...]:
        rows = basis @ root
        matrix = cholesky.gram(rows) + basis @ rest @ basis.T
        return (matrix,) if curvature is None else (matrix, (basis * metric) @ basis.T)

    matrices = (cholesky.gram(root) + rest, *(() if curvature is None else [xp.diag(metric)]))
    zero = xp.zeros_like(last_shift)
    start = (None if xp is np else xp.eye(n), matrices, zero, zero, zero > 0)
    basis, _, shift, _, _ = loop_of(xp)(lambda carry: ~carry[-1], attempt, start)
    return Factor(basis, shift)
