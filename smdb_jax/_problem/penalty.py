"""The function that a constrained solve minimizes: f plus the weighted violations of its rows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdb_jax._core import vectors
from smdb_jax._core.control import is_split
from smdb_jax._core.vectors import Vector
from smdb_jax._stored import records

_ROUNDING_SHARE = 1e-4  # of |x|; a long step along a row cannot follow it exactly


class Sided(NamedTuple):
    """One constraint at one point. A side is a NumPy array if it is known while tracing."""

    values: Array
    lower: Any
    upper: Any


class Weights(NamedTuple):
    """Operands of the penalized function. Each vector has a block for each constraint."""

    objective: Array  # 1, or 0 while only feasibility counts
    is_minimax: Array  # the largest violation counts, in place of their sum
    strength: Array  # the factor that all rows have in common
    reach: Array  # how far a point may lie outside a row, in the units of x; see `fenced`
    rows: Vector
    shifts: Vector  # zeros added to the sides; the derivative in them is the multipliers


def weights_among(operands: list[Any], constraints: int) -> Weights:
    """The last operands, as `Weights`."""
    objective, is_minimax, strength, reach, *blocks = operands[-4 - 2 * constraints :]
    rows, shifts = tuple(blocks[:constraints]), tuple(blocks[constraints:])
    return Weights(objective, is_minimax, strength, reach, rows, shifts)


@records.stored
class Seen(NamedTuple):
    """The auxiliary result of the penalized function."""

    fun: Array
    aux: Any
    values: Vector
    violations: Vector


def penalized(fun: Array, aux: Any, rows: list[Sided], weights: Weights) -> tuple[Array, Seen]:
    dtype = weights.objective.dtype
    pairs = zip(rows, weights.rows, weights.shifts, strict=True)
    parts = [_kinks(*own) for own in pairs]
    inequalities, equalities = ([z for own in parts for z in own[kind]] for kind in (0, 1))

    def total(inequalities: list[Array], equalities: list[Array]) -> Array:
        terms = [*(jnp.maximum(z, 0) for z in inequalities), *map(jnp.abs, equalities)]
        return sum(map(jnp.sum, terms), jnp.zeros_like(fun, dtype))

    def largest(inequalities: list[Array], equalities: list[Array]) -> Array:
        terms = [*inequalities, *equalities, *(-z for z in equalities)]
        return jnp.max(jnp.concatenate([*map(_flat, terms), jnp.zeros_like(fun, dtype)[None]]))

    penalty = lax.cond(weights.is_minimax, largest, total, inequalities, equalities)
    return weights.objective * fun.astype(dtype) + penalty, seen(fun, aux, rows, dtype)


def fenced(value: Array, own: Seen, weights: Weights, point: Vector) -> Array:
    """The value, or inf far outside the rows, where f might fall faster than any penalty rises.

    This stays out of the traced function, in which it would count as a kink that cannot be read.
    """
    return jnp.where(is_beyond(own, weights, point, 1), jnp.inf, value)


def is_beyond(own: Seen, weights: Weights, point: Vector, share: float) -> Array:
    """Whether a point is further outside some row than this share of the reach."""
    reach = share * (weights.reach + _ROUNDING_SHARE * vectors.norm(point))
    pairs = (own.violations, weights.rows)
    return vectors.anywhere(lambda v, weight: weight / weights.strength * v > reach, *pairs)


def seen(fun: Array, aux: Any, rows: list[Sided], dtype: Any) -> Seen:
    values = tuple(own.values.astype(dtype) for own in rows)

    def violation(value: Array, own: Sided) -> Array:
        lower, upper = (jnp.asarray(side, dtype) for side in own[1:])
        return jnp.maximum(jnp.maximum(lower - value, value - upper), 0)

    return Seen(fun, aux, values, tuple(map(violation, values, rows)))


def _kinks(rows: Sided, weight: Array, shift: Array) -> tuple[list[Array], list[Array]]:
    """What must not be positive, and what must be zero."""
    value, (_, lower, upper) = rows.values.astype(weight.dtype) - shift, rows
    is_known = isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray)
    is_equal = lower == upper if is_known else np.full(value.shape, lower is upper)

    def excess(sign: int, side: Any, is_wanted: np.ndarray, otherwise: float) -> list[Array]:
        is_there = is_wanted & (side != sign * np.inf)
        if isinstance(is_there, np.ndarray | np.generic) and not is_there.any():
            return []
        z = sign * weight * (value - jnp.where(is_there, jnp.asarray(side, value.dtype), 0))
        is_whole = isinstance(is_there, np.ndarray | np.generic) and is_there.all()
        return [z if is_whole else jnp.where(is_there, z, otherwise)]

    sides = [*excess(-1, lower, ~is_equal, -1), *excess(1, upper, ~is_equal, -1)]
    return sides, excess(1, upper, is_equal, 0)


def _flat(block: Array) -> Array:
    return jnp.max(block)[None] if is_split(block) else block.ravel()
