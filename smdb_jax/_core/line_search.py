"""The rules for the length of a step that the methods with a line search share."""

import jax.numpy as jnp
from jax import Array

from smdb_jax._core import vectors
from smdb_jax._core.control import divide
from smdb_jax._core.setting import Box
from smdb_jax._core.vectors import Vector

_SAFE_SHARES = (0.1, 0.5)  # a parabola misjudges a kink, so it may neither leap nor creep
_STEEP_SHARE = 0.9  # of the first slope; while this is left, Wolfe asks for a longer step
_EXTRAPOLATION = 4  # the factor on such a step


def shorter_share(excess: Array, promised: Array) -> Array:
    """The share of a failed step to try next: the safeguarded minimum of a parabola.

    The slope at the centre `promised` a decrease, and the step ended `excess` above that.
    """
    return jnp.clip(divide(promised, 2 * excess), *_SAFE_SHARES)


def shares_within(point: Vector, step: Vector, box: Box) -> Vector:
    """For each variable, the share of `step` that keeps it in the box."""

    def share(x: Array, s: Array, lower: Array, upper: Array) -> Array:
        room = jnp.maximum(jnp.where(s > 0, upper - x, x - lower), 0)
        is_short = room < jnp.abs(s)
        return jnp.where(is_short, divide(jnp.where(is_short, room, 0), jnp.abs(s)), 1)

    return vectors.each(share, point, step, *box)


def next_length(length: Array, first_slope: Array, last_slope: Array) -> Array:
    """The share of the next direction to take, after a step that was accepted."""
    return jnp.where(last_slope < _STEEP_SHARE * first_slope, _EXTRAPOLATION * length, 1)
