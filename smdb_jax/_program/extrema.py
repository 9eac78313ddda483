"""Gradients of `max` and `min` that stay right when they are compiled.

JAX finds the winner of a maximum by testing each operand for equality with the result. XLA may
compute an operand twice, once with a fused multiply-add. Then nothing is equal, and the gradient
loses that term or is NaN. The changes here are exact, and only remove that dependence on rounding.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Literal, Var, jaxpr_as_fun

from smdb_jax._core.control import flag, when
from smdb_jax._program import jaxprs

_WINS = {"max": lax.ge_p, "min": lax.le_p}
_REDUCTIONS = ("reduce_max", "reduce_min")
_NESTING = (*jaxprs.CALLS, *jaxprs.CHECKPOINTS, "scan", "while", "cond", "shard_map")


def run(function: Callable[..., Any], *inputs: Any) -> Any:
    """Call a function that computes a gradient."""
    program, output = jax.make_jaxpr(function, return_shape=True)(*inputs)
    leaves = jaxpr_as_fun(mended(program))(*jax.tree.leaves(inputs))
    return jax.tree.unflatten(jax.tree.structure(output), leaves)


def mended(program: Any) -> Any:
    """The same program, open or closed, without such tests."""
    jaxpr, constants = jaxprs.opened(program)
    tested = {_key(e.invars[0]) for e in jaxpr.eqns if e.primitive.name == "eq"}
    pairs: dict[Any, Any] = {}  # the equation of each larger or smaller of two
    stored: dict[Any, Any] = {}
    equations = []
    for equation in jaxpr.eqns:
        name, keys = equation.primitive.name, [*map(_key, equation.invars)]
        if name in _NESTING:
            params = {key: _mended_entry(own) for key, own in equation.params.items()}
            if any(params[key] is not own for key, own in equation.params.items()):
                equation = equation.replace(params=params)
        elif name in _WINS and _is_real(equation.outvars[0]):
            pairs[equation.outvars[0]] = equation
        elif name == "eq" and keys[1] in pairs:
            equation = _compared(equation, pairs[keys[1]])
        elif name in _REDUCTIONS and keys[0] in tested and _is_real(equation.invars[0]):
            equations.append(_storing(equation))
            stored[keys[0]] = equations[-1].outvars[0]
        if name in (*_REDUCTIONS, "eq") and keys[0] in stored:
            equation = equation.replace(invars=[stored[keys[0]], *equation.invars[1:]])
        equations.append(equation)
    if [*map(id, equations)] == [*map(id, jaxpr.eqns)]:
        return program
    changed = jaxpr.replace(eqns=equations)
    return changed if jaxpr is program else ClosedJaxpr(changed, constants)


def _mended_entry(entry: Any) -> Any:
    if jaxprs.is_program(entry):
        return mended(entry)
    if not (isinstance(entry, tuple) and any(map(jaxprs.is_program, entry))):
        return entry
    branches = tuple(map(mended, entry))
    return entry if [*map(id, branches)] == [*map(id, entry)] else branches


def _compared(test: Any, pair: Any) -> Any:
    """`a == max(a, b)` is `a >= b`."""
    for own, other in (pair.invars, pair.invars[::-1]):
        if _key(own) == _key(test.invars[0]):
            return test.replace(primitive=_WINS[pair.primitive.name], invars=[own, other])
    return test


def _storing(reduction: Any) -> Any:
    (operand,) = reduction.invars
    with reduction.ctx.manager:  # it has the mesh of a `shard_map` around it
        (equation,) = jax.make_jaxpr(_stored)(operand.aval).eqns
    return equation.replace(invars=[operand], outvars=[Var(equation.outvars[0].aval)])


@jax.custom_jvp
def _stored(array: Array) -> Array:
    """The array, computed once. XLA fuses across a barrier, but not across a loop behind one."""
    return when(lax.optimization_barrier(flag()), jnp.negative, array)


_stored.defjvp(lambda arrays, changes: (_stored(*arrays), changes[0]))


def _key(atom: Any) -> Any:
    return np.asarray(atom.val).tobytes() if isinstance(atom, Literal) else atom


def _is_real(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)
