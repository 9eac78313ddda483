"""The user's function, traced once and kept for as long as the function lives.

Tracing turns everything that the function closes over into an operand. So a large array is
not baked into the compiled program, and a derivative can be taken with respect to it.
"""

import collections
import dataclasses
import functools
import inspect
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._kinks import relaxation
from smdb_jax._kinks.reading import Reading
from smdb_jax._problem.checks import as_scalar, is_traced, shapes

_SIGNATURES_KEPT = 16  # for one function


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    jaxpr: Any
    output: Any  # the shapes of (value, aux, gradient or None)
    variables: int  # the number of leaves of x, which are the last inputs
    _programs: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def compiled(self, function: Callable[..., Any], *static: Any, **options: Any) -> Any:
        """`function(*static, ...)`, jitted, and kept only as long as the objective."""
        key = (function, *static, *options)
        if key not in self._programs:
            self._programs[key] = jax.jit(functools.partial(function, *static), **options)
        return self._programs[key]

    @property
    def value_dtype(self) -> np.dtype:
        return np.dtype(self.output[0].dtype)

    @functools.cached_property
    def reading(self) -> Reading | None:
        """The kinks of the program, or None if it cannot be read."""
        if self.output[2] is not None:  # the user's own gradient is for the function as written
            return None
        return relaxation.try_reading(self.jaxpr, self.variables)

    def value(self, operands: list[Any], x: Any) -> tuple[Array, tuple[Any, Any]]:
        """Return f, with the auxiliary result and the user's own gradient."""
        split = len(self.jaxpr.constvars)
        constants, arguments = operands[:split], operands[split:]
        closed = jax.extend.core.ClosedJaxpr(self.jaxpr, constants)
        leaves = jax.extend.core.jaxpr_as_fun(closed)(*arguments, *jax.tree.leaves(x))
        value, aux, gradient = jax.tree.unflatten(jax.tree.structure(self.output), leaves)
        return value, (aux, gradient)

    def evaluate(self, operands: list[Any], x: Any) -> tuple[Array, Any, Any]:
        """Return f, the auxiliary result and the gradient."""
        if self.output[2] is not None:
            value, (aux, gradient) = self.value(operands, x)
        else:
            (value, (aux, _)), gradient = jax.value_and_grad(self.value, 1, True)(operands, x)
        return value, aux, gradient


def trace(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...],
    keywords: dict[str, Any],
    *,
    name: str = "fun",
    has_aux: bool = False,
    value_and_grad: bool = False,
    may_change: bool = False,
) -> tuple[Objective, list[Any]]:
    """Return the objective and its operands: what `fun` closes over, then the arrays in `args`.

    If `fun` may change between calls it is traced each time, and only compiling is saved.
    """
    if not callable(fun):
        raise TypeError(f"`{name}` must be a function of the variables, not {type(fun).__name__}.")
    structure: Any
    leaves, structure = jax.tree.flatten((args, keywords))
    arrays = [leaf for leaf in leaves if _is_array(leaf)]
    others = tuple(None if _is_array(leaf) else leaf for leaf in leaves)
    x = jax.tree.map(_strong_type, x0)

    def flat(arrays: list[Any], x: Any) -> tuple[Array, Any, Any]:
        supply = iter(arrays)
        merged = [next(supply) if other is None else other for other in others]
        args, keywords = structure.unflatten(merged)
        return _parse(fun(x, *args, **keywords), x, name, has_aux, value_and_grad)

    signature = (
        *(jax.tree.structure(x), *jax.tree.leaves(x), structure, others, *map(jax.typeof, arrays)),
        *(has_aux, value_and_grad, jax.sharding.get_abstract_mesh(), jnp.result_type(float)),
        jax.config.values["jax_default_matmul_precision"],
    )
    cache = _cache_for(fun, signature)
    if cache is not None and signature in cache and not may_change:
        cache.move_to_end(signature)
        objective, constants = cache[signature]
        return objective, [*constants, *arrays]

    closed, output = jax.make_jaxpr(flat, return_shape=True)(arrays, x)
    objective = Objective(closed.jaxpr, output, len(jax.tree.leaves(x)))
    constants = list(closed.consts)
    if cache is not None and not is_traced(constants):
        if signature in cache and str(cache[signature][0].jaxpr) == str(objective.jaxpr):
            objective = cache[signature][0]
        cache[signature] = (objective, constants)
        if len(cache) > _SIGNATURES_KEPT:
            cache.popitem(last=False)
    return objective, [*constants, *arrays]


def _parse(
    output: Any, x: Any, name: str, has_aux: bool, value_and_grad: bool
) -> tuple[Array, Any, Any]:
    def pair(item: Any, flag: str) -> Any:
        if not isinstance(item, tuple | list) or len(item) != 2:
            value = "(value, aux)" if has_aux else "value"
            form = f"({value}, subgradient)" if value_and_grad else value
            raise TypeError(f"With `{flag}=True`, `fun` must return {form}.")
        return item

    output, gradient = pair(output, "value_and_grad") if value_and_grad else (output, None)
    value, aux = pair(output, "has_aux") if has_aux else (output, None)
    found, wanted = ((jax.tree.structure(tree), shapes(tree)) for tree in (gradient, x))
    if value_and_grad and found != wanted:
        raise ValueError(
            f"With `value_and_grad=True`, `fun` must return a subgradient like `x0`: "
            f"{wanted[0]} with shapes {wanted[1]}, not {found[0]} with shapes {found[1]}."
        )
    return as_scalar(value, name), aux, gradient


_caches: dict[Any, collections.OrderedDict[Any, Any]] = {}


def _cache_for(fun: Any, signature: Any) -> collections.OrderedDict[Any, Any] | None:
    # Each access to a bound method makes a new object, so it is the owner that must live.
    owner, function = (fun.__self__, fun.__func__) if inspect.ismethod(fun) else (fun, None)
    key = (id(owner), function)
    try:
        hash(signature)
        if key not in _caches:
            weakref.finalize(owner, _caches.pop, key, None)
            _caches[key] = collections.OrderedDict()
    except TypeError:
        return None
    return _caches[key]


def _is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, Array) or type(leaf) in (int, float, complex)


def _strong_type(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    sharding = None if kind.sharding.mesh.empty else kind.sharding
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding)
