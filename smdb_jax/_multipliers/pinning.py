"""Which variables the bounds hold."""

import functools

import jax.numpy as jnp
from jax import Array

from smdb_jax._core import vectors
from smdb_jax._core.levels import Centre
from smdb_jax._core.setting import Box
from smdb_jax._core.vectors import Operator, Vector


def forces(centre: Centre, box: Box) -> Box:
    """The parts of the gradient that the lower and the upper bounds hold."""

    def held(sign: int, side: Vector) -> Vector:
        def block(x: Array, g: Array, bound: Array) -> Array:
            return jnp.where((sign * (x - bound) <= 0) & (sign * g > 0), g, 0)

        return vectors.each(block, centre.point, centre.subgradient, side)

    return held(1, box[0]), held(-1, box[1])


def is_free(centre: Centre, box: Box | None) -> Vector | None:
    if box is None:
        return None

    # A bound meets x in every operation, since one that was a number is not sharded like it.
    def block(x: Array, low: Array, high: Array, lower: Array, upper: Array) -> Array:
        return (low == 0) & (high == 0) & ((lower < x) | (x < upper))

    return vectors.each(block, centre.point, *forces(centre, box), *box)


def projection(keeps: Vector | None) -> Operator:
    if keeps is None:
        return lambda vector: vector
    return functools.partial(vectors.each, lambda keep, block: jnp.where(keep, block, 0), keeps)
