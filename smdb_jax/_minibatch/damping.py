"""The factor P of the metric, which damps the dominant direction along each axis of a matrix.

The inputs of a ReLU layer are never negative, so their mean dominates every row of its subgradient.
That direction limits the step, and no diagonal metric can single it out. Along each axis P is
I - d d', where d is no longer than 1, so that a step needs nothing but d.
"""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from smdb_jax._core.control import divide, gathered, is_split
from smdb_jax._minibatch.arithmetic import Leaves, root, share_of, square, times

DIRECTION_MEMORY = 0.9
DAMPING_POWER = 0.5  # which leaves the dominant direction as large as an average one
MIN_VARIANCE_RATIO = 1e-4  # a subgradient of rank one must not lose its only direction


def damp(directions: Array, leaves: Leaves) -> tuple[Leaves, Leaves]:
    """Multiply by P. Also return the gain that would make each leaf as long as it was.

    P should turn a leaf's step, not shorten it, or a leaf whose subgradient has rank one crawls.
    Factors on different axes commute, so P is symmetric.
    """
    damped, gains = [], []
    for before, factors in zip(leaves, _by_axis(directions, leaves), strict=True):
        leaf, lost = _damped(before, factors)
        found = jnp.sum(square(leaf)) if factors else lost
        damped.append(leaf)
        gains.append(root(1 + divide(lost, found)))
    return damped, gains


def tracked(directions: Array, slopes: Leaves, num_batches: Array) -> Array:
    """Advance each direction by one power iteration."""
    news = jnp.maximum(1 - DIRECTION_MEMORY, 1 / num_batches)
    pieces = []
    for slope, factors in zip(slopes, _by_axis(directions, slopes), strict=True):
        size = jnp.sum(square(slope))
        for axis, direction in factors:
            unit, strength = _unit(direction)
            overlap = jnp.expand_dims(_overlap(unit, slope, axis), axis)
            image = gathered(jnp.sum(slope * overlap.conj(), _others(slope, axis)))
            # The length of this mean is the direction's share of the squared subgradient.
            mean = times(_share(strength, unit.size), unit)
            mean += times(
                news * (size > 0).astype(news.dtype), times(divide(1, size), image) - mean
            )
            unit, squared_share = _unit(mean)
            length = root(_strength(root(squared_share), unit.size))
            pieces.append(times(length, unit).astype(directions.dtype))
    return jnp.concatenate(pieces) if pieces else directions


def damped_axes(leaf: Array) -> list[int]:
    # A vector's direction would be as large as the vector, and held whole on every device.
    if leaf.ndim < 2 or leaf.size == 0:
        return []
    return [axis for axis, size in enumerate(leaf.shape) if size > 1]


def _damped(before: Array, factors: list[tuple[int, Array]]) -> tuple[Array, Array]:
    """P times a leaf, and the squared length that it loses.

    Earlier factors act on the overlap, which is small, so that no partial product is stored.
    """
    leaf, lost = before, jnp.zeros((), before.real.dtype)
    for index, (axis, direction) in enumerate(factors):
        overlap = jnp.expand_dims(_overlap(direction, before, axis), axis)
        for other, earlier in factors[:index]:
            along = jnp.expand_dims(earlier, _others(leaf, other))
            overlap -= along * jnp.sum(along.conj() * overlap, other, keepdims=True)
        leaf = leaf - jnp.expand_dims(direction, _others(leaf, axis)) * overlap
        lost += (2 - jnp.sum(square(direction))) * jnp.sum(square(overlap))
    return leaf, lost


def _by_axis(directions: Array, leaves: Leaves) -> Iterator[list[tuple[int, Array]]]:
    start = 0
    for leaf in leaves:
        factors = []
        for axis in damped_axes(leaf):
            own = directions[start : start + leaf.shape[axis]]
            factors.append((axis, (own if jnp.iscomplexobj(leaf) else own.real).astype(leaf.dtype)))
            start += own.size
        yield factors


def _overlap(direction: Array, leaf: Array, axis: int) -> Array:
    if is_split(leaf):  # a product would have to be told how to shard its result
        return jnp.sum(jnp.expand_dims(direction.conj(), _others(leaf, axis)) * leaf, axis)
    return jnp.tensordot(direction.conj(), leaf, (0, axis))


def _others(leaf: Array, axis: int) -> tuple[int, ...]:
    return tuple(other for other in range(leaf.ndim) if other != axis)


def _strength(share: Array, size: int) -> Array:
    """d'd, for a direction with this share of the squared subgradient."""
    ratio = jnp.maximum(share_of((1 - share) / (size - 1), share), MIN_VARIANCE_RATIO)
    return 1 - ratio**DAMPING_POWER


def _share(strength: Array, size: int) -> Array:
    """The inverse of `_strength`."""
    return 1 / (1 + (size - 1) * jnp.maximum(1 - strength, 0) ** (1 / DAMPING_POWER))


def _unit(vector: Array) -> tuple[Array, Array]:
    """Its direction and its squared length.

    Zero becomes a ramp, since a classifier's subgradient has no part along a vector of ones.
    """
    squared = jnp.sum(square(vector))
    ramp = jnp.linspace(1, 2, vector.size, dtype=vector.dtype)
    vector = jnp.where(squared > 0, vector, ramp)
    return times(jnp.sum(square(vector)) ** -0.5, vector), squared
