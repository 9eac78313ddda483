"""Limited-memory BFGS: the two-loop recursion as four products and two triangular solves.

The pairs may lie in any rows of a stack. Small arrays are in the order of the pairs' ages.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdb_jax._core import vectors
from smdb_jax._core.vectors import Operator, Stack, Vector


class Rows(NamedTuple):
    """S or U."""

    stack: Stack
    places: Array  # of the pairs in the stack, newest first

    def dots(self, vector: Vector) -> Array:
        found = vectors.row_dots(self.stack, vector)
        return found.at[self.places].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def combine(self, weights: Array) -> Vector:
        is_there = self.places[:, None] == jnp.arange(len(self.stack[0]), dtype=jnp.int32)[None]
        return vectors.combine(jnp.sum(jnp.where(is_there, weights[:, None], 0), 0), self.stack)


def slots(stored: Array, size: int) -> Array:
    """Those of a ring into which so many pairs have been written, newest first."""
    return lax.rem(stored + np.int32(size - 1) - jnp.arange(size, dtype=jnp.int32), np.int32(size))


def add_products(products: Array, s: Rows, u: Vector) -> Array:
    """The products s . u in which s is not the newer, once the pair of this `u` is stored."""
    older = jnp.pad(products[:-1, :-1], ((1, 0), (0, 0)))
    return lax.concatenate([s.dots(u)[:, None], older], 1)


def direction(
    s: Rows,
    u: Rows,
    products: Array,
    stored: Array,
    base: Operator,
    gradient: Vector,
    free: Operator = lambda vector: vector,
) -> Vector:
    """Minus the gradient, times the inverse Hessian that the pairs make of `base`.

    `gradient` has only the variables that `free` keeps. The products have the others too, which
    changes nothing once those have stayed still, and leaves a descent direction before.
    """
    is_held = jnp.arange(len(products), dtype=jnp.int32) < stored
    lower = jnp.where(is_held[:, None], products, jnp.eye(len(products), dtype=products.dtype))

    def solve(right: Array, is_transposed: bool) -> Array:
        options = {"left_side": True, "lower": True, "transpose_a": is_transposed}
        return lax.linalg.triangular_solve(lower, jnp.where(is_held, right, 0), **options)

    shares = solve(s.dots(gradient), False)
    step = free(base(vectors.subtract(free(u.combine(shares)), gradient)))
    shares = solve(jnp.diagonal(lower) * shares + u.dots(step), True)
    return vectors.subtract(step, free(s.combine(shares)))
