"""The sparse matrices of one solve, and what its steps share. Importing this imports SciPy's."""

import copy
from typing import Any

import numpy as np

from smdb_jax._core.probe import irregular
from smdb_jax._interior import cost, iterate
from smdb_jax._interior.model import Derivatives, Model, Values
from smdb_jax._interior.position import Local, Position
from smdb_jax._interior.program import wide
from smdb_jax._interior.sparse_factor import SparseFactor
from smdb_jax._interior.sparse_rows import Rows, Split
from smdb_jax._linalg import fill
from smdb_jax._linalg.ldl import DenseCholesky, SparseLDL, SymmetricSum
from smdb_jax._program.sparsity.assembly import Assembly
from smdb_jax._program.sparsity.entries import check_size

_GROWTH = 4


class SparseAlgebra:
    step_cost: float
    fill: float  # entries of the factor, for each of the matrix; inf if it is dense
    _split: Split
    _is_apart: Any
    _matrix: SymmetricSum
    _ldl: Any
    _latest: SparseFactor | None = None
    _multiplications: float  # that form it, as planned

    def __init__(self, model: Model, derivatives: Derivatives, limit: cost.Limit) -> None:
        """Plan for the pattern of these derivatives, or raise `TooDense` at the limit."""
        assert model.linearization is not None
        self._assembly, self._constant = Assembly(model.linearization, limit.entries), None
        with np.errstate(all="ignore"):
            found = self.matrices(derivatives)
            self._plan(_any_position(model, found), limit)
        if model.kind.is_quadratic:
            self._constant = found
        else:
            self.step_cost += cost.of_sparse(self._assembly.multiplications, 0, 0)
        check_size(self.step_cost, limit.cost)
        self._assembly.most = np.inf  # once a solve has begun, a pattern that grows must not end it

    @property
    def blas_cost(self) -> float:
        return self.step_cost if isinstance(self._ldl, DenseCholesky) else 0

    def matrices(self, found: Derivatives) -> Derivatives:
        if self._constant is not None:
            return self._constant
        slopes, *rest = self._assembly.slopes(found.slopes)
        curvature: Any = None
        if rest:  # a power below 2 has no second derivative at zero
            curvature = rest[0].mapped(lambda own: np.where(np.isfinite(own), own, 0))
        return Derivatives(wide(found.values), slopes, curvature, wide(found.coupling))

    def factorize(self, at: Position, *given: Any) -> SparseFactor:
        old = self._split.rows
        if not (old.is_constant and old.given is at.local.curvature):
            if is_alike := (rows := Rows(at)).size == old.size:
                self._split = Split(rows, self._is_apart)
            if not is_alike or self._split.multiplications > _GROWTH * self._multiplications:
                self._plan(at, cost.Limit(np.inf, np.inf))  # some row has become long
        # Weights that swamp the curvature show in a factorization that needed its higher floor.
        if self._latest and self._latest.is_wary and isinstance(self._ldl, SparseLDL):
            is_apart = self._is_apart | self._split.rows.held_by_curvature()
            if (is_apart != self._is_apart).any():
                self._arrange(self._split.rows, is_apart, SparseLDL())
        self._latest = None  # to free its vectors
        self._latest = SparseFactor(self._split, self._matrix, self._ldl, at, *given)
        return self._latest

    def is_convex(self, at: Position, floor: Any) -> Any:
        """As for dense matrices. It is Newton's matrix without any weight on the rows."""
        curvature, flat = at.local.curvature, copy.copy(at)
        if (2 * curvature.diagonal() >= abs(curvature).sum(1)).all():
            return np.True_
        flat.kinks = [*map(copy.copy, at.kinks)]
        for own in flat.kinks:
            own.curvature = 0 * own.curvature
        weights = np.zeros(at.local.kind.rows - at.local.kind.kink_rows)
        # With so large a last shift, the search for one ends after a single try.
        return (
            self.factorize(
                flat, weights, floor, floor + abs(curvature.diagonal()), np.float64(np.inf)
            ).shift
            == 0
        )

    def _plan(self, at: Position, limit: cost.Limit) -> None:
        rows = Rows(at)
        is_equal: Any = at.local.unsided(at.sides.is_equal)[0]
        self._arrange(rows, rows.kept_apart(is_equal), SparseLDL())
        check_size(products := self._split.multiplications, limit.entries)
        weights = 1 + np.random.default_rng(0).random(
            len(self._is_apart)
        )  # so that nothing cancels
        self._matrix.assign(self._split.terms(weights))
        counts, entries = fill.estimate(self._matrix.upper), rows.matrix.nnz
        self.step_cost, size = cost.of_sparse(products, counts @ counts, entries), counts.sum()
        self.fill = size / self._matrix.upper.nnz
        filled = cost.of_filled((np.diff(rows.matrix.indptr) ** 2.0).sum(), rows.size, entries)
        if filled < self.step_cost and not rows.links:
            self.step_cost, self.fill, size = filled, np.inf, rows.size**2 / 2
            self._arrange(rows, np.zeros_like(self._is_apart), DenseCholesky())
        check_size(size, limit.entries)

    def _arrange(self, rows: Rows, is_apart: np.ndarray, ldl: Any) -> None:
        self._split, self._is_apart, self._ldl = Split(rows, is_apart), is_apart, ldl
        self._matrix = SymmetricSum(rows.size + len(self._split.apart))
        self._multiplications = self._split.multiplications + rows.size


def _any_position(model: Model, found: Derivatives) -> Position:
    """One at which every row has its part in Newton's matrix."""
    kind, (values, slopes, curvature, coupling) = model.kind, found
    local = Local(kind, values, slopes, abs(slopes), curvature, coupling, None)
    at = Position(local, iterate.blank(kind, False).iterate, Values(0.0, values.rows))
    for kinks in at.kinks:
        kinks.slope = abs(irregular(len(kinks.z) * kinks.block.is_nested, np))
        if kinks.cone.name in ("maximum", "norm"):
            kinks.levers = at.xp.ones_like(kinks.z)  # as those of a maximum always are
    return at
