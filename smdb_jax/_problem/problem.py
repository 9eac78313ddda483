"""The problem as every solver sees it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._core import vectors
from smdb_jax._core.control import library
from smdb_jax._core.setting import Setting
from smdb_jax._core.vectors import Vector
from smdb_jax._problem import checksum, penalty
from smdb_jax._problem.layout import Layout
from smdb_jax._problem.objective import Objective
from smdb_jax._problem.replay import replaced
from smdb_jax._program.reading import Reading
from smdb_jax._program.relaxation import Relaxation


@dataclasses.dataclass(frozen=True, kw_only=True)
class StaticProblem:
    """What is known of a problem while it is traced."""

    objective: Objective
    layout: Layout
    penalties: int = 0  # the constraints that are penalized; so many last operands are their shifts
    tracked: tuple[int, ...] = ()  # the operands with respect to which f is differentiated
    # The driver follows the trial points itself, and takes the best one as it is.
    is_stepwise: bool = False
    analyses: tuple[tuple[str, Any], ...] = ()  # what solvers have found in the data, by their tags

    @property
    def has_constraints(self) -> bool:
        return bool(self.penalties or self.objective.constraints)

    @property
    def reading(self) -> Reading | None:
        """The kinks, if they can be read and the precision lets a solver use them."""
        return None if self.layout.is_coarse else self.objective.reading

    def given(self, operands: list[Any], setting: Setting) -> "Problem":
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(StaticProblem)}
        return Problem(operands=operands, setting=setting, **own)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem(StaticProblem):
    operands: list[Any]
    setting: Setting

    def measure(self, point: Vector) -> tuple[Array, Any]:
        """f and the auxiliary result."""
        if library(self.setting.tol) is np:
            compiled = self.objective.compiled(Objective.value, self.objective)
            return jax.device_get(compiled(self.operands, self.layout.unpack(point)))
        value, aux = self.objective.value(self.operands, self.layout.unpack(point))
        return self._fenced(value, aux, point), aux

    def evaluate(self, point: Vector) -> tuple[Array, Any, Vector]:
        """f, the auxiliary result and a subgradient."""
        value, aux, gradient = self.objective.evaluate(self.operands, self.layout.unpack(point))
        return self._fenced(value, aux, point), aux, self.layout.pack_gradient(gradient)

    def look(self, point: Vector) -> penalty.Seen:
        """f and the constraints, whether those are rows or a penalty."""
        return self.seen(*self.measure(point))

    def seen(self, value: Array, aux: Any) -> penalty.Seen:
        if self.penalties:
            return aux
        return penalty.Seen(value.astype(self.layout.dtype), aux.aux, aux.values, aux.violations())

    def relaxation(self) -> Relaxation:
        def inputs(point: Vector) -> list[Array]:
            return [*map(jnp.asarray, self.operands), *jax.tree.leaves(self.layout.unpack(point))]

        assert self.reading is not None
        return Relaxation(self.reading, inputs)

    def checksum(self) -> Array:
        of: Any = checksum.on_host if library(self.setting.tol) is np else checksum.of
        return of(self.objective, self.operands, self.setting.box)

    def sensitivity(self, function: Callable[["Problem"], Array]) -> Vector:
        """The gradient of `function` in the shifts of the constraints and the tracked operands."""
        positions = [
            *range(len(self.operands) - self.penalties, len(self.operands)),
            *self.tracked,
        ]

        def of_moving(moving: list[Any]) -> Array:
            return function(self.given(replaced(self.operands, positions, moving), self.setting))

        if not positions:
            return ()
        moving = [self.operands[index] for index in positions]
        found = self.objective.run_gradient(jax.grad(of_moving), moving)
        shifts, tracked = found[: self.penalties], found[self.penalties :]
        return (*shifts, *self._tracked_layout.pack_gradient(tracked))

    def pack_tracked(self, operands: list[Any]) -> Vector:
        """The tracked ones among these operands or their tangents, as a sensitivity has them."""
        return self._tracked_layout.pack([operands[index] for index in self.tracked])

    def blank_sensitivity(self) -> Vector:
        shifts = self.operands[len(self.operands) - self.penalties :]
        return vectors.full_like((*shifts, *self.pack_tracked(self.operands)), 0)

    @property
    def _tracked_layout(self) -> Layout:
        layout = Layout.of([self.operands[index] for index in self.tracked])
        return dataclasses.replace(layout, dtype=self.layout.dtype)

    def _fenced(self, value: Array, aux: Any, point: Vector) -> Array:
        if not self.penalties:
            return value
        weights = penalty.weights_among(self.operands, self.penalties)
        return penalty.fenced(value, aux, weights, point)


@functools.lru_cache(maxsize=16)
def oracle(layout: Layout, value_dtype: Any) -> Objective:
    """For a caller who evaluates each trial point: its operands are the value and the gradient."""

    def told(operands: list[Any], _: Any) -> tuple[Array, None, Any]:
        return operands[0], None, layout.structure.unflatten(jax.tree.leaves(operands[1]))

    output = (jax.ShapeDtypeStruct((), value_dtype), None, ())
    return Objective(None, output, len(layout.shapes), direct=told)
