"""Values whose derivative is not known, and must never pass for zero.

JAX computes a tangent for everything downstream of a differentiated input, wanted or not, so a
rule that raised at once would also stop `has_aux` and `stop_gradient`. The tangent is therefore
a primitive that can be traced. What the user reads gets one that fails when it is run, lowered or
transposed. What JAX merely carries along, as a leaf of a result, gets one that gives NaN.
"""

import functools
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from smdb_jax._problem.replay import is_inexact, is_moving


def forbid_derivative(tree: Any, causes: Any, name: str) -> Any:
    """Return `tree`, which depends on whatever `causes` depend on, in an unknown way."""
    causes = [x for x in jax.tree.leaves(causes) if _is_traced_float(x)]
    if not causes:
        return tree

    def guard(leaf: Any) -> Any:
        is_float = isinstance(leaf, Array) and is_inexact(leaf)
        return _guard(name, leaf, causes) if is_float else leaf

    return jax.tree.map(guard, tree)


def moving_leaves(tangents: Any) -> list[Array]:
    return list(filter(is_moving, jax.tree.leaves(tangents)))


def nan_tangent(moves: list[Any], dtype: Any, name: str) -> Array:
    """A tangent that is zero if all `moves` are, and otherwise NaN."""
    parts = (jnp.sum(_nan.bind(move, name=name)).real.astype(dtype) for move in moves)
    return sum(parts, jnp.zeros((), dtype))


def where_unknown(condition: Array, moves: Any, dtype: Any, name: str) -> Array:
    """A tangent that is zero unless `condition` holds, and then is a `nan_tangent`."""
    if not (moving := moving_leaves(moves)):
        return jnp.zeros((), dtype)
    # Both modes must meet the condition before the NaN.
    masked = [jnp.where(condition, move, 0) for move in moving]
    return jnp.where(condition, nan_tangent(masked, dtype, name), 0)


def unknown_tangent(leaf: Array, change: Array, name: str) -> Any:
    """For a leaf that depends in an unknown way on the moves in `change`, a `nan_tangent`."""
    if not is_inexact(leaf):
        return zero_from_primal(leaf, symbolic_zeros=True)
    return _nan.bind(jnp.ones_like(leaf) * change.astype(leaf.dtype), name=name)


def refuse(*_: Any, name: str) -> NoReturn:
    raise TypeError(
        f"{name} cannot be differentiated. There are first derivatives of `result.fun` and, if all "
        "the kinks of the function can be read, of `result.x` and `result.aux`. In `x0` there is "
        "one only once the solve has ended. To treat a part of a result as a constant, read it "
        "from jax.lax.stop_gradient(result)."
    )


def _is_traced_float(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and is_inexact(leaf)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guard(name: str, leaf: Array, causes: list[Array]) -> Array:
    return leaf


@functools.partial(_guard.defjvp, symbolic_zeros=True)
def _guard_jvp(name: str, primals: Any, tangents: Any) -> tuple[Array, Any]:
    leaf = _guard(name, *primals)  # for a derivative of higher order
    if not (moves := moving_leaves(tangents[1])):
        return leaf, tangents[0]
    change = sum(jnp.sum(move).real.astype(leaf.dtype) for move in moves)
    return leaf, jnp.ones_like(leaf) * _unknown.bind(change, name=name)


def _transpose_unknown(cotangent: Any, _: Any, *, name: str) -> list[None]:
    return [None] if isinstance(cotangent, ad.Zero) else refuse(name=name)


def _nan_unless_zero(tangent: Array, *, name: str) -> Array:
    # Unused tangents are computed too, and must not set off a user's hunt for NaN.
    mark = np.inf if jax.config.values["jax_debug_nans"] else np.nan
    return jnp.where(tangent == 0, tangent, jnp.full_like(tangent, mark))


def _transpose_nan(cotangent: Any, _: Any, *, name: str) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    is_used = jnp.any(cotangent != 0)
    if not isinstance(is_used, jax.core.Tracer) and is_used:
        refuse(name=name)
    return [_nan.bind(cotangent, name=name)]


def _linear_primitive(name: str, value: Any, lowering: Any, transpose: Any) -> Primitive:
    primitive = Primitive(name)
    primitive.def_impl(value)
    primitive.def_abstract_eval(lambda tangent, *, name: tangent)
    ad.deflinear2(primitive, transpose)
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, lowering)
    return primitive


_unknown = _linear_primitive("smdb_jax_unknown_tangent", refuse, refuse, _transpose_unknown)
_nan = _linear_primitive(
    "smdb_jax_nan_tangent",
    _nan_unless_zero,
    mlir.lower_fun(_nan_unless_zero, multiple_results=False),
    _transpose_nan,
)
