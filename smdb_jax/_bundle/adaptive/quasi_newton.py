"""Limited-memory BFGS steps with a backtracking search.

The pairs live in a borrowed stack, s in the even rows and u in the odd ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdb_jax._bundle.model import Sample
from smdb_jax._core import line_search, vectors
from smdb_jax._core.control import Count, blank, count, divide, when
from smdb_jax._core.levels import Centre
from smdb_jax._core.vectors import Stack, Vector
from smdb_jax._linalg import lbfgs
from smdb_jax._stored import records

_MOST_PAIRS = 30  # older ones add little


@records.stored
class Search(NamedTuple):
    products: Array  # see `lbfgs.add_products`
    stored: Count  # pairs so far; the ring holds the latest
    scale: Array  # the multiple of the identity that the pairs correct
    first_scale: Array
    length: Array  # the share of the quasi-Newton step to take


def allocate(rows: int, dtype: np.dtype) -> Search:
    products = jnp.zeros((min(rows // 2, _MOST_PAIRS),) * 2, dtype)
    return blank(Search, dtype, products=products, scale=1, first_scale=1, length=1)


def absorb(
    search: Search,
    stack: Stack,
    centre: Centre,
    sample: Sample,
    promised: Array,
    is_serious: Array,
    is_first: Array,
) -> tuple[Search, Stack]:
    """Store the pair of an accepted step, or of the step that opens the ring; set the length."""

    def store(carry: tuple[Search, Stack]) -> tuple[Search, Stack]:
        search, stack = carry
        stored = search.stored * count(~is_first)
        slot = lax.rem(stored, np.int32(len(search.products)))
        stack = vectors.set_row(stack, 2 * slot, sample.displacement)
        scale = divide(curvature, vectors.dot(u, u))
        first_scale = jnp.where(is_first, scale, search.first_scale)
        search = search._replace(stored=stored + 1, scale=scale, first_scale=first_scale)
        return search, vectors.set_row(stack, 2 * slot + 1, u)

    u = vectors.subtract(sample.subgradient, centre.subgradient)
    curvature = sample.slope + promised  # s . u
    shorter = sample.shorter_share(centre, promised) * search.length
    after_serious = line_search.next_length(search.length, -promised, sample.slope)
    length = jnp.where(is_first, 1, jnp.where(is_serious, after_serious, shorter))
    is_stored = is_first | (is_serious & (curvature > 0))
    search, stack = when(is_stored, store, (search._replace(length=length), stack))
    # Apart, or XLA copies a stack that is written and then read.
    s = _rows(search, stack)[0]
    products = when(is_stored, lambda old: lbfgs.add_products(old, s, u), search.products)
    return search._replace(products=products), stack


def direction(search: Search, stack: Stack, gradient: Vector) -> Vector:
    def base(vector: Vector) -> Vector:
        return vectors.each(lambda block: search.scale * block, vector)

    step = lbfgs.direction(*_rows(search, stack), search.products, search.stored, base, gradient)
    return vectors.each(lambda block: search.length * block, step)


def _rows(search: Search, stack: Stack) -> tuple[lbfgs.Rows, lbfgs.Rows]:
    slots = lbfgs.slots(search.stored, len(search.products))
    return lbfgs.Rows(stack, 2 * slots), lbfgs.Rows(stack, 2 * slots + 1)
