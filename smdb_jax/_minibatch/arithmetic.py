"""Sums and products over lists of leaves, which may be complex and of mixed precision."""

from typing import Any

import jax
import jax.numpy as jnp


def times(diagonal: list[jax.Array], leaves: list[jax.Array]) -> list[jax.Array]:
    return [part.astype(leaf.dtype) * leaf for part, leaf in zip(diagonal, leaves, strict=True)]


def dot(left: list[jax.Array], right: list[jax.Array], dtype: Any) -> jax.Array:
    terms = (jnp.sum((a.conj() * b).real).astype(dtype) for a, b in zip(left, right, strict=True))
    return sum(terms, jnp.zeros((), dtype))


def like(tree: Any, leaves: list[jax.Array]) -> Any:
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def widen(leaf: Any) -> jax.Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(jnp.float32 if leaf.dtype.itemsize < 4 else leaf.dtype)


def square(leaf: jax.Array) -> jax.Array:
    return (leaf.conj() * leaf).real


def fade(old: jax.Array, new: jax.Array, memory: float) -> jax.Array:
    return memory * old + (1 - memory) * new


def share_of(part: jax.Array, whole: jax.Array) -> jax.Array:
    """Return part / whole, clipped to [0, 1], without ever dividing by zero."""
    is_inside = (part > 0) & (part < whole)
    return jnp.where(
        is_inside, part / jnp.where(is_inside, whole, 1), (part > 0).astype(part.dtype)
    )


def cosine(
    diagonal: list[jax.Array], left: list[jax.Array], right: list[jax.Array], dtype: Any
) -> jax.Array:
    """Return the cosine in the diagonal metric, or zero if either vector is zero."""
    scaled = times(diagonal, left)
    product = dot(scaled, right, dtype)
    left_norm = jnp.sqrt(dot(scaled, left, dtype))
    right_norm = jnp.sqrt(dot(times(diagonal, right), right, dtype))
    return share_of(product, left_norm * right_norm) - share_of(-product, left_norm * right_norm)
