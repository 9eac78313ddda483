"""What the method carries from step to step, in float64 whatever the user's precision."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from smdb_jax._core import precision
from smdb_jax._core.control import library
from smdb_jax._interior import cones
from smdb_jax._interior.problem_class import ProblemClass
from smdb_jax._stored import records

FILTER_LENGTH = 12


@records.stored
class Memory(NamedTuple):
    """All zeros is a solve that has yet to begin."""

    numbers: Array  # a `Carried`, flat; see `precision.stored`
    # In the user's precision: the unknowns, and the multipliers of the rows and of the bounds.
    solution: Array


class Iterate(NamedTuple):
    point: Array  # the unknowns
    margins: Array
    duals: tuple[Array, ...]  # of each block of kinks
    slacks: Array  # of the sides
    side_duals: Array
    multipliers: Array  # of all rows, for the Hessian
    is_held: Array


class Scales(NamedTuple):
    """As the latest start found them."""

    columns: Array  # a typical size of each unknown
    rows: Array  # likewise, of the rows with sides
    energy: Array  # of f
    infeasibility: Array  # at the start
    may_fall: Array  # whether the weight of a kink may be negative


class Search(NamedTuple):
    """What the steps since the latest start have learnt."""

    barrier: Array  # mu; zero during the steps of a warm start
    shift: Array  # the latest that made Newton's matrix positive definite
    damping: Array
    rejections: Array  # of trial points from this iterate
    correction: Array  # of second order, to the rows
    filter: Array  # infeasibilities, and merits
    least_error: Array
    idle_steps: Array  # since the error or f last fell
    blocked_steps: Array  # in a row, that hardly lowered the infeasibility
    finishes: Array  # steps since the gap closed; after a success, 0 if its point is polished
    # On f; -inf until the optimality conditions have nearly held. After a success, see `duality`.
    lower_bound: Array
    allowed: Array  # between f and that bound
    softness: Array  # a factor on the proximal term of the rows


class Course(NamedTuple):
    """Of the whole solve."""

    steps: Array  # since the latest start
    restarts: Array
    failures: Array  # the restarts that followed a stall
    cautions: Array  # each makes the next start stay closer to its point
    is_restoring: Array  # f is dropped, and the violation minimized
    widening: Array  # of the constraints' sides; positive once they are known to contradict
    is_loose: Array  # the kinks whose outputs have stayed above their values, and are held
    is_felt: Array  # the variables that have had a derivative
    is_feasible: Array  # the best point
    violation: Array  # there
    first_value: Array
    span: Array  # the furthest that f has been from that, or the first gap


class Carried(NamedTuple):
    iterate: Iterate
    scales: Scales
    search: Search
    course: Course


def blank(kind: ProblemClass, has_box: bool) -> Carried:
    def zeros(*shape: int) -> Any:
        return np.zeros(shape)

    def filled(record: Any, **given: Any) -> Any:
        return record(**dict.fromkeys(record._fields, zeros()) | given)

    n, sides = kind.unknowns, kind.rows - kind.kink_rows + has_box * kind.variables
    duals = tuple(zeros(*cones.of(block).dual_shape(block)) for block in kind.blocks)
    flags, no = zeros(kind.outputs) > 0, np.zeros((), bool)
    pairs = zeros(2, sides)
    return Carried(
        Iterate(zeros(n), zeros(kind.outputs), duals, pairs, pairs, zeros(kind.rows), flags),
        filled(Scales, columns=zeros(n), rows=zeros(sides), may_fall=flags),
        filled(
            Search,
            correction=zeros(kind.rows * (not kind.is_quadratic)),
            filter=zeros(2, FILTER_LENGTH * (not kind.is_quadratic)),
        ),
        filled(
            Course,
            is_loose=flags,
            is_felt=np.zeros(kind.variables, bool),
            **dict.fromkeys(("is_restoring", "is_feasible"), no),
        ),
    )


def allocate(kind: ProblemClass, has_box: bool, like: Array) -> Memory:
    xp, size = library(like), sum(leaf.size for leaf in jax.tree.leaves(blank(kind, has_box)))
    solution = xp.zeros(kind.unknowns + kind.rows + has_box * kind.variables, like.dtype)
    return Memory(precision.stored_zeros(size, like), solution)


def read(memory: Memory, kind: ProblemClass, has_box: bool, function: Callable[..., Any]) -> Any:
    """`function` of what the memory carries. Its results must not be in float64, unless that is."""

    def run() -> Any:
        return function(unpacked(memory.numbers, blank(kind, has_box)))

    return run() if library(memory.numbers) is np else precision.in_float64(run)


def packed(carried: Carried, dtype: np.dtype) -> Array:
    """One array, since under a trace each that a loop carries costs a kernel."""
    xp, leaves = library(carried.iterate.point), jax.tree.leaves(carried)
    flat = xp.concatenate([xp.asarray(leaf, np.float64).ravel() for leaf in leaves if leaf.size])
    return precision.stored(flat, dtype)


def unpacked(numbers: Array, like: Carried) -> Carried:
    flat, (leaves, structure) = precision.restored(numbers), jax.tree.flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves]).tolist()

    def part(leaf: Any, end: int) -> Array:
        own = flat[end - leaf.size : end].reshape(leaf.shape)
        return own != 0 if leaf.dtype == bool else own

    return jax.tree.unflatten(structure, map(part, leaves, ends))
