"""All that a solve asks of the user's program. On the host, each of these is compiled by itself."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from smdb_jax._core.control import to_numpy
from smdb_jax._core.vectors import Vector
from smdb_jax._interior.model import Derivatives, Model
from smdb_jax._problem.objective import Objective

_RUN_ONCE = {"xla_backend_optimization_level": 0}  # optimizing would take longer than running


class Seen(NamedTuple):
    """At one point, as the user's own program computes it."""

    value: Array
    aux: Any
    lifted: Any  # `Values`, unless the problem is linear


class Evaluator:
    def __init__(self, objective: Objective, operands: list[Any], model: Model, xp: Any) -> None:
        self.objective, self.operands, self.model, self.xp = objective, operands, model, xp
        self._has_x64 = jax.config.values["jax_enable_x64"]
        self._latest: Any = None, None

    def constant(self) -> Derivatives | None:
        """Those of a quadratic problem, at zero, where the rows have no rounding."""
        kind, zeros, dtype = self.model.kind, self.xp.zeros, self.model.layout.dtype
        if not kind.is_quadratic:
            return None
        given = (zeros(kind.unknowns, dtype), zeros((), dtype) + 1, zeros(kind.rows, dtype))
        if self.model.linearization is None:
            return self._call(_derivatives, *given)
        return self._call(_derivatives, *given, compiler_options=_RUN_ONCE)

    def extended(self, point: Vector) -> Array:
        """The unknowns at x."""
        x = point[0].ravel()
        return x if self.model.kind.unknowns == len(x) else self._call(_extended, x)

    def around(self, rounded: Array, weight: Array, multipliers: Array) -> Any:
        """What is not constant: the derivatives, or the values of a quadratic, or nothing."""
        if not self.model.kind.is_quadratic:
            return self._call(_derivatives, rounded, weight, multipliers)
        return self.look(rounded).lifted if self.model.kind.degree > 1 else None

    def look(self, rounded: Array) -> Seen:
        """A step mostly begins at the point that the last one tried."""
        if self.xp is not np:
            return self._call(_look, rounded)
        if not np.array_equal(rounded, self._latest[0]):
            self._latest = rounded, self._call(_look, rounded)
        return self._latest[1]

    def _call(self, function: Callable[..., Any], *arrays: Array, **options: Any) -> Any:
        if self.xp is np:
            compiled = self.objective.compiled(function, self.objective, self.model, **options)
            return to_numpy(compiled(self.operands, *arrays))
        with jax.enable_x64(self._has_x64):
            return function(self.objective, self.model, self.operands, *arrays)


def _look(objective: Objective, model: Model, operands: list[Any], point: Array) -> Seen:
    kind = model.kind
    value, aux = objective.value(operands, model.layout.unpack(model.blocks(point)))
    if kind.is_quadratic and kind.degree <= 1:
        return Seen(value, aux, None)
    values = model.values(operands, point, kind.is_quadratic)
    return Seen(value, aux, values._replace(rows=None) if kind.is_quadratic else values)


def _derivatives(_: Objective, model: Model, *arrays: Any) -> Derivatives:
    return model.derivatives(*arrays)


def _extended(_: Objective, model: Model, operands: list[Any], x: Array) -> Array:
    return model.extended(operands, x)
