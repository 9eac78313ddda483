"""Conjugate gradients on products with a Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._core import probe, vectors
from smdb_jax._core.control import count, counter, divide, flag, loop
from smdb_jax._core.vectors import Operator, Vector

_RESIDUAL = 1e-2  # of the decrease found; with a smaller residual a step is good enough
_LATE_SHARE = 0.1  # of that decrease, which the latter half of the products may have brought
_OVERLOOKED = 1e-4  # the chance that a random vector has too little of a valley to show it
_SMALL_PART = 1e-4  # of the average; its part along a valley is larger 99 times in 100


class Effort(NamedTuple):
    """How far to look while the decrease found is still small. A valley hides in the residual."""

    depth: Array | float  # the share of a small gain to which the residual must fall
    patience: int  # or else the products after which a decrease that has stopped growing is all
    most: int


class _Iterate(NamedTuple):
    step: Vector
    residual: Vector
    heading: Vector
    energy: Array  # the residual's square, by the preconditioner
    decrement: Array  # twice the decrease that the step promises
    halfway: Array  # the decrement at the last power of two of the products
    products: Array
    is_over: Array


def solve(
    product: Operator, base: Operator, gradient: Vector, small: Array, effort: Effort
) -> tuple[Vector, Array]:
    """Return Newton's step and the products used. `base` is the preconditioner."""

    def allowed(decrement: Array) -> Array:
        return jnp.where(decrement > small, _RESIDUAL * decrement, effort.depth * small)

    end = _iterate(product, base, gradient, allowed, effort)
    return end.step, end.products


def sound_out(product: Operator, base: Operator, like: Vector, most: int) -> tuple[Array, Array]:
    """The `depth` at which a residual hides no gain, and the products used.

    A random right side has a part along every valley, so its solution bounds the least curvature.
    The depth is zero if `most` products do not find that solution.
    """
    right = probe.scattered(like, counter())
    part = vectors.dot(right, base(right)) / vectors.size(like)  # along one direction, on average
    target = _OVERLOOKED**2 * part
    end = _iterate(product, base, right, lambda _: target, Effort(0, most, most))
    depth = divide(_SMALL_PART * part, end.decrement)
    return jnp.where((end.energy <= target) & (depth > 0), depth, 0), end.products


def _iterate(
    product: Operator,
    base: Operator,
    gradient: Vector,
    allowed: Callable[..., Array],
    effort: Effort,
) -> _Iterate:
    """`allowed` gives the residual's energy that is good enough beside a decrement."""

    def turn(old: _Iterate) -> _Iterate:
        solved = base(old.residual)
        energy = vectors.dot(old.residual, solved)
        heading = vectors.add_scaled(solved, divide(energy, old.energy), old.heading)
        bent = product(heading)
        bend, used, is_first = vectors.dot(heading, bent), old.products + 1, old.products == 0
        is_curved = (bend > 0) & jnp.isfinite(bend)
        # Where the function does not curve up, the preconditioner's own step is the best guess.
        length = jnp.where(is_curved, divide(energy, bend), count(is_first).astype(bend.dtype))
        decrement = old.decrement + length * energy

        is_small, is_checked = energy <= allowed(decrement), (used & old.products) == 0
        has_levelled = is_checked & (decrement - old.halfway <= _LATE_SHARE * decrement)
        is_over = (is_small & ~is_first) | (has_levelled & (used >= effort.patience))
        return _Iterate(
            step=vectors.add_scaled(old.step, length, heading),
            residual=vectors.add_scaled(old.residual, -length, bent),
            heading=heading,
            energy=energy,
            decrement=decrement,
            halfway=jnp.where(is_checked, decrement, old.halfway),
            products=used,
            is_over=is_over | ~is_curved | (used >= effort.most),
        )

    zeros, zero = vectors.full_like(gradient, 0), jnp.zeros_like(vectors.dot(gradient, gradient))
    residual = vectors.each(jnp.negative, gradient)
    start = _Iterate(zeros, residual, zeros, zero, zero, zero, counter(), flag())
    return loop(lambda iterate: ~iterate.is_over, turn, start)
