"""Whether some twenty factorizations are cheaper than some hundred evaluations of f.

A cost is in multiplications of dense matrices, of which a core does about 2e10 in a second.
"""

import contextlib
import functools
import math
import os
import pathlib
from typing import NamedTuple

from smdb_jax._interior.problem_class import ProblemClass
from smdb_jax._program import graph, lookups
from smdb_jax._program.graph import Node

SMALL = 3e7  # a dense step that takes less than the search for its pattern would
_MOST_NUMBERS = 2**24  # in one dense matrix
# Multiplications in a step. So many take far less time than other methods need to compile, and
# with constraints those also take thousands of evaluations, and may fail on a long chain.
_NEGLIGIBLE, _WITH_CONSTRAINTS, _WITH_SPARSE_CONSTRAINTS = 1e8, 1e10, 2e11
# More, for each number that f reads. Without a curvature the multipliers need Hessians as well.
_WITH_CURVATURE, _WITHOUT = 500, 2000
# Likewise for a sparse step. Where factors fill in, as on an image, every variable has a short path
# to many others, and the multipliers converge soon. On a chain neither happens.
_WITH_FILL, _WITHOUT_FILL = 200, 2000
_LITTLE_FILL = 3  # entries of the factor, for each of the matrix
# Operations. XLA can take minutes over the Hessian of a longer program, such as an unrolled loop.
# With constraints, the multipliers would have to compile products with it.
_LONGEST = 500
# Of one multiplication in SciPy's sparse product and in QDLDL, and of a step's passes over an entry
# of a sparse matrix, and of a dense one.
_PRODUCT, _ELIMINATION, _ENTRY, _DENSE_ENTRY = 60, 12, 100, 60
_LAUNCH = 256  # numbers, that take as long as it does to begin an operation in a turn of a scan
_DENSE_COPIES = 4  # that a step holds, of its largest matrix
_ENTRY_BYTES = 64  # of a sparse matrix, with its copies
_USUAL_MEMORY = 2**34


class Limit(NamedTuple):
    cost: float  # of a step
    entries: float  # of a sparse matrix


def of_matrix(kind: ProblemClass) -> int:
    """About the multiplications that form and factorize Newton's matrix, if all is dense."""
    return kind.unknowns**2 * (kind.rows + kind.unknowns)


def of_dense(kind: ProblemClass) -> float:
    """A whole step, with its derivatives and its passes over them."""
    n, (work, _) = kind.unknowns, _size_of_program(kind)
    passes = _DENSE_ENTRY * n * (kind.rows + n)
    return of_matrix(kind) + passes + (0 if kind.is_quadratic else 3 * n * work)


def of_sparse(products: float, eliminations: float, entries: float) -> float:
    return _PRODUCT * products + _ELIMINATION * eliminations + _ENTRY * entries


def of_filled(products: float, size: int, entries: float) -> float:
    """A sparse product whose factor is dense."""
    return of_sparse(products, 0, entries) + size**2 * (size / 4 + _DENSE_ENTRY)


def is_too_long(kind: ProblemClass) -> bool:
    nodes = [node for node in graph.all_nodes([kind.reading.block]) if node.is_moving]
    return len(nodes) > _LONGEST and not (kind.is_quadratic or kind.constraint_rows)


def is_dense_worthwhile(kind: ProblemClass) -> bool:
    n, (work, _) = kind.unknowns, _size_of_program(kind)
    allowed = _WITH_CONSTRAINTS if kind.constraint_rows else _NEGLIGIBLE
    allowed += work * (_WITH_CURVATURE if kind.degree > 1 else _WITHOUT)
    step = of_matrix(kind) + (0 if kind.is_quadratic else 3 * n * work)
    return _dense_numbers(kind) <= _MOST_NUMBERS and step <= allowed and not is_too_long(kind)


def sparse_allowance(kind: ProblemClass, fill: float = 1) -> float:
    """The most that a sparse step may cost for "auto"."""
    allowed = _WITH_SPARSE_CONSTRAINTS if kind.constraint_rows else _NEGLIGIBLE / 2
    return allowed + _size_of_program(kind)[0] * (
        _WITH_FILL if fill > _LITTLE_FILL else _WITHOUT_FILL
    )


def limit(cost: float, kind: ProblemClass) -> Limit:
    """The matrices of a quadratic problem are assembled once, for all steps."""
    return Limit(
        cost, min(cost / (_ELIMINATION if kind.is_quadratic else _PRODUCT), most_entries())
    )


def most_entries() -> float:
    return min(memory() / _ENTRY_BYTES, 2**31 - 1)  # indices have 32 bits


def dense_bytes(kind: ProblemClass) -> float:
    return 8.0 * _DENSE_COPIES * _dense_numbers(kind)


def check_room(kind: ProblemClass) -> None:
    """For dense matrices."""
    if dense_bytes(kind) > memory():
        raise ValueError(
            f"`method='interior'` would need about {dense_bytes(kind) / 1e9:,.0f} GB, and there "
            f"are {memory() / 1e9:,.0f} GB. The problem has {kind.unknowns:,} unknowns and "
            f"{kind.rows:,} rows of kinks and constraints, and its matrices cannot be kept sparse. "
            "Pass method='auto' or method='multipliers', which need no matrix."
        )


@functools.cache
def memory() -> float:
    """The machine's, or the container's, in bytes."""
    found = _USUAL_MEMORY
    with contextlib.suppress(AttributeError, ValueError, OSError):  # not on every system
        found = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        found = min(found, int(pathlib.Path("/sys/fs/cgroup/memory.max").read_text()))
    return found


def _dense_numbers(kind: ProblemClass) -> int:
    return kind.unknowns * max(kind.rows + kind.unknowns, _size_of_program(kind)[1])


def _size_of_program(kind: ProblemClass) -> tuple[int, int]:
    """The numbers that an evaluation reads, and its largest array."""
    everything = graph.all_nodes([kind.reading.block]).items()
    nodes = [(node, math.prod(turns)) for node, turns in everything if node.is_moving]
    work = sum(turns * max(_numbers_read(node), _LAUNCH * (turns > 1)) for node, turns in nodes)
    largest = max((turns * v.aval.size for node, turns in nodes for v in node.outputs), default=1)
    return work, largest


def _numbers_read(node: Node) -> int:
    if node.name == "conv_general_dilated":
        kernel, features = node.inputs[1].aval, node.params["dimension_numbers"].rhs_spec[0]
        return node.outputs[0].aval.size * kernel.size // max(kernel.shape[features], 1)
    return sum(
        own.aval.size for own in (node.outputs if node.name in lookups.NAMES else node.inputs)
    )
