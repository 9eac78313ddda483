"""The step for any other problem, after Waechter and Biegler (2006).

The barrier falls whenever its own problem is roughly solved. A filter judges each trial point. One
that fails is corrected to second order. If that fails too, the step is shortened and damped.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from smdb_jax._core.control import choose
from smdb_jax._interior import newton
from smdb_jax._interior.iterate import Iterate, Search
from smdb_jax._interior.model import Values
from smdb_jax._interior.newton import Direction
from smdb_jax._interior.optimality import Optimality
from smdb_jax._interior.position import Position, largest

_CENTRED = 3  # times the gap that the barrier asks for
_FASTEST, _SLOWEST = 0.01, 0.2  # factors on the barrier
_UNDAMPED = 1e-2  # the most damping at which the barrier falls
_LONGEST = 100  # times the size of an unknown, in one step
_SHORTER = 0.4
_LEAST_DAMPING, _GROWTH, _RELIEF = 1e-4, 4, 0.1
_ARMIJO, _MARGIN = 1e-4, 1e-5
_NEARLY_FEASIBLE, _HOPELESS = 1e-4, 1e4  # times the first infeasibility, or 1
_POWERS = 2.3, 1.1  # of the slope and of the infeasibility, which decide whether f must fall
_NOISES = 4


class Trial(NamedTuple):
    way: Direction
    iterate: Iterate
    length: Array
    search: Search


def propose(measured: Optimality, size: Array, least_gap: Array, is_last: Array) -> Trial:
    """`size` is that of f. The last step aims at the solution itself."""
    at, xp, search = measured.at, measured.xp, measured.search
    aim = at.count * search.barrier
    spread = sum(abs(own.products - search.barrier * (own.products > 0)).sum() for own in at.pairs)
    is_centred = (measured.imbalance + spread <= _CENTRED * aim) & measured.is_convex
    is_centred &= measured.infeasibility(at) <= _CENTRED * xp.sqrt(aim / size)
    is_centred &= search.damping <= _UNDAMPED  # damping hides the gradient from the decrement
    is_centred &= (search.rejections == 0) & (aim > least_gap) & bool(at.pairs)
    factor = xp.where(is_centred, xp.clip(xp.sqrt(aim / size), _FASTEST, _SLOWEST), 1)
    search = search._replace(
        barrier=factor * search.barrier, filter=xp.where(is_centred, np.inf, search.filter)
    )

    target = xp.where(is_last, 0, search.barrier)
    way = measured.system.toward(target, correction=search.correction)
    primal, dual = newton.longest(at, way)
    primal = xp.minimum(primal, _LONGEST / largest(abs(way.point) / measured.columns))
    primal = primal * _SHORTER ** xp.floor(search.rejections / 2)
    return Trial(way, newton.advanced(at, way, primal, dual, primal), primal, search)


def judge(measured: Optimality, trial: Trial, values: Values) -> tuple[Iterate, Search, Array]:
    """Take the values at the trial point. Also return whether it is accepted."""
    at, xp, search, (way, iterate, length, _) = measured.at, measured.xp, trial.search, trial
    there = Position(at.local, iterate, values)
    # A row that has moved further from its sides than its position takes that along.
    sides = there.sides
    nearest = xp.minimum(*xp.where(sides.is_live, sides.slacks, np.inf))
    is_inside = sides.is_live & (xp.minimum(*sides.distances) > nearest)
    sides.slacks = xp.where(is_inside, sides.distances, sides.slacks)
    iterate = iterate._replace(slacks=sides.slacks)

    def merit(own: Position) -> Array:
        barrier = search.barrier * sum(pairs.logarithm for pairs in own.pairs)
        return own.value + measured.violation_value(own) - barrier

    (before, after), (miss, new_miss) = (
        map(merit, (at, there)),
        map(measured.infeasibility, (at, there)),
    )
    slope, unit = _slope(measured, way, search.barrier), measured.scales.energy
    first = xp.maximum(measured.scales.infeasibility, 1)
    noise = _NOISES * (measured.noise + measured.rounding * abs(before))
    floor = (measured.tolerances / measured.scales.rows).sum() / _NOISES
    is_descent = (slope < 0) & (miss <= _NEARLY_FEASIBLE * first)
    is_descent &= length * abs(slope / unit) ** _POWERS[0] > miss ** _POWERS[1]
    is_descent |= miss <= floor
    # What is left of the infeasibility then may still cost something to remove.
    noise += xp.where(miss <= floor, 2 * abs(at.sides.multipliers) @ abs(at.sides.residuals), 0)
    is_enough = xp.where(
        is_descent,
        after <= before + _ARMIJO * length * xp.minimum(slope, 0) + noise,
        (new_miss <= (1 - _MARGIN) * miss) | (after <= before - _MARGIN * unit * miss),
    )
    is_new = ((new_miss < search.filter[0]) | (after < search.filter[1])).all() | (miss <= floor)
    is_taken = xp.isfinite(after) & (new_miss <= _HOPELESS * first) & is_enough & is_new

    entry = xp.stack([(1 - _MARGIN) * miss, before - _MARGIN * unit * miss])
    longer = xp.concatenate([entry[:, None], search.filter[:, :-1]], 1)
    error = values.rows - at.local.values.rows - length * (way.point @ at.local.slopes)
    is_corrected = ~is_taken & (search.rejections % 2 == 0) & xp.isfinite(after + new_miss)
    is_corrected &= at.local.kind.has_curved_rows
    damping = xp.where(
        is_taken,
        search.damping * xp.where(search.rejections < 2, _RELIEF, 1),
        # Damping does not shorten a step towards the rows, but only inflates their multipliers.
        xp.where(
            is_corrected | ~is_descent, search.damping, _GROWTH * search.damping + _LEAST_DAMPING
        ),
    )
    failures = search.rejections + xp.where(is_corrected, 1, 2 - search.rejections % 2)
    search = search._replace(
        damping=damping,
        rejections=xp.where(is_taken, 0.0, failures),
        correction=xp.where(is_corrected, error / length, 0),
        filter=xp.where(is_taken & ~is_descent, longer, search.filter),
    )
    return choose(is_taken, iterate, at.iterate), search, is_taken


def _slope(measured: Optimality, way: Direction, barrier: Array) -> Array:
    """Of the merit function."""
    at = measured.at
    found = at.local.values.gradient @ way.point
    for own, change in zip(at.pairs, way.changes, strict=True):
        found -= barrier * own.logarithm_slope(change)
    for kinks, change in zip(at.kinks, way.changes, strict=False):
        found += at.local.coupling.costs[kinks.block.outputs] @ change.outputs
    if len(at.pairs) > len(at.kinks):
        misses = at.xp.where(measured.elasticity > 0, at.sides.residuals, 0)
        aims = at.sides.multipliers + way.changes[-1].multipliers
        found += misses @ (aims - misses / measured.scales.rows**2)
    return found
