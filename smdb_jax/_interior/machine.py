"""One interior-point step, the point that it has f evaluated at, and the verdict.

The Lagrangian bounds f from below once its gradient is zero. What is left of that gradient can be
removed by moving the shares and forces, and the step's own matrix tells whether they have the room.
So a success here is proved, up to rounding. Anything else ends this method without one.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._core.contract import Evaluation
from smdb_jax._core.control import choose, count, counter, divide, flag, when
from smdb_jax._core.setting import Box, Setting, epsilon, flat_share
from smdb_jax._core.state import SolverState, best_levels
from smdb_jax._core.status import Status, Step, set_if
from smdb_jax._core.vectors import Vector, times
from smdb_jax._interior import factor, path
from smdb_jax._interior.factor import Factor, Quadratic
from smdb_jax._interior.model import Matrices, Model, Seen
from smdb_jax._interior.path import Iterate, Move, Path
from smdb_jax._stored import records

_MOST_STEPS = 100  # the usual number is 6 to 25
_MOST_FINISHES = 5  # steps after the gap has closed; each gains two or three digits
_SPENT = 1e-14  # of the first gradient; where solutions reach to infinity, no share has room
_NEAR_ENOUGH = 10  # small gains, by which rounding may keep f from the bound
_CLEAR = 0.1  # of itself, by which a step may lower the one of a pair that does not vanish
_DRIFT = 2  # times the size of the best point
_ABOVE_UNDERFLOW = 0.45  # a power of the least float; the squares of smaller slopes are lost
_IDLE = 1e-2  # the leverage of all idle kinks together; that of the others sums to about n


@records.stored
class Memory(NamedTuple):
    iterate: Iterate
    is_free: Array  # of each variable
    imbalance: Array  # the share of the Lagrangian's first gradient that is left
    lower_bound: Array  # the proved lower bound on f; -inf before there is one
    finishes: Array  # steps since the gap closed
    start: Vector


class Precomputed(NamedTuple):
    """What stays fixed from step to step. It is cheap to compute, and so is not in the state."""

    model: Model
    matrices: Matrices
    quadratic: Quadratic | None
    lengths: Array  # of each variable's slopes
    even: Array  # barrier weights with which all kinks count alike, whatever their weights
    is_convex: Array
    setting: Setting

    @classmethod
    def of(cls, model: Model, setting: Setting) -> "Precomputed":
        matrices = model.matrices()
        own = None if matrices.curvature is None else factor.quadratic(matrices.curvature)
        lengths = jnp.sqrt(factor.row_squares(matrices.slopes))
        sizes = factor.row_squares((matrices.slopes * divide(1, lengths)[:, None]).T)
        is_convex = matrices.is_convex & (own is None or jnp.all(jnp.isfinite(own.root)))
        even = 1 / jnp.where(sizes > 0, sizes, 1)
        return cls(model, matrices, own, lengths, even, is_convex, setting)

    @property
    def box(self) -> Array | None:
        box = self.setting.box
        return None if box is None else jnp.stack([side.ravel() for (side,) in box])


def allocate(model: Model, setting: Setting) -> Memory:
    start = model.like.ravel()
    zero = jnp.zeros((), start.dtype)
    forces = jnp.pad(model.centre(), ((0, 0), (0, 0 if setting.box is None else start.size)))
    iterate = Iterate(start, forces, jnp.ones_like(forces))
    is_free = jnp.ones(start.size, bool)
    return Memory(iterate, is_free, zero + 1, zero - jnp.inf, counter(), (model.like,))


def reopen(state: SolverState) -> SolverState:
    bound = jnp.full_like(state.best_value, -jnp.inf)
    return state.changed(finishes=counter(), lower_bound=bound)


def step(
    problem: Precomputed, measure: Callable[[Vector], tuple[Array, Any]], state: SolverState
) -> Evaluation:
    """The first step stays at the start, and uses its matrix to find the flat directions."""
    memory, is_first = state.memory, state.evaluations == 0
    model = problem.model
    own = Path(model, problem.matrices, problem.box, memory.is_free)
    iterate = own.without_absent_bounds(memory.iterate)
    plain = model.look(iterate.point, own.parts(iterate.forces)[0])
    seen = own.with_bounds(iterate, plain)
    barrier_weights, slopes, found = _matrix(own, iterate, problem, is_first)
    move = own.move(iterate, seen, barrier_weights, slopes, found)
    after = path.advanced(iterate, move)

    products = iterate.forces * iterate.slacks
    whitened = times(found.inverse, seen.gradient)
    gap, decrement = iterate.gap, times(whitened, whitened)
    has_room = decrement <= jnp.min(jnp.where(iterate.forces > 0, products, jnp.inf))
    has_room |= (memory.imbalance <= _SPENT) & (decrement <= gap)
    is_proved = has_room & ~jnp.any(found.is_doubtful) & ~is_first & problem.is_convex
    least = jnp.where(is_proved, seen.value - decrement, memory.lower_bound)

    noise = epsilon(gap.dtype) * times(jnp.abs(iterate.point), problem.lengths)
    small = _levels(state, noise, problem.setting)[0]
    is_closed = (gap <= small) & ~is_first
    is_finishing = is_closed & (is_proved | (memory.finishes > 0))
    last, is_clear = _finish(own, iterate, move)
    point = jnp.where(is_first, iterate.point, jnp.where(is_finishing, last, after.point))
    trial = problem.setting.project((point.reshape(model.like.shape),))
    value, aux = measure(trial)

    # A point with exact entries is the best even if rounding puts it a little higher.
    highest = state.best_value + problem.setting.rise_for_zeros(state.best_value)
    may_be_exact = is_finishing & _has_exact_entries(own)
    # One that has drifted out along a level direction may be lower by its rounding alone.
    growth = times(jnp.abs(point) - _DRIFT * jnp.abs(state.best[0].ravel()), problem.lengths)
    lower = state.best_value - epsilon(value.dtype) * jnp.maximum(growth, 0)
    bar = jnp.where(may_be_exact, highest + jnp.finfo(value.dtype).tiny, lower)

    def conclude(state: SolverState, is_best: Array) -> SolverState:
        is_sound = jnp.isfinite(after.gap)
        kept = (choose(is_sound, after, iterate), memory.is_free, is_sound, state.scale.first_value)
        reached, is_free, is_sound, first_value = when(
            is_first, lambda _: _begin(own, problem, iterate, plain, found, value), kept
        )
        is_sound &= problem.is_convex
        rounding = problem.setting.value_noise(state.best_value)
        state = state._replace(
            trial=trial,
            scale=state.scale._replace(first_value=first_value, noise=rounding),
            gain=jnp.where(is_first | ~jnp.isfinite(gap), state.gain, gap),
            last_step=jnp.where(is_first, np.int32(Step.START), np.int32(Step.SERIOUS)),
        )
        is_spent = memory.imbalance <= _SPENT
        finishes = memory.finishes + count(is_closed & (is_finishing | is_spent))
        is_over = ~is_sound | (finishes >= _MOST_FINISHES) | (state.evaluations >= _MOST_STEPS)
        _, loose, near = _levels(state, noise, problem.setting)
        is_done = is_finishing & (is_best & is_clear | ~_has_exact_entries(own))
        error = jnp.abs(state.best_value - least)
        is_converged = (is_done & (error <= loose)) | ((is_over | is_done) & (error <= near))
        status = set_if(state.status, is_over, Status.STALLED)
        status = set_if(status, is_converged & jnp.isfinite(near), Status.CONVERGED)
        status = set_if(status, ~jnp.isfinite(state.best_value), Status.NOT_FINITE)
        imbalance = jnp.where(is_first | ~is_sound, 1, memory.imbalance * (1 - move.lengths[1]))
        learnt = Memory(reached, is_free, imbalance, least, finishes, memory.start)
        return state._replace(memory=learnt, status=status)

    return Evaluation(trial, value, aux, bar, conclude)


def idle_kinks(state: SolverState, model: Model, setting: Setting) -> Array:
    """True where a kink has no say in Newton's step, as one of weight zero has not.

    The path leaves the share of such a kink in the middle, whichever side its input is on.
    """
    problem = Precomputed.of(model, setting)
    own = Path(model, problem.matrices, problem.box, state.memory.is_free)
    barrier_weights, slopes, found = _matrix(own, state.memory.iterate, problem, flag())
    leverages = barrier_weights * factor.row_squares(times(found.inverse, slopes).T)
    return leverages < _IDLE / len(leverages)


def lagrangian(state: SolverState, model: Model, is_idle: Array) -> Array:
    """The Lagrangian. Its gradient in the operands is that of the minimum."""
    iterate = state.memory.iterate
    return model.lagrangian(iterate.point, iterate.forces[:, : model.kind.size], is_idle)


def forces(state: SolverState, model: Model) -> Box:
    """The derivatives of the minimum in the two bounds."""
    iterate, shape = state.memory.iterate, model.like.shape
    shares, own = jnp.split(iterate.forces, [model.kind.size], 1)
    slope = model.look(iterate.point, shares).gradient  # all of it presses on a fixed variable
    net = jnp.where(state.memory.is_free, own[0] - own[1], slope).reshape(shape)
    return (jnp.maximum(net, 0),), (jnp.minimum(net, 0),)


def _matrix(
    own: Path, iterate: Iterate, problem: Precomputed, is_first: Array
) -> tuple[Array, Array, Factor]:
    """Return the barrier weights, the slopes as centred by them, and Newton's factor."""
    barrier_weights, diagonal = own.barrier_weights(iterate)
    barrier_weights = jnp.where(is_first, problem.even, barrier_weights)
    slopes = own.model.centred(own.matrices.slopes, barrier_weights)
    is_free = jnp.where(is_first, _is_held_by_kinks_alone(problem), own.is_free)
    rows = slopes * jnp.sqrt(barrier_weights)[None]
    return barrier_weights, slopes, factor.factorize(rows, problem.quadratic, diagonal, is_free)


