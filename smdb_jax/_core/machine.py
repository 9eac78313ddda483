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
    gain: Array  # the latest predicted decrease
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
        gain=zero,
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


def reopen(state: State, condition: Array, setting: Setting) -> State:
    """Let a converged solve go on if `condition` holds, and keep the trial within the box."""
    is_open = condition & (state.status == Status.CONVERGED.value)
    return state._replace(
        trial=setting.project(state.trial),
        probes=jnp.where(is_open, 0, state.probes),
        status=_set(state.status, is_open, Status.RUNNING),
    )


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
    is_starting = is_first | is_probe
    height = jnp.where(is_first & jnp.isfinite(value), value, state.centre.height)
    centre = state.centre._replace(height=height)
    sample = _measure(centre, state.trial, value, gradient, sensitivity)

    # A probe moves even the variables that f ignores, so it never becomes the answer.
    is_best = jnp.isfinite(value + sample.squared_length) & (value < state.best_height) & ~is_probe
    state = state._replace(
        best=choose(is_best, state.trial, state.best),
        best_height=jnp.where(is_best, value, state.best_height),
        centre=centre,
        evaluations=state.evaluations + 1,
    )
    state = when(is_starting, lambda s: _start(s, sample, method, setting), state)
    state = when(~is_starting, lambda s: _absorb(s, sample, method, setting), state)
    state = _propose(state, sample, method, setting)
    state = when(state.probes != _MOVING, lambda s: _probe(s, setting), state)

    is_unbounded = ~is_first & stopping.is_unbounded(state.monitor, state.centre, value)
    return state._replace(status=_set(state.status, is_unbounded, Status.UNBOUNDED))


def _measure(
    centre: Centre, trial: Vector, value: Array, gradient: Vector, sensitivity: Vector
) -> Sample:
    displacement = vectors.subtract(trial, centre.point)
    slope = vectors.dot(gradient, displacement)
    squared_length = vectors.dot(displacement, displacement)
    squared_norm = vectors.dot(gradient, gradient)
    is_finite = jnp.isfinite(value + slope + squared_length + squared_norm)
    return Sample(
        displacement=displacement,
        height=value,
        subgradient=gradient,
        slope=slope,
        error=centre.height - value + slope,
        squared_length=squared_length,
        squared_norm=squared_norm,
        is_finite=is_finite,
        sensitivity=sensitivity,
    )


def _start(state: State, sample: Sample, method: Method, setting: Setting) -> State:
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
    status = _set(state.status, probes == probe.ATTEMPTS, Status.CONVERGED)  # flat all around
    status = _set(status, (probes == probe.ATTEMPTS) & is_blocked, Status.NOT_FINITE)
    status = _set(status, ~jnp.isfinite(state.best_height), Status.NOT_FINITE)
    # A gradient that underflows, or that is zero where f visibly falls, shows no way down.
    is_mute = jnp.where(
        is_first,
        vectors.anywhere(lambda g: g != 0, sample.subgradient),
        sample.height < state.centre.height - monitor.aim - 1e-6 * jnp.abs(sample.height),
    )
    status = _set(status, sample.is_finite & ~is_usable & is_mute, Status.STALLED)
    last_step = jnp.full_like(state.last_step, Step.START.value)
    gain = state.gain * (probes != probe.ATTEMPTS).astype(state.gain.dtype)
    return state._replace(probes=probes, gain=gain, status=status, last_step=last_step)


def _absorb(state: State, sample: Sample, method: Method, setting: Setting) -> State:
    memory, kind = method._absorb(state.memory, state.centre, sample, setting)
    is_serious = kind == Step.SERIOUS.value
    moved = Centre(state.trial, sample.height, sample.subgradient)
    return state._replace(
        memory=memory,
        centre=choose(is_serious, moved, state.centre),
        iterations=state.iterations + count(is_serious),
        last_step=kind,
    )


def _propose(state: State, sample: Sample, method: Method, setting: Setting) -> State:
    def propose(state: State) -> State:
        level = stopping.levels(state.monitor, state.centre, setting)
        monitor = stopping.watch_wall(state.monitor, sample, state.gain, level)
        memory, proposal = method._propose(state.memory, state.centre, setting)
        monitor, is_over, status = stopping.judge(
            monitor, state.centre, proposal, level, state.evaluations, setting
        )
        trial = vectors.each(jnp.add, state.centre.point, proposal.displacement)
        return state._replace(
            trial=setting.project(trial),
            memory=memory,
            monitor=monitor,
            probes=jnp.where(is_over, 0, state.probes),
            gain=jnp.where(jnp.isfinite(proposal.gain), jnp.maximum(proposal.gain, 0), state.gain),
            status=status,
        )

    return when(state.probes == _MOVING, propose, state)


def _probe(state: State, setting: Setting) -> State:
    attempt = jnp.minimum(state.probes, probe.ATTEMPTS - 1)
    return state._replace(trial=setting.project(probe.beside(state.centre, attempt, setting)))


def _set(status: Array, condition: Array, outcome: Status) -> Array:
    return jnp.where(condition, np.int32(outcome), status)
