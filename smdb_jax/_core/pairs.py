"""A ring buffer of correction pairs, and the diagonal matrix that fits them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdb_jax._core import vectors
from smdb_jax._core.vectors import Stack, Vector


class Pairs(NamedTuple):
    s: Stack  # S, the displacements
    u: Stack  # U, the changes of the subgradient
    stored: Array  # pairs so far; the ring holds the latest

    @property
    def next_slot(self) -> Array:
        return lax.rem(self.stored, np.int32(len(self.s[0])))


def allocate(point: Vector, size: int) -> Pairs:
    stack = vectors.empty_stack(point, size)
    return Pairs(stack, stack, jnp.zeros((), jnp.int32))


def clear(pairs: Pairs) -> Pairs:
    return pairs._replace(stored=jnp.zeros_like(pairs.stored))


def append(pairs: Pairs, s: Vector, u: Vector) -> Pairs:
    slot = pairs.next_slot
    return Pairs(
        vectors.set_row(pairs.s, slot, s), vectors.set_row(pairs.u, slot, u), pairs.stored + 1
    )


def fit_diagonal(pairs: Pairs, lowest: float, highest: float, sign: int = 1) -> Vector:
    """The inverse of the solution of (1) for (S, sign U), times sign."""

    def fit(s: Array, u: Array) -> Array:
        # Row by row, because XLA's CPU backend is slow to reduce over a leading axis.
        rows = [jnp.where(index < pairs.stored, s[index], 0) for index in range(len(s))]
        squares = sum(row * row for row in rows)  # Q / 2
        products = sign * sum(row * u[index] for index, row in enumerate(rows))  # b / 2
        # Where b <= 0 the constraint of (1) is active, which gives the highest value.
        is_curved = (products > 0) & (squares > 0)
        ratio = jnp.where(is_curved, squares / jnp.where(is_curved, products, 1), highest)
        return sign * jnp.clip(ratio, lowest, highest)

    return vectors.each(fit, pairs.s, pairs.u)
