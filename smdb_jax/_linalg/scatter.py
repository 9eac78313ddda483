"""Sums by an index, in NumPy or in JAX."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def scatter(entries: Array, places: Array, size: int) -> Array:
    """Add each entry along the last axis to its place among `size` zeros."""
    shape = (*entries.shape[:-1], size)
    if not isinstance(entries, np.ndarray):
        return jnp.zeros(shape, entries.dtype).at[..., places].add(entries)
    if entries.ndim > 1:
        places = (np.arange(len(entries))[:, None] * size + places).ravel()
    return np.bincount(places, entries.ravel(), int(np.prod(shape))).reshape(shape)
