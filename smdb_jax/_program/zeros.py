"""Which variables a kink holds at zero, or at another given number.

A kink of `abs` or of a norm whose multiplier lies strictly inside its set has the input zero. If
that input is made of entries of x, picked out, scaled or shifted, that gives each its exact value.
"""

from typing import Any

import jax
import jax.numpy as jnp

from smdb_jax._core import vectors
from smdb_jax._core.control import library
from smdb_jax._core.vectors import Operator, Vector
from smdb_jax._program import envelope, graph, ranks, walk
from smdb_jax._program.flow import Flow, Lookup
from smdb_jax._program.graph import Node, Value
from smdb_jax._program.reading import Reading
from smdb_jax._program.relaxation import Relaxation, Smoothing
from smdb_jax._program.sites import Pair, Read

_PICKS = (
    *graph.RESHAPES,
    *("slice", "dynamic_slice", "gather", "split", "unstack", "concatenate", "stack"),
    *("transpose", "rev", "neg", "real", "imag", "mul", "div"),
)


_SHIFTS = ("add", "sub")
_ROUNDINGS = 8


def sparse_sites(reading: Reading) -> set[Node]:
    """Those whose kinks lie where entries of x are zero."""
    return _sites(reading, ())


def entry_sites(reading: Reading) -> set[Node]:
    """Those whose kinks lie where entries of x have given values, as in `abs(x - held)`."""
    return _sites(reading, _SHIFTS)


def at_roots(x: Any, moments: Any, squares: Any, rounding: float) -> Any:
    """x, moved to where rows z are zero that each have one entry of it, with the slope a.

    For each entry, `moments` sums a z over those rows and `squares` a a. The move is tiny, so its
    own error is lost in the rounding of the root, unless that is zero.
    """
    xp = library(x)
    root = x - moments / xp.where(squares > 0, squares, 1)
    return xp.where(abs(root) <= _ROUNDINGS * rounding * abs(x), 0, root)


def _sites(reading: Reading, shifts: tuple[str, ...]) -> set[Node]:
    entries: dict[Value, bool] = {}  # whether each entry is zero, or a multiple of one of x

    def is_picked(node: Node, has_entries: Lookup[bool]) -> bool:
        entries.update({value: has_entries(value) for value in node.inputs})
        flags = [entries[value] for value in node.inputs]
        is_shift = node.name in shifts and sum(value.is_moving for value in node.inputs) == 1
        return any(flags) if is_shift else picks(node, flags)

    Flow(reading, False, is_picked, all).of_outputs(True)
    ranked = {
        site.needs[0] for node, site in reading.sites.items() if node.name in ranks.OPERATIONS
    }

    def is_sparse(node: Node) -> bool:
        site = reading.sites[node]
        if node.outputs[0] in ranked:  # the largest |x| holds nothing at zero
            return False
        if isinstance(site, Pair):
            options = site.needs[:1] if node.name == "mul" else site.needs  # a mask times r
            others = {graph.unscaled(value) for value in options if graph.number(value) != 0}
            return len(others) == 1 and all(map(entries.get, others))
        moving = [value for value in site.needs if value.is_moving]
        return node.name not in ranks.OPERATIONS and all(map(entries.get, moving))

    return set(filter(is_sparse, reading.sites))


def placer(relaxation: Relaxation, point: Vector, smoothing: Smoothing) -> Operator:
    """It moves entries onto the kinks that hold them, by the multipliers at `point`."""
    reading = relaxation.reading
    sparse = entry_sites(reading)

    def visit(_: int, node: Node, read: Read, __: None) -> tuple[Any, Any]:
        inputs = envelope.kinks(reading.sites[node], read)[1] if node in sparse else ()
        return node.apply(*map(read, node.inputs)), inputs

    def inputs_at(point: Vector) -> list[Any]:
        visitor = walk.Visitor(visit, is_exact=True)
        return walk.run(reading, visitor, relaxation.inputs(point), [None] * len(reading.sites))[1]

    inputs, pull = jax.vjp(inputs_at, point)
    found = relaxation.evaluate(point, smoothing).multipliers
    shifts = jax.tree.map(jnp.zeros_like, smoothing.multipliers)
    weights = jax.grad(relaxation.saddle, 2)(point, smoothing, shifts)

    def marks(number: int, z: Vector) -> Vector:
        site = [*reading.sites.values()][number]
        sign = envelope.sign_of(site, smoothing.senses[number], z[0].dtype) if z else 0

        def mark(z: Any, old: Any, new: Any, weight: Any) -> Any:
            free = old + sign * z / smoothing.parameters[number].astype(z.dtype)
            is_inside = jnp.abs(new - free) <= 8 * jnp.finfo(z.dtype).eps
            return is_inside & (weight != 0)

        own = (smoothing.multipliers[number], found[number], weights[number])
        return vectors.each(mark, z, *own) if z else ()

    flags = [marks(number, z) for number, z in enumerate(inputs)]

    def summed(rows: list[Any]) -> Vector:
        return pull(jax.tree.map(lambda flag, row: jnp.where(flag, row, 0), flags, rows))[0]

    def root(x: Any, moments: Any, squares: Any) -> Any:
        return at_roots(x, moments, squares, float(jnp.finfo(x.dtype).eps))

    squares = summed(jax.jvp(inputs_at, (point,), (vectors.full_like(point, 1),))[1])
    return lambda x: vectors.each(root, x, summed(inputs_at(x)), squares)


def picks(node: Node, flags: list[bool]) -> bool:
    """Whether each entry of the output is zero, or a multiple of one of a flagged input."""
    moving = [value.is_moving for value in node.inputs]
    if node.name == "select_n" and not moving[0]:
        pairs = zip(flags[1:], node.inputs[1:], strict=True)
        return any(flags) and all(flag or graph.number(value) == 0 for flag, value in pairs)
    if node.name not in _PICKS or not any(flags) or flags != moving:
        return False
    if node.name in ("concatenate", "stack"):
        return all(flags)
    return flags[0] and not any(flags[1:]) if node.name != "mul" else sum(flags) == 1
