"""The problem as the method sees it: in float64, whatever the user's precision."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from smdb_jax._core.control import library
from smdb_jax._core.setting import Setting
from smdb_jax._interior import cost, factor
from smdb_jax._interior.evaluator import Seen
from smdb_jax._interior.model import Derivatives, Model, Values
from smdb_jax._interior.position import Local, Position
from smdb_jax._linalg import cholesky


class DenseAlgebra:
    """How derivatives become matrices, and how Newton's is factorized. See `SparseAlgebra`."""

    factorize = staticmethod(factor.factorize)

    def __init__(self, model: Model) -> None:
        cost.check_room(model.kind)
        self.blas_cost = cost.of_matrix(model.kind)

    @staticmethod
    def is_convex(at: Position, floor: Array) -> Array:
        """Whether the curvature plus this diagonal is positive definite."""
        return at.xp.isfinite(cholesky.lower(at.local.curvature + at.xp.diag(floor))).all()

    def matrices(self, found: Derivatives) -> Derivatives:
        found = wide(found)
        if found.curvature is None:
            return found
        # A power below 2 has no second derivative at zero.
        xp = library(found.curvature)
        curvature = xp.where(xp.isfinite(found.curvature), found.curvature, 0)
        return found._replace(curvature=(curvature + curvature.T) / 2)


class Program:
    def __init__(
        self, model: Model, setting: Setting, algebra: Any, constant: Any, may_be_warm: bool = True
    ) -> None:
        """`constant` is the evaluator's. On the host its matrices may be made already."""
        self.model, self.kind, self.setting, self.algebra = model, model.kind, setting, algebra
        self.xp, self.dtype = library(setting.tol), model.layout.dtype
        self._constant, self.may_be_warm, box = constant, may_be_warm, setting.box
        self.box: Any = box and self.xp.stack([side.ravel() for (side,) in box])

    def rounded(self, point: Array) -> Array:
        """The nearest unknowns at which the program can be run."""
        if self.box is not None:
            x, rest = point[: self.kind.variables], point[self.kind.variables :]
            point = self.xp.concatenate([self.xp.clip(x, *self.box), rest])
        return point.astype(self.dtype)

    def local(self, point: Array, around: Any, weight: Array, widening: Array) -> Local:
        """`around` is the evaluator's, at the rounded point. `weight` is 0 while f is dropped."""
        xp, kind = self.xp, self.kind
        if self._constant is None:
            (values, slopes, curvature, coupling), magnitudes = self._matrices(around)
            offset = point - self.rounded(point)
            rows, objective, gradient = values.rows + offset @ slopes, *values[::2]
            objective, gradient = weight * (objective + gradient @ offset), weight * gradient
            if curvature is not None:
                gradient = gradient + curvature @ offset
        else:
            found, magnitudes = self._kept if xp is np else self._matrices(self._constant)
            (objective, rows, gradient), slopes, curvature, coupling = found
            rows, offset = rows + point @ slopes, point
            if curvature is not None:
                # The program's own gradient has less rounding than a product with the Hessian.
                objective, _, gradient = wide(around)
                offset = point - self.rounded(point)
                bend, curvature = curvature @ offset, weight * curvature
                objective, gradient = objective - bend @ offset / 2, gradient + bend
            objective, gradient = weight * (objective + gradient @ offset), weight * gradient

        is_widened = np.arange(coupling.sides.shape[1]) < kind.constraint_rows
        sides = coupling.sides + widening * xp.asarray(
            np.outer([-1, 1], is_widened).astype(np.int8)
        )
        sides = sides if self.box is None else xp.concatenate([sides, self.box], 1)
        coupling = coupling._replace(costs=weight * coupling.costs, sides=sides)
        values = Values(objective, rows, gradient)
        return Local(kind, values, slopes, magnitudes, curvature, coupling, self.algebra.factorize)

    def values(self, seen: Seen, offset: Array, local: Local, weight: Array) -> Values:
        """At a point that is `offset` from the one that was seen."""
        objective, rows, _ = wide(seen.lifted)
        objective = weight * objective + local.values.gradient @ offset
        return Values(objective, rows + offset @ local.slopes)

    @functools.cached_property
    def _kept(self) -> tuple[Derivatives, Array]:
        return self._matrices(self._constant)

    def _matrices(self, found: Derivatives) -> tuple[Derivatives, Array]:
        found = self.algebra.matrices(found)
        return found, abs(found.slopes)


def wide(tree: Any) -> Any:
    return jax.tree.map(lambda a: a.astype(float) if a.dtype == np.float32 else a, tree)
