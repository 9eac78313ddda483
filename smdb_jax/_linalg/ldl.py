"""A symmetric matrix that is a sum of sparse terms, and its factorization without pivoting.

The terms change from step to step, and their patterns hardly do. So the pattern of the sum only
grows, and QDLDL's ordering and symbolic factorization are kept until it does.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp


class SymmetricSum:
    """Its upper triangle, with the whole diagonal."""

    def __init__(self, size: int) -> None:
        self.size, self._keys = size, np.arange(size) * (size + 1)  # of its entries, column first
        self._arrange()

    def assign(self, terms: Sequence[Any]) -> None:
        """Each is a CSR matrix, which holds the sum's lower triangle or more, from the corner."""
        if not all(self._is_placed(number, term) for number, term in enumerate(terms)):
            keys = np.concatenate([self._keys, *map(self._keys_of, terms)])
            keys = np.sort(keys[keys >= 0], kind="stable")
            self._keys = keys[np.r_[True, keys[1:] != keys[:-1]]]
            self._arrange()
            return self.assign(terms)
        self.upper.data[:] = 0
        for number, term in enumerate(terms):
            _, _, sources, targets = self._places[number]
            np.add.at(self.upper.data, targets, term.data.take(sources))

    def _arrange(self) -> None:
        columns, rows = np.divmod(self._keys, self.size)
        starts = np.r_[0, np.bincount(columns).cumsum()]
        self.upper = sp.csc_array((np.zeros(len(rows)), rows, starts), (self.size, self.size))
        self.diagonal_places = starts[1:] - 1
        self._places: dict[int, tuple[np.ndarray, ...]] = {}

    def _is_placed(self, number: int, term: Any) -> bool:
        known, pattern = self._places.get(number), (term.indptr, term.indices)
        if known and all(
            a is b or np.array_equal(a, b) for a, b in zip(known, pattern, strict=False)
        ):
            return True
        if term.nnz > 2 * len(self._keys):  # it cannot fit, and searching takes long
            return False
        keys = self._keys_of(term)
        sources = np.flatnonzero(keys >= 0)
        targets = np.searchsorted(self._keys, keys := keys[sources])
        self._places[number] = (*pattern, sources, targets)
        return np.array_equal(self._keys[targets], keys)

    def _keys_of(self, term: Any) -> np.ndarray:
        rows = np.repeat(np.arange(term.shape[0]), np.diff(term.indptr))
        return np.where(term.indices <= rows, rows * self.size + term.indices, -1)


class SparseLDL:
    def __init__(self) -> None:
        self._upper: Any = None
        self._solver: Any = None

    def factorize(self, upper: Any) -> None:
        """`upper` is the same object for as long as its pattern is the same."""
        if upper is self._upper:
            return self._solver.update(upper, upper=True)
        try:
            self._solver = qdldl.Solver(upper, upper=True)
        except RuntimeError:  # a pivot of zero, of which an update says nothing
            is_diagonal = np.zeros(upper.nnz)
            is_diagonal[upper.indptr[1:] - 1] = 1
            identity = sp.csc_array((is_diagonal, upper.indices, upper.indptr), upper.shape)
            self._solver = qdldl.Solver(identity, upper=True)
            self._solver.update(upper, upper=True)
        self._upper = upper

    def positive_pivots(self) -> int:
        """-1 if the factorization broke down."""
        pivots = self._solver.factors()[1]
        return int((pivots > 0).sum()) if pivots.all() and np.isfinite(pivots).all() else -1

    def solve(self, vector: np.ndarray) -> np.ndarray:
        return self._solver.solve(vector)


class DenseCholesky:
    """The same by LAPACK, for a positive definite matrix whose factor fills in anyway."""

    def factorize(self, upper: Any) -> None:
        self._factor, self._failure = scipy.linalg.lapack.dpotrf(
            upper.toarray(order="F"), clean=False, overwrite_a=True
        )

    def positive_pivots(self) -> int:
        return -1 if self._failure else len(self._factor)

    def solve(self, vector: np.ndarray) -> np.ndarray:
        half = scipy.linalg.blas.dtrsv(self._factor, vector, trans=1)
        return scipy.linalg.blas.dtrsv(self._factor, half)
