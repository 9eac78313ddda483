"""One step: Newton's system at the iterate, the point that it leads to, and f there.

The user's program runs before the proposal and before the conclusion, and never inside them.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from smdb_jax._core import precision
from smdb_jax._core.contract import Evaluation
from smdb_jax._core.control import choose, either, when
from smdb_jax._core.state import SolverState
from smdb_jax._core.status import Status, Step
from smdb_jax._interior import duality, line_search, mehrotra, polish, start, verdict, warm
from smdb_jax._interior import iterate as carrying
from smdb_jax._interior.course import steered
from smdb_jax._interior.evaluator import Evaluator, Seen
from smdb_jax._interior.iterate import Carried, Memory
from smdb_jax._interior.optimality import Optimality
from smdb_jax._interior.position import Position
from smdb_jax._interior.program import Program
from smdb_jax._linalg import threads


class Origin(NamedTuple):
    """Where a step begins."""

    carried: Carried
    multipliers: Array
    weight: Array  # of f: 0 while it is dropped, and otherwise 1

    def arguments(self, program: Program) -> tuple[Array, Array, Array]:
        """Of `Evaluator.around`."""
        rest = (own.astype(program.dtype) for own in (self.weight, self.multipliers))
        return program.rounded(self.carried.iterate.point), *rest  # type: ignore[return-value]


class Outcome(NamedTuple):
    point: Any
    bar: Array
    fields: dict[str, Any]  # of the state

    def evaluation(self, seen: Seen) -> Evaluation:
        return Evaluation(
            self.point, *seen[:2], self.bar, lambda own, _: own._replace(**self.fields)
        )


def step(evaluator: Evaluator, program: Program, state: SolverState) -> Evaluation:
    def whole() -> tuple[Outcome, Seen]:
        origin = located(program, state, lambda: evaluator.extended(state.trial))
        around = evaluator.around(*origin.arguments(program))
        rounded, conclude = proposed(program, state, origin, around)
        return conclude(seen := evaluator.look(rounded)), seen._replace(lifted=None)

    return Outcome.evaluation(*computed(program, whole))


def computed(program: Program, function: Callable[[], Any]) -> Any:
    """`function()`, in NumPy or in XLA's float64."""
    if program.xp is not np:
        return precision.in_float64(function)
    with on_host(program):
        return function()


@contextlib.contextmanager
def on_host(program: Program) -> Iterator[None]:
    with np.errstate(all="ignore"), threads.suited_to(program.algebra.blas_cost):
        yield


def located(program: Program, state: SolverState, extended: Callable[[], Array]) -> Origin:
    """`extended` gives the unknowns at the state's trial point."""
    xp, kind, has_box = program.xp, program.kind, program.setting.box is not None
    carried = carrying.unpacked(state.memory.numbers, carrying.blank(kind, has_box))
    iterate, course = carried.iterate, carried.course

    def at_start(_: Any) -> tuple[Array, Array]:
        return extended().astype(float), xp.ones(kind.rows)

    point, multipliers = when(course.steps == 0, at_start, (iterate.point, iterate.multipliers))
    carried = carried._replace(iterate=iterate._replace(point=point))
    return Origin(carried, multipliers, xp.where(course.is_restoring, 0.0, 1.0))


def proposed(
    program: Program, state: SolverState, origin: Origin, around: Any
) -> tuple[Array, Callable[[Seen], Outcome]]:
    """The trial point, and the rest of the step. After a start it is the start itself."""
    xp, kind, n = program.xp, program.kind, program.kind.variables
    (carried, _, weight), course = origin, origin.carried.course
    point, is_first = carried.iterate.point, course.steps == 0
    local = program.local(point, around, weight, course.widening)
    rounding, may_be_warm = program.setting.coarsest_epsilon, program.may_be_warm
    is_starting = is_first | ((course.steps == 1) & (not kind.is_quadratic) & ~warm.is_on(carried))
    carried = when(is_starting, lambda c: start.started(local, c, rounding, may_be_warm), carried)
    is_warm: Any = may_be_warm and warm.is_on(carried)
    offsets: Any = np.zeros(0)
    values = local.values
    if may_be_warm:
        plain = (carried, xp.zeros(kind.rows))
        carried, offsets = when(is_warm, lambda own: warm.projected(local, rounding, *own), plain)
        values = values._replace(rows=values.rows - offsets)
    at = Position(local, carried.iterate, values)
    measured = Optimality(at, carried, program.setting)
    standing = verdict.standing(measured, state, program.setting, ~offsets.any())
    trial = either(
        is_warm,
        lambda: warm.propose(measured, offsets, standing.is_near),
        lambda: _with_barrier(measured, standing),
    )

    polished, after = polish.polished(at, trial.way, rounding), trial.iterate
    is_felt = local.magnitudes.sum(1) + abs(local.values.gradient) != 0
    if local.curvature is not None:
        is_felt |= abs(local.curvature).sum(1) != 0
    course = course._replace(is_felt=course.is_felt | is_felt[:n])
    target = xp.where(is_first, point, xp.where(standing.is_last, polished.point, after.point))
    target = xp.where(xp.isfinite(target).all(), target, point)
    # A variable that f ignores stays where it was.
    x = xp.where(course.is_felt, target[:n], state.trial[0].ravel())
    rounded = program.rounded(xp.concatenate([x, target[n:]]))
    proposal = _Proposal(carried._replace(course=course), measured, standing, trial, polished)
    offset = target - rounded
    return rounded, functools.partial(_concluded, program, state, proposal, rounded, offset)


