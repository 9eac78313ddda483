"""Sums and products over lists of leaves, which may be complex and of mixed precision."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Leaves = list[Array]


def times(factor: Array, leaf: Array) -> Array:
    return factor.astype(leaf.dtype) * leaf


def each_times(diagonal: Leaves, leaves: Leaves) -> Leaves:
    return [times(part, leaf) for part, leaf in zip(diagonal, leaves, strict=True)]


def total(leaves: Iterable[Array], dtype: Any) -> Array:
    """Without the barrier XLA copies a chain of additions into the kernels of every leaf."""
    sums = [jnp.sum(leaf).astype(dtype) for leaf in leaves]
    if not sums:
        return jnp.zeros((), dtype)
    return jnp.sum(jax.lax.optimization_barrier(jnp.stack(sums)))


def dot(left: Leaves, right: Leaves, dtype: Any) -> Array:
    return total(((a.conj() * b).real for a, b in zip(left, right, strict=True)), dtype)


def mean_square(leaves: Leaves, dtype: Any) -> Array:
    return dot(leaves, leaves, dtype) / float(max(1, sum(leaf.size for leaf in leaves)))


def like(tree: Any, leaves: Leaves) -> Any:
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def widen(leaf: Any) -> Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(jnp.float32 if leaf.dtype.itemsize < 4 else leaf.dtype)


def square(leaf: Array) -> Array:
    return (leaf.conj() * leaf).real


def root(leaf: Array) -> Array:
    """The square root, with the derivative 0 at 0."""
    return jnp.where(leaf > 0, jnp.sqrt(jnp.where(leaf > 0, leaf, 1)), 0)


def share_of(part: Array, whole: Array) -> Array:
    """Return part / whole, clipped to [0, 1], without ever dividing by zero."""
    is_inside = (part > 0) & (part < whole)
    return jnp.where(
        is_inside, part / jnp.where(is_inside, whole, 1), (part > 0).astype(part.dtype)
    )


def cosine(left: Leaves, right: Leaves, dtype: Any) -> Array:
    """Return the cosine, or zero if either vector is zero."""
    product = dot(left, right, dtype)
    lengths = root(dot(left, left, dtype)) * root(dot(right, right, dtype))
    return share_of(product, lengths) - share_of(-product, lengths)
