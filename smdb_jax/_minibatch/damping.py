"""The factor P of the metric, which damps the dominant direction along each axis of a matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from smdb_jax._core.control import gathered
from smdb_jax._minibatch.arithmetic import fade, share_of, square

METRIC_MEMORY = 0.99  # of both P and D; a hundred batches average out their noise
# Full whitening would take the power 1/2, which the two axes of a matrix share.
DAMPING_POWER = 0.25
MIN_VARIANCE_RATIO = 1e-4  # a subgradient of rank one must not lose its only direction


class Damper(NamedTuple):
    """The factor I - strength * unit unit' of P, along one axis of a leaf."""

    unit: jax.Array  # has length 1 along every other axis
    strength: jax.Array


def track_directions(
    directions: jax.Array, slopes: list[jax.Array], weight: jax.Array
) -> tuple[jax.Array, list[list[Damper]]]:
    """Advance each direction by one power iteration, and return them with the factors of P.

    The inputs of a ReLU layer are never negative, so their mean dominates every row of its
    subgradient. That direction limits the step, and no diagonal metric can single it out.
    """
    pieces, dampers, start = [], [], 0
    for slope in slopes:
        factors = []
        for axis in damped_axes(slope):
            size = slope.shape[axis]
            others = tuple(other for other in range(slope.ndim) if other != axis)
            old = directions[start : start + size]
            old = (old if jnp.iscomplexobj(slope) else old.real).astype(slope.dtype)
            start += size

            overlap = jnp.sum(jnp.expand_dims(_unit(old), others).conj() * slope, axis)
            image = jnp.sum(slope * jnp.expand_dims(overlap, axis).conj(), others)
            total = jnp.sum(square(slope))
            image = gathered(image) / jnp.where(total > 0, total, 1).astype(slope.dtype)
            new = fade(old, image, METRIC_MEMORY)
            pieces.append(new.astype(directions.dtype))

            share = jnp.sqrt(jnp.sum(square(new))) / weight.astype(total.dtype)
            ratio = jnp.maximum(share_of((1 - share) / (size - 1), share), MIN_VARIANCE_RATIO)
            strength = (1 - ratio**DAMPING_POWER).astype(slope.dtype)
            factors.append(Damper(jnp.expand_dims(_unit(new), others), strength))
        dampers.append(factors)
    return jnp.concatenate(pieces) if pieces else directions, dampers


def damp(dampers: list[list[Damper]], leaves: list[jax.Array]) -> list[jax.Array]:
    """Multiply by P. Factors on different axes commute, so P is symmetric."""
    damped = []
    for factors, leaf in zip(dampers, leaves, strict=True):
        for axis, (unit, strength) in zip(damped_axes(leaf), factors, strict=True):
            leaf = leaf - strength * unit * jnp.sum(unit.conj() * leaf, axis, keepdims=True)
        damped.append(leaf)
    return damped


def damped_axes(leaf: jax.Array) -> list[int]:
    # A vector's direction would be as large as the vector, and held whole on every device.
    if leaf.ndim < 2 or leaf.size == 0:
        return []
    return [axis for axis, size in enumerate(leaf.shape) if size > 1]


def _unit(vector: jax.Array) -> jax.Array:
    """Scale to length 1. Zero becomes a ramp: a classifier's subgradient has no part along ones."""
    ramp = jnp.linspace(1, 2, vector.size, dtype=vector.dtype)
    vector = jnp.where(jnp.sum(square(vector)) > 0, vector, ramp)
    return vector / jnp.sqrt(jnp.sum(square(vector))).astype(vector.dtype)
