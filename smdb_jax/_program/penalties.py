"""Penalties on the variables themselves: terms of f with a proximal map in closed form.

A term is `abs`, a square or a norm of entries of the variables, and enters f linearly. Only that
much is matched. Its weights and groups come from differentiating the program, however it is spelt.
"""

import collections
import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._core.control import vary, varying_axes
from smdb_jax._program import graph, jaxprs, norms, operations, zeros
from smdb_jax._program.graph import Node, Value
from smdb_jax._program.sites import Shortcut

Leaves = dict[int, Array]  # some of the variables, by their positions
_Uses = collections.Counter[int]  # for each variable, a bound on the uses of one of its entries


class Kind(enum.Enum):
    ABSOLUTE = enum.auto()
    SQUARE = enum.auto()
    NORM = enum.auto()


class Term(NamedTuple):
    kind: Kind
    leaves: frozenset[int]
    radicand: Value | None = None  # the sum of squares, if the program takes its root


class Penalties:
    """The terms of a closed jaxpr from the variables to f, and the parts of f that they make."""

    def __init__(self, jaxpr: Any) -> None:
        self._block = graph.build(jaxpr, [True] * len(jaxpr.in_avals), for_gradients=True)
        self._output = self._block.outputs[0]
        matcher = _Matcher(self._block)
        self._unguarded = matcher.unguarded
        self._ends = _summands(self._block, matcher.terms)
        self.terms = {value: matcher.terms[value] for value in self._ends if value in matcher.terms}

    def arrays(self, x: Leaves, values: Sequence[Value]) -> list[Array]:
        """What the program computes for these terms."""
        return self._run(values, self._inputs(x))

    def total(self, values: Sequence[Value], arrays: Sequence[Array]) -> Array:
        """f if these terms had these arrays, and all else that depends on the variables were 0."""
        known = {value: _zeros(value) for value in self._ends if value not in values}
        return self._run([self._output], known | dict(zip(values, arrays, strict=True)))[0]

    def rest(self, x: Leaves) -> Array:
        """f without the terms."""
        others = [value for value in self._ends if value not in self.terms]
        return self.total(others, self.arrays(x, others))

    def radicand(self, term: Value, x: Leaves) -> Array:
        """The sums of squares of a norm, without any guard against the root of zero."""
        radicand = self.terms[term].radicand
        assert radicand is not None
        return self._run([radicand], self._inputs(x), self._unguarded)[0]

    def _inputs(self, x: Leaves) -> dict[Value, Any]:
        inputs = self._block.inputs
        return {inputs[i]: leaf.astype(inputs[i].aval.dtype) for i, leaf in x.items()}

    def _run(
        self,
        wanted: Sequence[Value],
        known: dict[Value, Any],
        same: dict[Value, Value] | None = None,
    ) -> list[Array]:
        """Compute no more than is wanted. `same` has values that stand in for others."""
        same, needed, nodes = same or {}, set(wanted), []
        for node in reversed(self._block.nodes):
            if any(value in needed and value not in known for value in node.outputs):
                nodes.append(node)
                needed.update([same[node.outputs[0]]] if node.outputs[0] in same else node.inputs)

        def read(value: Value) -> Any:
            return known[value] if value in known else jnp.asarray(value.constant)

        for node in reversed(nodes):
            if node.outputs[0] in same:
                known[node.outputs[0]] = read(same[node.outputs[0]])
            else:
                known.update(zip(node.outputs, node.apply(*map(read, node.inputs)), strict=True))
        return [*map(read, wanted)]


def _zeros(value: Value) -> Array:
    return vary(graph.zeros(value), varying_axes(value.aval))


