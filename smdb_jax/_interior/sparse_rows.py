"""The sparse rows A of Newton's matrix P + A' diag(weights) A, and which of them stay apart.

Whatever would fill that matrix in has an unknown of its own: an intermediate of the Jacobian, which
an equality ties to x, and the output of a maximum or of a norm.
"""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp

from smdb_jax._interior.position import Position
from smdb_jax._linalg.sparse import csr, widened, with_data

_DOMINANT = 1e-6  # of a diagonal entry, by which it must exceed the rest of its row
_SHORT = 8  # entries; a row with no more makes little fill


class Rows:
    """The unknowns are the problem's, the intermediates, and then the outputs.

    The rows are the problem's, and then the equalities of the intermediates.
    """

    def __init__(self, at: Position) -> None:
        local, slopes, outputs = at.local, at.local.slopes, []
        matrix, (self.height, self.first_output) = slopes.matrix, slopes.matrix.shape
        self.unknowns, self.links, self.given = slopes.unknowns, slopes.count, local.curvature
        self.is_constant = local.kind.is_quadratic
        for kinks in at.kinks:
            block, size = kinks.block, len(kinks.margins)
            rows, members = np.arange(self.height)[block.rows], kinks.spread(at.xp.arange(size))
            if block.is_nested:
                parents, factors = (own[block.outputs][members] for own in local.coupling[1:3])
                lift = csr(factors * kinks.slope, parents, rows, (self.height, self.height))
                matrix, self.is_constant = matrix + lift @ matrix, False
            if kinks.levers is not None:
                outputs.append(csr(-kinks.levers, rows, members, (self.height, size)))
                self.is_constant &= kinks.cone.name == "maximum"
        self.outputs = sp.hstack(outputs, "csr") if outputs else None
        if outputs:
            matrix = sp.hstack([matrix, self.outputs], "csr")
        if self.links:
            links = sp.hstack([slopes.intermediates, -sp.eye_array(self.links)], "csr")
            matrix = sp.vstack([matrix, widened(links, matrix.shape[1])], "csr")
        matrix.sum_duplicates()  # or SciPy might sort the indices later, when others share them
        self.matrix, self.transposed, self.size = matrix, matrix.T, matrix.shape[1]
        self.squares = with_data(matrix, matrix.data**2)

    @functools.cached_property
    def curvature(self) -> Any:
        """Symmetric, in all the unknowns; None if there is none."""
        if self.given is None:
            return None
        own = self.given.matrix.copy()
        own.resize((self.size, self.size))
        own = ((own + own.T) / 2).tocsr()
        own.sum_duplicates()
        return own

    @functools.cached_property
    def pattern(self) -> Any:
        return with_data(self.matrix, np.ones(self.matrix.nnz))

    def kept_apart(self, is_equal: np.ndarray) -> np.ndarray:
        """Rows that make more fill than their columns, and equalities, which would swamp P."""
        lengths, heights = np.diff(self.matrix.indptr), self.pattern.sum(0)
        is_long = (lengths > _SHORT) & (lengths**2.0 > self.pattern @ heights)
        return is_long | np.r_[is_equal, np.ones(self.links, bool)]

    def held_by_curvature(self) -> np.ndarray:
        """Those whose unknowns P holds by itself, as a fit does. Apart, any weight is safe."""
        if (own := self.curvature) is None:
            return np.zeros(self.matrix.shape[0], bool)
        is_weak = (2 - _DOMINANT) * own.diagonal() <= abs(own).sum(1)
        return (np.diff(self.matrix.indptr) > 1) & (self.pattern @ is_weak == 0)


class Split:
    """The rows B that are multiplied out, and the others, C, which augment the matrix."""

    def __init__(self, rows: Rows, is_apart: np.ndarray) -> None:
        self.rows, self.apart, folded = rows, *map(np.flatnonzero, (is_apart, ~is_apart))
        self._short = rows.matrix[folded] if self.apart.size else rows.matrix
        self._transposed = self._short.T.tocsr()
        self._owners = folded[self._transposed.indices]
        own = rows.matrix[self.apart]
        self.squares = with_data(own, own.data**2)
        starts = np.r_[np.zeros(rows.size, own.indptr.dtype), own.indptr]
        self._below = sp.csr_array((own.data, own.indices, starts), (len(starts) - 1, rows.size))

    @property
    def multiplications(self) -> float:
        return (np.diff(self._short.indptr) ** 2.0).sum()

    def terms(self, weights: np.ndarray) -> list[Any]:
        """Of the augmented matrix, but for its diagonals."""
        left, curvature = self._transposed, self.rows.curvature
        product = with_data(left, left.data * weights[self._owners]) @ self._short
        return [product, self._below, *([] if curvature is None else [curvature])]
