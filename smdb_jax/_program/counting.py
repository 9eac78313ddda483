"""How many kinks a program surely has, as far as its text can tell."""

import math
from collections.abc import Container

from smdb_jax._program import graph, operations, ranks
from smdb_jax._program.flow import Flow, Lookup
from smdb_jax._program.graph import Block, Node, Value
from smdb_jax._program.reading import Reading
from smdb_jax._program.sites import Pair


def sure_kinks(reading: Reading, among: Container[Node] | None = None) -> int:
    """Those that enter f linearly, less those that may cancel as Huber's do.

    A kink can cancel against another on the same array that enters f through a curve, or inside
    a `where` between curves. Nor is a multiplier of much use beside an unread kink on its array.
    """
    roots = _roots(reading.block)
    doubtful = {
        roots[value]
        for node, site in reading.sites.items()
        if node in reading.bent
        or (isinstance(site, Pair) and site.is_guess and _bends(site, roots))
        for value in site.needs
        if value.is_moving
    }
    hidden = filter(operations.is_entrywise, reading.unread)
    doubtful |= {roots[value] for node in hidden for value in node.inputs if value.is_moving}
    return sum(
        math.prod(turns) * _kinks(node, reading)
        for node, turns in graph.all_nodes([reading.block]).items()
        if node in (reading.sites if among is None else among)
        and not any(v.is_moving and roots[v] in doubtful for v in reading.sites[node].needs)
    )


def curved_sites(reading: Reading) -> set[Node]:
    """Those whose input is not piecewise linear in x, so that their kinks can curve."""
    found = set()

    def is_curved(node: Node, has_curve: Lookup[bool]) -> bool:
        if same := reading.shortcuts.get(node):
            return has_curve(same)
        if (site := reading.sites.get(node)) is None:
            return operations.is_curved(node) or any(map(has_curve, node.inputs))
        if any(map(has_curve, site.needs)):
            found.add(node)
        return node in found or not site.is_polyhedral

    Flow(reading, False, is_curved, any).of_outputs(False)
    return found


def _kinks(node: Node, reading: Reading) -> int:
    """A maximum of many counts as many; a norm counts once."""
    counted = reading.sites[node].needs[0] if node.name in ranks.OPERATIONS else node.outputs[0]
    return math.prod(counted.aval.shape)


def _roots(block: Block) -> dict[Value, Value]:
    """For each value that moves, the earliest that it follows from entry by entry."""
    roots = {value: value for value in block.inputs}
    for node in block.nodes:
        for inner in node.blocks:
            roots |= _roots(inner)
        own = {roots[value] for value in node.inputs if value.is_moving}
        follows = len(own) == 1 and operations.is_entrywise(node)
        roots |= {value: next(iter(own)) if follows else value for value in node.outputs}
    return roots


def _bends(site: Pair, roots: dict[Value, Value]) -> bool:
    """Whether an option is a curved function of its root."""
    waiting, seen = list(site.needs), set()
    while waiting:
        value = waiting.pop()
        if value.is_moving and value not in seen and roots[value] is not value and value.node:
            seen.add(value)
            if operations.is_curved(value.node):
                return True
            waiting += value.node.inputs
    return False
