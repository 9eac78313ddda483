"""What counts as a small change in f. Every solver's stopping test measures by this."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._core import vectors
from smdb_jax._core.control import library
from smdb_jax._core.setting import Setting, epsilon
from smdb_jax._core.vectors import Vector
from smdb_jax._stored import records

_STAND_IN = 1e-3  # of the decrease so far; it takes the place of an |f| that tends to zero
_ABOVE_UNDERFLOW = 0.8  # a power of the least float, below which gains are no longer reliable
_ZERO_NOISES = 32  # an |f| below so many noises is zero, as far as the dtype can tell


@records.stored
class Centre(NamedTuple):
    """The current iterate."""

    point: Vector  # x_k
    fun: Array  # f(x_k); optax reserves the field names `value` and `grad`
    subgradient: Vector  # xi_m


@records.stored
class Scale(NamedTuple):
    """The sizes of x and of f."""

    # At the start.
    first_value: Array
    first_norm: Array  # |x_1|
    first_gain: Array  # what a step of a tenth of |x_1| promised
    # At the centre.
    norm: Array  # |x_k|
    noise: Array  # the change in f that rounding hides there


class Levels(NamedTuple):
    """Changes in f that count as small."""

    loose: Array
    strict: Array
    noise: Array
    size: Array  # what `tol` is relative to
    is_zero: Array  # f itself is small, so that no loss could fall by much more


def follow(scale: Scale, centre: Centre, setting: Setting) -> Scale:
    """Take in a new centre, with its subgradient in the user's variables."""
    return scale._replace(norm=vectors.norm(centre.point), noise=setting.noise(*centre))


def levels(scale: Scale, value: Array, setting: Setting) -> Levels:
    """Small is relative to |f|, but never more than that share of the decrease so far.

    Where f tends to zero, |f| alone would never be met, and a share of the decrease stands in.
    After a far start that share is too generous, so the strict level all but drops it.
    """
    xp, tol, magnitude = library(value), setting.tol, abs(value)
    decrease = xp.maximum(scale.first_value - value, 0)
    stand_in = xp.minimum(1, _STAND_IN * decrease)
    stand_in = xp.where(magnitude <= tol * stand_in, stand_in, 0)
    # A start at the optimum has no decrease to measure by.
    unmoved = xp.where(decrease + magnitude > 0, 0, epsilon(tol.dtype) ** 2 * scale.first_gain)
    noise = scale.noise + unmoved + float(np.finfo(tol.dtype).tiny) ** _ABOVE_UNDERFLOW
    size = xp.minimum(magnitude + stand_in, decrease)
    strict = xp.minimum(magnitude + tol * stand_in, decrease)
    # Data with a huge offset leave an f of a few noises too, but one that is not small in itself.
    is_zero = (stand_in > 0) | (magnitude <= xp.minimum(_ZERO_NOISES * noise, xp.sqrt(tol)))
    return Levels(tol * size + noise, tol * strict + noise, noise, size, is_zero)


def is_unbounded(scale: Scale, value: Array) -> Array:
    """Whether x or f has grown so far that the start is lost in its rounding."""
    rounding, largest = epsilon(value.dtype), float(jnp.finfo(value.dtype).max)
    is_far = scale.norm * rounding**2 > 1 + scale.first_norm
    return is_far | (value < -(largest**0.5) - abs(scale.first_value) / rounding)
