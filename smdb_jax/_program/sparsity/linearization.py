"""A function's derivative as a program that is linear in the tangent, and its coefficients.

Only the coefficients are compiled. So the matrices can be assembled where JAX must not be called,
as in a callback.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from smdb_jax._program import graph, jaxprs
from smdb_jax._program.graph import Block, Node, Value
from smdb_jax._program.sparsity import rules

# For each node that moves, those of its blocks, or else those of each input.
Coefficients = list[Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Linearization:
    block: Block  # its last input is the tangent; only what depends on that counts as moving

    @classmethod
    def of(cls, function: Callable[..., Any], *types: Any) -> "Linearization":
        """In the last of the function's arguments, which is a vector."""

        def derivative(tangent: Any, *given: Any) -> Any:
            return jax.jvp(lambda x: function(*given[:-1], x), given[-1:], (tangent,))[1]

        closed = jax.make_jaxpr(lambda *own: derivative(own[-1], *own[:-1]))(*types, types[-1])
        return cls(_pruned(graph.build(closed, [False] * (len(closed.in_avals) - 1) + [True])))

    @functools.cached_property
    def size(self) -> float:
        """About the numbers in the largest coefficient. This shows before any is computed."""
        nodes = [own for own in graph.all_nodes([self.block]).items() if own[0].is_moving]
        sizes = (math.prod(turns) * rules.size(node) for node, turns in nodes if not node.blocks)
        return max(sizes, default=0)

    def coefficients(self, *arguments: Any) -> Coefficients:
        return _run(self.block, [*jax.tree.leaves(arguments), None])[1]


def _pruned(block: Block) -> Block:
    needed, nodes = set(block.outputs), []
    for node in reversed(block.nodes):
        if not needed.isdisjoint(node.outputs):
            needed.update(node.inputs)
            node.blocks = tuple(map(_pruned, node.blocks))
            nodes.append(node)
    return block._replace(nodes=nodes[::-1])


def _run(block: Block, inputs: Sequence[Any]) -> tuple[list[Any], Coefficients]:
    """Return the outputs too. Among those and the inputs, None stands for a tangent."""
    values, found = dict(zip(block.inputs, inputs, strict=True)), []

    def read(value: Value) -> Any:
        if value.is_moving:
            return None
        return values[value] if value in values else jnp.asarray(value.constant)

    for node in block.nodes:
        outputs: Sequence[Any] = ()
        if not node.is_moving:
            outputs = node.apply(*map(read, node.inputs))
        elif node.blocks:
            outputs, own = (_scan if node.name == "scan" else _branches)(
                node, [*map(read, node.inputs)]
            )
            found.append(own)
        elif rules.keeps_entries(node):
            outputs = [*map(read, node.inputs)]
            found.append(None)
        else:
            found.append([_of_input(node, k, read) for k in range(len(node.inputs))])
        values.update(zip(node.outputs, outputs, strict=False))
    return [*map(read, block.outputs)], found


def _of_input(node: Node, position: int, read: Callable[[Value], Any]) -> Any:
    needs = node.inputs[position].is_moving and rules.of(node, position).coefficients
    return needs(node, position, read) if needs else None


def _scan(node: Node, inputs: list[Any]) -> tuple[list[Any], Coefficients]:
    (first, carried), (block,) = jaxprs.scan_counts(node.params), node.blocks

    def fixed(carry: list[Any]) -> list[Any]:
        pairs = zip(block.inputs[first:], carry, strict=False)
        return [None if value.is_moving else own for value, own in pairs]

    def turn(carry: list[Any], slices: list[Any]) -> tuple[list[Any], Any]:
        outputs, found = _run(block, [*inputs[:first], *carry, *slices])
        return fixed(outputs[:carried]), (outputs[carried:], found)

    start, stacked = fixed(inputs[first : first + carried]), inputs[first + carried :]
    carry, (outputs, found) = lax.scan(turn, start, stacked, **jaxprs.scan_options(node.params))
    return [*carry, *outputs], found


def _branches(node: Node, inputs: list[Any]) -> tuple[list[Any], Any]:
    """Of a `cond`, which runs them all as it does under `vmap`; or the one of a checkpoint."""
    index, *inputs = inputs if node.name == "cond" else [jnp.int32(0), *inputs]
    outputs, found = zip(*(_run(block, inputs) for block in node.blocks), strict=True)
    cases = zip(node.outputs, *outputs, strict=True)
    return [None if own.is_moving else lax.select_n(index, *each) for own, *each in cases], (
        index,
        found,
    )
