"""Carry a property of values forwards through a program, its `scan`s and its `cond`s."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, TypeVar

from smdb_jax._program import jaxprs
from smdb_jax._program.graph import Block, Node, Value
from smdb_jax._program.reading import Reading

Property = TypeVar("Property")
Lookup = Callable[[Value], Property]


@dataclasses.dataclass(frozen=True)
class Flow(Generic[Property]):
    reading: Reading
    fixed: Property  # of a value that does not move
    rule: Callable[[Node, Lookup[Property]], Property]  # for the outputs of a node that does
    join: Callable[[Iterable[Property]], Property]  # of a value that may be any of several

    def of_outputs(self, variable: Property) -> list[Property]:
        """Those of the program's outputs, given that of the variables."""
        block = self.reading.block
        inputs = [variable if value.is_moving else self.fixed for value in block.inputs]
        return self._through(block, inputs)

    def _through(self, block: Block, inputs: Sequence[Property]) -> list[Property]:
        known = dict(zip(block.inputs, inputs, strict=True))

        def lookup(value: Value) -> Property:
            return known.get(value, self.fixed)

        for node in block.nodes:
            if node in self.reading.needed and node.blocks:
                own = self._nested(node, [*map(lookup, node.inputs)])
                known.update(zip(node.outputs, own, strict=True))
            elif node.is_moving:
                known.update(dict.fromkeys(node.outputs, self.rule(node, lookup)))
        return [*map(lookup, block.outputs)]

    def _nested(self, node: Node, inputs: list[Property]) -> list[Property]:
        if node.name == "cond":
            branches = [self._through(block, inputs[1:]) for block in node.blocks]
            return [self.join([inputs[0], *own]) for own in zip(*branches, strict=True)]
        first, carried = jaxprs.scan_counts(node.params)
        while True:  # a carry has what any turn may give it
            outputs = self._through(node.blocks[0], inputs)
            carry = [*map(self.join, zip(inputs[first:], outputs[:carried], strict=False))]
            if carry == inputs[first : first + carried]:
                return [*carry, *outputs[carried:]]
            inputs[first : first + carried] = carry
