"""Linear algebra on vectors that are split into blocks.

A vector is a tuple of real arrays of one dtype. A stack is several vectors: the same tuple,
each block with one more leading axis. No block is ever reshaped, so each keeps its sharding.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

Vector = tuple[Array, ...]
Stack = tuple[Array, ...]

_PIECE = 2000  # columns; sixteen rows of them fit a CPU's cache
_FEWEST_PIECES = 4  # with fewer, the loop costs more than it saves


def each(function: Callable[..., Array], *vectors: Vector) -> Vector:
    """Apply `function` block by block."""
    return tuple(function(*blocks) for blocks in zip(*vectors, strict=True))


def total(function: Callable[..., Array], *vectors: Vector) -> Array:
    """Sum the entries of `function` applied block by block."""
    return functools.reduce(operator.add, map(jnp.sum, each(function, *vectors)))


def anywhere(predicate: Callable[..., Array], *vectors: Vector) -> Array:
    """Tell whether `predicate` holds for some entry."""
    return functools.reduce(operator.or_, map(jnp.any, each(predicate, *vectors)))


def subtract(left: Vector, right: Vector) -> Vector:
    return each(operator.sub, left, right)


def multiply(left: Vector, right: Vector) -> Vector:
    return each(operator.mul, left, right)


def add_scaled(base: Vector, factor: Array | float, other: Vector) -> Vector:
    return each(lambda b, o: b + factor * o, base, other)


def size(vector: Vector) -> int:
    return sum(block.size for block in vector)


def full_like(vector: Vector, value: float) -> Vector:
    # A constant would come out of `jit` replicated; this depends on the block, so it is
    # sharded like the block.
    return each(lambda block: jnp.where(jnp.isfinite(block), block, 0) * 0 + value, vector)


def empty_stack(vector: Vector, rows: int) -> Stack:
    return each(lambda block: lax.broadcast(block, (rows,)), full_like(vector, 0))


def get_row(stack: Stack, index: Array) -> Vector:
    return each(lambda block: lax.dynamic_index_in_dim(block, index, keepdims=False), stack)


def set_row(stack: Stack, index: Array, vector: Vector) -> Stack:
    def write(block: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(block, row, index, 0)

    return each(write, stack, vector)


def dot(left: Vector, right: Vector) -> Array:
    return _contract(left, right, 0, 0)


def norm(vector: Vector) -> Array:
    return jnp.sqrt(dot(vector, vector))


def row_dots(stack: Stack, vector: Vector) -> Array:
    """The inner product of every row with `vector`."""
    return _contract(stack, vector, 1, 0)


def gram(stack: Stack) -> Array:
    """The inner products of the rows."""
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return _contract(stack, stack, 1, 1)
    return functools.reduce(operator.add, each(_gram_in_pieces, stack))


def combine(weights: Array, stack: Stack) -> Vector:
    """The weighted sum of the rows."""
    dimensions = (((0,), (0,)), ((), ()))
    return each(lambda block: lax.dot_general(weights, block, dimensions, "highest"), stack)


def times(matrix: Array, column: Array) -> Array:
    """A small product, at full precision on any hardware."""
    return jnp.matmul(matrix, column, precision="highest")


def _gram_in_pieces(block: Array) -> Array:
    """A CPU multiplies pieces that fit its cache several times faster than one wide matrix.

    Slicing would gather a sharded block, so this is for one device.
    """
    block = block.reshape(len(block), -1)
    pieces = block.shape[1] // _PIECE

    def product(part: Array) -> Array:
        return _contract((part,), (part,), 1, 1)

    def add_piece(index: Array, gram: Array) -> Array:
        return gram + product(lax.dynamic_slice_in_dim(block, index * _PIECE, _PIECE, 1))

    if pieces < _FEWEST_PIECES:
        return product(block)
    return lax.fori_loop(0, pieces, add_piece, product(block[:, pieces * _PIECE :]))


def _contract(left: Vector, right: Vector, left_kept: int, right_kept: int) -> Array:
    def product(a: Array, b: Array) -> Array:
        axes = (tuple(range(left_kept, a.ndim)), tuple(range(right_kept, b.ndim)))
        return lax.dot_general(a, b, (axes, ((), ())), "highest", out_sharding=_replicated(a))

    return functools.reduce(operator.add, each(product, left, right))


def _replicated(block: Array) -> Any:
    """With explicit mesh axes, JAX wants to be told where a sum over shards goes."""
    sharding = jax.typeof(block).sharding
    is_split = any(axis is not None for axis in sharding.spec)
    return NamedSharding(sharding.mesh, PartitionSpec()) if is_split else None
