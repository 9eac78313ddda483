"""Run the graph, with a visitor that takes over at each site.

What the visitor is handed and what it reports follow the program: inside a `scan` they have one
entry for each turn, and in a `cond` the branches that do not run report what they were handed.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from smdb_jax._program import graph, jaxprs, lookups
from smdb_jax._program.graph import Block, Node, Value
from smdb_jax._program.reading import Reading
from smdb_jax._program.sites import Read

BySite = dict[int, Any]


class Visitor(NamedTuple):
    # From a site's number, node and handout, to its output and its report.
    visit: Callable[[int, Node, Read, Any], tuple[Any, Any]]
    is_exact: bool  # it runs the program as written, and ignores the shortcuts
    # The report of a site that did not run, from its handout and a report of zeros.
    absent: Callable[[Any, Any], Any] = lambda _, zeros: zeros
    gathers_first: bool = False  # see `lookups`


def run(
    reading: Reading, visitor: Visitor, inputs: Sequence[Any], handouts: Sequence[Any]
) -> tuple[list[Any], list[Any]]:
    """Return the program's outputs, and each site's report."""
    walk = _Walk(reading, visitor)
    outputs, reports = walk.block(reading.block, inputs, dict(enumerate(handouts)))
    return outputs, [reports[number] for number in range(len(handouts))]


class _Walk:
    def __init__(self, reading: Reading, visitor: Visitor) -> None:
        self.reading, self.visitor = reading, visitor
        self.numbers = {node: number for number, node in enumerate(reading.sites)}

    def block(
        self, block: Block, inputs: Sequence[Any], handouts: BySite, known: Any = ()
    ) -> tuple[list, BySite]:
        """`known` has the outputs of some nodes."""
        values, reports = dict(zip(block.inputs, inputs, strict=True)), {}
        reading, is_exact = self.reading, self.visitor.is_exact

        def read(value: Value) -> Any:
            return values[value] if value in values else jnp.asarray(value.constant)

        for node in block.nodes:
            if node not in reading.needed and not is_exact:
                continue
            if (number := self.numbers.get(node)) is not None:
                outputs, reports[number] = self.visitor.visit(number, node, read, handouts[number])
            elif node in reading.shortcuts and not is_exact:
                outputs = [read(reading.shortcuts[node])]
            elif node in known:
                outputs = known[node]
            elif self._is_changed(node):
                enter = {"scan": self._scan, "cond": self._cond}.get(node.name, self._checkpoint)
                own = {number: handouts[number] for number in self._numbers_in(node.blocks)}
                outputs, inner = enter(node, [*map(read, node.inputs)], own)
                reports |= inner
            else:
                outputs = node.apply(*map(read, node.inputs))
            values.update(zip(node.outputs, outputs, strict=False))
        return [*map(read, block.outputs)], reports

    def _numbers_in(self, blocks: Sequence[Block]) -> list[int]:
        return [self.numbers[node] for node in graph.all_nodes(blocks) if node in self.numbers]

    def _is_changed(self, node: Node) -> bool:
        inner = graph.all_nodes(node.blocks)
        if self.visitor.gathers_first and any(map(lookups.of, [node, *inner])):
            return True
        return any(own in self.numbers or own in self.reading.shortcuts for own in inner)

    def _scan(self, node: Node, inputs: list[Any], handouts: BySite) -> tuple[list, BySite]:
        first, carried = jaxprs.scan_counts(node.params)

        def turn(carry: list[Any], slices: Any) -> tuple[list[Any], Any]:
            own = [*inputs[:first], *carry, *slices[0]]
            known = dict(zip(lookups.of(node), slices[2], strict=False))
            outputs, reports = self.block(node.blocks[0], own, slices[1], known)
            return outputs[:carried], (outputs[carried:], reports)

        start, stacked = inputs[first : first + carried], inputs[first + carried :]
        options = jaxprs.scan_options(node.params)
        early = lookups.gathered(node, inputs) if self.visitor.gathers_first else []
        carry, (outputs, reports) = lax.scan(turn, start, (stacked, handouts, early), **options)
        return [*carry, *outputs], reports

    def _cond(self, node: Node, inputs: list[Any], handouts: BySite) -> tuple[list, BySite]:
        def alone(block: Block) -> Any:  # jitted, so that it is traced once
            return jax.jit(lambda operands, handouts: self.block(block, operands, handouts))

        branches = [*map(alone, node.blocks)]
        blanks: BySite = {}
        for branch in branches:
            blanks |= branch.eval_shape(inputs[1:], handouts)[1]

        def padded(branch: Callable[..., Any]) -> Callable[..., Any]:
            def run_branch(operands: list[Any], handouts: BySite) -> tuple[list, BySite]:
                outputs, reports = branch(operands, handouts)
                for number in blanks.keys() - reports.keys():
                    zeros = jax.tree.map(jnp.zeros_like, blanks[number])
                    reports[number] = self.visitor.absent(handouts[number], zeros)
                return outputs, reports

            return run_branch

        return lax.switch(inputs[0], [*map(padded, branches)], inputs[1:], handouts)

    def _checkpoint(self, node: Node, inputs: list[Any], handouts: BySite) -> tuple[list, BySite]:
        def inner(operands: list[Any], handouts: BySite) -> tuple[list, BySite]:
            return self.block(node.blocks[0], operands, handouts)

        return jax.checkpoint(inner, policy=node.params["policy"])(inputs, handouts)
