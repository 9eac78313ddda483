"""A program that computes its own gradient, for a function that a solve cannot differentiate.

That is one with a rule that cannot be copied, such as a `custom_vjp`, or one that only forward
mode can pass.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from smdb_jax._core import vectors
from smdb_jax._problem.layout import Layout
from smdb_jax._problem.replay import is_moving, replaced

Output = tuple[Array, Any, Any]  # f, the auxiliary result, and the gradient or None
Function = Callable[[list[Any], Any], Output]  # of the operands and x

FORWARD_LIMIT = 100  # numbers; forward mode costs an evaluation for each


def spelled_out(
    function: Function, tracked: Sequence[int], *, has_gradient: bool, is_forward: bool
) -> Function:
    """`function` with its gradient in x, and with its slopes in the `tracked` operands.

    The slopes are a last part of the auxiliary result, for `attached`.
    """
    differentiate = _forward_gradient if is_forward else _reverse_gradient

    def explicit(operands: list[Any], x: Any) -> Output:
        def of_tracked(moved: list[Any]) -> Output:
            return function(replaced(operands, tracked, moved), x)

        of_x = functools.partial(function, operands)
        value, aux, gradient = of_x(x) if has_gradient else differentiate(of_x, x)
        moved = [jnp.asarray(operands[i]) for i in tracked]
        slopes = (
            differentiate(lambda own: (of_tracked(own)[0], None, None), moved)[2] if moved else []
        )
        return value, (aux, slopes), gradient

    return explicit


def attached(output: Output, moved: list[Any]) -> Output:
    """The output of `spelled_out`, with a value whose derivative is given by the slopes."""
    value, (aux, slopes), gradient = output
    return _linear(lax.stop_gradient(value), slopes, moved) if moved else value, aux, gradient


def _reverse_gradient(function: Callable[[Any], Output], x: Any) -> Output:
    def split(x: Any) -> tuple[Array, Any]:
        value, *rest = function(x)
        return value, rest

    (value, (aux, _)), gradient = jax.value_and_grad(split, has_aux=True)(x)
    return value, aux, gradient


def _forward_gradient(function: Callable[[Any], Output], x: Any) -> Output:
    layout = Layout.of(x)
    if layout.size > FORWARD_LIMIT:
        raise NotImplementedError(f"Forward mode serves up to {FORWARD_LIMIT} numbers.")

    def of_vector(point: vectors.Vector) -> tuple[Array, Any]:
        value, aux, _ = function(layout.unpack(point))
        return value, (value, aux)

    gradient, (value, aux) = jax.jacfwd(of_vector, has_aux=True)(layout.pack(x))
    return value, aux, layout.unpack_gradient(gradient)


@jax.custom_jvp
def _linear(value: Array, slopes: list[Array], moved: list[Array]) -> Array:
    return value


def _linear_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, slopes, _ = primals
    pairs = zip(slopes, tangents[2], strict=True)
    terms = [jnp.sum(slope * move).real for slope, move in pairs if is_moving(move)]
    return value, sum((term.astype(value.dtype) for term in terms), jnp.zeros_like(value))


_linear.defjvp(_linear_rule, symbolic_zeros=True)