class _Matcher:
    """Follows the entries of the variables forwards, through squares and sums, to the terms."""

    def __init__(self, block: graph.Block) -> None:
        self.entries = {v: _Uses([i]) for i, v in enumerate(block.inputs) if _is_real(v)}
        self.squares: dict[Value, _Uses] = {}  # weighted sums of the squares of entries
        self.terms: dict[Value, Term] = {}
        self.unguarded: dict[Value, Value] = {}
        for node in block.nodes:
            if node.is_moving and node.outputs and all(map(_is_real, node.outputs)):
                self._match(node)

    def _match(self, node: Node) -> None:
        first, output, power = node.inputs[0], node.outputs[0], norms.power(node)
        moving = [value for value in node.inputs if value.is_moving]
        base = norms.squared(node)
        if base is not None and base in self.entries:
            self.squares[output] = self.entries[base]
            self.terms[output] = Term(Kind.SQUARE, frozenset(self.entries[base]))
        elif node.name == "abs" and first in self.entries:
            self.terms[output] = Term(Kind.ABSOLUTE, frozenset(self.entries[first]))
        elif power == 0.5 and set(self.squares.get(first, _Uses()).values()) == {1}:
            self.terms[output] = Term(Kind.NORM, frozenset(self.squares[first]), first)
        elif power == 2 and first in self.terms and self.terms[first].kind is Kind.NORM:
            self.terms[output] = self.terms[first]._replace(kind=Kind.SQUARE)
        elif (guarded := _behind_guard(node)) is not None:
            self.unguarded[output] = guarded
            tables: list[dict[Value, Any]] = [self.squares, self.terms]
            for table in tables if node.name == "max" else [*tables, self.entries]:
                if guarded in table:
                    table[output] = table[guarded]
        elif zeros.picks(node, [value in self.entries for value in node.inputs]):
            self.entries |= dict.fromkeys(node.outputs, _passed(node, self.entries))
        elif all(value in self.squares for value in moving) and (
            len(moving) == 2
            if node.name == "add"
            else len(moving) == 1 and norms.keeps_squares(node)
        ):
            self.squares[output] = _passed(node, self.squares)


def _passed(node: Node, table: dict[Value, _Uses]) -> _Uses:
    """The uses in a node's output. Groups that share entries have no such proximal map."""
    operands = [value for value in node.inputs if value.is_moving]
    uses = sum((table[value] for value in operands), _Uses())
    sizes = [value.aval.size for value in operands]
    is_grown = node.outputs[0].aval.size > (min(sizes) if node.name == "add" else sum(sizes))
    return uses + uses if is_grown or node.name == "gather" else uses


def _behind_guard(node: Node) -> Value | None:
    """The value that `where`, `maximum` or a tiny addend keeps away from zero."""
    if node.name == "select_n" and isinstance(site := norms.read(node), Shortcut):
        return site.needs[0]
    if node.name not in ("add", "max"):
        return None
    value, floor = sorted(node.inputs, key=lambda value: not value.is_moving)
    is_alike = value.aval.shape == node.outputs[0].aval.shape
    return value if is_alike and norms.is_negligible(floor) else None


def _summands(block: graph.Block, terms: dict[Value, Term]) -> list[Value]:
    """Values of which f is an affine function, with as many of the terms as possible."""
    carriers = set(terms)
    for node in block.nodes:
        is_linear = operations.is_linear(node) or node.name in jaxprs.DEVICE_SUMS
        if is_linear and not carriers.isdisjoint(node.inputs):
            carriers.update(node.outputs if _has_fixed_indices(node) else ())
    inner = carriers.difference(terms)
    reached = dict.fromkeys(block.outputs)
    for node in reversed(block.nodes):
        if any(value in reached and value in inner for value in node.outputs):
            reached |= dict.fromkeys(node.inputs)
    return [value for value in reached if value.is_moving and value not in inner]


def _has_fixed_indices(node: Node) -> bool:
    """False of a `where` or a lookup that the variables steer, and of a cast to whole numbers."""
    return all(_is_real(value) for value in (*node.inputs, *node.outputs) if value.is_moving)


def _is_real(value: Value) -> bool:
    return jnp.issubdtype(value.aval.dtype, jnp.floating)
