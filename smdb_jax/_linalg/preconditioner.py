"""The variables in which a method works: x - centre = W z.

Columns of data that are offset or correlated make a valley along no axis, which no diagonal metric
can follow. W undoes that as centring does. From each entry of a subgradient it takes out what a
few other entries, the pivots, explain, and then it scales each entry:

    W' g = scale * inverse(L) g,    L = I + C' E,

where row k of E picks the k-th pivot, and row k of C holds the loadings on it. With a pivot for
every variable, W is any triangular matrix. With a few, its memory is linear in n.

A variable that is no pivot is merely scaled, so its bounds are still a box in z.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._core import line_search, vectors
from smdb_jax._core.control import flag, when
from smdb_jax._core.setting import Box
from smdb_jax._core.vectors import Stack, Vector, times
from smdb_jax._stored import records

NOWHERE = -1  # the position of an unused pivot


@records.stored
class Preconditioner(NamedTuple):
    pivots: Array  # E, as positions
    loadings: Stack  # C
    unmixing: Array  # the inverse of I + E C', which is triangular
    scale: Vector
    is_active: Array  # otherwise W is the identity, and none of this is read

    def if_active(self, function: Callable[..., Any], operand: Any) -> Any:
        return when(self.is_active, lambda own: function(self, own), operand)


def plain(point: Vector, size: int) -> Preconditioner:
    return Preconditioner(
        pivots=jnp.full(size, NOWHERE, jnp.int32),
        loadings=vectors.empty_stack(point, size),
        unmixing=jnp.zeros((size, size), point[0].dtype),
        scale=vectors.full_like(point, 1),
        is_active=flag(),
    )


def add_pivot(
    own: Preconditioner, number: Array, position: Array, loadings: Vector
) -> Preconditioner:
    """Append a pivot. Its `loadings` must be zero at itself and at the earlier ones."""
    is_new = jnp.arange(len(own.pivots), dtype=jnp.int32) == number
    earlier = vectors.column(own.loadings, position)
    row = is_new.astype(earlier.dtype) - times(earlier, own.unmixing)
    return own._replace(
        pivots=jnp.where(is_new, position, own.pivots),
        loadings=vectors.set_row(own.loadings, number, loadings),
        unmixing=jnp.where(is_new[:, None], row[None, :], own.unmixing),
    )


def transform_slope(own: Preconditioner, slope: Vector) -> Vector:
    """W' g."""
    parts = times(own.unmixing, vectors.pick(slope, own.pivots))
    return vectors.multiply(
        own.scale, vectors.subtract(slope, vectors.combine(parts, own.loadings))
    )


def restore_slope(own: Preconditioner, slope: Vector) -> Vector:
    """g from W' g."""
    slope = vectors.each(jnp.divide, slope, own.scale)
    explained = vectors.combine(vectors.pick(slope, own.pivots), own.loadings)
    return vectors.each(jnp.add, slope, explained)


def transform_step(own: Preconditioner, step: Vector) -> Vector:
    """z from W z."""
    shifts = vectors.place(vectors.row_dots(own.loadings, step), own.pivots, step)
    return vectors.each(lambda s, shift, scale: (s + shift) / scale, step, shifts, own.scale)


def restore_step(own: Preconditioner, step: Vector) -> Vector:
    """W z."""
    step = vectors.multiply(own.scale, step)
    shifts = times(vectors.row_dots(own.loadings, step), own.unmixing)
    return vectors.subtract(step, vectors.place(shifts, own.pivots, step))


def transform_box(own: Preconditioner, box: Box, centre: Vector) -> Box:
    """The bounds on z. Those of the pivots are no box there, and are left to `reach`."""
    is_pivot = vectors.marks(own.pivots, centre)

    def transform(side: Vector, beyond: float) -> Vector:
        def one(bound: Array, x: Array, scale: Array, is_pivot: Array) -> Array:
            return jnp.where(is_pivot, beyond, (bound - x) / scale)

        return vectors.each(one, side, centre, own.scale, is_pivot)

    return transform(box[0], -jnp.inf), transform(box[1], jnp.inf)


def reach(own: Preconditioner, centre: Vector, step: Vector, box: Box) -> tuple[Array, Array]:
    """The share of `step` that keeps the pivots in the box, and the pivot that limits it.

    Clipping a pivot would throw the step out of its valley, so the whole step is shortened.
    """

    shares = vectors.pick(line_search.shares_within(centre, step, box), own.pivots)
    shares = jnp.where(own.pivots == NOWHERE, 1, shares)
    return jnp.min(shares), own.pivots[jnp.argmin(shares)]
