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
from smdb_jax._interior.position import Position
from smdb_jax._linalg import cholesky

_SMALL_PIVOT = 1e-11  # of its diagonal entry; above it, a solve keeps five digits
_MOST_PASSES = 3
_FIRST_SHIFT, _RELIEF, _GROWTH = 1e-4, 1 / 3, 8  # as in Ipopt
LARGEST_SHIFT = 64  # the metric bounds P, so a shift above 1 is enough unless H is not finite


class Factor(NamedTuple):
    inverse: Array  # T, with T'T the inverse of H
    shift: Array
    slopes: Array  # with those of the kinks that each row holds

    def solve(self, gradient: Array, multipliers: Array, _: bool) -> tuple[Array, Array]:
        """The moves of the unknowns and the rows that cancel the gradient of that Lagrangian."""
        point = -(self.inverse @ (gradient + self.slopes @ multipliers)) @ self.inverse
        return point, point @ self.slopes

    def norm(self, vector: Array) -> Array:
        """The square of its length by the inverse of H."""
        return ((self.inverse @ vector) ** 2).sum()


def next_shift(shift: Array, last_shift: Array) -> Array:
    """No shift is tried first, and then one near the last."""
    xp = library(shift)
    return xp.maximum(_GROWTH * shift, xp.where(last_shift > 0, _RELIEF * last_shift, _FIRST_SHIFT))


def factorize(
    at: Position, of_sides: Array, diagonal: Array, metric: Array, last_shift: Array
) -> Factor:
    """`of_sides` weighs the rows after the kinks. P is the curvature plus `diagonal`."""
    xp, n, curvature = at.xp, len(diagonal), at.local.curvature
    slopes, root = _slopes_and_root(at, of_sides)
    rest = xp.diag(diagonal) if curvature is None else curvature + xp.diag(diagonal)

    def attempt(carry: tuple) -> tuple:
        basis, matrices, shift, passes, _ = carry
        matrix = matrices[0] if curvature is None else matrices[0] + shift * matrices[1]
        entries = abs(xp.diagonal(matrix))
        floor = xp.where(entries > 0, n * np.finfo(float).eps * entries, 1)
        lower = cholesky.lower(matrix + xp.diag(floor))
        pivot = (xp.diagonal(lower) ** 2 / (entries + floor)).min()
        is_found = (pivot > 0) | (shift > LARGEST_SHIFT) | (curvature is None)
        basis = choose(is_found, cholesky.inverted(lower, basis), basis)
        is_poor = (pivot < _SMALL_PIVOT) & (passes + 1 < _MOST_PASSES)
        matrices = when(is_poor, lambda _: in_basis(basis), matrices)
        shift = xp.where(is_found, shift, next_shift(shift, last_shift))
        return basis, matrices, shift, passes + is_found, is_found & ~is_poor

    def in_basis(basis: Any) -> tuple[Array, ...]:
        rows = basis @ root
        matrix = cholesky.gram(rows) + basis @ rest @ basis.T
        return (matrix,) if curvature is None else (matrix, (basis * metric) @ basis.T)

    matrices = (cholesky.gram(root) + rest, *(() if curvature is None else [xp.diag(metric)]))
    zero = xp.zeros_like(last_shift)
    start = (None if xp is np else xp.eye(n), matrices, zero, zero, zero > 0)
    basis, _, shift, _, _ = loop_of(xp)(lambda carry: ~carry[-1], attempt, start)
    return Factor(basis, shift, slopes)


def _slopes_and_root(at: Position, of_sides: Array) -> tuple[Array, Array]:
    local, slopes, roots = at.local, at.local.slopes, []
    for kinks in at.kinks:
        own = slopes[:, kinks.block.rows]
        roots.append(kinks.root(own))
        if kinks.block.is_nested:
            slopes = local.raised(slopes, kinks.block, kinks.total(own * kinks.slope))
    roots.append(slopes[:, local.kind.kink_rows :] * at.xp.sqrt(of_sides))
    roots = [root for root in roots if root.size] or roots
    return slopes, roots[0] if len(roots) == 1 else at.xp.concatenate(roots, 1)
