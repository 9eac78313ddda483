"""Kinks at the same place get one multiplier.

In `maximum(z, 0) + log1p(exp(-abs(z)))` two kinks cancel. With a multiplier each, one could hold z
at 0 while the other still believes that z is positive. So both are written with one `abs`.
"""

import collections

from jax import lax

from smdb_jax._program import graph
from smdb_jax._program.graph import Block, Node, Value


def merge(block: Block) -> None:
    """Rewrite the block, and those inside it, in place."""
    groups: dict[Value, list[tuple[Node, float, float]]] = collections.defaultdict(list)
    for node in block.nodes:
        for inner in node.blocks:
            merge(inner)
        if found := _at_zero(node):
            groups[found[0]].append((node, *found[1:]))
    for base, members in groups.items():
        if len(members) > 1:
            shared = Node("abs", (base,), {}, lambda z: [lax.abs(z)])
            shared.outputs = (Value(base.aval, True, shared),)
            block.nodes.insert(block.nodes.index(members[0][0]), shared)
            for node, slope, bend in members:
                _rewrite(node, base, shared.outputs[0], slope, bend)


def _at_zero(node: Node) -> tuple[Value, float, float] | None:
    """z, a and b, if the node computes a z + b |z|."""
    moving = [value for value in node.inputs if value.is_moving]
    if node.name not in ("abs", "max", "min") or len(moving) != 1:
        return None
    if moving[0].aval.shape != node.outputs[0].aval.shape:
        return None
    base, slope = moving[0], 0.5
    while negation := base.made_by("neg"):
        base, slope = negation.inputs[0], -slope
    if base.aval.dtype.kind != "f":
        return None
    if node.name in ("max", "min") and 0 in map(graph.number, node.inputs):
        return base, slope, 0.5 if node.name == "max" else -0.5
    return (base, 0.0, 1.0) if node.name == "abs" else None


def _rewrite(node: Node, base: Value, absolute: Value, slope: float, bend: float) -> None:
    if slope == 0:
        node.name, node.inputs, node.apply = "copy", (absolute,), lambda size: [size]
    else:
        node.name, node.inputs = "add", (base, absolute)
        node.apply = lambda z, size: [slope * z + bend * size]
