"""The proximal cutting-plane step, free or inside a box.

It minimizes max_i (z_i . y - beta_i) + |y|^2 / 2t through the dual, a QP over the simplex.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._bundle.adaptive import simplex_qp
from smdb_jax._bundle.adaptive.cuts import Cuts
from smdb_jax._core import vectors
from smdb_jax._core.control import counter, flag, loop
from smdb_jax._core.setting import Box, epsilon
from smdb_jax._core.vectors import Vector

_NEWTON_STEPS = 8  # any weights give a valid step, so an unsettled one only costs progress
_HALVINGS = 16  # of the search along a Newton step
_NEARLY_FULL = 0.999  # halving never reaches 1, and only a full step drops cuts


class Solution(NamedTuple):
    basis: simplex_qp.Basis
    step: Vector  # y
    descent: Array  # -aggregate . y
    squared_length: Array


def free_step(cuts: Cuts, locality: Array, step_size: Array) -> Solution:
    basis = simplex_qp.solve(cuts.gram, locality / step_size, cuts.is_live, cuts.basis)
    aggregate = vectors.combine(basis.weights, cuts.slopes)
    step = vectors.each(lambda a: -step_size * a, aggregate)
    descent = step_size * vectors.dot(aggregate, aggregate)
    return Solution(basis, step, descent, step_size * descent)


def boxed_step(cuts: Cuts, locality: Array, step_size: Array, box: Box) -> Solution:
    """Pin the coordinates that the step would clip and solve for the rest, until that settles.

    This is Newton's method on a piecewise quadratic dual. Its full steps can cycle, so it
    searches along each.
    """

    def step_for(aggregate: Vector) -> Vector:
        return vectors.each(
            lambda a, low, high: jnp.clip(-step_size * a, low, high), aggregate, *box
        )

    def free_for(aggregate: Vector) -> Vector:
        def is_free(a: Array, low: Array, high: Array) -> Array:
            return (low < -step_size * a) & (-step_size * a < high)

        return vectors.each(is_free, aggregate, *box)

    def newton(carry: tuple) -> tuple:
        basis, aggregate, turns, _ = carry
        is_free = free_for(aggregate)
        pinned = vectors.each(lambda f, y: jnp.where(f, 0, y), is_free, step_for(aggregate))
        held = vectors.each(lambda f, z: jnp.where(f[None], z, 0), is_free, cuts.slopes)
        # A pinned coordinate keeps a little weight, or the Gram matrix could vanish.
        gram = vectors.gram(held) + epsilon(step_size.dtype) * cuts.gram
        linear = (locality - vectors.row_dots(cuts.slopes, pinned)) / step_size
        target = simplex_qp.solve(gram, linear, cuts.is_live, simplex_qp.invalidate(basis))
        reached = vectors.combine(target.weights, cuts.slopes)
        change, weight_change = vectors.subtract(reached, aggregate), target.weights - basis.weights
        is_settled = ~vectors.anywhere(
            lambda before, after, y, z: (before != after) | (~before & (y != z)),
            *(is_free, free_for(reached), pinned, step_for(reached)),
        )

        def is_rising(share: Array) -> Array:
            step = step_for(vectors.add_scaled(aggregate, share, change))
            return vectors.dot(change, step) >= vectors.times(weight_change, locality)

        def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
            share, width = search
            return jnp.where(is_rising(share), share + width, share - width), width / 2

        half = jnp.full_like(step_size, 0.5)
        share, _ = loop(
            lambda search: ~is_settled & (search[1] > 0.5**_HALVINGS), halve, (half, half / 2)
        )
        share = jnp.where(is_settled | (share > _NEARLY_FULL), 1, share)
        weights = (1 - share) * basis.weights + share * target.weights
        aggregate = vectors.add_scaled(aggregate, share, change)
        return basis._replace(weights=weights), aggregate, turns + 1, is_settled

    start = vectors.combine(cuts.basis.weights, cuts.slopes)
    basis, aggregate, _, _ = loop(
        lambda carry: ~carry[3] & (carry[2] < _NEWTON_STEPS),
        newton,
        (cuts.basis, start, counter(), flag()),
    )
    step = step_for(aggregate)
    return Solution(basis, step, -vectors.dot(aggregate, step), vectors.dot(step, step))