def _is_held_by_kinks_alone(problem: Precomputed) -> Array:
    is_alone = jnp.ones(len(problem.lengths), bool)
    if problem.quadratic is not None:
        is_alone &= jnp.diagonal(problem.quadratic.matrix) == 0
    return is_alone if problem.box is None else is_alone & jnp.all(jnp.isinf(problem.box), 0)


def _begin(
    own: Path, problem: Precomputed, blank: Iterate, seen: Seen, found: Factor, value: Array
) -> tuple[Iterate, Array, Array, Array]:
    """Return the first iterate, the free variables, whether to go on, and the first value.

    A column that others explain, as one-hot ones do an intercept, keeps its variable's start.
    """
    point = blank.point
    # Along such a direction f must be level. In the middle, the slopes of an `abs` cancel exactly.
    kind, rounding = own.model.kind, epsilon(point.dtype)
    summed = 0 if kind.is_even else rounding / 2 * kind.size**0.5
    unknown = flat_share(rounding) * jnp.abs(seen.gradient) + summed * problem.lengths
    is_level = jnp.abs(times(found.inverse, seen.gradient)) <= times(
        jnp.abs(found.inverse), unknown
    )

    def if_flat(is_level: Array) -> Array:
        slopes = own.model.centred(own.matrices.slopes, problem.even)
        return is_level & factor.is_flat(found, slopes * jnp.sqrt(problem.even)[None])

    is_level = when(jnp.any(found.is_doubtful), if_flat, is_level)
    is_sound = jnp.all(is_level | ~found.is_doubtful)
    has_no_kink = jnp.all(own.matrices.slopes == 0, 1)
    is_in_range = problem.lengths > float(jnp.finfo(point.dtype).tiny) ** _ABOVE_UNDERFLOW
    is_sound &= jnp.all((has_no_kink | is_in_range) & jnp.isfinite(problem.lengths + point))
    is_ignored = has_no_kink & (seen.gradient == 0)
    if problem.quadratic is not None:
        is_ignored &= jnp.diagonal(problem.quadratic.matrix) == 0
    is_free = ~found.is_doubtful & ~is_ignored
    if own.box is not None:
        is_free &= own.box[0] < own.box[1]
    iterate = dataclasses.replace(own, is_free=is_free).start(point, seen)
    # The gap counts as a decrease, so that a start at the answer has one to measure by.
    first_value = value + iterate.gap
    is_finite = jnp.isfinite(first_value)
    iterate, first_value = choose(is_finite, (iterate, first_value), (blank, jnp.zeros_like(value)))
    return iterate, is_free, is_sound & is_finite, first_value


