"""Values whose derivative is not known, and must never pass for zero.

JAX computes a tangent for everything downstream of a differentiated input, wanted or not, so a
rule that raised at once would also stop `has_aux` and `stop_gradient`. The tangent is therefore
deferred. What the user reads gets one that fails when it is run, lowered or transposed. What JAX
merely carries along, as a leaf of a result, gets one that gives NaN.
"""

import functools
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._core.control import library, to_numpy
from smdb_jax._drivers import deferred
from smdb_jax._drivers.deferred import Linear
from smdb_jax._problem.checks import is_concrete
from smdb_jax._problem.replay import is_inexact, is_moving


def forbid_derivative(tree: Any, causes: Any, name: str, reason: str = "") -> Any:
    """Return `tree`, which depends on whatever `causes` depend on, in an unknown way."""
    causes = [x for x in jax.tree.leaves(causes) if _is_traced_float(x)]
    if not causes:
        return tree

    def guard(leaf: Any) -> Any:
        is_float = isinstance(leaf, Array) and is_inexact(leaf)
        return _guard((name, reason), leaf, causes) if is_float else leaf

    return jax.tree.map(guard, tree)


def moving_leaves(tangents: Any) -> list[Array]:
    return list(filter(is_moving, jax.tree.leaves(tangents)))


def nan_tangents(
    like: list[Any], moves: list[Any], name: str, where: Any = np.True_
) -> list[Array]:
    """They are NaN `where` a condition holds, unless all `moves` are zero, and otherwise zero."""
    transpose = functools.partial(_nans_or_refusal, (name, ""))
    return deferred.apply(Linear(_nans, transpose), like, [where], moves)


def of_higher_order() -> tuple[Linear, Linear]:
    """See `Linear.derivatives`. Outside a trace, forward mode runs the first, wanted or not."""
    refusal = functools.partial(_refusal, ("A derivative of a result", ""))

    def nans(like: list[Array], _: Any, moves: list[Any], depth: int) -> list[Array]:
        return (_nans if is_concrete(moves) else refusal)(like, [np.True_], moves, depth)

    return _Unknown(nans, refusal), _Unknown(refusal, refusal)


def refused(like: list[Array], moves: list[Any], name: str, reason: str) -> list[Array]:
    """Tangents that fail when they are run, lowered or transposed."""
    refusal = functools.partial(_refusal, (name, reason))
    return deferred.apply(_Unknown(refusal, refusal), like, [], moves)


def masked(found: list[Any], moves: list[Any], is_known: Any, depth: int) -> list[Array]:
    """What a linear map `found`, if that is known. Moves of zero give zero in any case."""
    xp, lead = library(found[0]), found[0].shape[:depth]
    is_moved = xp.zeros(lead, bool)
    for move in moves:
        is_moved |= xp.any(move != 0, tuple(range(depth, move.ndim)))
    # Unused tangents are computed too, and must not set off a user's hunt for NaN.
    mark = np.inf if jax.config.values["jax_debug_nans"] else np.nan

    def own(leaf: Any) -> Array:
        def spread(flags: Any) -> Any:
            return xp.broadcast_to(flags, lead).reshape(lead + (1,) * (leaf.ndim - depth))

        leaf = xp.where(spread(is_known), leaf, xp.full_like(leaf, mark))
        return xp.where(spread(is_moved), leaf, xp.zeros_like(leaf))

    return [*map(own, found)]


def refuse(name: str, reason: str = "") -> NoReturn:
    raise TypeError(
        f"{name} cannot be differentiated{reason and ': '}{reason}. There are first derivatives "
        "of `result.fun`. If all the kinks of the function can be read, there are also its second "
        "ones, and first ones of `result.x`, `result.aux` and the multipliers. In `x0` there is "
        "one only once the solve has ended. To treat a part of a result as a constant, read it "
        "from jax.lax.stop_gradient(result)."
    )


def _is_traced_float(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and is_inexact(leaf)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guard(words: tuple[str, str], leaf: Array, causes: list[Array]) -> Array:
    return leaf


@functools.partial(_guard.defjvp, symbolic_zeros=True)
def _guard_jvp(words: tuple[str, str], primals: Any, tangents: Any) -> tuple[Array, Any]:
    leaf = _guard(words, *primals)  # for a derivative of higher order
    if not (moves := moving_leaves(tangents[1])):
        return leaf, tangents[0]
    return leaf, refused([leaf], moves, *words)[0]


class _Unknown(Linear):
    def transposed(self) -> Any:
        """Its transpose refuses, and need not wait to be run."""
        return self.transpose([], [], [], 0)


def _refusal(words: tuple[str, str], *_: Any) -> NoReturn:
    refuse(*words)


def _nans(like: list[Array], fixed: list[Any], moves: list[Any], depth: int) -> list[Array]:
    if not is_concrete((like, fixed, moves)):
        return masked([*map(jnp.zeros_like, like)], moves, ~fixed[0], depth)
    zeros = [np.zeros(own.shape, own.dtype) for own in like]
    return jax.device_put(masked(zeros, to_numpy(moves), ~np.asarray(fixed[0]), depth))


def _nans_or_refusal(words: tuple[str, str], *given: Any) -> list[Array]:
    _, (condition,), cotangents, _ = given
    if is_concrete(given) and condition and any(map(np.any, to_numpy(cotangents))):
        refuse(*words)
    return _nans(*given)
