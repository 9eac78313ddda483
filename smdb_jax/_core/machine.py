"""The state machine behind every driver. It never calls the objective.

    state = init(x0, method, setting)               # state.trial is the point to evaluate
    state = step(state, value, gradient, ...)       # takes one evaluation, names the next

This file holds what all methods share: the start, restarts, the best point and the status.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._core import probe, stopping, vectors
from smdb_jax._core.contract import Centre, Method, Sample
from smdb_jax._core.control import choose, count, counter, when
from smdb_jax._core.setting import Setting
from smdb_jax._core.state import SolverState
from smdb_jax._core.status import Status, Step
from smdb_jax._core.vectors import Vector
from smdb_jax._stored.migrations import FORMAT

_MOVING = -1  # the value of `probes` while the method names the trials
_SAME_VALUE = 64  # times the noise; two compilations of one f may round differently
_VISIBLE_FALL = 1e-6  # of |f|; a smaller one beside a zero gradient may be rounding


def init(x0: Vector, method: Method, setting: Setting, sensitivity: Vector = ()) -> SolverState:
    start = setting.project(x0)
    zero = jnp.zeros((), setting.tol.dtype)
    return SolverState(
        trial=start,
        best=start,
        best_height=zero + jnp.inf,
        centre=Centre(point=start, height=zero, subgradient=vectors.full_like(start, 0)),
        memory=method._allocate(start, sensitivity),
        tracker=stopping.allocate(zero.dtype),
        probes=counter(_MOVING),
        gain=zero + jnp.finfo(zero.dtype).max,
        evaluations=counter(),
        iterations=counter(),
        last_step=counter(Step.UNUSED.value),
        status=counter(Status.RUNNING.value),
        format=counter(FORMAT),
    )


def is_running(state: SolverState) -> Array:
    return state.status == Status.RUNNING.value


def recognizes(state: SolverState, point: Vector, value: Array, setting: Setting) -> Array:
    """Whether `point` is the best point and `value` its value, give or take rounding."""
    noise = setting.noise(state.best, state.best_height, state.centre.subgradient)
    is_close = jnp.abs(value.astype(noise.dtype) - state.best_height) <= _SAME_VALUE * noise
    is_same_point = ~vectors.anywhere(jnp.not_equal, point, state.best)
    return jnp.isfinite(state.best_height) & is_close & is_same_point


def reopen(state: SolverState, setting: Setting) -> SolverState:
    """Let a converged solve begin another round."""

    def begin_round(state: SolverState) -> SolverState:
        status = jnp.full_like(state.status, Status.RUNNING.value)
        return _probe(state._replace(probes=jnp.zeros_like(state.probes), status=status), setting)

    return when(state.status == Status.CONVERGED.value, begin_round, state)


@functools.partial(jax.jit, static_argnames="method")
def step(
    state: SolverState,
    value: Array,
    gradient: Vector,
    method: Method,
    setting: Setting,
    sensitivity: Vector = (),
) -> SolverState:
    """Take the evaluation at `state.trial`. The state must be running."""
    value = value.astype(setting.tol.dtype)
    is_first, is_probe = state.evaluations == 0, state.probes != _MOVING
    height = jnp.where(is_first & jnp.isfinite(value), value, state.centre.height)
    state = state._replace(
        centre=state.centre._replace(height=height), evaluations=state.evaluations + 1
    )
    sample = _measure(state, value, gradient, sensitivity, ~is_first & ~is_probe)

    # A probe moves even the variables that f ignores, so it never becomes the answer.
    is_best = jnp.isfinite(value + sample.squared_length) & (value < state.best_height) & ~is_probe
    best = when(is_best, lambda _: (state.trial, value), (state.best, state.best_height))
    state = state._replace(best=best[0], best_height=best[1])

    # These are not nested in branches, since under vmap each level would copy the whole state.
    state = _absorb(state, sample, method, setting)
    # Finished members of a vmap batch come here too, and must not set off the rare branches.
    is_starting = ~sample.is_trial & is_running(state)
    state = when(is_starting, lambda s: _start(s, sample, method), state)
    has_moved = (state.last_step == Step.SERIOUS.value) | is_starting
    tracker = when(has_moved, lambda m: stopping.follow(m, state.centre, setting), state.tracker)
    state = _propose(state._replace(tracker=tracker), sample, method, setting)
    state = when((state.probes != _MOVING) & is_running(state), lambda s: _probe(s, setting), state)

    is_unbounded = ~is_first & stopping.is_unbounded(state.tracker, value)
    return state._replace(status=_set(state.status, is_unbounded, Status.UNBOUNDED))


def _measure(
    state: SolverState, value: Array, gradient: Vector, sensitivity: Vector, is_trial: Array
) -> Sample:
    displacement = vectors.subtract(state.trial, state.centre.point)
    slope = vectors.dot(gradient, displacement)
    squared_length = vectors.dot(displacement, displacement)
    squared_norm = vectors.dot(gradient, gradient)
    return Sample(
        displacement=displacement,
        height=value,
        subgradient=gradient,
        slope=slope,
        error=state.centre.height - value + slope,
        squared_length=squared_length,
        squared_norm=squared_norm,
        is_finite=jnp.isfinite(value + slope + squared_length + squared_norm),
        is_trial=is_trial,
        sensitivity=sensitivity,
    )


def _absorb(state: SolverState, sample: Sample, method: Method, setting: Setting) -> SolverState:
    sample = sample._replace(is_finite=sample.is_finite & sample.is_trial)
    memory, kind = method._absorb(state.memory, state.centre, sample, setting)
    is_serious = kind == Step.SERIOUS.value
    moved = Centre(state.trial, sample.height, sample.subgradient)
    return state._replace(
        memory=memory,
        centre=when(is_serious, lambda _: moved, state.centre),
        iterations=state.iterations + count(is_serious),
        last_step=jnp.where(sample.is_trial, kind, np.int32(Step.START)),
    )


def _start(state: SolverState, sample: Sample, method: Method) -> SolverState:
    """Begin a round with this subgradient or, if it is NaN or zero, look further."""
    is_first = state.evaluations == 1
    is_usable = sample.is_finite & (sample.squared_norm > 0)
    is_new = state.tracker.first_gain == 0
    norm = jnp.sqrt(jnp.where(is_usable, sample.squared_norm, 0))
    tracker = choose(is_new, stopping.begin(state.tracker, state.centre, norm), state.tracker)
    is_blocked = ~is_usable & (tracker.is_blocked | (~sample.is_finite & ~is_first))
    state = state._replace(tracker=tracker._replace(is_blocked=is_blocked))

    def begin(state: SolverState) -> SolverState:
        centre = state.centre._replace(subgradient=sample.subgradient)
        memory = method._start(state.memory, centre, sample, tracker.aim, is_new)
        return state._replace(centre=centre, memory=memory)

    # Even a zero gradient is stored: if all is flat, its sensitivity is the answer.
    state = when(is_usable | (is_first & sample.is_finite), begin, state)

    probes = jnp.where(is_usable, _MOVING, state.probes + 1)
    is_exhausted = probes == probe.ATTEMPTS
    status = _set(state.status, is_exhausted, Status.CONVERGED)  # flat all around
    status = _set(status, is_exhausted & is_blocked, Status.NOT_FINITE)
    status = _set(status, ~jnp.isfinite(state.best_height), Status.NOT_FINITE)
    # A gradient that underflows, or that is zero where f visibly falls, shows no way down.
    is_mute = jnp.where(
        is_first,
        vectors.anywhere(lambda g: g != 0, sample.subgradient),
        sample.height < state.centre.height - tracker.aim - _VISIBLE_FALL * jnp.abs(sample.height),
    )
    status = _set(status, sample.is_finite & ~is_usable & is_mute, Status.STALLED)
    gain = jnp.where(status == Status.CONVERGED.value, 0, state.gain)
    return state._replace(probes=probes, gain=gain, status=status)


def _propose(state: SolverState, sample: Sample, method: Method, setting: Setting) -> SolverState:
    level = stopping.levels(state.tracker, state.centre, setting)
    tracker = stopping.watch_wall(state.tracker, sample, state.gain, level)
    memory, proposal = method._propose(state.memory, state.centre, state.trial, setting)
    tracker, is_over, status = stopping.judge(
        tracker, state.centre, proposal, level, state.evaluations, setting
    )
    gain = jnp.where(jnp.isfinite(proposal.gain), jnp.maximum(proposal.gain, 0), state.gain)
    tracker, probes, gain, status = choose(
        state.probes == _MOVING,
        (tracker, _MOVING + count(is_over), gain, status),
        (state.tracker, state.probes, state.gain, state.status),
    )
    trial = setting.project(proposal.trial)
    return state._replace(
        trial=trial, memory=memory, tracker=tracker, probes=probes, gain=gain, status=status
    )


def _probe(state: SolverState, setting: Setting) -> SolverState:
    attempt = jnp.minimum(state.probes, probe.ATTEMPTS - 1)
    return state._replace(trial=setting.project(probe.beside(state.centre, attempt, setting)))


def _set(status: Array, condition: Array, outcome: Status) -> Array:
    return jnp.where(condition, np.int32(outcome), status)