def _with_barrier(measured: Optimality, standing: verdict.Standing) -> line_search.Trial:
    xp, course, point = measured.xp, measured.course, measured.at.iterate.point
    if not measured.at.local.kind.is_quadratic:
        return line_search.propose(measured, *standing.for_search)
    way, after, length = mehrotra.step(measured)
    is_due = (course.steps == 0) & ~measured.is_convex
    if xp is not np or is_due:
        nudge = start.nudge(point, measured.scales.columns, course.cautions, xp)
        after = after._replace(point=after.point + is_due * nudge)
    return line_search.Trial(way, after, length, measured.search)


class _Proposal(NamedTuple):
    carried: Carried
    measured: Optimality
    standing: verdict.Standing
    trial: line_search.Trial
    polished: polish.Polished


def _concluded(
    program: Program, state: SolverState, own: _Proposal, rounded: Array, offset: Array, seen: Seen
) -> Outcome:
    xp, kind, (carried, measured, standing, trial, polished) = program.xp, program.kind, own
    (way, after, length, search), at, course = trial, measured.at, carried.course
    point, is_first, is_taken = at.iterate.point, course.steps == 0, xp.ones((), bool)
    if not kind.is_quadratic:
        values = program.values(seen, offset, at.local, xp.where(course.is_restoring, 0.0, 1.0))
        judged = either(
            program.may_be_warm and warm.is_on(carried),
            lambda: warm.judge(measured, trial, seen.value),
            lambda: line_search.judge(measured, trial, values),
        )
        placed = at.iterate._replace(point=start.inside(at, carried.scales, course.cautions))
        waiting = (choose(is_first, placed, at.iterate), carried.search, is_taken)
        after, search, is_taken = choose(is_first | standing.is_last, waiting, judged)

    move = verdict.Move(way, length * is_taken, polished, rounded, seen)
    ending = verdict.conclude(measured, standing, move, state, program)
    is_sound = xp.isfinite(after.point.sum() + after.multipliers.sum() + measured.error)
    after = choose(is_sound | is_first, after, carried.iterate)
    carried = Carried(after, carried.scales, search, course)
    carried, status, is_back = steered(measured, standing, ending, carried, is_sound, state)
    is_converged = status == Status.CONVERGED.value
    carried = carried._replace(
        search=duality.proved(measured, program, is_converged, carried.search)
    )

    here, dtype = program.model.blocks(rounded), program.dtype
    plain = xp.concatenate([point, at.duals[0][: kind.kink_rows], at.sides.multipliers])
    solution = xp.concatenate([polished.point, polished.multipliers])
    solution = xp.where(standing.is_last, solution, plain).astype(dtype)
    is_kept = ~xp.isfinite(solution.sum()) | ((search.finishes > 0) & ~standing.is_last)
    is_kept |= (search.lower_bound > -np.inf) & ~standing.is_near
    if kind.constraint_rows:  # the sides are widened once they are seen to conflict
        is_first_seen = (carried.course.widening > 0) & (course.widening == 0)
        conflict = xp.concatenate(
            [plain[: kind.unknowns + kind.kink_rows], duality.conflict(measured)]
        )
        solution = xp.where(is_first_seen, conflict.astype(dtype), solution)
        is_kept = (is_kept | (course.widening > 0)) & ~is_first_seen
    is_serious = is_taken & ~is_first
    fields = {
        "trial": choose(is_back & ~ending.is_best, state.best, here),
        "memory": Memory(
            carrying.packed(carried, dtype), xp.where(is_kept, state.memory.solution, solution)
        ),
        "scale": jax.tree.map(lambda own: xp.asarray(own, dtype), standing.scale),
        "gain": xp.where(is_first | ~is_sound, state.gain, measured.error).astype(dtype),
        "last_step": xp.where(
            is_first, Step.START.value, xp.where(is_serious, Step.SERIOUS.value, Step.SEARCH.value)
        ).astype(np.int32),
        "status": status,
    }
    bar = xp.where(ending.is_best, np.inf, -np.inf).astype(dtype)
    return Outcome(here, bar, fields)
