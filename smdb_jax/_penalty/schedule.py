"""The weight of the penalty, from one solve of the penalized function to the next.

The penalty is exact once its weight exceeds the multipliers. So a solution that is feasible is the
answer, and one that is not asks for more weight. If more does not help, f is dropped to see whether
any point is feasible.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._core import probe, vectors
from smdb_jax._core.control import Count, Flag, blank, choose, count, divide
from smdb_jax._core.setting import Setting
from smdb_jax._core.status import Status, set_if
from smdb_jax._core.vectors import Vector
from smdb_jax._problem import row_scales
from smdb_jax._problem.penalty import Seen, Weights
from smdb_jax._problem.row_scales import Scales
from smdb_jax._stored import records

# What is minimized: the penalized f, the sum of scaled violations, or the largest in its own units.
PENALIZING, RESCUING, RESIGNED = np.arange(3, dtype=np.int32)

_FIRST_WEIGHT = 10  # times the multipliers of orthogonal rows that together balance f
_RAISE, _MOST_RAISES = 10, 12
_PROGRESS = 0.5  # of the violation; if a raise leaves more, the rows may contradict each other
_NEARLY = 100  # tolerances; rounding alone can leave that much
_ROUGHLY = 1e-2  # of the size of x; points so near the rows are ranked by their penalized value
_TIGHT = 3e-2  # of the size of x; a solve that runs away within this reach follows the rows
_NUDGE = 1e-2  # of the size of x
_CLEARLY_LOWER = 100  # times tol


@records.stored
class Kept(NamedTuple):
    point: Vector
    seen: Seen
    multipliers: Vector


@records.stored
class Schedule(NamedTuple):
    kept: Kept  # the best of the solves that have ended, or else the start
    scales: Scales
    least_size: Array  # of x
    strength: Array  # rho, the weight of a row whose gradient has length 1
    reach: Array  # see `penalty.fenced`; huge until a solve has run away
    phase: Count
    raises: Count
    # Where the last penalized solve ended; the distance is huge if it ran away.
    last_fun: Array
    last_distance: Array
    is_satisfiable: Flag  # a feasible point has been seen
    earlier_evaluations: Count
    earlier_iterations: Count
    status: Count


def begin(kept: Kept, scales: Scales, slope: Array, least_size: Array) -> Schedule:
    rows = max(vectors.size(scales.lengths), 1)
    strength = _FIRST_WEIGHT * slope / rows**0.5
    is_finite = jnp.isfinite(
        kept.seen.fun.astype(slope.dtype) + row_scales.distance(kept.seen, scales)
    )
    huge = jnp.finfo(slope.dtype).max
    own = blank(Schedule, slope.dtype, reach=huge, last_distance=huge, status=Status.RUNNING)
    return own._replace(
        kept=kept,
        scales=scales,
        least_size=least_size,
        strength=jnp.where(strength > 0, strength, 1),
        is_satisfiable=is_finite & row_scales.is_within(kept.seen, scales, _NEARLY),
    )


def weights(schedule: Schedule) -> Weights:
    phase, lengths = schedule.phase, schedule.scales.lengths
    strength = jnp.where(phase == PENALIZING, schedule.strength, 1)
    rows = vectors.each(lambda length: jnp.where(phase == RESIGNED, 1, strength / length), lengths)
    objective = (phase == PENALIZING).astype(strength.dtype)
    reach = jnp.where(phase == PENALIZING, schedule.reach, jnp.finfo(strength.dtype).max)
    return Weights(
        objective, phase == RESIGNED, strength, reach, rows, vectors.full_like(lengths, 0)
    )


def better(schedule: Schedule, new: Kept, is_usable: Array) -> Kept:
    """Of a new point and the one that is kept."""
    scales = schedule.scales

    def rank(point: Vector, seen: Seen, _: Vector) -> tuple[Array, Array]:
        furthest = row_scales.violation(
            seen._replace(violations=vectors.each(jnp.divide, seen.violations, scales.lengths))
        )
        size = jnp.maximum(row_scales.typical(point), schedule.least_size)
        is_near = (furthest <= _ROUGHLY * size) & (schedule.phase != RESIGNED)
        merit = _fun(seen, schedule) + schedule.strength * row_scales.distance(seen, scales)
        return is_near, jnp.where(is_near, merit, row_scales.violation(seen))

    (is_near, own), (was_near, old) = rank(*new), rank(*schedule.kept)
    is_better = jnp.where(is_near == was_near, ~(own > old), is_near)
    return choose(is_usable & jnp.isfinite(own) & is_better, new, schedule.kept)


def close(
    schedule: Schedule, end: Kept, ending: Array, scales: Scales, setting: Setting
) -> tuple[Schedule, Vector]:
    """Take in where a solve ended, its status and the scales there. Return the next one's start."""
    phase, seen, old = schedule.phase, end.seen, schedule.kept
    is_penalizing = phase == PENALIZING
    has_run_away = (ending == Status.UNBOUNDED.value) | (ending == Status.NOT_FINITE.value)
    fun, distance = _fun(seen, schedule), row_scales.distance(seen, schedule.scales)
    is_finite = jnp.isfinite(fun + distance)
    is_feasible, is_nearly = (
        is_finite & row_scales.is_within(seen, scales, k) for k in (1, _NEARLY)
    )
    is_satisfiable = schedule.is_satisfiable | is_nearly

    # Where f or the rows are not convex, an earlier point can be feasible and lower.
    margin = _CLEARLY_LOWER * setting.tol * jnp.abs(fun)
    margin += 2 * schedule.strength * (distance + row_scales.distance(old.seen, schedule.scales))
    is_astray = is_feasible & (_fun(old.seen, schedule) < fun - margin)
    is_astray &= row_scales.is_within(old.seen, schedule.scales, 1)
    is_stuck = ~is_feasible & jnp.where(
        has_run_away, schedule.raises > 0, distance > _PROGRESS * schedule.last_distance
    )

    is_spent = schedule.raises >= _MOST_RAISES
    # Only a solve that was held near the rows shows that f is unbounded on them.
    is_held = schedule.reach < jnp.finfo(fun.dtype).max
    is_recession = (ending == Status.UNBOUNDED.value) & schedule.is_satisfiable
    is_recession &= schedule.reach <= _TIGHT * jnp.maximum(
        row_scales.typical(old.point), schedule.least_size
    )
    status = set_if(
        set_if(schedule.status, is_spent, Status.STALLED), is_recession, Status.UNBOUNDED
    )
    status = set_if(status, (phase == RESIGNED) & ~is_satisfiable, Status.INFEASIBLE)
    is_answer = is_penalizing & is_feasible & ~is_astray
    is_hopeless = (
        ~jnp.isfinite(_fun(old.seen, schedule) + row_scales.violation(old.seen)) & ~is_finite
    )
    is_final = is_answer | is_hopeless | (ending == Status.WRONG_GRADIENT.value)
    status = jnp.where(is_final, ending, status)

    after = jnp.where(is_penalizing, jnp.where(is_stuck, RESCUING, PENALIZING), RESIGNED)
    after = jnp.where(is_satisfiable, PENALIZING, after)
    # The weight at which this feasible point is as good as the one that was not.
    secant = divide(jnp.maximum(fun - schedule.last_fun, 0), schedule.last_distance)
    strength = _RAISE * jnp.maximum(
        schedule.strength, jnp.where(is_feasible | ~is_penalizing, secant, 0)
    )
    is_raised = (after == PENALIZING) & (status == Status.RUNNING.value)

    is_lost = has_run_away | ~is_finite | is_astray
    schedule = schedule._replace(kept=choose(is_answer, end, better(schedule, end, ~is_lost)))
    # Back at a feasible point, a heavier penalty may keep x from a false minimum of the violation.
    goes_back = is_lost | (is_stuck & ~is_nearly & is_satisfiable)
    start = choose(goes_back, schedule.kept.point, end.point)
    # The violation may be stuck only because x sits on a saddle of it, as 0 does for |x| >= 1.
    size = jnp.maximum(row_scales.typical(start), schedule.least_size)
    nudge = jnp.where(is_stuck & ~is_nearly & ~(has_run_away & is_satisfiable), _NUDGE * size, 0)
    start = vectors.add_scaled(start, nudge, probe.scattered(start, schedule.raises))
    is_far = ending == Status.UNBOUNDED.value
    room = jnp.minimum(size, jnp.where(is_far, schedule.reach / _RAISE, schedule.reach))
    outside = row_scales.distance(choose(goes_back, schedule.kept.seen, seen), schedule.scales)
    room = jnp.maximum(room, 4 * (outside + nudge))
    last = (fun, jnp.where(has_run_away, jnp.finfo(fun.dtype).max, distance))
    last = choose(is_penalizing & is_finite, last, (schedule.last_fun, schedule.last_distance))
    # A solve that ran away within its fence needs a tighter one. More weight would hide its slope.
    schedule = schedule._replace(
        scales=choose(goes_back | (status != Status.RUNNING.value), schedule.scales, scales),
        strength=jnp.where(is_raised & ~(is_far & is_held), strength, schedule.strength),
        reach=jnp.where(is_held | has_run_away, room, schedule.reach),
        phase=jnp.where(status == Status.RUNNING.value, after, phase),
        raises=schedule.raises + count(is_raised),
        last_fun=last[0],
        last_distance=last[1],
        is_satisfiable=is_satisfiable,
        status=status,
    )
    return schedule, start


def _fun(seen: Seen, schedule: Schedule) -> Array:
    return seen.fun.astype(schedule.strength.dtype)
