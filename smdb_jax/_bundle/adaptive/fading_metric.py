"""The shape of the diagonal metric, from fading sums over the convex pairs.

The plain secant rule s / u feeds on itself: a small D gives a small s gives a smaller D. So s
enters with a lower power than u. The scale is left to the step size.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._core import vectors
from smdb_jax._core.control import divide
from smdb_jax._core.vectors import Vector
from smdb_jax._stored import records

_MEMORY = 0.85  # of the sums, for each pair; kinks need more pairs than the paper's seven
_MOVE_POWER, _TURN_POWER = 0.35, 0.6  # the secant rule would have 0.5 for both
_LARGEST_LOG_CHANGE = 3  # in one refit, so that one odd pair cannot freeze a coordinate
# Of D about its weighted mean. An entry that is too small hides descent, so that side is nearer.
_LOG_RANGE = (math.log(1e-4), math.log(1e6))


@records.stored
class Metric(NamedTuple):
    root: Vector  # the square root of D
    moves: Vector  # the fading sum of s^2
    turns: Vector  # the fading sum of u^2


def allocate(point: Vector) -> Metric:
    zeros = vectors.full_like(point, 0)
    return Metric(root=vectors.full_like(point, 1), moves=zeros, turns=zeros)


def forget(metric: Metric, condition: Array) -> Metric:
    def clear(total: Vector) -> Vector:
        return vectors.each(lambda block: jnp.where(condition, 0, block), total)

    return metric._replace(moves=clear(metric.moves), turns=clear(metric.turns))


def observe(metric: Metric, s: Vector, u: Vector, is_convex: Array) -> Metric:
    # A coordinate that did not move says nothing about its curvature, so its sums wait.
    def fade(total: Array, term: Array, s: Array) -> Array:
        return jnp.where(is_convex & (s != 0), _MEMORY * total + term * term, total)

    return metric._replace(
        moves=vectors.each(fade, metric.moves, s, s), turns=vectors.each(fade, metric.turns, u, s)
    )


def refit(metric: Metric) -> tuple[Vector, Array]:
    """Move D towards a power of sum s^2 over one of sum u^2, at a weighted log-mean of 0.

    Return the new root, and the factor by which D would have grown without that.
    """
    weight = vectors.each(lambda s, u: jnp.sqrt(s) * jnp.sqrt(u), metric.moves, metric.turns)
    weight = vectors.each(lambda w: jnp.where(w < jnp.inf, w, 0), weight)
    whole = vectors.total(lambda w: w, weight)

    def mean(vector: Vector) -> Array:
        return divide(vectors.dot(weight, vector), whole)

    def shortfall(w: Array, s: Array, u: Array, current: Array) -> Array:
        s, u = jnp.where(w > 0, s, 1), jnp.where(w > 0, u, 1)
        return _MOVE_POWER * jnp.log(s) - _TURN_POWER * jnp.log(u) - current

    def follow(w: Array, current: Array, change: Array) -> Array:
        limited = jnp.clip(change - offset, -_LARGEST_LOG_CHANGE, _LARGEST_LOG_CHANGE)
        return current + jnp.where(w > 0, limited, 0)

    current = vectors.each(lambda root: 2 * jnp.log(root), metric.root)
    change = vectors.each(shortfall, weight, metric.moves, metric.turns, current)
    offset = mean(change)
    moved = vectors.each(follow, weight, current, change)
    shift = mean(moved)
    root = vectors.each(lambda log: jnp.exp(jnp.clip(log - shift, *_LOG_RANGE) / 2), moved)
    return root, jnp.exp(shift)
