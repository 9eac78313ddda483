"""The quasi-Newton direction on F: limited-memory BFGS over a diagonal, or over a Hessian."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdb_jax._core import vectors
from smdb_jax._core.control import choose, counter, divide, loop, when
from smdb_jax._core.vectors import Operator, Vector
from smdb_jax._linalg import lbfgs, rings
from smdb_jax._linalg.rings import Pairs
from smdb_jax._stored import records

_MEMORY = 0.99  # of the diagonal's sums, for each pair
_PADDING = 1e-2  # of their means, so that a variable that has not yet moved is not frozen
_LEAST_COSINE = 1e-10  # between s and u; a pair below it is rounding


@records.stored
class Metric(NamedTuple):
    convex_pairs: Pairs  # S+, U+; they outlive a round, since F changes little
    products: Array  # of the convex pairs; see `lbfgs.add_products`
    concave_pairs: Pairs  # S-, U-; only since the last convex step, or they mislead
    moves: Vector  # the fading sum of s^2 / (s . u)
    turns: Vector  # the fading sum of u^2 / (s . u)


def allocate(point: Vector, convex: int, concave: int) -> Metric:
    zeros = vectors.full_like(point, 0)
    products = jnp.zeros((convex, convex), point[0].dtype)
    return Metric(
        rings.allocate(point, convex), products, rings.allocate(point, concave), zeros, zeros
    )


def forget(metric: Metric, condition: Array) -> Metric:
    def clear(ring: Pairs) -> Pairs:
        return ring._replace(stored=jnp.where(condition, 0, ring.stored))

    return metric._replace(
        convex_pairs=clear(metric.convex_pairs), concave_pairs=clear(metric.concave_pairs)
    )


def observe(
    metric: Metric, s: Vector, u: Vector, transformed: tuple[Vector, Vector], is_taken: Array
) -> Metric:
    """`transformed` is the same pair in the variables of the diagonal."""
    curvature = vectors.dot(s, u)
    rounding = _LEAST_COSINE * vectors.total(lambda a, b: jnp.abs(a * b), s, u)

    def add_convex(carry: tuple) -> tuple:
        ring, *sums = carry
        faded = (
            vectors.each(lambda total, v: _MEMORY * total + v * (v / curvature), old, new)
            for old, new in zip(sums, transformed, strict=True)
        )
        return rings.append(ring, s, u), *faded

    def add_products(old: Array) -> Array:
        return lbfgs.add_products(old, _rows(ring)[0], u)

    is_convex = is_taken & (curvature > rounding)
    ring, moves, turns = when(
        is_convex, add_convex, (metric.convex_pairs, metric.moves, metric.turns)
    )
    # Apart, or XLA copies a ring that is written and then read.
    products = when(is_convex, add_products, metric.products)
    is_concave = is_taken & (curvature < -rounding)
    concave = when(is_concave, lambda own: rings.append(own, s, u), metric.concave_pairs)
    concave = concave._replace(stored=jnp.where(is_taken & ~is_concave, 0, concave.stored))
    return Metric(ring, products, concave, moves, turns)


def diagonal(metric: Metric, units: Vector) -> Vector:
    """The shape of the diagonal that the pairs correct."""

    def relative(sums: Vector) -> Vector:
        mean = vectors.total(lambda block: block, sums) / vectors.size(sums)
        return vectors.each(lambda block: divide(block, mean) + _PADDING, sums)

    # The secant rule would have powers of 1/2 and -1/2, and feeds on itself.
    def shape(moves: Array, turns: Array, unit: Array) -> Array:
        return jnp.sqrt(jnp.sqrt(moves * turns)) / turns * unit**2

    moves = relative(vectors.each(lambda sums, unit: sums / unit**2, metric.moves, units))
    turns = relative(vectors.each(lambda sums, unit: sums * unit**2, metric.turns, units))
    return vectors.each(shape, moves, turns, units)


def scale(metric: Metric, base: Operator, free: Operator, gradient: Vector, aim: Array) -> Array:
    """The factor on `base` that fits the newest pair, or else makes a step promise `aim`."""
    s, u = map(free, _pair(metric.convex_pairs, counter()))
    curvature = vectors.dot(s, u)
    is_usable = (metric.convex_pairs.stored > 0) & (curvature > 0)
    slope = choose(is_usable, u, gradient)
    return divide(jnp.where(is_usable, curvature, aim), vectors.dot(slope, base(slope)))


def direction(metric: Metric, base: Operator, free: Operator, gradient: Vector) -> Vector:
    ring = metric.convex_pairs
    return lbfgs.direction(*_rows(ring), metric.products, ring.stored, base, gradient, free)


def add_concave(metric: Metric, free: Operator, gradient: Vector, step: Vector) -> Vector:
    """Add Newton's step along each concave pair, with the sign of its curvature turned.

    The convex pairs know nothing of these directions. Each addition is cut to the length of its
    pair, beyond which that says nothing either.
    """
    ring = metric.concave_pairs
    held = jnp.minimum(ring.stored, rings.length(ring))

    def add(carry: tuple) -> tuple:
        step, age = carry
        s, u = map(free, _pair(ring, age))
        share = -divide(vectors.dot(gradient, s), jnp.abs(vectors.dot(s, u)))
        return vectors.add_scaled(step, jnp.clip(share, -1, 1), s), age + 1

    return loop(lambda carry: carry[1] < held, add, (step, counter()))[0]


def _rows(ring: Pairs) -> tuple[lbfgs.Rows, lbfgs.Rows]:
    slots = lbfgs.slots(ring.stored, rings.length(ring))
    return lbfgs.Rows(ring.s, slots), lbfgs.Rows(ring.u, slots)


def _pair(ring: Pairs, age: Array) -> tuple[Vector, Vector]:
    slot = lax.rem(jnp.maximum(ring.stored - 1 - age, 0), np.int32(len(ring.s[0])))
    return vectors.get_row(ring.s, slot), vectors.get_row(ring.u, slot)
