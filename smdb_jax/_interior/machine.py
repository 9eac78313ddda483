"""One step: Newton's system at the iterate, the point that it leads to, and f there."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from smdb_jax._core import precision
from smdb_jax._core.contract import Evaluation
from smdb_jax._core.control import choose, when
from smdb_jax._core.state import SolverState
from smdb_jax._core.status import Step
from smdb_jax._interior import cost, line_search, mehrotra, polish, start, verdict
from smdb_jax._interior import iterate as carrying
from smdb_jax._interior.course import steered
from smdb_jax._interior.iterate import Carried, Memory
from smdb_jax._interior.optimality import Optimality
from smdb_jax._interior.position import Position
from smdb_jax._interior.program import Program
from smdb_jax._linalg import threads


class _Outcome(NamedTuple):
    point: Any
    value: Array
    aux: Any
    bar: Array
    fields: dict[str, Any]  # of the state


def step(program: Program, state: SolverState) -> Evaluation:
    if program.xp is np:
        with np.errstate(all="ignore"), threads.suited_to(cost.of_matrix(program.kind)):
            found = _step(program, state)
    else:
        found = precision.in_float64(lambda: _step(program, state))
    return Evaluation(*found[:4], lambda state, _: state._replace(**found.fields))


def _step(program: Program, state: SolverState) -> _Outcome:
    """The first step after a start evaluates f at the start itself."""
    xp, kind, n = program.xp, program.kind, program.kind.variables
    has_box = program.setting.box is not None
    carried = carrying.unpacked(state.memory.numbers, carrying.blank(kind, has_box))
    iterate, course = carried.iterate, carried.course
    is_first, weight = course.steps == 0, xp.where(course.is_restoring, 0.0, 1.0)

    def at_start(_: Any) -> tuple[Array, Array]:
        return program.extended(state.trial), xp.ones(kind.rows)

    point, multipliers = when(is_first, at_start, (iterate.point, iterate.multipliers))
    local = program.local(point, multipliers, weight, course.widening)
    carried = carried._replace(iterate=iterate._replace(point=point))
    is_starting = course.steps < (1 if kind.is_quadratic else 2)
    rounding = program.setting.coarsest_epsilon
    carried = when(is_starting, lambda own: start.started(local, own, rounding), carried)
    at = Position(local, carried.iterate, local.values)
    measured = Optimality(at, carried, program.setting)
    standing = verdict.standing(measured, state, program.setting)

    search = carried.search
    if kind.is_quadratic:
        way, after, length = mehrotra.step(measured)
        nudge = start.nudge(point, carried.scales.columns, course.cautions, xp)
        after = after._replace(point=after.point + (is_first & ~measured.is_convex) * nudge)
    else:
        trial = line_search.propose(measured, *standing.for_search)
        way, after, length, search = trial

    polished = polish.polished(at, way)
    is_felt = local.magnitudes.sum(1) + abs(local.values.gradient) != 0
    if local.curvature is not None:
        is_felt |= abs(local.curvature).sum(1) != 0
    course = course._replace(is_felt=course.is_felt | is_felt[:n])
    target = xp.where(is_first, point, xp.where(standing.is_last, polished.point, after.point))
    target = xp.where(xp.isfinite(target).all(), target, point)
    # A variable that f ignores stays where it was.
    x = xp.where(course.is_felt, target[:n], state.trial[0].ravel())
    rounded = program.rounded(xp.concatenate([x, target[n:]]))
    seen = program.look(rounded)

    is_taken = xp.ones((), bool)
    if not kind.is_quadratic:
        values = program.values(seen, target - rounded, local, weight)
        judged = line_search.judge(measured, trial, values)
        placed = at.iterate._replace(point=start.inside(at, carried.scales, course.cautions))
        waiting = (choose(is_first, placed, at.iterate), carried.search, is_taken)
        after, search, is_taken = choose(is_first | standing.is_last, waiting, judged)

    move = verdict.Move(way, length * is_taken, polished, rounded, seen)
    ending = verdict.conclude(measured, standing, move, state, program)
    is_sound = xp.isfinite(after.point.sum() + after.multipliers.sum() + measured.error)
    after = choose(is_sound | is_first, after, carried.iterate)
    carried = Carried(after, carried.scales, search, course)
    carried, status, is_back = steered(measured, standing, ending, carried, is_sound, state)

    here, dtype = program.model.blocks(rounded), program.dtype
    plain = xp.concatenate([point, at.duals[0][: kind.kink_rows], at.sides.multipliers])
    solution = xp.concatenate([polished.point, polished.multipliers])
    solution = xp.where(standing.is_last, solution, plain).astype(dtype)
    is_kept = ~xp.isfinite(solution.sum()) | ((search.finishes > 0) & ~standing.is_last)
    is_kept |= (search.lower_bound > -np.inf) & ~standing.is_near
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
    return _Outcome(here, seen.value, seen.aux, bar, fields)
