"""A round runs from one fresh start of a method's model to the next."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from smdb_jax._core import axes, probe, review, stopping, survey, vectors, view
from smdb_jax._core.contract import Method, Opening, Sample
from smdb_jax._core.control import choose, count, flag, when
from smdb_jax._core.setting import Setting
from smdb_jax._core.state import MOVING, SolverState, is_running
from smdb_jax._core.status import Status, set_if
from smdb_jax._core.vectors import Vector

_VISIBLE_FALL = 1e-6  # of |f|; a smaller one beside a zero gradient may be rounding


def start(state: SolverState, sample: Sample, method: Method) -> SolverState:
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
        is_scaled = state.axes.is_turned & (review.reader_for(centre.point) is survey)
        has_new_axes = is_new | state.review.is_new
        opening = Opening(
            aim=tracker.aim,
            has_new_axes=has_new_axes,
            is_first=is_new | (has_new_axes & is_scaled),
            is_midway=state.review.is_new & state.review.is_midway,
            is_scaled=is_scaled,
        )
        memory = method._start(state.memory, centre, sample, opening)
        return state._replace(
            centre=centre, memory=memory, review=state.review._replace(is_new=flag())
        )

    # Even a zero gradient is stored: if all is flat, its sensitivity is the answer.
    state = when(is_usable | (is_first & sample.is_finite), begin, state)

    probes = jnp.where(is_usable, MOVING, state.probes + 1)
    is_exhausted = probes == probe.ATTEMPTS
    status = set_if(state.status, is_exhausted, Status.CONVERGED)  # flat all around
    status = set_if(status, is_exhausted & is_blocked, Status.NOT_FINITE)
    status = set_if(status, ~jnp.isfinite(state.best_height), Status.NOT_FINITE)
    # A gradient that underflows, or that is zero where f visibly falls, shows no way down.
    is_mute = jnp.where(
        is_first,
        vectors.anywhere(lambda g: g != 0, sample.subgradient),
        sample.height < state.centre.height - tracker.aim - _VISIBLE_FALL * jnp.abs(sample.height),
    )
    status = set_if(status, sample.is_finite & ~is_usable & is_mute, Status.STALLED)
    gain = jnp.where(status == Status.CONVERGED.value, 0, state.gain)
    return state._replace(probes=probes, gain=gain, status=status)


def go_on(
    state: SolverState, sample: Sample, has_scouted: Array, method: Method, setting: Setting
) -> SolverState:
    """Take the method's next trial, unless its gain ends the round or a review turns the axes."""
    level = stopping.levels(state.tracker, state.centre, setting)
    tracker = stopping.watch_wall(state.tracker, sample, state.gain, level)
    centre, seen = view.of_problem(state, setting)
    memory, proposal = method._propose(state.memory, centre, state.trial, seen)
    share, blocker = view.reach(state, proposal, level.loose, setting)

    def aggregate(current: axes.Axes, slope: Vector) -> Vector:
        return axes.restore_slope(
            current, method._aggregate(memory, centre._replace(subgradient=slope))
        )

    norm = None
    if proposal.aggregate_error is not None:
        norm = when(
            state.axes.is_turned,
            lambda _: vectors.norm(aggregate(state.axes, centre.subgradient)),
            vectors.norm(method._aggregate(memory, centre)),
        )
    spent = state.evaluations - tracker.round_start
    tracker, is_over, status = stopping.judge(
        tracker, state.centre, proposal, norm, level, state.evaluations, setting
    )
    is_moving = state.probes == MOVING
    is_over &= is_moving
    status = jnp.where(is_moving, status, state.status)
    blocker = jnp.where(is_over | ~is_moving, axes.NOWHERE, blocker)

    is_due = status == Status.CONVERGED.value
    if method._turns_early:
        is_due = is_over | (blocker != axes.NOWHERE) | (state.evaluations >= state.review.due)
    is_due &= is_moving & is_running(state) & (status != Status.NOT_FINITE.value)
    occasion = review.Occasion(is_over, status, blocker, has_scouted, state.evaluations, spent)
    state = _review(state, is_due | has_scouted, aggregate, level, occasion, setting)

    # This comes last, so that XLA need not copy the axes. After a turn, a probe replaces it.
    trial = view.restore_trial(state, proposal.trial, share, setting)
    gain = jnp.where(jnp.isfinite(proposal.gain), jnp.maximum(proposal.gain, 0), state.gain)
    tracker, probes, gain = choose(
        is_moving,
        (tracker, MOVING + count(is_over | state.review.is_new), gain),
        (state.tracker, state.probes, state.gain),
    )
    return state._replace(trial=trial, memory=memory, tracker=tracker, probes=probes, gain=gain)


def _review(
    state: SolverState,
    is_due: Array,
    aggregate: Callable[[axes.Axes, Vector], Vector],
    level: stopping.Levels,
    occasion: review.Occasion,
    setting: Setting,
) -> SolverState:
    """Give the state the occasion's status, or what a review makes of it."""

    def hold(carry: tuple) -> tuple:
        before, current, slope, _ = carry
        mean = aggregate(current, slope)
        after, found, status, is_new = review.hold(
            before, current, state.log, state.centre, mean, level, occasion, setting
        )
        found = choose(is_new, found, current)
        return after, found, axes.turn_slope(found, axes.restore_slope(current, slope)), status

    carry = (state.review, state.axes, state.centre.subgradient, occasion.status)
    after, current, slope, status = when(is_due, hold, carry)
    centre = state.centre._replace(subgradient=slope)
    return state._replace(centre=centre, axes=current, review=after, status=status)
