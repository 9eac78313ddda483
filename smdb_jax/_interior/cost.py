"""Whether some twenty dense factorizations are cheaper than some hundred evaluations of f."""

import math

from smdb_jax._interior.problem_class import ProblemClass
from smdb_jax._program import graph

_MOST_NUMBERS = 2**24  # in one matrix, of which a step holds about four
# Multiplications in a step. So many take far less time than other methods need to compile, and
# with constraints those also take thousands of evaluations.
_NEGLIGIBLE, _WITH_CONSTRAINTS = 1e8, 1e10
# More, for each number that f reads. Without a curvature the multipliers need Hessians as well.
_WITH_CURVATURE, _WITHOUT = 500, 2000
# Operations. XLA can take minutes over the Hessian of a longer program, such as an unrolled loop.
# With constraints, the multipliers would have to compile products with it.
_LONGEST = 500


def of_matrix(kind: ProblemClass) -> int:
    """About the multiplications that form and factorize Newton's matrix."""
    return kind.unknowns**2 * (kind.rows + kind.unknowns)


def is_worthwhile(kind: ProblemClass) -> bool:
    n, everything = kind.unknowns, graph.all_nodes([kind.reading.block]).items()
    nodes = [(node, math.prod(turns)) for node, turns in everything if node.is_moving]
    if len(nodes) > _LONGEST and not (kind.is_quadratic or kind.constraint_rows):
        return False
    work = sum(turns * value.aval.size for node, turns in nodes for value in node.inputs)
    largest = max((turns * v.aval.size for node, turns in nodes for v in node.outputs), default=1)
    allowed = _WITH_CONSTRAINTS if kind.constraint_rows else _NEGLIGIBLE
    allowed += work * (_WITH_CURVATURE if kind.degree > 1 else _WITHOUT)
    step = of_matrix(kind) + (0 if kind.is_quadratic else 3 * n * work)
    return n * max(kind.rows + n, largest) <= _MOST_NUMBERS and step <= allowed
