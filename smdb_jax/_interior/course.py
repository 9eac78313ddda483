"""When the solve has ended, and when it starts again.

A success needs two things: the optimality conditions of the lifted problem, and that the user's own
program agrees with it at the best point, in f and in every constraint. Where steps cannot reach
the constraints, f is dropped and their violation minimized, as Ipopt's restoration phase does.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from smdb_jax._core.state import SolverState
from smdb_jax._core.status import Status, set_if
from smdb_jax._interior import warm
from smdb_jax._interior.iterate import Carried, Search
from smdb_jax._interior.optimality import Optimality
from smdb_jax._interior.position import largest
from smdb_jax._interior.verdict import Ending, Standing

# Steps after the gap has closed, by whether the problem is quadratic. If so, each gains two or
# three digits, and otherwise every second one does.
_MOST_FINISHES = {True: 7, False: 13}
_PROGRESS = 0.9  # of the least error
_IDLE_NEAR = 4  # steps without it
_IDLE = {True: 30, False: 100}  # likewise
_MOST_REJECTIONS, _MOST_BLOCKED = 40, 12  # in a row
_STIFFER, _STIFFEST = 0.1, {True: 1e-10, False: 1e-4}  # factors on the proximal term
_MOST_RESTARTS, _MOST_FAILURES = 12, 2
_MOST_STEPS, _STEPS_PER_UNKNOWN = 500, 20  # from one start; more is a creep along a curved kink
_RESTORED = 1e-2  # of the infeasibility at which f was dropped
_LEAST_VIOLATION = 1e-5  # how near the violation of an infeasible problem comes to its least
_FAR = 1e4  # times the size at which the start is lost in rounding
_FALL = 10  # times the size of f at the start; a logarithm has fallen by 40 then
_LOOSE = 1e-4  # of the mean output
_APART = 1e-2  # of the distance between f and its lifted value


class _Signs(NamedTuple):
    """Of the steps since the latest start."""

    was_near: Array  # the optimality conditions have nearly held
    is_far: Array
    is_apart: Array  # the lifted problem is all but solved, and f is not
    is_stuck: Array
    is_solved: Array  # what is minimized, be it f or the violation


class _WithObjective(NamedTuple):
    is_converged: Array
    is_over: Array  # these steps end without a success
    is_astray: Array  # they have settled above the best point
    is_falling: Array  # without end
    is_loose: Array  # the kinks to hold from now on
    is_dropped: Array  # f is, from now on


class _WithoutObjective(NamedTuple):
    is_restored: Array
    is_least: Array  # the violation, which is not zero
    is_infeasible: Array
    is_given_up: Array
    widening: Array


def steered(
    measured: Optimality,
    now: Standing,
    end: Ending,
    carried: Carried,
    is_sound: Array,
    state: SolverState,
) -> tuple[Carried, Array, Array]:
    """Return what the next step begins with, the status, and if it starts at the best point."""
    xp, at, course = measured.xp, measured.at, carried.course
    kind, is_restoring = at.local.kind, course.is_restoring
    is_sound |= (course.steps == 0) & (not kind.is_quadratic)
    search = _recorded(measured, now, end, carried.search, is_sound, state.best_value)
    signs = _signs(measured, now, end, search, is_sound)
    own = _with_objective(measured, end, search, signs)
    rows = _without_objective(measured, end, signs)

    is_wary = (own.is_over & ~own.is_loose.any() & ~own.is_dropped) | rows.is_given_up
    is_again = own.is_over | rows.is_restored | rows.is_least | rows.is_given_up
    is_again |= warm.has_failed(search)
    is_first = (course.steps + course.restarts == 0) | ~xp.isfinite(course.first_value)
    stays_dropped = is_restoring & ~rows.is_restored & ~(rows.is_given_up & end.is_feasible)
    course = course._replace(
        steps=xp.where(is_again, 0, course.steps + 1),
        restarts=course.restarts + is_again,
        failures=course.failures + is_wary,
        # A quadratic problem that jams needs more room, and not less.
        cautions=course.cautions
        + xp.where(own.is_astray | (not kind.is_quadratic), 1, -1) * is_wary,
        is_restoring=own.is_dropped | stays_dropped,
        widening=rows.widening,
        is_loose=course.is_loose | own.is_loose,
        is_feasible=end.is_feasible,
        violation=end.violation,
        first_value=xp.where(is_first, end.value, course.first_value),
        span=now.scale.first_gain,
    )

    is_spent = (course.restarts > _MOST_RESTARTS) | (course.failures > _MOST_FAILURES)
    is_spent |= is_wary & signs.was_near & (~own.is_astray | (search.allowed < 0)) & ~is_restoring
    is_spent |= course.steps > _MOST_STEPS + _STEPS_PER_UNKNOWN * kind.unknowns
    status = set_if(state.status, is_spent, Status.STALLED)
    is_blind = ~is_sound & ~xp.isfinite(at.local.magnitudes.sum() + at.local.values.gradient.sum())
    is_blind |= ~xp.isfinite(end.value)
    status = set_if(status, (is_spent & is_blind) | end.is_lost, Status.NOT_FINITE)
    is_infeasible = rows.is_infeasible | (is_spent & (rows.widening > 0))
    status = set_if(status, is_infeasible, Status.INFEASIBLE)
    status = set_if(status, own.is_falling & end.is_feasible, Status.UNBOUNDED)
    status = set_if(status, own.is_converged, Status.CONVERGED)
    finishes = xp.where(end.is_done, 0, xp.maximum(search.finishes, 1))
    search = search._replace(finishes=xp.where(own.is_converged, finishes, search.finishes))
    is_spoilt = signs.is_far | ~is_sound | (own.is_dropped & kind.is_quadratic)
    return (
        carried._replace(search=search, course=course),
        status,
        is_wary | (own.is_over & is_spoilt) | warm.has_failed(search),
    )


def _recorded(
    measured: Optimality, now: Standing, end: Ending, search: Search, is_sound: Array, best: Array
) -> Search:
    """`best` is the value before this step."""
    xp, shift, kind = measured.xp, measured.system.factor.shift, measured.at.local.kind
    has_progressed = measured.error < _PROGRESS * search.least_error
    has_progressed |= end.best_value < best - now.loose
    softness = search.softness * xp.where(end.is_soft, _STIFFER, 1)
    is_bounded = now.is_near & measured.is_bounded
    return search._replace(
        shift=xp.where(shift > 0, shift, search.shift),
        least_error=xp.where(has_progressed & is_sound, measured.error, search.least_error),
        idle_steps=xp.where(has_progressed, 0, search.idle_steps + 1),
        blocked_steps=xp.where(end.is_blocked, search.blocked_steps + 1, 0),
        softness=xp.maximum(softness, _STIFFEST[kind.is_quadratic]),
        finishes=search.finishes + (now.is_closed | now.is_last | (search.finishes > 0)),
        lower_bound=xp.where(is_bounded, measured.lower_bound, search.lower_bound),
        allowed=xp.where(is_bounded, now.allowed, search.allowed),
    )


def _signs(
    measured: Optimality, now: Standing, end: Ending, search: Search, is_sound: Array
) -> _Signs:
    xp, course, kind = measured.xp, measured.course, measured.at.local.kind
    was_near, is_far = search.lower_bound > -np.inf, _is_far(measured)
    is_apart = measured.error < _APART * (end.value - measured.value)
    is_apart &= _loose_kinks(measured).any() & measured.is_feasible
    is_apart &= ~course.is_restoring & (course.steps > 0)
    is_stuck = ~is_sound | is_far | is_apart | (search.rejections >= _MOST_REJECTIONS)
    is_stuck |= search.idle_steps >= xp.where(was_near, _IDLE_NEAR, _IDLE[kind.is_quadratic])
    is_stuck |= search.blocked_steps >= _MOST_BLOCKED
    is_stuck |= search.finishes >= _MOST_FINISHES[kind.is_quadratic]
    is_solved = was_near & (is_stuck | xp.where(course.is_restoring, now.is_closed, end.is_done))
    return _Signs(was_near, is_far, is_apart, is_stuck, is_solved)


def _with_objective(
    measured: Optimality, end: Ending, search: Search, signs: _Signs
) -> _WithObjective:
    course, kind = measured.course, measured.at.local.kind
    was_near, is_far, is_apart, is_stuck, is_solved = signs
    excess = end.best_value - search.lower_bound
    agrees = end.is_feasible & (abs(excess) <= search.allowed)
    is_converged = is_solved & ~course.is_restoring & agrees
    is_over = ~course.is_restoring & ~is_converged & is_stuck
    is_astray = is_over & was_near & end.is_feasible & (excess < 0)
    is_falling = is_far & ~course.is_restoring & measured.is_feasible
    is_falling &= end.value - measured.value <= abs(measured.value - course.first_value) / 2
    is_falling &= measured.value < course.first_value - _FALL * measured.scales.energy
    is_holding = is_over & (is_far | was_near | is_apart) & ~is_falling & ~is_astray
    is_loose = _loose_kinks(measured) & is_holding
    is_dropped = (
        is_over
        & ~is_loose.any()
        & ~was_near
        & (~(measured.is_feasible & end.is_feasible) | is_falling)
    )
    is_dropped &= ~(end.is_feasible & (is_far | kind.is_quadratic)) & (kind.rows > kind.kink_rows)
    return _WithObjective(is_converged, is_over, is_astray, is_falling, is_loose, is_dropped)


def _without_objective(measured: Optimality, end: Ending, signs: _Signs) -> _WithoutObjective:
    xp, sides, scales, course = measured.xp, measured.at.sides, measured.scales, measured.course
    infeasibility, is_widened = (sides.violations / scales.rows).sum(), course.widening > 0
    is_nearer = measured.is_feasible | (infeasibility <= _RESTORED * scales.infeasibility)
    is_restored = xp.where(is_widened, end.is_feasible, is_nearer & (course.steps > 0))
    is_restored, is_open = course.is_restoring & is_restored, course.is_restoring & ~is_restored
    is_least = is_open & signs.is_solved & measured.is_clearly_infeasible & ~end.is_feasible
    is_infeasible = signs.is_stuck | (end.violation <= (1 + _LEAST_VIOLATION) * course.widening)
    is_infeasible &= is_widened & ~is_restored & ~is_least
    is_given_up = is_open & ~is_least & (signs.is_solved | signs.is_stuck)
    # Newton's method for the widening at which the sides can just be met.
    count = measured.at.local.kind.constraint_rows
    forces = abs(sides.multipliers)[:count]
    more = forces @ sides.violations[:count] / forces.sum()
    widening = xp.where(is_least, course.widening + more, course.widening * ~is_restored)
    return _WithoutObjective(is_restored, is_least, is_infeasible, is_given_up, widening)


def _is_far(measured: Optimality) -> Array:
    """Whether x or f has grown so far that the start is lost in its rounding."""
    scales, course = measured.scales, measured.course
    growth = largest(abs(measured.at.iterate.point) / scales.columns)
    fall = (course.first_value - measured.value) / (abs(course.first_value) + scales.energy)
    limit = _FAR / measured.rounding
    return ((growth > limit) | (fall > limit**2)) & (course.steps > 0)


def _loose_kinks(measured: Optimality) -> Any:
    """Those whose output may have stayed above its value, since f need not rise with it."""
    at, found = measured.at, [measured.scales.may_fall[:0]]
    for own in at.kinks:
        found.append(own.margins > _LOOSE * (abs(own.tight) + own.margins).mean())
    return measured.scales.may_fall & at.xp.concatenate(found)
