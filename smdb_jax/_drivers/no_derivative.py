"""Values whose derivative is an error, raised only if that derivative is really used.

JAX computes a tangent for everything downstream of a differentiated input, wanted or not, so a
rule that raised at once would also stop `has_aux` and `stop_gradient`. The tangent is therefore
a primitive that can be traced, and that fails when it is run, lowered or transposed.
"""

import functools
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def forbid_derivative(tree: Any, cause: Array, name: str) -> Any:
    """Return `tree`, which depends on whatever `cause` depends on, in an unknown way."""
    if not isinstance(cause, jax.core.Tracer):
        return tree

    def guard(leaf: Array) -> Array:
        return _guard(name, leaf, cause) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

    return jax.tree.map(guard, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guard(name: str, leaf: Array, cause: Array) -> Array:
    return leaf


@_guard.defjvp
def _guard_jvp(name: str, primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    leaf, _ = primals
    unknown = jnp.sum(_unknown.bind(tangents[1], name=name)).astype(leaf.dtype)
    return leaf, jnp.ones_like(leaf) * unknown


def _refuse(*_: Any, name: str) -> NoReturn:
    raise TypeError(
        f"`{name}` cannot be differentiated: at a kink the solver does not know how the minimizer "
        "moves. Only first derivatives of `result.fun` are available. To treat the value as a "
        "constant under jax.grad or jit, wrap it in jax.lax.stop_gradient."
    )


def _transpose(cotangent: Any, _: Any, *, name: str) -> list[None]:
    return [None] if isinstance(cotangent, ad.Zero) else _refuse(name=name)


_unknown = Primitive("smdb_jax_unknown_tangent")
_unknown.def_impl(_refuse)
_unknown.def_abstract_eval(lambda tangent, *, name: tangent)
ad.deflinear2(_unknown, _transpose)
batching.defvectorized(_unknown)
mlir.register_lowering(_unknown, _refuse)
