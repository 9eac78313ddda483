"""The state machine behind every driver. It never calls the objective.

    state = init(x0, method, setting)               # state.trial is the point to evaluate
    state = step(state, value, gradient, ...)       # takes one evaluation, names the next

This file holds what all methods share: the start, restarts, the best point and the status.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._core import probe, stopping, vectors
from smdb_jax._core.control import choose, count, when
from smdb_jax._core.method import Centre, Method, Sample
from smdb_jax._core.setting import Setting
from smdb_jax._core.status import Status, Step
from smdb_jax._core.vectors import Vector

_MOVING = -1  # the value of `probes` while the method names the trials


class State(NamedTuple):
    trial: Vector
    best: Vector
    best_height: Array  # inf until a value is finite
    centre: Centre
    memory: Any  # the method's own
    monitor: stopping.Monitor
    probes: Array  # failed attempts at a subgradient for the centre, or _MOVING
    gain: Array  # the latest predicted decrease; huge before there is one
    evaluations: Array
    iterations: Array  # serious steps
    last_step: Array  # a Step
    status: Array  # a Status


def init(x0: Vector, method: Method, setting: Setting, sensitivity: Vector = ()) -> State:
    start = setting.project(x0)
    zero, none = jnp.zeros((), setting.tol.dtype), jnp.zeros((), jnp.int32)
    return State(
        trial=start,
        best=start,
        best_height=zero + jnp.inf,
        centre=Centre(start, zero, vectors.full_like(start, 0)),
        memory=method._allocate(start, sensitivity),
        monitor=stopping.allocate(zero.dtype),
        probes=none - 1,
        gain=zero + jnp.finfo(zero.dtype).max,
        evaluations=none,
        iterations=none,
        last_step=none + Step.UNUSED.value,
        status=none + Status.RUNNING.value,
    )


def is_running(state: State) -> Array:
    return state.status == Status.RUNNING.value


def recognizes(state: State, point: Vector, value: Array, setting: Setting) -> Array:
    """Whether `point` is the best point and `value` its value, give or take rounding."""
    noise = setting.noise(state.best, state.best_height, state.centre.subgradient)
    is_close = jnp.abs(value.astype(noise.dtype) - state.best_height) <= 64 * noise
    is_same_point = ~vectors.anywhere(jnp.not_equal, point, state.best)
    return jnp.isfinite(state.best_height) & is_close & is_same_point


def reopen(state: State, setting: Setting) -> State:
    """Let a converged solve begin another round."""

    def begin_round(state: State) -> State:
        status = jnp.full_like(state.status, Status.RUNNING.value)
        return _probe(state._replace(probes=jnp.zeros_like(state.probes), status=status), setting)

    return when(state.status == Status.CONVERGED.value, begin_round, state)


@functools.partial(jax.jit, static_argnames="method")
def step(
    state: State,
    value: Array,
    gradient: Vector,
    method: Method,
    setting: Setting,
    sensitivity: Vector = (),
) -> State:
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
    monitor = when(has_moved, lambda m: stopping.follow(m, state.centre, setting), state.monitor)
    state = _propose(state._replace(monitor=monitor), sample, method, setting)
    state = when((state.probes != _MOVING) & is_running(state), lambda s: _probe(s, setting), state)

    is_unbounded = ~is_first & stopping.is_unbounded(state.monitor, value)
    return state._replace(status=_set(state.status, is_unbounded, Status.UNBOUNDED))


def _measure(
    state: State, value: Array, gradient: Vector, sensitivity: Vector, is_trial: Array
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


def _absorb(state: State, sample: Sample, method: Method, setting: Setting) -> State:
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


def _start(state: State, sample: Sample, method: Method) -> State:
    """Begin a round with this subgradient or, if it is NaN or zero, look further."""
    is_first = state.evaluations == 1
    is_usable = sample.is_finite & (sample.squared_norm > 0)
    is_new = state.monitor.first_gain == 0
    norm = jnp.sqrt(jnp.where(is_usable, sample.squared_norm, 0))
    monitor = choose(is_new, stopping.begin(state.monitor, state.centre, norm), state.monitor)
    is_blocked = ~is_usable & (monitor.is_blocked | (~sample.is_finite & ~is_first))
    state = state._replace(monitor=monitor._replace(is_blocked=is_blocked))

    def begin(state: State) -> State:
        centre = state.centre._replace(subgradient=sample.subgradient)
        memory = method._start(state.memory, centre, sample, monitor.aim, is_new)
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
        sample.height < state.centre.height - monitor.aim - 1e-6 * jnp.abs(sample.height),
    )
    status = _set(status, sample.is_finite & ~is_usable & is_mute, Status.STALLED)
    gain = jnp.where(status == Status.CONVERGED.value, 0, state.gain)
    return state._replace(probes=probes, gain=gain, status=status)


def _propose(state: State, sample: Sample, method: Method, setting: Setting) -> State:
    level = stopping.levels(state.monitor, state.centre, setting)
    monitor = stopping.watch_wall(state.monitor, sample, state.gain, level)
    memory, proposal = method._propose(state.memory, state.centre, state.trial, setting)
    monitor, is_over, status = stopping.judge(
        monitor, state.centre, proposal, level, state.evaluations, setting
    )
    gain = jnp.where(jnp.isfinite(proposal.gain), jnp.maximum(proposal.gain, 0), state.gain)
    monitor, probes, gain, status = choose(
        state.probes == _MOVING,
        (monitor, _MOVING + count(is_over), gain, status),
        (state.monitor, state.probes, state.gain, state.status),
    )
    trial = setting.project(proposal.trial)
    return state._replace(
        trial=trial, memory=memory, monitor=monitor, probes=probes, gain=gain, status=status
    )


def _probe(state: State, setting: Setting) -> State:
    attempt = jnp.minimum(state.probes, probe.ATTEMPTS - 1)
    return state._replace(trial=setting.project(probe.beside(state.centre, attempt, setting)))


def _set(status: Array, condition: Array, outcome: Status) -> Array:
    return jnp.where(condition, np.int32(outcome), status)
