"""The solution as a saddle point of F in x and the multipliers together.

There the gradient of F in x vanishes, and so does that in the multipliers, which is p - lambda
times the smoothing parameter. Newton's method on this system gives the last digits, which no test
on values can see. Its matrix also gives the derivative of the solution.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
_SOLVED = 1e-2  # of the residual; with more left, the system has no solution


class _Linear(NamedTuple):
    """The system at one point, on the unknowns that are free."""

    gradient: Vector
    product: Operator
    base: Operator
    free: Operator
    centre: Centre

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
        old, structure = jax.tree.flatten(self.memory.smoothing.multipliers)
        pairs = zip(unknowns[len(self.point(unknowns)) :], old, strict=True)
        parts = [new.astype(own.dtype) for new, own in pairs]
        return self.memory.smoothing._replace(multipliers=jax.tree.unflatten(structure, parts))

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

        return _Linear(free(gradient), lambda v: free(product(v)), base, free, centre)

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


def tangent(system: System, push: Callable[[Vector], Vector], moves: Box | None) -> Vector:
    """How the solution moves. It is NaN if the linear system could not be solved.

    `push` takes the unknowns, and gives the change in the gradient of F while they stay. `moves`
    are those of the bounds.
    """
    unknowns = system.unknowns
    linear, split = system.linearized(unknowns), len(system.point(unknowns))
    held = vectors.full_like(unknowns, 0)
    if moves is not None:
        assert system.box is not None
        held = (*pinning.carried(linear.centre, system.box, moves), *held[split:])
    right = vectors.each(lambda a, b: -a - b, linear.free(push(unknowns)), linear.product(held))

    def refined(_: Any, right: Vector) -> Vector:
        def turn(carry: tuple) -> tuple:
            found, rest, turns = carry
            step = system.solve(linear, rest, _least_shift(right[0].dtype), _SOLVE_PRODUCTS)
            found = vectors.each(jnp.add, found, step)
            return found, vectors.subtract(right, linear.product(found)), turns + 1

        right = linear.free(right)
        start = (vectors.full_like(right, 0), right, counter())
        found, rest, _ = loop(lambda carry: carry[2] < _REFINEMENTS, turn, start)
        left, whole = (vectors.dot(own, linear.base(own)) for own in (rest, right))
        return vectors.each(lambda y: jnp.where(left <= _SOLVED**2 * whole, y, jnp.nan), found)

    found = _tied(lax.custom_linear_solve(linear.product, _tied(right), refined, symmetric=True))
    return vectors.each(jnp.add, found[:split], held[:split])


def _tied(vector: Vector) -> Vector:
    """JAX cannot differentiate a linear solve in which only some blocks have a tangent."""
    zero = 0 * vectors.total(lambda block: block, vector)
    return vectors.each(lambda block: block + zero, vector)


def _least_shift(dtype: Any) -> Array:
    return jnp.full((), float(jnp.finfo(dtype).eps) ** _LEAST_SHIFT, dtype)
