"""When a round ends, how much the next one smooths the kinks, and when the solve is over.

F is a relaxation of f, so the least F bounds the least f from below. The gap between the best f
and F therefore estimates the error itself, once F is known to be near its minimum.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._core.control import Count, Flag, blank, count
from smdb_jax._core.levels import Levels
from smdb_jax._core.status import Status, set_if
from smdb_jax._stored import records

_WINDOW, _SHARE = 10, 0.1  # a round ends once so many steps gain under this share of the move
_NEGLIGIBLE = 1e-2  # of a small gain
_SLOW_ROUND, _LONGEST_ROUND = 100, 400  # steps; less smoothing would make a slow one slower

_FIRST_NEWTON = 50  # steps into a round, or those that a Hessian costs if that is more:
_COST = 8  # about one for so many variables
_PERIOD, _LEAST_PERIOD = 20, 5  # then one is due after an evaluation for so many variables

_SHRINK = 0.3  # of the smoothing error, after a round in which the gap did not shrink by as much
_LEAST_ERROR = 10  # small gains; with less, the smoothed kinks could hold x by themselves
_SLIP_SHARE = 0.3  # of the distance between f and F; above it, rounds are being cut short
_WIDENING = 100  # slips; the smoothing error returns to that, since a large one makes rounds easy
_SLIPS = 30  # that a solve may still have before it; a creep shows in nothing else

_STRICT_ROUNDS = 8  # that may be spent on the strict level, once the loose one is met
_PROGRESS, _IDLE_ROUNDS = 0.9, 10  # so many rounds that leave this share of the gap end the solve
_NEAR_ENOUGH = 10  # small gains, where rounding stops all progress


@records.stored
class Schedule(NamedTuple):
    smoothing_error: Array  # by which each site may lower f, in the units of f
    since_newton: Count  # evaluations
    # Of this round.
    steps: Count
    gains: Array  # of the latest steps
    gained: Array
    doubt: Array  # the decrease that Newton's step promised; huge before there is one
    is_confirming: Flag  # the last round looked final, so this one begins with Newton's step
    # Of the last round.
    smoothed: Array  # F
    gap: Array
    # Of the solve.
    least_gap: Array
    best: Array  # f when it last fell by more than a small gain
    idle_rounds: Count  # since either of those two fell
    near_rounds: Count  # that met the loose level


class Ending(NamedTuple):
    """Where a round ends."""

    best: Array  # f
    smoothed: Array  # F
    move: Array  # by which F will rise when the multipliers move
    noise: Array  # of F
    largest_error: Array  # the most smoothing that makes sense
    is_astray: Array  # the centre has settled above the best point
    is_feasible: Array | bool  # the best point
    has_neared: Array | bool  # the constraints, which do not hold yet


def afresh(smoothing_error: Array) -> Schedule:
    """Before any round."""
    dtype, huge = smoothing_error.dtype, jnp.finfo(smoothing_error.dtype).max
    own: dict[str, Any] = dict.fromkeys(("doubt", "gap", "least_gap", "best"), huge)
    own |= {"smoothing_error": smoothing_error, "gains": jnp.zeros(_WINDOW, dtype)}
    return blank(Schedule, dtype, smoothed=-huge, **own)


def record(schedule: Schedule, gain: Array, is_taken: Array) -> Schedule:
    return schedule._replace(
        steps=schedule.steps + count(is_taken),
        gains=jnp.where(is_taken, jnp.append(schedule.gains[1:], gain), schedule.gains),
        gained=schedule.gained + gain,
        since_newton=schedule.since_newton + 1,
    )


def small_gain(schedule: Schedule, level: Levels) -> Array:
    return jnp.where(schedule.near_rounds < _STRICT_ROUNDS, level.strict, level.loose)


def is_slow(schedule: Schedule) -> Array:
    return schedule.steps >= _SLOW_ROUND


def is_spent(
    schedule: Schedule, move: Array, promise: Array, is_newton: Array, small: Array
) -> Array:
    """Whether moving the multipliers would do more than further steps."""
    enough = jnp.maximum(_SHARE * move, _NEGLIGIBLE * small)
    has_slowed = (jnp.sum(schedule.gains) <= enough) & (schedule.steps >= _WINDOW)
    is_solved = promise <= jnp.where(is_newton, enough, _NEGLIGIBLE**2 * small)
    return has_slowed | is_solved | (schedule.steps >= _LONGEST_ROUND)


def wants_newton(schedule: Schedule, n: int, is_dense: bool, solves: Array) -> Array:
    is_due = schedule.is_confirming & (schedule.steps == 0)
    patience = max(_FIRST_NEWTON, n // _COST) if is_dense else _SLOW_ROUND
    is_long = ((schedule.steps > patience) | (schedule.idle_rounds > 0)) & (
        schedule.since_newton > patience
    )
    if not is_dense:
        return is_due | is_long
    is_stale = schedule.since_newton >= max(n // _PERIOD, _LEAST_PERIOD)
    return is_due | jnp.where(solves > 0, is_stale, is_long)


def note_newton(schedule: Schedule, promise: Array) -> Schedule:
    return schedule._replace(
        doubt=jnp.abs(promise), since_newton=jnp.zeros_like(schedule.since_newton)
    )


def close(schedule: Schedule, end: Ending, level: Levels) -> tuple[Schedule, Array]:
    """End a round. Return the schedule of the next, and the status."""
    small = small_gain(schedule, level)
    distance = jnp.maximum(jnp.abs(end.best - end.smoothed), end.move)
    gap = distance + jnp.maximum(schedule.gained, 0)
    # The least F rises from round to round. A fall shows that the last round stopped short of it.
    slip = jnp.maximum(schedule.smoothed - end.smoothed - end.noise, 0)
    is_slipping, error = slip > _SLIP_SHARE * distance, gap + _SLIPS * slip

    was_slow = is_slow(schedule)
    least = jnp.minimum(schedule.smoothing_error, _LEAST_ERROR * small)
    narrows = end.is_astray | ((gap > _SHRINK * schedule.gap) & ~was_slow & ~is_slipping)
    smoothing_error = jnp.where(
        narrows, _SHRINK * schedule.smoothing_error, schedule.smoothing_error
    )
    smoothing_error = jnp.where(
        is_slipping & ~end.is_astray,
        jnp.maximum(smoothing_error, _WIDENING * slip),
        smoothing_error,
    )
    smoothing_error = jnp.maximum(jnp.fmin(smoothing_error, end.largest_error), least)

    is_refused = schedule.is_confirming & (gap <= small) & ~is_slipping
    has_improved = end.best < schedule.best - small
    least_gap = jnp.where(has_improved & is_slipping, gap, schedule.least_gap)
    has_progressed = has_improved | ((gap < _PROGRESS * least_gap) & ~is_refused)
    has_progressed |= end.has_neared
    # While less smoothing may still help, a round is not idle.
    is_idle = is_refused | (schedule.smoothing_error <= least) | was_slow | is_slipping
    idle = (schedule.idle_rounds + count(is_idle)) * count(~has_progressed)

    is_stuck = schedule.is_confirming & (idle >= _IDLE_ROUNDS)
    is_near = jnp.maximum(error, schedule.doubt) <= jnp.where(
        is_stuck, _NEAR_ENOUGH * level.loose, small
    )
    # At an exact fit f is all rounding, and so are the slips.
    is_near |= is_stuck & level.is_zero & (jnp.maximum(gap, schedule.doubt) <= jnp.abs(end.best))
    status = jnp.where(is_stuck, np.int32(Status.STALLED), np.int32(Status.RUNNING))
    status = set_if(status, schedule.is_confirming & is_near & end.is_feasible, Status.CONVERGED)
    schedule = afresh(smoothing_error)._replace(
        since_newton=schedule.since_newton,
        is_confirming=(error <= small) | (idle >= _IDLE_ROUNDS - 1),
        smoothed=end.smoothed,
        gap=gap,
        least_gap=jnp.minimum(gap, least_gap),
        best=jnp.where(has_improved, end.best, schedule.best),
        idle_rounds=idle,
        near_rounds=schedule.near_rounds + count(gap <= level.loose),
    )
    return schedule, status
