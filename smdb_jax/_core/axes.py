"""The variables in which a method works: x - centre = W z.

Columns of data that are offset or correlated make a valley along no axis, which no diagonal metric
can follow. W undoes that as centring does. From each entry of a subgradient it takes out what a
few other entries, the pivots, explain, and then it scales each entry:

    W' g = scale * inverse(L) g,    L = I + C' E,

where row k of E picks the k-th pivot, and row k of C holds the loadings on it. With a pivot for
every variable, W is any triangular matrix. With a few, its memory is linear in n.

A variable that is no pivot is merely scaled, so its bounds are still a box in z.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._core import vectors
from smdb_jax._core.control import flag
from smdb_jax._core.setting import Box
from smdb_jax._core.vectors import Stack, Vector, times
from smdb_jax._stored import records

NOWHERE = -1  # the position of an unused pivot


@records.stored
class Axes(NamedTuple):
    pivots: Array  # E, as positions
    loadings: Stack  # C
    unmixing: Array  # the inverse of I + E C', which is triangular
    scale: Vector
    is_turned: Array  # otherwise W is the identity, and none of this is read


def plain(point: Vector, size: int) -> Axes:
    return Axes(
        pivots=jnp.full(size, NOWHERE, jnp.int32),
        loadings=vectors.empty_stack(point, size),
        unmixing=jnp.zeros((size, size), point[0].dtype),
        scale=vectors.full_like(point, 1),
        is_turned=flag(),
    )


def add_pivot(axes: Axes, number: Array, position: Array, loadings: Vector) -> Axes:
    """Append a pivot. Its `loadings` must be zero at itself and at the earlier ones."""
    is_new = jnp.arange(len(axes.pivots), dtype=jnp.int32) == number
    earlier = vectors.column(axes.loadings, position)
    row = is_new.astype(earlier.dtype) - times(earlier, axes.unmixing)
    return axes._replace(
        pivots=jnp.where(is_new, position, axes.pivots),
        loadings=vectors.set_row(axes.loadings, number, loadings),
        unmixing=jnp.where(is_new[:, None], row[None, :], axes.unmixing),
    )


def turn_slope(axes: Axes, slope: Vector) -> Vector:
    """W' g."""
    own = times(axes.unmixing, vectors.pick(slope, axes.pivots))
    return vectors.multiply(
        axes.scale, vectors.subtract(slope, vectors.combine(own, axes.loadings))
    )


def restore_slope(axes: Axes, slope: Vector) -> Vector:
    """g from W' g."""
    slope = vectors.each(jnp.divide, slope, axes.scale)
    explained = vectors.combine(vectors.pick(slope, axes.pivots), axes.loadings)
    return vectors.each(jnp.add, slope, explained)


def turn_step(axes: Axes, step: Vector) -> Vector:
    """z from W z."""
    shifts = vectors.place(vectors.row_dots(axes.loadings, step), axes.pivots, step)
    return vectors.each(lambda s, shift, scale: (s + shift) / scale, step, shifts, axes.scale)


def restore_step(axes: Axes, step: Vector) -> Vector:
    """W z."""
    step = vectors.multiply(axes.scale, step)
    shifts = times(vectors.row_dots(axes.loadings, step), axes.unmixing)
    return vectors.subtract(step, vectors.place(shifts, axes.pivots, step))


def turn_box(axes: Axes, centre: Vector, box: Box) -> Box:
    """The bounds on z. Those of the pivots are no box there, and are left to `reach`."""
    is_pivot = vectors.marks(axes.pivots, centre)

    def turn(side: Vector, beyond: float) -> Vector:
        def one(bound: Array, x: Array, scale: Array, is_pivot: Array) -> Array:
            return jnp.where(is_pivot, beyond, (bound - x) / scale)

        return vectors.each(one, side, centre, axes.scale, is_pivot)

    return turn(box[0], -jnp.inf), turn(box[1], jnp.inf)


def reach(axes: Axes, centre: Vector, step: Vector, box: Box) -> tuple[Array, Array]:
    """The share of `step` that keeps the pivots in the box, and the pivot that limits it.

    Clipping a pivot would throw the step out of its valley, so the whole step is shortened.
    """

    def share(x: Array, s: Array, low: Array, high: Array) -> Array:
        room = jnp.where(s > 0, high - x, x - low)
        is_short = room < jnp.abs(s)
        return jnp.where(is_short, jnp.where(is_short, room, 0) / jnp.where(is_short, abs(s), 1), 1)

    shares = vectors.pick(vectors.each(share, centre, step, *box), axes.pivots)
    shares = jnp.where(axes.pivots == NOWHERE, 1, shares)
    return jnp.min(shares), axes.pivots[jnp.argmin(shares)]
