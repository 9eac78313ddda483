"""Entries that the turns of a scan look up in one array, as `x[i]`, gathered before it instead.

In the scan's gradient each turn would add to a whole array of that size, and in its Hessian to a
matrix with as many rows.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from smdb_jax._program import jaxprs
from smdb_jax._program.graph import Node, Value

NAMES = ("dynamic_slice", "gather")


def of(scan: Node) -> list[Node]:
    """Those at indices that do not depend on the variables."""
    if scan.name != "scan":
        return []
    (block,), first = scan.blocks, jaxprs.scan_counts(scan.params)[0]
    return [
        node
        for node in block.nodes
        if node.name in NAMES and len(node.inputs) > 1 and node.inputs[0] in block.inputs[:first]
        if [own for own in node.inputs if own.is_moving] == [node.inputs[0]]
    ]


def gathered(scan: Node, inputs: list[Any]) -> list[Any]:
    """For each lookup, its outputs in all turns. A first pass of the scan finds the indices."""
    (block,), (first, carried), nodes = scan.blocks, jaxprs.scan_counts(scan.params), of(scan)
    fixed = [
        None if value.is_moving else own for value, own in zip(block.inputs, inputs, strict=True)
    ]

    def turn(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        values = dict(zip(block.inputs, [*fixed[:first], *carry, *slices], strict=True))

        def read(value: Value) -> Any:
            return values[value] if value in values else jnp.asarray(value.constant)

        for node in block.nodes:
            if not node.is_moving:
                values.update(zip(node.outputs, node.apply(*map(read, node.inputs)), strict=True))
        pairs = zip(carry, block.outputs, strict=False)
        carry = [None if own is None else read(value) for own, value in pairs]
        return carry, [[*map(read, node.inputs[1:])] for node in nodes]

    if not nodes:
        return []
    start, stacked = fixed[first : first + carried], fixed[first + carried :]
    indices = lax.scan(turn, start, stacked, **jaxprs.scan_options(scan.params))[1]
    arrays = [inputs[block.inputs.index(node.inputs[0])] for node in nodes]
    return [
        jax.vmap(node.apply, (None, *[0] * len(own)))(array, *own)
        for node, array, own in zip(nodes, arrays, indices, strict=True)
    ]
