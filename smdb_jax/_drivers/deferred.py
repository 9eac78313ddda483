"""A linear map that reverse mode runs only if its result is used.

JAX runs a derivative rule whole, wanted or not. The tangent of the solution takes a solve of its
own, which the derivative of the minimum should not pay for. So it is one primitive, which sets to
work only when it is run or transposed. Outside a trace it gets concrete arrays, and may use NumPy.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# It takes arrays like its results, what is fixed, the vectors that it is linear in, and `depth`.
# The first and the third have so many leading axes more, as the columns of a Jacobian do.
Function = Callable[[list[Any], list[Any], list[Any], int], list[Array]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Linear:
    function: Function
    transpose: Function
    # What stands for the derivative of each of those in what is fixed, if that can have one.
    derivatives: "tuple[Linear, ...]" = ()

    def transposed(self) -> "Linear":
        return Linear(self.transpose, self.function, self.derivatives[::-1])


def apply(
    linear: Linear, like: list[Any], fixed: list[Any], moves: list[Any], depth: int = 0
) -> list[Array]:
    """The results have the types of `like`."""
    counts = (len(like), len(like) + len(fixed))
    return _deferred.bind(*like, *fixed, *moves, linear=linear, counts=counts, depth=depth)


def _split(operands: Sequence[Any], counts: tuple[int, int]) -> tuple[list[Any], ...]:
    first, second = counts
    return list(operands[:first]), list(operands[first:second]), list(operands[second:])


def _run(*operands: Any, linear: Linear, counts: tuple[int, int], depth: int) -> list[Array]:
    like, fixed, moves = _split(operands, counts)
    return linear.function(like, fixed, moves, depth)


def _jvp(
    primals: Any, tangents: Any, *, linear: Linear, counts: tuple[int, int], depth: int
) -> Any:
    (like, fixed, moves), (_, causes, further) = _split(primals, counts), _split(tangents, counts)
    if causes := [own for own in causes if not isinstance(own, ad.Zero)]:
        change = apply(linear.derivatives[0], like, [], causes)
    else:
        change = apply(linear, like, fixed, [*map(ad.instantiate_zeros, further)], depth)
    return apply(linear, like, fixed, moves, depth), change


def _transpose(
    cotangents: Any, *operands: Any, linear: Linear, counts: tuple[int, int], depth: int
) -> Any:
    if all(isinstance(own, ad.Zero) for own in cotangents):
        return [None] * len(operands)
    _, fixed, moves = _split(operands, counts)
    is_open = [*map(ad.is_undefined_primal, moves)]
    like = [
        ad.zeros_like_aval(own.aval) if flag else own
        for own, flag in zip(moves, is_open, strict=True)
    ]
    found = apply(linear.transposed(), like, fixed, [*map(ad.instantiate_zeros, cotangents)], depth)
    return [None] * counts[1] + [
        x if flag else None for x, flag in zip(found, is_open, strict=True)
    ]


def _batch(operands: Any, axes: Any, *, linear: Linear, counts: tuple[int, int], depth: int) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    (like, fixed, moves), own_axes = _split(operands, counts), _split(axes, counts)
    like, moves = (
        [batching.bdim_at_front(x, axis, size) for x, axis in zip(*pair, strict=True)]
        for pair in ((like, own_axes[0]), (moves, own_axes[2]))
    )
    if all(axis is None for axis in own_axes[1]):
        return apply(linear, like, fixed, moves, depth + 1), [0] * len(like)
    function, transpose = (
        functools.partial(_mapped, own, own_axes[1], depth)
        for own in (linear.function, linear.transpose)
    )
    mapped = dataclasses.replace(linear, function=function, transpose=transpose)
    return apply(mapped, like, fixed, moves), [0] * len(like)


def _mapped(function: Function, axes: list[Any], inner_depth: int, *given: Any) -> list[Array]:
    """For a batch of maps."""
    mapped = jax.vmap(lambda *own: function(*own, inner_depth), (0, axes, 0))  # type: ignore[call-arg]
    for _ in range(given[-1]):
        mapped = jax.vmap(mapped, (0, None, 0))
    return mapped(*given[:-1])


_deferred = Primitive("smdb_jax_deferred")
_deferred.multiple_results = True
_deferred.def_impl(_run)
_deferred.def_abstract_eval(lambda *types, counts, **_: list(types[: counts[0]]))
ad.primitive_jvps[_deferred] = _jvp
ad.primitive_transposes[_deferred] = _transpose
batching.primitive_batchers[_deferred] = _batch
mlir.register_lowering(_deferred, mlir.lower_fun(_run, multiple_results=True))
