"""The matrix of each linear operation, in each of its inputs.

An operation that only moves entries is run on their numbers, which shows where each goes. One that
has no rule is run on unit vectors.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._program import graph
from smdb_jax._program.graph import Node
from smdb_jax._program.sites import Read
from smdb_jax._program.sparsity import products
from smdb_jax._program.sparsity.entries import Entries, Rule, check_size, numbered

_SAME = ("copy", "name", "device_put", "sharding_constraint", "optimization_barrier", "squeeze")
_GATHERS = ("gather", "dynamic_slice", "dynamic_update_slice", "scatter")
_SCATTERS = ("scatter-add", "scatter_add", "scatter-sub")
_BY_ENTRY = ("real", "imag", "complex", "conj", "convert_element_type")


def keeps_entries(node: Node) -> bool:
    """Whether each output is its input, but for the shape and the precision."""
    before, after = node.inputs[0].aval, node.outputs[0].aval
    if node.name == "convert_element_type":
        return before.dtype.kind != "c" or after.dtype.kind == "c"
    if node.name == "reshape":
        return node.params.get("dimensions") is None
    return node.name in _SAME or (node.name == "broadcast_in_dim" and before.size == after.size)


def of(node: Node, position: int) -> Rule:
    if node.name in _MOVES:
        return Rule(_moved)
    if node.name in ("add", "add_any", "sub", "neg") or (node.name in _SCATTERS and not position):
        return Rule(_added)
    if node.name in ("mul", "div", "select_n"):
        return Rule(_scaled, _factor)
    if node.name == "reduce_sum":
        return Rule(_summed)
    if node.name in _GATHERS:
        return Rule(_gathered, _sources)
    if node.name in _SCATTERS:
        return Rule(_scattered, _targets)
    return products.of(node) or Rule(_probed, _responses)


def size(node: Node) -> int:
    """About the numbers in its largest coefficient."""
    found = [value.aval.size for value in node.inputs if not value.is_moving]
    for position, value in enumerate(node.inputs):
        if value.is_moving and not keeps_entries(node) and of(node, position).entries is _probed:
            units = math.prod(value.aval.shape[axis] for axis in _mixed_axes(node, position))
            found.append(units * max(value.aval.size, node.outputs[0].aval.size))
    return max(found, default=0)


def _broadcast(p: dict[str, Any], x: np.ndarray) -> np.ndarray:
    lengths = dict(zip(p["broadcast_dimensions"], x.shape, strict=True))
    shape = [lengths.get(axis, 1) for axis in range(len(p["shape"]))]
    return np.broadcast_to(x.reshape(shape), p["shape"])


def _pad(p: dict[str, Any], x: np.ndarray, filler: np.ndarray) -> np.ndarray:
    for axis, (low, high, between) in enumerate(p["padding_config"]):
        size = x.shape[axis]
        places = np.arange(low + high + size + max(size - 1, 0) * between) - low
        index, offset = np.divmod(places, between + 1)
        index = np.where((offset == 0) & (index >= 0) & (index < size), index, size)
        edge = np.broadcast_to(filler, (*x.shape[:axis], 1, *x.shape[axis + 1 :]))
        x = np.concatenate([x, edge], axis).take(index, axis)
    return x


def _slice(p: dict[str, Any], x: np.ndarray) -> np.ndarray:
    strides = p["strides"] or [1] * x.ndim
    return x[tuple(map(slice, p["start_indices"], p["limit_indices"], strides))]


# In NumPy, since XLA would compile a kernel for each.
_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "pad": _pad,
    "slice": _slice,
    "transpose": lambda p, x: x.transpose(p["permutation"]),
    "reshape": lambda p, x: x.transpose(p["dimensions"]),
    "rev": lambda p, x: np.flip(x, p["dimensions"]),
    "tile": lambda p, x: np.tile(x, p["reps"]),
    "concatenate": lambda p, *x: np.concatenate(x, p["dimension"]),
    "stack": lambda p, *x: np.stack(x, p["axis"]),
    "split": lambda p, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "unstack": lambda p, x: list(np.moveaxis(x, p["axis"], 0)),
}


def _moved(node: Node, position: int, _: None, __: float) -> list[Entries]:
    marked = [np.broadcast_to(np.int32(-1), value.aval.shape) for value in node.inputs]
    marked[position] = numbered(marked[position].shape)
    found = _MOVES[node.name](node.params, *marked)
    return [
        Entries(1.0, numbered((1, own.size)), own.reshape(1, -1), output=output)
        for output, own in enumerate(found if isinstance(found, list) else [found])
    ]


def _added(node: Node, position: int, _: None, most: float) -> list[Entries]:
    is_negated = node.name == "neg" or (node.name, position) == ("sub", 1)
    return _scaled(node, position, np.array([-1.0 if is_negated else 1.0]), most)


def _factor(node: Node, position: int, read: Read) -> Any:
    value = node.inputs[0 if node.name == "select_n" else 1 - position]
    number = graph.unshaped(value)
    return read(
        number if number.aval.size == 1 and number.aval.dtype == value.aval.dtype else value
    )


def _scaled(node: Node, position: int, factor: np.ndarray, _: float) -> list[Entries]:
    shape = node.outputs[0].aval.shape
    if factor.size == len(factor):
        factor = factor.reshape(-1, *[1] * len(shape))
    if node.name == "select_n":
        factor = factor == position - 1
    elif node.name == "div":
        factor = 1 / factor.astype(np.promote_types(factor.dtype, float))
    return [Entries(factor, numbered(shape)[None], numbered(node.inputs[position].aval.shape))]


def _summed(node: Node, *_: Any) -> list[Entries]:
    rows = np.expand_dims(numbered(node.outputs[0].aval.shape), tuple(node.params["axes"]))
    return [Entries(1.0, rows[None], numbered(node.inputs[0].aval.shape))]


def _in_one_input(node: Node, position: int, read: Read) -> Callable[[Array], Any]:
    """Whatever is added to the tangents, or moved with them, is zero."""
    is_linear = [own.is_moving for own in node.inputs]
    others = [graph.zeros(v) if f else read(v) for v, f in zip(node.inputs, is_linear, strict=True)]
    return lambda own: node.apply(*others[:position], own, *others[position + 1 :])


def _marks(aval: Any) -> Array:
    """The numbers of its entries, from 1, in its own dtype."""
    check_size(aval.size, 2 ** (jnp.finfo(aval.dtype).nmant + 1))
    return jnp.arange(1, aval.size + 1, dtype=np.int32).astype(aval.dtype).reshape(aval.shape)


def _sources(node: Node, position: int, read: Read) -> Array:
    return _in_one_input(node, position, read)(_marks(node.inputs[position].aval))[0]


def _gathered(node: Node, _: int, sources: np.ndarray, __: float) -> list[Entries]:
    return [Entries(1.0, numbered(sources.shape[1:])[None], sources.real.astype(np.int32) - 1)]


def _targets(node: Node, position: int, read: Read) -> Array:
    linear = _in_one_input(node, position, read)
    pull = jax.vjp(lambda own: linear(own)[0], graph.zeros(node.inputs[position]))[1]
    return pull(_marks(node.outputs[0].aval))[0]


def _scattered(node: Node, _: int, targets: np.ndarray, __: float) -> list[Entries]:
    rows = abs(targets).astype(np.int32) - 1
    return [Entries(np.sign(targets), rows, numbered(targets.shape[1:]))]


def _mixed_axes(node: Node, position: int) -> list[int]:
    """The operation does the same, apart, at each index of the other axes."""
    axes = list(range(node.inputs[position].aval.ndim))
    if node.name == "cumsum":
        return [node.params["axis"]]
    if node.name == "fft":
        return axes[-len(node.params["fft_lengths"]) :]
    if node.name in _BY_ENTRY and node.inputs[position].aval.shape == node.outputs[0].aval.shape:
        return []
    return axes[-2:] if node.name == "triangular_solve" else axes


def _responses(node: Node, position: int, read: Read) -> Any:
    """To each unit vector along the mixed axes, and for a complex input to i times that."""
    aval, mixed = node.inputs[position].aval, _mixed_axes(node, position)
    shape = [length if axis in mixed else 1 for axis, length in enumerate(aval.shape)]
    count, linear = math.prod(shape), jax.vmap(_in_one_input(node, position, read))
    units = jnp.eye(count, dtype=aval.dtype).reshape(count, *shape)
    units = jnp.broadcast_to(units, (count, *aval.shape))
    return [linear(units), *([linear(1j * units)] if aval.dtype.kind == "c" else [])]


def _probed(node: Node, position: int, responses: list[Any], _: float) -> list[Entries]:
    mixed, found = _mixed_axes(node, position), []
    columns = numbered(node.inputs[position].aval.shape)
    columns = np.moveaxis(columns, mixed, range(len(mixed)))
    columns = columns.reshape(-1, *columns.shape[len(mixed) :])
    for part, outputs in zip((np.real, np.imag), responses, strict=False):
        for output, values in enumerate(outputs):
            lacking = mixed if columns.ndim > 1 else range(values.ndim - 2)
            own = np.expand_dims(columns, [axis + 1 for axis in lacking])
            rows, taken = numbered(values.shape[2:]), part if len(responses) > 1 else None
            found.append(Entries(values, rows[None, None], own, part=taken, output=output))
    return found
