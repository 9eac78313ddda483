"""A fixed number of cutting planes, with their Gram matrix and their weights.

The slopes are stored times the square root of the metric, so that the Gram matrix is a plain
product that needs no scaled copy. Lengths and displacements here are in those coordinates.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from smdb_jax._bundle.adaptive import simplex_qp
from smdb_jax._core import vectors
from smdb_jax._core.control import Count, counter, divide, when
from smdb_jax._core.setting import epsilon
from smdb_jax._core.vectors import Stack, Vector
from smdb_jax._stored import records


@records.stored
class Cuts(NamedTuple):
    slopes: Stack
    sensitivities: Stack  # empty unless the solve is differentiated
    gram: Array
    errors: Array  # linearization errors at the centre
    distances: Array  # bounds on how far from the centre each cut was made
    idle: Array  # steps since a cut last had weight; EMPTY for a free slot
    home: Count  # the slot of the centre's own cut
    basis: simplex_qp.Basis

    @property
    def is_live(self) -> Array:
        return self.idle < EMPTY


EMPTY = 2.0**20  # older than any cut, and exact in float32


def allocate(point: Vector, sensitivity: Vector, size: int) -> Cuts:
    dtype = point[0].dtype
    zeros = jnp.zeros(size, dtype)
    slopes, sensitivities = (vectors.empty_stack(own, size) for own in (point, sensitivity))
    gram, basis = jnp.zeros((size, size), dtype), simplex_qp.vertex(0, size, dtype)
    return Cuts(slopes, sensitivities, gram, zeros, zeros, zeros + EMPTY, counter(), basis)


def set_first_sensitivity(cuts: Cuts, sensitivity: Vector) -> Cuts:
    first = jnp.zeros_like(cuts.home)
    return cuts._replace(sensitivities=vectors.set_row(cuts.sensitivities, first, sensitivity))


def restart(cuts: Cuts, slope: Vector, error: Array) -> Cuts:
    """Keep a single cut, in the first slot."""
    home = jnp.zeros_like(cuts.home)
    basis = simplex_qp.vertex(0, len(cuts.errors), error.dtype)
    return Cuts(
        slopes=vectors.set_row(cuts.slopes, home, slope),
        sensitivities=cuts.sensitivities,
        gram=jnp.diag(basis.weights) * vectors.dot(slope, slope),
        errors=basis.weights * error,
        distances=jnp.zeros_like(cuts.distances),
        idle=(1 - basis.weights) * EMPTY,
        home=home,
        basis=basis,
    )


def make_room(cuts: Cuts) -> tuple[Cuts, Array]:
    """Free a slot: an empty one, the longest idle, or by merging the two lightest cuts."""
    weights, indices = cuts.basis.weights, jnp.arange(len(cuts.idle), dtype=jnp.int32)
    rank = jnp.where(indices == cuts.home, jnp.inf, jnp.where(weights > 0, weights, -1 - cuts.idle))
    slot = lax.argmin(rank, 0, jnp.int32)
    is_slot = indices == slot

    def merge(cuts: Cuts) -> Cuts:
        other = lax.argmin(jnp.where(is_slot, jnp.inf, rank), 0, jnp.int32)
        is_other = indices == other
        pair = jnp.where(is_slot | is_other, weights, 0)
        shares = divide(pair, jnp.sum(pair))

        def mix(stack: Stack) -> Stack:
            row, kept = vectors.get_row(stack, slot), vectors.get_row(stack, other)
            mixed = vectors.add_scaled(kept, shares[slot], vectors.subtract(row, kept))
            return vectors.set_row(stack, other, mixed)

        row = vectors.times(cuts.gram, shares)
        row = jnp.where(is_other, jnp.maximum(vectors.times(row, shares), 0), row)
        return cuts._replace(
            slopes=mix(cuts.slopes),
            sensitivities=mix(cuts.sensitivities),
            gram=_set_cross(cuts.gram, is_other, row),
            errors=jnp.where(is_other, vectors.times(shares, jnp.abs(cuts.errors)), cuts.errors),
            distances=jnp.where(is_other, vectors.times(shares, cuts.distances), cuts.distances),
            basis=simplex_qp.merge(cuts.basis, is_slot, is_other),
        )

    return when(jnp.min(rank) > 0, merge, cuts), slot


def insert(
    cuts: Cuts, slot: Array, slope: Vector, sensitivity: Vector, error: Array, distance: Array
) -> Cuts:
    """Write a cut into a slot that has no weight."""
    is_slot = jnp.arange(len(cuts.idle), dtype=jnp.int32) == slot
    slopes = vectors.set_row(cuts.slopes, slot, slope)
    older = jnp.where(cuts.is_live, jnp.minimum(cuts.idle + 1, EMPTY - 1), EMPTY)
    return cuts._replace(
        slopes=slopes,
        sensitivities=vectors.set_row(cuts.sensitivities, slot, sensitivity),
        gram=_set_cross(cuts.gram, is_slot, vectors.row_dots(slopes, slope)),
        errors=jnp.where(is_slot, error, cuts.errors),
        distances=jnp.where(is_slot, distance, cuts.distances),
        idle=jnp.where(is_slot | (cuts.basis.weights > 0), 0, older),
    )


def move_centre(cuts: Cuts, slot: Array, rise: Array, step: Vector, length: Array) -> Cuts:
    """Take `step` to the point of the cut in `slot`, where f is higher by `rise`."""
    changes = vectors.row_dots(cuts.slopes, step)
    is_kept = cuts.is_live & (jnp.arange(len(cuts.idle), dtype=jnp.int32) != slot)
    return cuts._replace(
        errors=jnp.where(is_kept, cuts.errors + rise - changes, 0),
        distances=jnp.where(is_kept, cuts.distances + length, 0),
        home=slot,
    )


def drift(cuts: Cuts) -> Array:
    """The rounding that the moves have left in each error. A steep cut from afar has much."""
    lengths = jnp.sqrt(jnp.diagonal(cuts.gram))
    return epsilon(lengths.dtype) * lengths * cuts.distances


def rescale(cuts: Cuts, factors: Vector) -> Cuts:
    """Follow a change of the metric. This is the one operation that costs cuts^2 n."""
    slopes = vectors.each(lambda block, factor: block * factor[None], cuts.slopes, factors)
    return cuts._replace(
        slopes=slopes, gram=vectors.gram(slopes), basis=simplex_qp.invalidate(cuts.basis)
    )


def _set_cross(gram: Array, is_slot: Array, row: Array) -> Array:
    return jnp.where(
        is_slot[:, None], row[None, :], jnp.where(is_slot[None, :], row[:, None], gram)
    )
