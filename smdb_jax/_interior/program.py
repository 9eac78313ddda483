"""The problem as the method sees it: NumPy's arrays on the host, and in float64 everywhere."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from smdb_jax._core.control import library
from smdb_jax._core.vectors import Vector
from smdb_jax._interior.model import Derivatives, Model, Values
from smdb_jax._interior.position import Local
from smdb_jax._interior.problem_class import ProblemClass
from smdb_jax._problem.objective import Objective
from smdb_jax._problem.problem import Problem


class Seen(NamedTuple):
    """At one point, as the user's own program computes it."""

    value: Array
    aux: Any
    lifted: Any  # `Values`, unless the problem is linear


class Program:
    def __init__(self, problem: Problem, kind: ProblemClass, like: Array) -> None:
        self.problem, self.kind, self.model = problem, kind, Model(kind, problem.layout)
        self.xp, self.dtype, self.setting = library(like), like.dtype, problem.setting
        self._has_x64 = jax.config.values["jax_enable_x64"]
        self._constant = None
        if kind.is_quadratic:  # at zero, the rows have no rounding
            zeros = functools.partial(self.xp.zeros, dtype=self.dtype)
            found = self._call(_derivatives, zeros(kind.unknowns), zeros(()) + 1, zeros(kind.rows))
            self._constant = self._widened(found) if self.xp is np else (found, None)

    @functools.cached_property
    def box(self) -> Any:
        box = self.setting.box
        return box and self.xp.stack([side.ravel() for (side,) in box]).astype(float)

    def extended(self, point: Vector) -> Array:
        """The unknowns at x."""
        x = point[0].ravel()
        return (x if self.kind.unknowns == len(x) else self._call(_extended, x)).astype(float)

    def rounded(self, point: Array) -> Array:
        """The nearest unknowns at which the program can be run."""
        if self.box is not None:
            x, rest = point[: self.kind.variables], point[self.kind.variables :]
            point = self.xp.concatenate([self.xp.clip(x, *self.box), rest])
        return point.astype(self.dtype)

    def look(self, rounded: Array) -> Seen:
        return self._call(_look, rounded)

    def local(self, point: Array, multipliers: Array, weight: Array, widening: Array) -> Local:
        """`weight` is 0 while f is dropped, and otherwise 1."""
        xp, kind, rounded = self.xp, self.kind, self.rounded(point)
        magnitudes: Any
        if self._constant is None:
            given = (rounded, weight.astype(self.dtype), multipliers.astype(self.dtype))
            (values, slopes, curvature, coupling), magnitudes = self._widened(
                self._call(_derivatives, *given)
            )
            offset = point - rounded
            rows, objective, gradient = values.rows + offset @ slopes, *values[::2]
            objective, gradient = weight * (objective + gradient @ offset), weight * gradient
            if curvature is not None:
                gradient = gradient + curvature @ offset
        else:
            found, magnitudes = self._constant if xp is np else self._widened(self._constant[0])
            (objective, rows, gradient), slopes, curvature, coupling = found
            rows, offset = rows + point @ slopes, point
            if curvature is not None:
                # The program's own gradient has less rounding than a product with the Hessian.
                objective, _, gradient = _wide(self.look(rounded).lifted)
                offset = point - rounded
                bend, curvature = curvature @ offset, weight * curvature
                objective, gradient = objective - bend @ offset / 2, gradient + bend
            objective, gradient = weight * (objective + gradient @ offset), weight * gradient

        is_widened = np.arange(coupling.sides.shape[1]) < kind.constraint_rows
        sides = coupling.sides + widening * xp.asarray(
            np.outer([-1, 1], is_widened).astype(np.int8)
        )
        sides = sides if self.box is None else xp.concatenate([sides, self.box], 1)
        coupling = coupling._replace(costs=weight * coupling.costs, sides=sides)
        return Local(
            kind, Values(objective, rows, gradient), slopes, magnitudes, curvature, coupling
        )

    def values(self, seen: Seen, offset: Array, local: Local, weight: Array) -> Values:
        """At a point that is `offset` from the one that was seen."""
        objective, rows, _ = _wide(seen.lifted)
        objective = weight * objective + local.values.gradient @ offset
        return Values(objective, rows + offset @ local.slopes)

    def _widened(self, found: Derivatives) -> tuple[Derivatives, Array]:
        found, xp = _wide(found), self.xp
        if found.curvature is not None:  # a power below 2 has no second derivative at zero
            curvature = xp.where(xp.isfinite(found.curvature), found.curvature, 0)
            found = found._replace(curvature=(curvature + curvature.T) / 2)
        return found, abs(found.slopes)

    def _call(self, function: Callable[..., Any], *arrays: Array) -> Any:
        objective, operands = self.problem.objective, self.problem.operands
        if self.xp is np:
            found = objective.compiled(function, objective, self.model)(operands, *arrays)
            return jax.tree.map(np.asarray, found)
        with jax.enable_x64(self._has_x64):
            return function(objective, self.model, operands, *arrays)


def _look(objective: Objective, model: Model, operands: list[Any], point: Array) -> Seen:
    kind = model.kind
    value, aux = objective.value(operands, model.layout.unpack(model.blocks(point)))
    if kind.is_quadratic and kind.degree <= 1:
        return Seen(value, aux, None)
    return Seen(value, aux, model.values(operands, point, kind.is_quadratic))


def _derivatives(_: Objective, model: Model, *arrays: Any) -> Derivatives:
    return model.derivatives(*arrays)


def _extended(_: Objective, model: Model, operands: list[Any], x: Array) -> Array:
    return model.extended(operands, x)


def _wide(tree: Any) -> Any:
    return jax.tree.map(lambda a: a.astype(float) if a.dtype == np.float32 else a, tree)
