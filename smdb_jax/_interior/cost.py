"""Whether a dozen dense factorizations are cheaper than some hundred evaluations of f."""

import math

from smdb_jax._interior.problem_class import ProblemClass
from smdb_jax._program import graph

_MOST_NUMBERS = 2**24  # in one matrix, of which a step holds about four
_NEGLIGIBLE = 3e7  # multiplications in a step; far less time than other methods take to compile
# Multiplications in a step, for each number that f reads. Without a curvature the multipliers need
# Hessians as well.
_WITH_CURVATURE, _WITHOUT = 500, 2000


def is_worthwhile(kind: ProblemClass) -> bool:
    block = kind.reading.block
    n = sum(value.aval.size for value in block.inputs if value.is_moving)
    nodes = [
        (node, math.prod(turns))
        for node, turns in graph.all_nodes([block]).items()
        if node.is_moving
    ]
    work = sum(turns * value.aval.size for node, turns in nodes for value in node.inputs)
    largest = max(value.aval.size for node, _ in nodes for value in node.outputs)
    allowed = _NEGLIGIBLE + work * (_WITH_CURVATURE if kind.is_quadratic else _WITHOUT)
    fits = n * max(kind.size + n, largest) <= _MOST_NUMBERS
    return fits and n * n * (kind.size + n) <= allowed
