"""More steps from a solution, until it is clear which kinks and sides are active.

A full step towards the solution takes all of each active slack and nothing of the others, as in
Tapia's indicators. Unlike f, that does not depend on the size of an outlier.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from smdb_jax._core.control import choose
from smdb_jax._core.setting import Setting
from smdb_jax._interior import iterate, mehrotra, polish, warm
from smdb_jax._interior.iterate import Carried
from smdb_jax._interior.machine import Origin
from smdb_jax._interior.optimality import Optimality
from smdb_jax._interior.position import Local, Position, largest
from smdb_jax._interior.program import Program

_CLEAR = 1e-6  # how near the share of a slack that the step takes is to 0 or 1
# Of the terms of f: a gap at which what is still in doubt counts as a tie, and the least gap.
_TIED, _LEAST_GAP = 1e-9, 1e-14
_LEAST_TERMS = 1e-6  # of what f could change by at the start; it has none where x is zero
_NOISES = 4
_CLEAR_STEPS, _IDLE_STEPS, _MOST_STEPS = 2, 3, 40


class Unknowns(NamedTuple):
    """Those of the Lagrangian, in the user's precision."""

    point: Array
    outputs: Array  # of the kinks
    multipliers: Array  # of the rows
    forces: Array  # the multipliers of any bounds


class Settled(NamedTuple):
    numbers: Array  # as `Memory` has them
    is_active: list[Array]  # for each of `Position.pairs`, like its duals
    unknowns: Unknowns
    error: Array
    is_known: Array


class Progress(NamedTuple):
    numbers: Array  # of the next iterate
    best: Settled
    counts: Array  # of steps: all, those in a row that were clear, and those that gained nothing
    goes_on: Array


def begin(program: Program, numbers: Array) -> Progress:
    xp, kind, has_box = program.xp, program.kind, program.setting.box is not None
    blank = iterate.blank(kind, has_box).iterate
    duals = [*blank.duals, blank.slacks] if blank.slacks.size else blank.duals
    sizes = (kind.unknowns, kind.outputs, kind.rows, has_box * kind.variables)
    unknowns = Unknowns(*(xp.zeros(size, program.dtype) for size in sizes))
    error, no = xp.full((), np.inf, program.dtype), xp.zeros((), bool)
    best = Settled(numbers, [xp.zeros(own.shape, bool) for own in duals], unknowns, error, no)
    return Progress(numbers, best, xp.zeros(3, np.int32), ~no)


def origin(program: Program, numbers: Array) -> Origin:
    carried = iterate.unpacked(
        numbers, iterate.blank(program.kind, program.setting.box is not None)
    )
    return Origin(carried, carried.iterate.multipliers, program.xp.ones(()))


def localized(program: Program, around: Any, numbers: Array) -> tuple[Local, Carried]:
    carried, _, one = origin(program, numbers)
    search = carried.search._replace(damping=0 * one, softness=one)
    local = program.local(carried.iterate.point, around, one, 0 * one)
    return local, carried._replace(search=search)


def step(program: Program, around: Any, old: Progress) -> Progress:
    xp, dtype, (local, carried) = program.xp, program.dtype, localized(program, around, old.numbers)
    at, double = Position(local, carried.iterate, local.values), np.dtype(float)
    # Newton's matrix is regularized as for float64, in which it is computed.
    measured = Optimality(at, carried, Setting(None, xp.zeros(()), (double,), double))
    way = measured.system.toward(xp.zeros(()))
    shares = [own.shares(change) for own, change in zip(at.pairs, way.changes, strict=True)]
    doubts = (largest(xp.minimum(abs(own), abs(own - 1))) for own in shares)
    is_clear = functools.reduce(xp.maximum, doubts, xp.zeros(())) <= _CLEAR

    terms = measured.noise / measured.rounding + _LEAST_TERMS * measured.scales.energy
    imbalance = measured.imbalance - _NOISES * program.setting.coarsest_epsilon * terms
    error = (at.gap + xp.maximum(imbalance, 0)).astype(dtype)
    is_known = (is_clear | (at.gap <= _TIED * terms)) & (imbalance <= _TIED * terms)
    is_known &= measured.is_convex & ~measured.course.is_restoring & (measured.course.steps > 0)
    is_known &= ~warm.is_on(carried)
    for own in at.kinks:
        if own.cone.name == "norm":  # one that is held lacks its curvature
            is_known &= ~(own.is_held & (at.weights(own.block) != 0)).any()
    point, multipliers, _ = polish.polished(at, way, program.setting.coarsest_epsilon)
    outputs = xp.concatenate([point[:0], *(own.tight for own in at.kinks)])
    unknowns = Unknowns(point, outputs, *xp.split(multipliers, [program.kind.rows]))
    unknowns = jax.tree.map(lambda own: own.astype(dtype), unknowns)
    found = Settled(old.numbers, [own > 0.5 for own in shares], unknowns, error, is_known)

    is_better = error <= old.best.error
    counts = (old.counts + 1) * xp.stack([old.goes_on, is_clear & is_known, ~is_better])
    goes_on = (counts < np.array([_MOST_STEPS, _CLEAR_STEPS, _IDLE_STEPS])).all()
    goes_on &= xp.isfinite(error) & ((error > _LEAST_GAP * terms) | (counts[0] < _CLEAR_STEPS))
    after = carried._replace(iterate=mehrotra.step(measured, way)[1])
    return Progress(
        iterate.packed(after, dtype), choose(is_better, found, old.best), counts, goes_on
    )
