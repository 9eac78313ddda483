"""The scale of each row, from its values around a point. It needs no Jacobian."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._core import probe, vectors
from smdb_jax._core.control import count, counter, loop
from smdb_jax._core.setting import Setting
from smdb_jax._core.vectors import Vector
from smdb_jax._problem.penalty import Seen
from smdb_jax._problem.rows import tolerated_share
from smdb_jax._stored import records

_SAMPLES = 8  # of each kind: far, near, and near in proportion to each variable
_REACH = 1e-2  # of the size of x; far enough to see past a zero gradient, and past float32's noise
_REACH_FROM_ZERO = 0.3  # where many a gradient vanishes, as that of a sum of squares does
_FINE, _FINE_ROUNDINGS = 1e-7, 1000  # the reach of the near samples
_EXPLOSION = 10  # of the far slope over the near one
_UNIT_VARIANCE = 12**0.5  # times a number from -1/2 to 1/2


@records.stored
class Scales(NamedTuple):
    lengths: Vector  # of each row's gradient
    tolerances: Vector  # the violation that counts as none


def estimate(
    look: Callable[[Vector], Seen], point: Vector, seen: Seen, least_size: Array, setting: Setting
) -> tuple[Scales, Array]:
    """Return the rows' scales at `point`, and the length of the gradient of f."""
    size = jnp.maximum(typical(point), least_size)
    reach = jnp.where(typical(point) > 0, _REACH, _REACH_FROM_ZERO).astype(size.dtype)
    fine = max(_FINE, _FINE_ROUNDINGS * setting.coarsest_epsilon)
    centre = (seen.fun.astype(size.dtype), *seen.values)

    def rate(new: Array, old: Array) -> Array:
        change = jnp.abs(new - old)
        return jnp.where(jnp.isfinite(change), change, 0)

    def sample(carry: tuple) -> tuple:
        sums, last, number = carry
        kind, is_second = number // _SAMPLES, number % 2 == 1
        # The fine samples of all variables alike come in opposite pairs.
        seed = jnp.where(kind == 1, number - count(is_second), number)
        length = jnp.where(kind == 0, reach, fine)
        signed = _UNIT_VARIANCE * jnp.where((kind == 1) & is_second, -length, length)
        step = vectors.each(
            lambda x, u: signed * u * jnp.where(kind == 2, jnp.abs(x), size),
            point,
            probe.scattered(point, seed),
        )
        there = look(_within(point, step, setting))
        values = (there.fun.astype(size.dtype), *there.values)
        changes, steps = (vectors.each(rate, values, base) for base in (centre, last))
        # f is compared from sample to sample, since its rise at a kink says nothing of a slope.
        news = ((steps[0], *changes[1:]), changes, steps, changes)
        flags = (kind == 0, kind == 1, (kind == 1) & is_second, kind == 2)

        def added(total: Vector, new: Vector, is_due: Array) -> Vector:
            # A running hypot, since the squares of a row times 1e20 would overflow in float32.
            return vectors.each(
                lambda a, b: jnp.where(is_due, jnp.hypot(a, b / length), a), total, new
            )

        return tuple(map(added, sums, news, flags)), values, number + 1

    start = ((vectors.full_like(centre, 0),) * 4, vectors.full_like(centre, jnp.inf), counter())
    sums = loop(lambda carry: carry[2] < 3 * _SAMPLES, sample, start)[0]
    far, near, odd, terms = (vectors.each(lambda total: total / _SAMPLES**0.5, own) for own in sums)

    def length(far: Array, near: Array, odd: Array) -> Array:
        """The far samples see past a zero gradient, but an exponential makes them explode."""
        return jnp.where((odd > near / 2) & (far > _EXPLOSION * near), near, far) / size

    def tolerance(far: Array, near: Array, terms: Array, value: Array) -> Array:
        least = jnp.where(near > 0, jnp.minimum(far, near), far) / jnp.maximum(size, 1)
        # That serves a row whose terms vanish. It is far too large if some variable is tiny.
        least = jnp.minimum(least, 1)
        return tolerated_share(setting.coarsest_epsilon) * (terms + jnp.abs(value) + least)

    def usable(length: Array, violation: Array) -> Array:
        return jnp.where(length > 0, length, jnp.where(violation > 0, violation / size, 1))

    lengths = vectors.each(length, far, near, odd)
    tolerances = vectors.each(tolerance, far[1:], near[1:], terms[1:], seen.values)
    return Scales(vectors.each(usable, lengths[1:], seen.violations), tolerances), lengths[0]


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
