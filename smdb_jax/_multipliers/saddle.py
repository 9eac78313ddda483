"""The solution as a saddle point of F in x and the multipliers together.

There the gradient of F in x vanishes, and so does that in the multipliers, which is p - lambda
times the smoothing parameter. Newton's method on this system gives the last digits, which no test
on values can see. Its matrix also gives the derivative of the solution.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._core import vectors
from smdb_jax._core.control import choose, count, counter, divide, loop
from smdb_jax._core.levels import Centre
from smdb_jax._core.setting import Box, Setting
from smdb_jax._core.state import SolverState, best_levels
from smdb_jax._core.vectors import Operator, Vector
from smdb_jax._linalg import minres
from smdb_jax._multipliers import newton, pinning
from smdb_jax._multipliers.memory import Memory
from smdb_jax._program.relaxation import Relaxation, Smoothing

_LEAST_SHIFT = 0.75  # a power of epsilon; it makes a singular system regular
_LEAST_ERROR = 1 / 3  # a power of epsilon too, times |f|
_SHIFT_GROWTH, _SHIFT_RELIEF = 100, 0.1  # after a step that fails, and one that does not
_MOST_STEPS, _MOST_FAILURES = 20, 5
_STEP_SHARE, _STEP_PRODUCTS = 1e-4, 300  # what a step leaves of the residual, and may spend
_EXACT = 1e-22  # of |f|, which is eleven digits of x
_SETTLED = 1e-4  # of a small gain
_REFINEMENTS, _SOLVE_PRODUCTS = 3, 5000  # of the derivative's solve; each undoes the shift further
_MOST_STEP, _MOST_MOVE = 1e-2, 3e-4  # of resolved multipliers: Newton's step, and p - lambda
_SOLVED = 1e-2  # of the residual; with more left, the system has no solution


class Unknowns(NamedTuple):
    """Those of the Lagrangian, for a derivative."""

    point: Vector
    multipliers: Vector
    forces: Vector  # the multipliers of any bounds


class _Linear(NamedTuple):
    """The system at one point, on the unknowns that are free."""

    gradient: Vector
    hessian: Operator  # on all of them
    base: Operator
    free: Operator
    centre: Centre

    def product(self, vector: Vector) -> Vector:
        return self.free(self.hessian(vector))

    @property
    def error(self) -> Array:
        """In the units of f."""
        return vectors.dot(self.gradient, self.base(self.gradient))


@dataclasses.dataclass(frozen=True)
class System:
    """Its unknowns are one vector: the blocks of x, and then the multipliers."""

    relaxation: Relaxation
    memory: Memory
    box: Box | None

    @property
    def unknowns(self) -> Vector:
        point = self.memory.search.centre.point
        own = jax.tree.leaves(self.memory.smoothing.multipliers)
        return (*point, *(part.astype(point[0].dtype) for part in own))

    def point(self, unknowns: Vector) -> Vector:
        return unknowns[: len(self.memory.search.centre.point)]

    def smoothing(self, unknowns: Vector) -> Smoothing:
        return holding(self.memory.smoothing, unknowns[len(self.point(unknowns)) :])

    def gradient(self, unknowns: Vector) -> tuple[Vector, Vector]:
        """That of F, and for each multiplier its smoothing parameter times its weight in f."""

        def smoothed(unknowns: Vector, shifts: Any) -> Array:
            return self.relaxation.saddle(self.point(unknowns), self.smoothing(unknowns), shifts)

        shifts = jax.tree.map(jnp.zeros_like, self.memory.smoothing.multipliers)
        gradient, weights = jax.grad(smoothed, (0, 1))(unknowns, shifts)
        dtype = unknowns[0].dtype
        return gradient, tuple(jnp.abs(own).astype(dtype) for own in jax.tree.leaves(weights))

    def linearized(self, unknowns: Vector) -> _Linear:
        gradient, product, weights = jax.linearize(self.gradient, unknowns, has_aux=True)
        search, split = self.memory.search, len(self.point(unknowns))
        centre = search.centre._replace(point=unknowns[:split], subgradient=gradient[:split])
        free_x = pinning.projection(pinning.is_free(centre, self.box))
        smoothing_error = self.memory.schedule.smoothing_error
        inverse = newton.base(
            search.curvature, search.metric, free_x, centre.subgradient, smoothing_error
        )
        keep = pinning.projection(vectors.each(lambda weight: weight > 0, weights))

        def free(vector: Vector) -> Vector:
            return (*free_x(vector[:split]), *keep(vector[split:]))

        def base(vector: Vector) -> Vector:
            own = vectors.each(divide, vector[split:], weights)
            return (*free_x(inverse(vector[:split])), *own)

        return _Linear(free(gradient), product, base, free, centre)

    def solve(self, linear: _Linear, right: Vector, shift: Array, most: int) -> Vector:
        split = len(linear.centre.point)
        shifts = [shift] * split + [-shift] * (len(right) - split)
        return minres.solve(linear.product, linear.base, shifts, right, _STEP_SHARE, most)


class _Search(NamedTuple):
    trial: Vector
    best: Vector
    gradient: Vector  # in x, there
    error: Array
    shift: Array
    steps: Array
    failures: Array


def settle(
    state: SolverState, relaxation: Relaxation, setting: Setting
) -> tuple[SolverState, Array]:
    """Move the centre and the multipliers onto the saddle point. Tell whether that was reached."""
    level = best_levels(state, setting)
    # The saddle point is the same under any smoothing, but under little p is mostly rounding.
    wide = setting.coarsest_epsilon**_LEAST_ERROR * level.size
    factor = jnp.maximum(divide(wide, state.memory.schedule.smoothing_error), 1)
    smoothing = state.memory.smoothing
    state = state.changed(smoothing=smoothing._replace(parameters=factor * smoothing.parameters))
    system = System(relaxation, state.memory, setting.box)
    least, start = _least_shift(setting.tol.dtype), system.unknowns
    floor = max(setting.coarsest_epsilon**2, _EXACT) * level.size

    def turn(old: _Search) -> _Search:
        linear = system.linearized(old.trial)
        error = linear.error
        is_better = (error < old.error) | (old.steps == 0)
        found = (old.trial, linear.centre.subgradient, error)
        best, gradient, error = choose(is_better, found, (old.best, old.gradient, old.error))
        # After a failure the next turn linearizes at the best point again.
        is_again = ~vectors.anywhere(jnp.not_equal, old.trial, old.best)
        is_failed = ~is_better & ~is_again
        factor = jnp.where(is_failed, _SHIFT_GROWTH, jnp.where(is_better, _SHIFT_RELIEF, 1))
        shift = jnp.maximum(old.shift * factor.astype(error.dtype), least)
        is_wanted = ~is_failed & (error > floor)
        right = vectors.each(lambda g: jnp.where(is_wanted, -g, 0), linear.gradient)
        trial = vectors.each(jnp.add, best, system.solve(linear, right, shift, _STEP_PRODUCTS))
        point = setting.project(system.point(trial))
        failures = old.failures + count(is_failed) * jnp.where(
            error <= _SETTLED * level.loose, np.int32(_MOST_FAILURES), np.int32(1)
        )
        trial = (*point, *trial[len(point) :])
        return _Search(trial, best, gradient, error, shift, old.steps + 1, failures)

    def goes_on(own: _Search) -> Array:
        return (own.steps < _MOST_STEPS) & (own.failures < _MOST_FAILURES) & (own.error > floor)

    centre = state.memory.search.centre
    huge = jnp.full_like(level.loose, jnp.inf)
    first = _Search(start, start, centre.subgradient, huge, least, counter(), counter())
    end = loop(goes_on, turn, first)
    centre = centre._replace(point=system.point(end.best), subgradient=end.gradient)
    search = state.memory.search._replace(centre=centre)
    state = state.changed(search=search, smoothing=system.smoothing(end.best))
    return state, end.error <= _SETTLED * level.loose


def is_resolved(system: System) -> Array:
    """Whether the multipliers, and so the active kinks, are where they belong.

    A small error in f does not show that, where an outlier makes f large. Nor does the gradient,
    which also vanishes where smoothing takes a kink's weight to zero, as it can in `abs(r) ** 2`.
    """
    linear = system.linearized(unknowns := system.unknowns)
    step = system.solve(linear, linear.gradient, _least_shift(unknowns[0].dtype), _STEP_PRODUCTS)

    def share(moves: Vector) -> Array:
        pairs = [*zip(moves, unknowns, strict=True)][len(linear.centre.point) :]
        return jnp.array(
            [0, *(abs(a).max(initial=0) / abs(b).max(initial=1) for a, b in pairs)]
        ).max()

    return (share(step) <= _MOST_STEP) & (share(linear.base(linear.gradient)) <= _MOST_MOVE)


def response(system: System, push: Unknowns) -> tuple[Unknowns, Array]:
    """See `Saddle.respond`."""
    linear, split = system.linearized(system.unknowns), len(push.point)
    # A variable on a bound moves with it.
    held = vectors.full_like(pushes := (*push.point, *push.multipliers), 0)
    if push.forces:
        held = vectors.subtract(moves := (*push.forces, *held[split:]), linear.free(moves))
    right = vectors.each(lambda a, b: -a - b, linear.free(pushes), linear.product(held))

    def turn(carry: tuple) -> tuple:
        found, rest, turns = carry
        step = system.solve(linear, rest, _least_shift(right[0].dtype), _SOLVE_PRODUCTS)
        found = vectors.each(jnp.add, found, step)
        return found, vectors.subtract(right, linear.product(found)), turns + 1

    start = (vectors.full_like(right, 0), right, counter())
    found, rest, _ = loop(lambda carry: carry[2] < _REFINEMENTS, turn, start)
    left, whole = (vectors.dot(own, linear.base(own)) for own in (rest, right))
    found = vectors.each(jnp.add, found, held)
    forces: Vector = ()
    if push.forces:
        pulls = vectors.each(jnp.add, pushes, linear.hessian(found))
        forces = vectors.subtract(pulls, linear.free(pulls))[:split]
    return Unknowns(found[:split], found[split:], forces), left <= _SOLVED**2 * whole


def holding(smoothing: Smoothing, multipliers: Vector) -> Smoothing:
    """With the multipliers that are among the unknowns."""
    old, structure = jax.tree.flatten(smoothing.multipliers)
    parts = [new.astype(own.dtype) for new, own in zip(multipliers, old, strict=True)]
    return smoothing._replace(multipliers=jax.tree.unflatten(structure, parts))


def _least_shift(dtype: Any) -> Array:
    return jnp.full((), float(jnp.finfo(dtype).eps) ** _LEAST_SHIFT, dtype)
