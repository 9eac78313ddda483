"""What the multipliers certify: a lower bound on f, or that some sides conflict.

A bound holds beyond its point if the lifted problem is convex. That is known only for a quadratic
with affine rows, whose Hessian is the same everywhere, and in which no kink that counts is held.
"""

import functools

import numpy as np
from jax import Array

from smdb_jax._core.control import when
from smdb_jax._interior.iterate import Search
from smdb_jax._interior.optimality import Optimality
from smdb_jax._interior.program import Program
from smdb_jax._problem.rows import in_conflict

_ROUNDINGS = 8


def proved(measured: Optimality, program: Program, is_converged: Array, search: Search) -> Search:
    """After a success, the lower bound is a proved one, or -inf."""
    xp, bound = measured.xp, measured.xp.full((), -np.inf)
    if program.kind.is_quadratic:
        bound = when(is_converged, functools.partial(_bound, measured, program, search), bound)
    return search._replace(lower_bound=xp.where(is_converged, bound, search.lower_bound))


def conflict(measured: Optimality) -> Array:
    """The multipliers of the sides at a least violation, with zeros for those that have no part."""
    sides, local = measured.at.sides, measured.at.local
    sizes = local.sided(measured.terms, measured.columns) + sides.violations
    return in_conflict([sides.multipliers], [sizes])[0]


def _bound(measured: Optimality, program: Program, search: Search, none: Array) -> Array:
    at, xp, curvature = measured.at, measured.xp, measured.at.local.curvature
    is_convex = xp.ones((), bool)
    for own in at.kinks:
        counts = at.local.coupling.costs[own.block.outputs] != 0
        counts |= at.local.lowered(xp.ones_like(at.rows), own.block) != 0
        is_convex &= ~(own.is_held & counts).any()
    if curvature is not None:
        share = _ROUNDINGS * measured.rounding * len(at.iterate.point) ** 0.5
        floor = xp.where(abs(curvature).sum(1) == 0, 1, share * abs(curvature.diagonal()))
        is_convex &= program.algebra.is_convex(at, floor)
    margin = measured.undamped_gain + measured.noise
    margin += _ROUNDINGS * measured.rounding * abs(measured.value)
    return xp.where(is_convex & xp.isfinite(margin), search.lower_bound - margin, none)
