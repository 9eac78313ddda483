"""Which variables a kink holds at zero.

A kink of `abs` or of a norm whose multiplier lies strictly inside its set has the input zero. If
that input is made of entries of x, scaled or picked out, those are zero.
"""

from typing import Any

import jax
import jax.numpy as jnp

from smdb_jax._core import probe, vectors
from smdb_jax._core.vectors import Vector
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


def sparse_sites(reading: Reading) -> set[Node]:
    """Those whose kinks lie where entries of x are zero."""
    entries: dict[Value, bool] = {}  # whether each entry is zero, or a multiple of one of x

    def is_picked(node: Node, has_entries: Lookup[bool]) -> bool:
        entries.update({value: has_entries(value) for value in node.inputs})
        return _picks(node, [entries[value] for value in node.inputs])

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


def zeroed(relaxation: Relaxation, point: Vector, smoothing: Smoothing) -> Vector:
    """True for the variables that are zero, by the multipliers at `point`."""
    reading = relaxation.reading
    sparse = sparse_sites(reading)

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

        def mark(z: Any, old: Any, new: Any, weight: Any, irregular: Any) -> Any:
            free = old + sign * z / smoothing.parameters[number].astype(z.dtype)
            is_inside = jnp.abs(new - free) <= 8 * jnp.finfo(z.dtype).eps
            return jnp.where(is_inside & (weight != 0), jnp.abs(irregular), 0)

        own = (smoothing.multipliers[number], found[number], weights[number])
        return vectors.each(mark, z, *own, probe.uphill(z)) if z else ()

    (pulled,) = pull([marks(number, z) for number, z in enumerate(inputs)])
    return vectors.each(lambda block: block != 0, pulled)


def _picks(node: Node, flags: list[bool]) -> bool:
    moving = [value.is_moving for value in node.inputs]
    if node.name == "select_n" and not moving[0]:
        pairs = zip(flags[1:], node.inputs[1:], strict=True)
        return any(flags) and all(flag or graph.number(value) == 0 for flag, value in pairs)
    if node.name not in _PICKS or not any(flags) or flags != moving:
        return False
    if node.name in ("concatenate", "stack"):
        return all(flags)
    return flags[0] and not any(flags[1:]) if node.name != "mul" else sum(flags) == 1
