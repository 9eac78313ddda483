"""The steps after a warm start: those of a primal-dual active-set method, with no barrier.

Each is a full Newton step that holds the active pairs and frees the others, and may leave slacks
and duals negative. The next one projects them back, which corrects the guess. The barrier takes
over at the solution, or with a new start if the guesses do not improve, as among the vertices of
a linear program.
"""

import copy

import numpy as np
from jax import Array

from smdb_jax._core.control import choose
from smdb_jax._interior import newton
from smdb_jax._interior.iterate import Carried, Iterate, Scales, Search
from smdb_jax._interior.line_search import Trial
from smdb_jax._interior.optimality import Optimality
from smdb_jax._interior.position import Local, Position

# Of the energy: the gap of the projected pairs, and a miss that counts as none.
_GAP, _GAP_ROUNDINGS = 1e-12, 1e-2
_FIRST_MISS, _FALL = 5, 0.2  # by how much of the energy the pairs may miss, and a factor per step
_MOST_STEPS = 10


def is_on(carried: Carried) -> Array:
    return (carried.search.barrier == 0) & (carried.scales.energy > 0)


def has_failed(search: Search) -> Array:
    return (search.barrier == 0) & (search.rejections > 0)


def projected(
    local: Local, rounding: float, carried: Carried, offsets: Array
) -> tuple[Carried, Array]:
    """With positive slacks and duals. Add to `offsets` what the rows differ by from those."""
    xp, (iterate, scales, search, course) = local.xp, carried
    at, gap = (
        Position(local, iterate, local.values),
        max(_GAP, _GAP_ROUNDINGS * rounding) * scales.energy,
    )
    units, product = _units(at, scales), gap / at.count
    is_missed = sum(own.miss(unit) for own, unit in zip(at.pairs, units, strict=False)) > gap
    margins, duals = [iterate.margins[:0]], []
    for own, unit in zip(at.kinks, units, strict=False):
        new, block = own.projected(unit, product), own.block
        offsets = local.placed(offsets, block, offsets[block.rows] + own.z - new.z)
        offsets = local.raised(offsets, block, new.tight + new.margins - own.tight - own.margins)
        # On the true rows, no slack may be less than on the projected ones.
        margins.append(new.margins + ~is_missed * 2 * own.total(abs(own.z - new.z)))
        # The verdict takes it that such duals sum to their kink's weight, which may be a new one.
        costs = local.coupling.costs[block.outputs]
        duals.append(new.duals if block.is_nested else new.weighted(costs))
    slacks, side_duals = at.sides.projected(units[-1], product)
    iterate = iterate._replace(
        margins=xp.concatenate(margins), duals=tuple(duals), slacks=slacks, side_duals=side_duals
    )
    search = search._replace(damping=0 * gap, least_error=gap + np.inf)
    return Carried(iterate, scales, search, course), offsets * is_missed


def propose(measured: Optimality, offsets: Array, is_near: Array) -> Trial:
    at, xp, scales = measured.at, measured.xp, measured.scales
    way, miss = measured.system.toward(xp.zeros(()), correction=offsets), 0 * scales.energy
    for own, change, unit in zip(at.pairs, way.changes, _units(at, scales), strict=False):
        moved = copy.copy(own)
        moved.slacks, moved.duals = own.slacks + change.slacks, own.duals + change.duals
        miss += moved.miss(unit)
    is_taken = measured.is_convex & (miss <= _allowance(measured))
    is_taken &= (measured.course.steps < _MOST_STEPS) & xp.isfinite(way.point.sum())
    length = xp.where(is_near, xp.minimum(*newton.longest(at, way)), 1.0)
    search = measured.search._replace(
        barrier=is_near * (at.gap + _GAP * scales.energy) / at.count,
        rejections=1.0 * ~(is_taken | is_near),
    )
    after = choose(is_taken, newton.advanced(at, way, length, length, length), at.iterate)
    return Trial(way, after, length, search)


def judge(measured: Optimality, trial: Trial, value: Array) -> tuple[Iterate, Search, Array]:
    """Take f at the trial point, which only a quadratic could foresee."""
    is_taken = value <= measured.value + _allowance(measured)
    search = trial.search._replace(rejections=trial.search.rejections + ~is_taken)
    return choose(is_taken, trial.iterate, measured.at.iterate), search, is_taken


def _allowance(measured: Optimality) -> Array:
    """The first step of a problem that is not quadratic stays at the start."""
    steps = measured.course.steps - (not measured.at.local.kind.is_quadratic)
    return _FIRST_MISS * measured.scales.energy * _FALL**steps


def _units(at: Position, scales: Scales) -> list[Array]:
    """Of the slacks of each block of kinks, and of the sides, in which they compare with duals."""
    xp = at.xp
    columns = xp.maximum(scales.columns, abs(at.iterate.point))
    terms, work = at.terms(columns), at.stiffnesses(columns, scales.energy)[2]
    sizes = [*(own.mean(terms[own.block.rows]) for own in at.kinks), at.local.sided(terms, columns)]
    return [xp.where(own > 0, own, 1) / xp.sqrt(work) for own in sizes]