def _levels(state: SolverState, noise: Array, setting: Setting) -> tuple[Array, Array, Array]:
    """A gap that is closed, an error that is small, and one that rounding excuses."""
    level = best_levels(state, setting)
    is_zero = best_levels(state._replace(scale=state.scale._replace(noise=noise)), setting).is_zero
    noise = jnp.where(is_zero, noise, 0)
    return level.strict + noise, level.loose + noise, _NEAR_ENOUGH * (level.loose + noise)


def _has_exact_entries(own: Path) -> np.bool_:
    sites = own.model.kind.kinks.values()
    return np.bool_(own.box is not None or any(site.makes_zeros for site in sites))


def _finish(own: Path, iterate: Iterate, move: Move) -> tuple[Array, Array]:
    """The end of the full step, with zeros and bounds met exactly, and whether those are sure."""
    point, change = iterate.point + move.direction.point, move.direction
    if not _has_exact_entries(own):
        return point, flag(True)
    of_slacks, of_forces = change.slacks / iterate.slacks, divide(change.forces, iterate.forces)
    on_kink, on_bound = own.parts((of_slacks < of_forces) & (iterate.forces > 0))
    kink_is_clear, bound_is_clear = own.parts(jnp.maximum(of_slacks, of_forces) > -_CLEAR)
    makes_zeros = own.model.makes_zeros()
    is_zero = (own.matrices.slopes != 0) & (makes_zeros & on_kink[0] & on_kink[1])[None]
    point = jnp.where(jnp.any(is_zero, 1), 0, point)
    if own.box is not None:
        point = jnp.where(on_bound[0], own.box[0], jnp.where(on_bound[1], own.box[1], point))
    return point, jnp.all(kink_is_clear | ~makes_zeros[None]) & jnp.all(bound_is_clear)
