"""Minimize w'Gw / 2 + b'w over the simplex, by a warm-started primal active-set method.

Cuts are often linearly dependent, so G is singular. On the simplex G may be replaced by
H = G + c 11', which is regular for affinely independent cuts; a ridge covers the rest. The
solver keeps a square matrix R with R'R equal to the inverse of H on the active cuts, and
zero elsewhere. A cut enters or leaves by one rank-one change of R. Each step starts from the
true residual, so the ridge and any drift in R can slow the solver but do not bias it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdb_jax._core.control import divide, when
from smdb_jax._core.setting import epsilon
from smdb_jax._core.vectors import times


class Basis(NamedTuple):
    """A point of the simplex with the factor of its support."""

    weights: Array
    factor: Array  # R
    shift: Array  # c; zero marks a factor that must be computed anew


def vertex(index: Array | int, size: int, dtype: np.dtype) -> Basis:
    weights = (jnp.arange(size, dtype=jnp.int32) == index).astype(dtype)
    return Basis(weights, jnp.zeros((size, size), dtype), jnp.zeros((), dtype))


def invalidate(basis: Basis, condition: Array | bool = True) -> Basis:
    """Call this after changing the weights, or the Gram entries of a cut that has weight."""
    return basis._replace(shift=jnp.where(condition, 0, basis.shift))


def solve(gram: Array, linear: Array, is_live: Array, basis: Basis) -> Basis:
    """Return the minimizer over the live cuts, starting from `basis`."""
    size, diagonal = len(linear), jnp.diagonal(gram)
    # A shift far above the shortest cut would round that cut away.
    shortest = jnp.min(jnp.where(basis.weights > 0, diagonal, jnp.inf))
    longest = jnp.max(jnp.where(is_live, diagonal, 0))
    shift = jnp.where(longest > 0, jnp.maximum(shortest, epsilon(gram.dtype) ** 2 * longest), 1)
    is_stale = (basis.shift < 1e-2 * shift) | (basis.shift > 1e2 * shift)
    basis = when(is_stale, lambda b: _factorize(gram, b.weights, shift), basis)

    indices, lengths = jnp.arange(size, dtype=jnp.int32), jnp.sqrt(diagonal)

    def pivot(carry: _Pivoting) -> _Pivoting:
        weights, is_active, factor, residual, index, turns, _ = carry
        is_changed = indices == index
        factor = _toggle(factor, gram, basis.shift, index, (index >= 0) & is_active[index])
        is_active ^= is_changed
        direction = _newton_direction(factor, residual)

        is_falling = is_active & (direction < 0)
        reach = jnp.where(is_falling, weights / jnp.where(is_falling, -direction, 1), jnp.inf)
        leaving, length = lax.argmin(reach, 0, jnp.int32), jnp.minimum(jnp.min(reach), 1)
        is_blocked = length < 1
        weights = jnp.maximum(weights + length * direction, 0)
        weights = jnp.where(is_active & ~(is_blocked & (indices == leaving)), weights, 0)
        weights /= jnp.sum(weights)

        residual, level = _residual(gram, linear, weights)
        rounding = epsilon(gram.dtype) * lengths * times(lengths, weights)
        is_useful = is_live & ~is_active & (residual < -1e-4 * jnp.abs(level) - rounding)
        entering = lax.argmin(jnp.where(is_useful, residual, 0), 0, jnp.int32)
        # A cut that wants out as it comes in is below what the arithmetic resolves.
        is_futile = is_blocked & (leaving == index)
        goes_on = (is_blocked | jnp.any(is_useful)) & ~is_futile & (turns < 2 * size + 10)
        index = jnp.where(is_blocked, leaving, entering)
        return _Pivoting(weights, is_active, factor, residual, index, turns + 1, goes_on)

    residual, _ = _residual(gram, linear, basis.weights)
    none = jnp.zeros((), jnp.int32)
    start = _Pivoting(
        basis.weights, basis.weights > 0, basis.factor, residual, none - 1, none, none == 0
    )
    end = lax.while_loop(lambda carry: carry.goes_on, pivot, start)
    is_sound = jnp.isfinite(jnp.sum(end.weights))
    is_in_step = is_sound & jnp.all(end.is_active == (end.weights > 0))
    weights = jnp.where(is_sound, end.weights, basis.weights)
    return invalidate(Basis(weights, jnp.where(is_sound, end.factor, 0), basis.shift), ~is_in_step)


class _Pivoting(NamedTuple):
    weights: Array
    is_active: Array
    factor: Array
    residual: Array
    changing: Array  # the cut that enters or leaves next, or -1
    turns: Array
    goes_on: Array


def _ridge(dtype: np.dtype) -> float:
    return 16 * epsilon(dtype) if dtype == np.float32 else 1e-13


def _residual(gram: Array, linear: Array, weights: Array) -> tuple[Array, Array]:
    slopes = times(gram, weights) + linear
    level = times(weights, slopes)
    return slopes - level, level


def _factorize(gram: Array, weights: Array, shift: Array) -> Basis:
    indices = jnp.arange(len(weights), dtype=jnp.int32)

    def enter(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, is_waiting = carry
        index = lax.argmax(is_waiting, 0, jnp.int32)
        column = gram[index] + shift
        image = times(factor, column)
        unit = (indices == index).astype(gram.dtype)
        row = _new_row(unit, times(image, factor), times(image, image), column[index])
        return lax.dynamic_update_index_in_dim(factor, row, index, 0), is_waiting & (indices != index)

    start = (jnp.zeros_like(gram), weights > 0)
    factor, _ = lax.while_loop(lambda carry: jnp.any(carry[1]), enter, start)
    return Basis(weights, factor, shift)


def _new_row(unit: Array, projection: Array, projected: Array, corner: Array) -> Array:
    """One step of Gram-Schmidt in the inner product of H."""
    pivot = jnp.maximum(corner - projected, 0) + _ridge(unit.dtype) * corner
    return divide(1, jnp.sqrt(pivot)) * (unit - projection)


def _toggle(factor: Array, gram: Array, shift: Array, index: Array, leaves: Array) -> Array:
    """Add or remove a cut; with a negative index, do nothing."""
    is_changed = jnp.arange(len(gram), dtype=jnp.int32) == index
    unit = is_changed.astype(factor.dtype)
    column = jnp.where(index >= 0, gram[index] + shift, 0)
    image = times(factor, jnp.where(leaves, unit, column))
    squared, own, corner = times(image, image), image[index], column[index]

    # To leave, a reflection gathers the cut's column in its own row, which is then cleared.
    mirror = image + jnp.copysign(jnp.sqrt(squared), own) * unit
    back = times(jnp.where(leaves, mirror, image), factor)

    left = jnp.where(leaves, divide(2, times(mirror, mirror)) * mirror, unit)
    right = jnp.where(leaves, -back, _new_row(unit, back, squared, corner))
    is_cleared = leaves & (is_changed[:, None] | is_changed[None, :])
    return jnp.where(is_cleared, 0, factor + left[:, None] * right[None, :])


def _newton_direction(factor: Array, residual: Array) -> Array:
    """The step to the minimum over the active cuts, with the sum of the weights held."""
    image, ones = times(factor, residual), times(factor, jnp.ones_like(residual))
    return times(times(ones, image) / times(ones, ones) * ones - image, factor)
