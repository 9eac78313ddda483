"""The inverse of a positive definite matrix H, kept as a triangular W with W'W that inverse."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdb_jax._core.vectors import times

_SMALL = 32  # rows; an identity up to this size is a constant, which needs no kernel


def lower(matrix: Array) -> Array:
    """L, with L L' the matrix. It is NaN unless that is positive definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def inverted(factor: Array) -> Array:
    """W, from L."""
    unit = identity(len(factor), factor.dtype)
    return lax.linalg.triangular_solve(factor, unit, left_side=True, lower=True)


def solve(inverse: Array, vector: Array) -> Array:
    return times(times(inverse, vector), inverse)


def identity(n: int, dtype: np.dtype) -> Array:
    return jnp.asarray(np.eye(n, dtype=dtype)) if n <= _SMALL else jnp.eye(n, dtype=dtype)
