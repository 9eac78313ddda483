"""The inverse of a positive definite matrix H, kept as a triangular W with W'W that inverse."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdb_jax._core.vectors import times

_SMALL = 32  # rows; an identity up to this size is a constant, which needs no kernel


def gram(rows: Any) -> Any:
    """The inner products of the rows. For a NumPy array, only the lower triangle."""
    if not isinstance(rows, np.ndarray) or not rows.size:
        return rows @ rows.T
    return _scipy().blas.dsyrk(1.0, rows.T, trans=1).T


def lower(matrix: Any) -> Any:
    """L, with L L' the matrix, from its lower triangle. It is NaN unless that is definite."""
    if not isinstance(matrix, np.ndarray):
        return lax.linalg.cholesky(matrix, symmetrize_input=False)
    factor, failure = _scipy().lapack.dpotrf(matrix.T)
    return np.full_like(matrix, np.nan) if failure else factor.T


def inverted(factor: Any, times_this: Any = None) -> Any:
    """W from L, or its product with another matrix."""
    if not isinstance(factor, np.ndarray):
        right = identity(len(factor), factor.dtype) if times_this is None else times_this
        return lax.linalg.triangular_solve(factor, right, left_side=True, lower=True)
    if times_this is None:
        return _scipy().lapack.dtrtri(factor.T)[0].T
    return _scipy().blas.dtrsm(1.0, factor.T, times_this.T, side=1).T


def solve(inverse: Array, vector: Array) -> Array:
    return times(times(inverse, vector), inverse)


def identity(n: int, dtype: np.dtype) -> Array:
    return jnp.asarray(np.eye(n, dtype=dtype)) if n <= _SMALL else jnp.eye(n, dtype=dtype)


def _scipy() -> Any:
    """Only a solve on the host should wait for this import."""
    import scipy.linalg

    return scipy.linalg
