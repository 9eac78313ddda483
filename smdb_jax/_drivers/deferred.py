"""A linear map that reverse mode runs only if its result is used.

JAX runs a derivative rule whole, wanted or not. The tangent of the solution takes a solve of its
own, which the derivative of the minimum should not pay for. So it is one primitive, which sets to
work only when it is run or transposed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Linear = Callable[[list[Any], list[Any]], list[Array]]  # of what is fixed, and of the tangents


def apply(function: Linear, like: list[Array], fixed: list[Any], moves: list[Any]) -> list[Array]:
    """`function(fixed, moves)`, whose results have the types of `like`."""
    counts = (len(like), len(like) + len(fixed))
    return _deferred.bind(*like, *fixed, *moves, function=function, counts=counts)


def _split(operands: Sequence[Any], counts: tuple[int, int]) -> tuple[list[Any], ...]:
    first, second = counts
    return list(operands[:first]), list(operands[first:second]), list(operands[second:])


def _run(*operands: Any, function: Linear, counts: tuple[int, int]) -> list[Array]:
    return function(*_split(operands, counts)[1:])


def _jvp(primals: Any, tangents: Any, *, function: Linear, counts: tuple[int, int]) -> Any:
    like, fixed, moves = _split(primals, counts)
    further = [*map(ad.instantiate_zeros, _split(tangents, counts)[2])]
    return apply(function, like, fixed, moves), apply(function, like, fixed, further)


def _transpose(cotangents: Any, *operands: Any, function: Linear, counts: tuple[int, int]) -> Any:
    if all(isinstance(own, ad.Zero) for own in cotangents):
        return [None] * len(operands)
    _, fixed, moves = _split(operands, counts)
    is_open = [*map(ad.is_undefined_primal, moves)]
    zeros = [
        ad.zeros_like_aval(own.aval) if flag else jnp.zeros_like(own)
        for own, flag in zip(moves, is_open, strict=True)
    ]
    pull = jax.vjp(functools.partial(function, fixed), zeros)[1]
    (found,) = pull([*map(ad.instantiate_zeros, cotangents)])
    return [None] * counts[1] + [
        x if flag else None for x, flag in zip(found, is_open, strict=True)
    ]


def _batch(operands: Any, axes: Any, *, function: Linear, counts: tuple[int, int]) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    (like, fixed, moves), (like_axes, *own_axes) = _split(operands, counts), _split(axes, counts)
    like = [batching.bdim_at_front(x, axis, size) for x, axis in zip(like, like_axes, strict=True)]
    mapped = jax.vmap(function, tuple(own_axes), axis_size=size)
    return apply(mapped, like, fixed, moves), [0] * len(like)


_deferred = Primitive("smdb_jax_deferred")
_deferred.multiple_results = True
_deferred.def_impl(_run)
_deferred.def_abstract_eval(lambda *types, function, counts: list(types[: counts[0]]))
ad.primitive_jvps[_deferred] = _jvp
ad.primitive_transposes[_deferred] = _transpose
batching.primitive_batchers[_deferred] = _batch
mlir.register_lowering(_deferred, mlir.lower_fun(_run, multiple_results=True))
