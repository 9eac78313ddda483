"""A sparse Jacobian, with the few operations that are asked of a dense one."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp


class Slopes:
    """The transpose of J = S + U V, as a dense array of slopes is. V has a few long rows.

    `matrix` is S beside U, and `intermediates` is V. Operations on entries act on those factors, so
    `abs` gives the sizes of the terms that make up an entry.
    """

    __array_ufunc__ = None  # so that a vector leaves its product with this to us

    def __init__(self, matrix: Any, intermediates: Any) -> None:
        self.matrix, self.intermediates = matrix, intermediates
        self.count, self.unknowns = intermediates.shape

    def __matmul__(self, weights: np.ndarray) -> np.ndarray:
        found, n = self._transposed @ weights, self.unknowns
        return found[:n] + self.intermediates.T @ found[n:] if self.count else found

    def __rmatmul__(self, move: np.ndarray) -> np.ndarray:
        return self.matrix @ (np.r_[move, self.intermediates @ move] if self.count else move)

    def __rmul__(self, factor: float) -> "Slopes":
        return self if factor == 1 else Slopes(float(factor) * self.matrix, self.intermediates)

    def __abs__(self) -> "Slopes":
        return self._magnitudes

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Slopes":
        factors = (self.matrix, self.intermediates)
        return Slopes(*(with_data(own, function(own.data)) for own in factors))

    def sum(self, axis: int | None = None) -> Any:
        if axis == 0:
            return np.ones(self.unknowns) @ self
        return self._sums if axis == 1 else self._sums.sum()

    def diagonal(self) -> np.ndarray:
        return self._diagonal

    @functools.cached_property
    def _transposed(self) -> Any:
        return self.matrix.T

    @functools.cached_property
    def _magnitudes(self) -> "Slopes":
        return self.mapped(np.abs)

    @functools.cached_property
    def _sums(self) -> np.ndarray:
        return self @ np.ones(self.matrix.shape[0])

    @functools.cached_property
    def _diagonal(self) -> np.ndarray:
        found = self.matrix.diagonal()
        if self.count:
            found += (self.matrix[:, self.unknowns :] * self.intermediates.T).sum(1)
        return found


def csr(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    """Short indices halve the memory that products move."""
    places = tuple(own.astype(np.int32, copy=False) for own in (rows, columns))
    return sp.csr_array((values, places), shape)


def with_data(matrix: Any, data: np.ndarray) -> Any:
    """It shares the indices, so neither may be sorted in place afterwards."""
    found = copy.copy(matrix)  # the constructor's checks take longer than a small product
    found.data = data
    return found


def widened(matrix: Any, width: int) -> Any:
    """A CSR matrix with more columns, or without its last ones if those are empty."""
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))
