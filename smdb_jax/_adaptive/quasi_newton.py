"""Limited-memory BFGS steps with a backtracking search.

The pairs live in a borrowed stack, s in the even rows and u in the odd ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdb_jax._core import line_search, vectors
from smdb_jax._core.contract import Centre, Sample
from smdb_jax._core.control import count, counter, divide, loop, when
from smdb_jax._core.vectors import Stack, Vector
from smdb_jax._stored import records

_MOST_PAIRS = 30  # each costs four passes over a vector in every step
_STEEP_SHARE = 0.9  # of the first slope; while this is left, Wolfe asks for a longer step
_EXTRAPOLATION = 4  # the factor on such a step


@records.stored
class Search(NamedTuple):
    curvatures: Array  # s . u of each pair
    stored: Array  # pairs so far; the ring holds the latest
    scale: Array  # the multiple of the identity that the pairs correct
    first_scale: Array
    length: Array  # the share of the quasi-Newton step to take


def allocate(rows: int, dtype: np.dtype) -> Search:
    one = jnp.ones((), dtype)
    return Search(
        curvatures=jnp.ones(min(rows // 2, _MOST_PAIRS), dtype),
        stored=counter(),
        scale=one,
        first_scale=one,
        length=one,
    )


def absorb(
    search: Search,
    stack: Stack,
    centre: Centre,
    sample: Sample,
    curvature: Array,
    is_serious: Array,
    is_first: Array,
) -> tuple[Search, Stack]:
    """Store the pair of an accepted step, or of the step that opens the ring; set the length."""

    def store(carry: tuple[Search, Stack]) -> tuple[Search, Stack]:
        search, stack = carry
        u = vectors.subtract(sample.subgradient, centre.subgradient)
        stored = search.stored * count(~is_first)
        slot = lax.rem(stored, np.int32(len(search.curvatures)))
        stack = vectors.set_row(stack, 2 * slot, sample.displacement)
        scale = divide(curvature, vectors.dot(u, u))
        search = search._replace(
            curvatures=lax.dynamic_update_index_in_dim(search.curvatures, curvature, slot, 0),
            stored=stored + 1,
            scale=scale,
            first_scale=jnp.where(is_first, scale, search.first_scale),
        )
        return search, vectors.set_row(stack, 2 * slot + 1, u)

    promised = curvature - sample.slope
    shorter = line_search.interpolate(centre, sample, promised) * search.length
    after_serious = jnp.where(
        sample.slope < -_STEEP_SHARE * promised, _EXTRAPOLATION * search.length, 1
    )
    length = jnp.where(is_first, 1, jnp.where(is_serious, after_serious, shorter))
    is_stored = is_first | (is_serious & (curvature > 0))
    return when(is_stored, store, (search._replace(length=length), stack))


def direction(search: Search, stack: Stack, gradient: Vector) -> Vector:
    """The two-loop recursion, as one loop down the ring and up again."""
    size = np.int32(len(search.curvatures))
    held = jnp.minimum(search.stored, size)

    def turn(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        vector, shares, index = carry
        is_up = index >= held
        age = jnp.where(is_up, 2 * held - 1 - index, index)
        slot = lax.rem(search.stored - 1 - age, size)
        probe, other = (vectors.get_row(stack, 2 * slot + count(odd)) for odd in (is_up, ~is_up))
        share = vectors.dot(probe, vector) / search.curvatures[slot]
        factor = jnp.where(is_up, shares[slot] - share, -share)
        scale = jnp.where(index == held - 1, search.scale, 1)
        vector = vectors.each(lambda v, o: scale * (v + factor * o), vector, other)
        return vector, lax.dynamic_update_index_in_dim(shares, share, slot, 0), index + 1

    start = (vectors.each(lambda g: -search.length * g, gradient), search.curvatures, 0 * held)
    return loop(lambda carry: carry[2] < 2 * held, turn, start)[0]
