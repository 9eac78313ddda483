"""A ring buffer of correction pairs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdb_jax._core import vectors
from smdb_jax._core.control import counter
from smdb_jax._core.vectors import Stack, Vector
from smdb_jax._stored import records


@records.stored
class Pairs(NamedTuple):
    s: Stack  # S, the displacements
    u: Stack  # U, the changes of the subgradient
    stored: Array  # pairs so far; the ring holds the latest

    @property
    def next_slot(self) -> Array:
        return lax.rem(self.stored, np.int32(len(self.s[0])))


def allocate(point: Vector, size: int) -> Pairs:
    stack = vectors.empty_stack(point, size)
    return Pairs(s=stack, u=stack, stored=counter())


def length(pairs: Pairs) -> int:
    return len(pairs.s[0])


def clear(pairs: Pairs) -> Pairs:
    return pairs._replace(stored=jnp.zeros_like(pairs.stored))


def append(pairs: Pairs, s: Vector, u: Vector) -> Pairs:
    slot = pairs.next_slot
    return Pairs(
        vectors.set_row(pairs.s, slot, s), vectors.set_row(pairs.u, slot, u), pairs.stored + 1
    )
