"""A call of NumPy code from compiled code.

Code that calls JAX in turn can hang: it holds one of XLA's few threads, and may wait for that one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def on_host(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """`function` of these pytrees, which returns one that is `like` this.

    Long numbers cross as their bits, since the callback's thread may not have float64 enabled.
    """
    structure: Any
    output: Any
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    dtypes, (types, output) = [leaf.dtype for leaf in leaves], jax.tree.flatten(like)
    types = [jax.ShapeDtypeStruct(own.shape, own.dtype) for own in types]

    def call(*raw: Any) -> list[np.ndarray]:
        # Copies, since XLA reuses its buffers and the function may keep what it is given.
        given = [_from_bits(np.array(own), dtype) for own, dtype in zip(raw, dtypes, strict=True)]
        found = output.flatten_up_to(function(*structure.unflatten(given)))
        arrays = (
            np.array(own, kind.dtype).reshape(kind.shape)
            for own, kind in zip(found, types, strict=True)
        )
        return [own[..., None].view(np.uint32) if own.itemsize > 4 else own for own in arrays]

    crossing = [
        jax.ShapeDtypeStruct((*own.shape, 2), np.uint32) if own.dtype.itemsize > 4 else own
        for own in types
    ]
    found = jax.pure_callback(call, crossing, *map(_as_bits, leaves), vmap_method="sequential")
    return output.unflatten(
        lax.bitcast_convert_type(own, kind.dtype) if kind.dtype.itemsize > 4 else own
        for own, kind in zip(found, types, strict=True)
    )


def _as_bits(array: Array) -> Array:
    if array.dtype.itemsize <= 4:
        return array
    parts = [array.real, array.imag] if array.dtype.kind == "c" else [array]
    return lax.bitcast_convert_type(jnp.stack(parts, -1), np.uint32).reshape(
        *array.shape, array.dtype.itemsize // 4
    )


def _from_bits(bits: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return bits.view(dtype)[..., 0] if dtype.itemsize > 4 else bits
