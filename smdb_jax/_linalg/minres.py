"""MINRES (Paige and Saunders, 1975), for a symmetric system that is not definite."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._core import vectors
from smdb_jax._core.control import counter, divide, loop
from smdb_jax._core.vectors import Operator, Vector


class _Iterate(NamedTuple):
    solution: Vector
    basis: tuple[Vector, Vector]  # the last two Lanczos vectors, the newest unnormalized
    solved: Vector  # the newest, by the preconditioner
    length: Array  # its norm
    headings: tuple[Vector, Vector]
    rotation: tuple[Array, Array]  # the last cosine and sine
    column: tuple[Array, Array]  # what earlier rotations left of the next column
    residual: Array  # its norm, by the preconditioner
    products: Array


def solve(
    product: Operator, base: Operator, shifts: list[Array], right: Vector, share: float, most: int
) -> Vector:
    """Solve (K + shifts M) y = right, where `base` is the inverse of M. There is a shift a block.

    It stops at this `share` of the residual.
    """

    def scaled(factor: Array, vector: Vector) -> Vector:
        return vectors.each(lambda block: factor * block, vector)

    def norm(vector: Vector, solved: Vector) -> Array:
        return jnp.sqrt(jnp.maximum(vectors.dot(vector, solved), 0))

    def turn(old: _Iterate) -> _Iterate:
        unit, heading = (scaled(divide(1, old.length), v) for v in (old.basis[1], old.solved))
        pairs = zip(product(heading), shifts, unit, strict=True)
        image = tuple(block + shift * own for block, shift, own in pairs)
        image = vectors.add_scaled(image, -old.length, old.basis[0])
        diagonal = vectors.dot(heading, image)
        image = vectors.add_scaled(image, -diagonal, unit)
        length = norm(image, solved := base(image))

        (cosine, sine), (far, near) = old.rotation, old.column
        near, pivot = cosine * near + sine * diagonal, sine * near - cosine * diagonal
        column, size = (sine * length, -cosine * length), jnp.sqrt(pivot**2 + length**2)
        cosine, sine = divide(pivot, size), divide(length, size)
        heading = vectors.add_scaled(heading, -far, old.headings[0])
        heading = scaled(divide(1, size), vectors.add_scaled(heading, -near, old.headings[1]))
        return _Iterate(
            solution=vectors.add_scaled(old.solution, cosine * old.residual, heading),
            basis=(unit, image),
            solved=solved,
            length=length,
            headings=(old.headings[1], heading),
            rotation=(cosine, sine),
            column=column,
            residual=sine * old.residual,
            products=old.products + 1,
        )

    first = norm(right, solved := base(right))
    zeros, zero = vectors.full_like(right, 0), jnp.zeros_like(first)
    start = _Iterate(
        zeros, (zeros, right), solved, first, (zeros, zeros), (zero - 1, zero), (zero, zero),
        first, counter(),
    )  # fmt: skip
    end = loop(lambda own: (own.residual > share * first) & (own.products < most), turn, start)
    return end.solution
