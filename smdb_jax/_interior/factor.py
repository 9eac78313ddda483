"""The inverse of Newton's matrix H = B B' + Q + diag(E), and how far rounding lets it be trusted.

Raw columns make H badly conditioned from the start, and the barrier does so towards the end.
Forming H squares that. So where Cholesky's method leaves a small pivot, the factor comes from a QR
decomposition of B' itself, which costs about three times as much.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdb_jax._core.control import when
from smdb_jax._core.setting import epsilon, flat_share
from smdb_jax._core.vectors import times
from smdb_jax._linalg import cholesky

_SMALL_PIVOT = 0.6  # a power of epsilon; above it, a solve keeps two fifths of its digits
_FEW_VARIABLES = 32  # up to here QR is too quick to be worth compiling another way
_SHIFT = 8  # roundings of Q's diagonal, by which a singular Q may seem indefinite
_DOUBTFUL = 0.1  # of the curvature along a direction, if rounding may be all of that
_FLAT = 1 / 64  # of that rounding's curvature; in float32 it is two roundings of each entry


class Quadratic(NamedTuple):
    matrix: Array  # Q, a little shifted
    root: Array  # R, with R R' = Q; not finite unless Q is convex


class Factor(NamedTuple):
    inverse: Array  # W, with W'W the inverse of H
    is_doubtful: Array  # for each row of W: H may be flat along it

    def solve(self, vector: Array) -> Array:
        return cholesky.solve(self.inverse, vector)


def quadratic(curvature: Array) -> Quadratic:
    entries = jnp.diagonal(curvature)
    matrix = curvature + jnp.diag(_shift(entries) * entries)
    is_absent = jnp.all(curvature == 0, 1)
    root = jnp.linalg.cholesky(matrix + jnp.diag(is_absent.astype(matrix.dtype)))
    return Quadratic(matrix, jnp.where(is_absent[:, None], 0, root))


def factorize(rows: Array, own: Quadratic | None, diagonal: Array, is_free: Array) -> Factor:
    """`rows` is B. The variables that are not free get zeros in W."""
    n, dtype = len(rows), rows.dtype
    curved = jnp.zeros(n, dtype) if own is None else jnp.diagonal(own.matrix)
    gram = None if n <= _FEW_VARIABLES else times(rows, rows.T)
    whole = (row_squares(rows) if gram is None else jnp.diagonal(gram)) + curved + diagonal
    scale = jnp.where(is_free, lax.rsqrt(jnp.where(whole > 0, whole, 1)), 0)
    floor = flat_share(epsilon(dtype)) ** 2
    diagonal = jnp.where(is_free, diagonal * scale**2 + floor, 1)

    def by_reflections(_: Array | None) -> Array:
        parts = [rows] if own is None else [rows, own.root]
        parts = [
            *(scale[:, None] * part for part in parts),
            cholesky.identity(n, dtype) * jnp.sqrt(diagonal)[None],
        ]
        return jnp.linalg.qr(lax.concatenate(parts, 1).T, mode="r").T

    rounding: Array | float
    if gram is None:
        lower, rounding = by_reflections(None), floor
    else:
        matrix = gram if own is None else gram + own.matrix
        matrix = scale[:, None] * matrix * scale[None] + jnp.diag(diagonal)
        lower = cholesky.lower(matrix)
        is_poor = ~jnp.all(jnp.diagonal(lower) ** 2 > epsilon(dtype) ** _SMALL_PIVOT)
        lower = when(is_poor, by_reflections, lower)
        rounding = jnp.where(is_poor, floor, np.array(epsilon(dtype), dtype))

    inverse = cholesky.inverted(lower)
    unknown = rounding + _shift(curved) * curved * scale**2
    doubt = row_squares(inverse * jnp.sqrt(unknown)[None])
    return Factor(inverse * scale[None], is_free & ~(doubt < _DOUBTFUL))


def is_flat(found: Factor, rows: Array) -> Array:
    """Whether B B' is flat along each row of W, as far as the entries of B can tell.

    The factor has more rounding than they have. That lies along its sound rows, and is taken out.
    """
    whitened = times(found.inverse, rows)
    gram = times(whitened, whitened.T)
    return jnp.diagonal(gram) - row_squares(jnp.where(found.is_doubtful[None], 0, gram)) < _FLAT


def row_squares(matrix: Array) -> Array:
    return lax.dot_general(matrix, matrix, (((1,), (1,)), ((0,), (0,))), "highest")


def _shift(entries: Array) -> float:
    return _SHIFT * epsilon(entries.dtype) * len(entries) ** 0.5
