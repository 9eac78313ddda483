"""A damped Hessian of F as a matrix, for problems that are small enough."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdb_jax._core import vectors
from smdb_jax._core.control import counter, divide, gathered, is_split, loop
from smdb_jax._core.setting import Box
from smdb_jax._core.vectors import Operator, Vector
from smdb_jax._linalg import cholesky
from smdb_jax._multipliers import boxed

_MOST_NUMBERS = 2**23  # in one array of a batch of products; it keeps memory linear in the data
_MOST_COLUMNS = 256  # in a batch; more multiply no faster, and fresh memory is slow to touch
_ATTEMPTS = 12  # at a damping that makes the matrix positive definite


class Hessian(NamedTuple):
    """Scaled to a unit diagonal, so that a damping does not depend on the variables' units."""

    matrix: Array
    scale: Array


def hessian(product: Operator, like: Vector, largest_array: int) -> Hessian:
    n = vectors.size(like)
    batches = math.ceil(n / min(max(_MOST_NUMBERS // largest_array, 1), _MOST_COLUMNS))
    positions = np.arange(batches * math.ceil(n / batches), dtype=np.int32).reshape(batches, -1)

    def column(position: Array) -> Array:
        unit = vectors.each(lambda own: own == position, vectors.numbering(like))
        return _flatten(product(vectors.each(lambda u, x: u.astype(x.dtype), unit, like)))

    matrix = lax.map(jax.vmap(column), positions).reshape(-1, n)[:n]
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    entries = jnp.abs(jnp.diagonal(matrix))
    typical = divide(jnp.sum(entries), jnp.sum(entries > 0).astype(matrix.dtype))
    scale = lax.rsqrt(jnp.where(entries > 0, entries, jnp.where(typical > 0, typical, 1)))
    stand_in = jnp.diag((entries == 0).astype(matrix.dtype))
    return Hessian(matrix * scale[:, None] * scale[None] + stand_in, scale)


def boxed_step(
    own: Hessian, point: Vector, gradient: Vector, box: Box, damping: Array, negligible: Array
) -> tuple[Vector, Vector]:
    """Newton's step within the box, and which variables it leaves free."""
    x, slope = _flatten(point), _flatten(gradient)
    rooms = jnp.stack([x - _flatten(box[0]), _flatten(box[1]) - x])
    step, is_held, is_solved = boxed.solve(
        own.matrix, slope * own.scale, rooms / own.scale[None], damping, negligible
    )
    # A little more than the room, or rounding could leave a variable short of its bound.
    reach = 1 + 4 * float(jnp.finfo(x.dtype).eps)
    step = jnp.where(
        is_held[0], -reach * rooms[0], jnp.where(is_held[1], reach * rooms[1], step * own.scale)
    )
    step = jnp.where(is_solved, step, jnp.inf)  # a step that was cut short must not pass for small
    is_ignored = (slope == 0) & (jnp.sum(own.matrix != 0, 1) == 1)
    return _unflatten(jnp.where(is_ignored, 0, step), point), _unflatten(
        ~jnp.any(is_held, 0), point
    )


def factor(own: Hessian, is_free: Vector | None, damping: Array) -> tuple[Array, Array]:
    """Return W, with W'W the inverse of the damped matrix, and the damping that this took.

    A variable that is not free keeps only its diagonal entry. If no damping helps, all do.
    """
    # LAPACK works on columns, so it takes the transpose without a copy.
    matrix, is_diagonal = own.matrix.T, jnp.eye(len(own.scale), dtype=bool)
    if is_free is not None:
        free = _flatten(is_free)
        matrix = jnp.where(free[:, None] & free[None], matrix, is_diagonal.astype(matrix.dtype))

    def attempt(carry: tuple) -> tuple:
        _, damping, tries = carry
        damping = damping * jnp.where(tries > 0, boxed.GROWTH, 1).astype(damping.dtype)
        damped = jnp.where(is_diagonal, matrix + damping, matrix)
        return cholesky.lower(damped), damping, tries + 1

    def has_failed(carry: tuple) -> Array:
        return ~jnp.all(jnp.diagonal(carry[0]) > 0)

    start = (jnp.zeros_like(matrix), damping, counter())
    end = loop(lambda carry: has_failed(carry) & (carry[2] < _ATTEMPTS), attempt, start)
    lower = jnp.where(has_failed(end), is_diagonal.astype(matrix.dtype), end[0])
    return cholesky.inverted(lower) * own.scale[None], end[1]


def solve(inverse_factor: Array, vector: Vector) -> Vector:
    return _unflatten(cholesky.solve(inverse_factor, _flatten(vector)), vector)


def _flatten(vector: Vector) -> Array:
    return jnp.concatenate([gathered(block).ravel() for block in vector])


def _unflatten(flat: Array, like: Vector) -> Vector:
    def block(piece: Array, own: Array) -> Array:
        piece = piece.reshape(own.shape)
        return jax.sharding.reshard(piece, jax.typeof(own).sharding) if is_split(own) else piece

    return vectors.each(block, tuple(lax.split(flat, [own.size for own in like])), like)
