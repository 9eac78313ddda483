"""The map between a user's pytree and the solver's blocks."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdb_jax._core.control import library
from smdb_jax._core.vectors import Vector


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each real number of a pytree lives.

    On one device, leaves of one dtype are joined in a flat block, so that a step costs the same
    however many leaves there are. On a mesh each leaf is a block, since joining would gather
    them. A complex leaf counts as two real parts.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]  # of the leaves
    dtypes: tuple[np.dtype, ...]  # of the leaves
    blocks: tuple[tuple[tuple[int, bool], ...], ...]  # each block's parts: (leaf, is imaginary)
    dtype: np.dtype  # of the solver's arithmetic

    @classmethod
    def of(cls, tree: Any, at_least: Any = jnp.float32, *, like: Vector | None = None) -> "Layout":
        """Lay out `tree`, in the way of the stored vector `like` if there is one."""
        leaves, structure = jax.tree.flatten(tree)
        types = [jax.typeof(leaf) for leaf in leaves]
        dtypes = tuple(np.dtype(leaf.dtype) for leaf in types)
        parts = [
            (index, is_imaginary)
            for index, leaf in enumerate(types)
            for is_imaginary in (False, True)[: 1 + _is_complex(leaf.dtype)]
            if leaf.size
        ]
        if like is None:
            meshes = [jax.sharding.get_abstract_mesh(), *(leaf.sharding.mesh for leaf in types)]
            is_apart = any(mesh.size > 1 for mesh in meshes)
        else:
            is_apart = [block.shape for block in like] == [types[i].shape for i, _ in parts]
        groups: dict[Any, list[tuple[int, bool]]] = {}
        for part in parts:
            groups.setdefault(part if is_apart else _real(dtypes[part[0]]), []).append(part)
        is_double = any(_real(dtype).itemsize > 4 for dtype in (*dtypes, at_least))
        return cls(
            structure,
            tuple(leaf.shape for leaf in types),
            dtypes,
            tuple(map(tuple, groups.values())),
            np.dtype(np.float64 if is_double else np.float32),
        )

    @property
    def size(self) -> int:
        return sum(math.prod(self.shapes[index]) for parts in self.blocks for index, _ in parts)

    @property
    def is_coarse(self) -> bool:
        """Whether some leaf is in half precision."""
        return any(dtype.itemsize < 4 for dtype in self.block_dtypes)

    @property
    def block_dtypes(self) -> tuple[np.dtype, ...]:
        """The dtype in which the user holds each block."""
        return tuple(_real(self.dtypes[parts[0][0]]) for parts in self.blocks)

    def pack(self, tree: Any, xp: Any = jnp) -> Vector:
        leaves = self.structure.flatten_up_to(tree)

        def block(parts: tuple[tuple[int, bool], ...]) -> Array:
            arrays = [
                (xp.imag if is_imaginary else xp.real)(leaves[i]) for i, is_imaginary in parts
            ]
            arrays = [xp.asarray(array, self.dtype) for array in arrays]
            return arrays[0] if len(arrays) == 1 else xp.concatenate([*map(xp.ravel, arrays)])

        return tuple(map(block, self.blocks))

    def unpack(self, vector: Vector) -> Any:
        found, xp = {}, library(vector[0]) if vector else jnp
        for parts, block, dtype in zip(self.blocks, vector, self.block_dtypes, strict=True):
            sizes = [math.prod(self.shapes[index]) for index, _ in parts]
            block = block.astype(dtype)
            pieces = [block] if len(parts) == 1 else xp.split(block, np.cumsum(sizes)[:-1])
            for part, piece in zip(parts, pieces, strict=True):
                found[part] = piece.reshape(self.shapes[part[0]])

        def leaf(index: int) -> Array:
            if (index, True) in found:
                real, imaginary = found[index, False], found[index, True]
                return real + 1j * imaginary if xp is np else lax.complex(real, imaginary)
            if (index, False) in found:
                return found[index, False]
            return xp.zeros(self.shapes[index], self.dtypes[index])

        return self.structure.unflatten(map(leaf, range(len(self.shapes))))

    def pack_gradient(self, gradient: Any) -> Vector:
        """Pack what `jax.grad` returns, which for complex leaves is the conjugate of the ascent."""
        return self.pack(jax.tree.map(jnp.conj, gradient))

    def unpack_gradient(self, vector: Vector) -> Any:
        return jax.tree.map(jnp.conj, self.unpack(vector))


def _is_complex(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.complexfloating)


def _real(dtype: Any) -> np.dtype:
    return np.dtype(jnp.finfo(dtype).dtype)
