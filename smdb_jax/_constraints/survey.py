"""The scale of each row, from its values around a point. It needs no Jacobian."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._constraints.penalty import Seen
from smdb_jax._core import probe, vectors
from smdb_jax._core.control import counter, loop
from smdb_jax._core.setting import Setting
from smdb_jax._core.vectors import Vector
from smdb_jax._stored import records

_SAMPLES = 8  # of each kind: in all variables alike, and in proportion to each
_REACH = 1e-2  # of the size of x; far enough to see past a zero gradient, and past float32's noise
_REACH_FROM_ZERO = 0.3  # where many a gradient vanishes, as that of a sum of squares does
_UNIT_VARIANCE = 12**0.5  # times a number from -1/2 to 1/2
# The violation that counts as none, as a share of the row's terms. The first makes it 1e-6 on a row
# whose terms are in the hundreds.
_SHARE, _ROUNDINGS = 3e-9, 16


@records.stored
class Scales(NamedTuple):
    lengths: Vector  # of each row's gradient
    tolerances: Vector  # the violation that counts as none


def survey(
    look: Callable[[Vector], Seen], point: Vector, seen: Seen, least_size: Array, setting: Setting
) -> tuple[Scales, Array]:
    """Return the rows' scales at `point`, and the length of the gradient of f."""
    size = jnp.maximum(typical(point), least_size)
    reach = jnp.where(typical(point) > 0, _REACH, _REACH_FROM_ZERO).astype(size.dtype)
    centre = (seen.fun.astype(size.dtype), *seen.values)

    def sample(carry: tuple) -> tuple:
        alike, own, last, number = carry
        is_own = number >= _SAMPLES
        step = vectors.each(
            lambda x, u: reach * _UNIT_VARIANCE * u * jnp.where(is_own, jnp.abs(x), size),
            point,
            probe.scattered(point, number),
        )
        there = look(_within(point, step, setting))

        def rate(new: Array, old: Array) -> Array:
            change = jnp.abs(new.astype(old.dtype) - old) / reach
            return jnp.where(jnp.isfinite(change), change, 0)

        # f is compared from sample to sample, since its rise at a kink says nothing of a slope.
        changes = vectors.each(rate, (there.fun, *there.values), (last, *centre[1:]))
        # A running hypot, since the squares of a row times 1e20 would overflow in float32.
        alike = vectors.each(lambda a, c: jnp.where(is_own, a, jnp.hypot(a, c)), alike, changes)
        own = vectors.each(lambda a, c: jnp.where(is_own, jnp.hypot(a, c), a), own, changes)
        return alike, own, there.fun.astype(size.dtype), number + 1

    zeros = vectors.full_like(centre, 0)
    start = (zeros, zeros, jnp.full_like(size, jnp.inf), counter())
    alike, own, *_ = loop(lambda carry: carry[3] < 2 * _SAMPLES, sample, start)
    slope, *lengths = vectors.each(lambda total: total / (_SAMPLES**0.5 * size), alike)

    def tolerance(length: Array, terms: Array, value: Array) -> Array:
        floor = length * jnp.minimum(size, 1)
        return share(setting) * (terms / _SAMPLES**0.5 + jnp.abs(value) + floor)

    def usable(length: Array, violation: Array) -> Array:
        return jnp.where(length > 0, length, jnp.where(violation > 0, violation / size, 1))

    tolerances = vectors.each(tolerance, tuple(lengths), own[1:], seen.values)
    return Scales(vectors.each(usable, tuple(lengths), seen.violations), tolerances), slope


def share(setting: Setting) -> float:
    """Of a row's terms, the violation that counts as none."""
    return max(_SHARE, _ROUNDINGS * setting.coarsest_epsilon)


def is_unchanged(new: Seen, old: Seen, scales: Scales, setting: Setting) -> Array:
    """Whether two evaluations at one point are of the same problem, give or take rounding."""
    fields = (new.values, old.values, new.violations, old.violations, scales.tolerances)
    has_moved = vectors.anywhere(
        lambda a, b, c, d, allowed: ~(jnp.abs(a - b) + jnp.abs(c - d) <= allowed), *fields
    )
    return ~has_moved & (jnp.abs(new.fun - old.fun) <= share(setting) * jnp.abs(old.fun))


def typical(point: Vector) -> Array:
    return vectors.norm(point) / vectors.size(point) ** 0.5


def distance(seen: Seen, scales: Scales) -> Array:
    """The sum of the violations, each in the units of x."""
    return vectors.total(jnp.divide, seen.violations, scales.lengths)


def is_within(seen: Seen, scales: Scales, tolerances: float) -> Array:
    """Whether no row is violated by more than so many of its tolerances."""
    pairs = (seen.violations, scales.tolerances)
    return ~vectors.anywhere(lambda own, allowed: ~(own <= tolerances * allowed), *pairs)


def violation(seen: Seen) -> Array:
    return vectors.largest(vectors.each(lambda own: jnp.max(own, initial=0), seen.violations))


def _within(point: Vector, step: Vector, setting: Setting) -> Vector:
    """`point + step`, where a variable that would leave the box goes the other way."""
    moved = vectors.each(jnp.add, point, step)
    if setting.box is not None:

        def turned(x: Array, new: Array, lower: Array, upper: Array) -> Array:
            return jnp.where((new < lower) | (new > upper), 2 * x - new, new)

        moved = vectors.each(turned, point, moved, *setting.box)
    return setting.project(moved)
