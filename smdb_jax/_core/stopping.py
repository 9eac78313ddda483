"""When to stop, and what to call the outcome.

Stale cuts and a collapsed metric both predict too little. So a small predicted decrease only
ends a round: the model is rebuilt from nothing, and the solve ends with a round that gains
nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._core import vectors
from smdb_jax._core.control import count
from smdb_jax._core.method import Centre, Proposal, Sample
from smdb_jax._core.setting import Setting, epsilon
from smdb_jax._core.status import Status

PATIENCE = 50  # evaluations that a round goes on while its small gain is in doubt


class Monitor(NamedTuple):
    # Set by the first usable evaluation.
    first_height: Array
    first_norm: Array  # |x_1|
    first_gain: Array  # what a step of a tenth of |x_1| promised
    # Set when a round begins.
    round_height: Array
    aim: Array  # a decrease that the round's first step should promise
    round_start: Array  # the evaluations before it; zero in the first round
    # Set when the centre moves.
    norm: Array  # |x_k|
    noise: Array  # the change in f that rounding hides there
    # Set by every evaluation.
    doubts: Array  # evaluations in a row with a small gain that could not be believed
    is_retreating: Array  # a trial with a small gain was not finite, nor any since
    is_blocked: Array  # f was still falling where it stopped being finite


def allocate(dtype: np.dtype) -> Monitor:
    zero, none = jnp.zeros((), dtype), jnp.zeros((), jnp.int32)
    no = jnp.zeros((), bool)
    return Monitor(zero, zero, zero, zero, zero, none, zero, zero, none, no, no)


def begin(monitor: Monitor, centre: Centre, gradient_norm: Array) -> Monitor:
    norm = vectors.norm(centre.point)
    first_gain = 0.1 * jnp.maximum(norm, 1) * gradient_norm
    return monitor._replace(
        first_height=centre.height, first_norm=norm, first_gain=first_gain, aim=first_gain
    )


def follow(monitor: Monitor, centre: Centre, setting: Setting) -> Monitor:
    return monitor._replace(norm=vectors.norm(centre.point), noise=setting.noise(*centre))


class Levels(NamedTuple):
    """Changes in f that count as small."""

    loose: Array
    strict: Array
    noise: Array
    size: Array  # what `tol` is relative to


def levels(monitor: Monitor, centre: Centre, setting: Setting) -> Levels:
    """Small is relative to |f|, but never more than that share of the decrease so far.

    Where f tends to zero, |f| alone would never be met, and a share of the decrease stands in.
    After a far start that share is too generous, so the strict level all but drops it.
    """
    tol, magnitude = setting.tol, jnp.abs(centre.height)
    decrease = jnp.maximum(monitor.first_height - centre.height, 0)
    stand_in = jnp.minimum(1, 1e-3 * decrease)
    # A start at the optimum has no decrease to measure by.
    unmoved = jnp.where(decrease > 0, 0, epsilon(tol.dtype) * monitor.first_gain)
    noise = monitor.noise + unmoved + float(jnp.finfo(tol.dtype).tiny) ** 0.8
    size = jnp.minimum(magnitude + stand_in, decrease)
    strict = jnp.minimum(magnitude + tol * stand_in, decrease)
    return Levels(tol * size + noise, tol * strict + noise, noise, size)


def judge(
    monitor: Monitor,
    centre: Centre,
    proposal: Proposal,
    level: Levels,
    evaluations: Array,
    setting: Setting,
) -> tuple[Monitor, Array, Array]:
    """Return the monitor, whether the round is over, and the status."""
    spent, is_repeat = evaluations - monitor.round_start, monitor.round_start > 0
    # Only a solve that is slow to meet the strict level may settle for the loose one.
    is_early = is_repeat & (spent < monitor.round_start // 4 + 500)
    threshold = jnp.where(is_early, level.strict, level.loose)
    is_small = ~(proposal.gain > threshold)
    is_certain = _is_short(proposal.aggregate, monitor, level, setting)
    is_certain &= ~monitor.is_retreating
    doubts = (monitor.doubts + 1) * count(is_small & ~is_certain)
    is_over = is_small & (is_certain | (doubts > PATIENCE))
    is_finished = is_over & is_repeat & jnp.logical_not(proposal.is_provisional)
    hundreds = jnp.maximum(spent.astype(level.loose.dtype) / 100, 1)
    is_finished &= monitor.round_height - centre.height <= hundreds * level.loose

    decrease = jnp.maximum(monitor.first_height - centre.height, 0)
    scale = jnp.abs(centre.height) + jnp.maximum(decrease, monitor.first_gain)
    # Half precision cannot meet the default tolerance, and its users do not expect it to.
    coarse = 8 * setting.coarsest_epsilon if setting.coarsest_epsilon > 1e-6 else 0
    is_resolved = is_certain & (level.noise <= jnp.maximum(setting.tol, coarse) * scale)
    outcome = jnp.where(is_resolved, np.int32(Status.CONVERGED), np.int32(Status.STALLED))
    is_broken = monitor.is_blocked | monitor.is_retreating
    is_broken |= ~jnp.isfinite(proposal.gain + level.loose)
    outcome = jnp.where(is_broken, np.int32(Status.NOT_FINITE), outcome)

    monitor = monitor._replace(
        round_height=jnp.where(is_over, centre.height, monitor.round_height),
        aim=jnp.maximum(1e3 * level.loose, 1e-3 * level.size),
        round_start=jnp.where(is_over, evaluations, monitor.round_start),
        doubts=doubts * count(~is_over),
        is_retreating=monitor.is_retreating & ~is_over,
        is_blocked=monitor.is_blocked & ~is_over,
    )
    return monitor, is_over, jnp.where(is_finished, outcome, np.int32(Status.RUNNING))


def watch_wall(monitor: Monitor, sample: Sample, gain: Array, level: Levels) -> Monitor:
    """A gain that is small only because longer steps are not finite proves nothing.

    The first finite trial on the way back tells: if f rose there, the minimum lies before it.
    """
    has_not_risen = sample.error >= sample.slope
    return monitor._replace(
        is_retreating=~sample.is_finite & (gain <= 30 * level.loose),
        is_blocked=monitor.is_blocked | (monitor.is_retreating & sample.is_finite & has_not_risen),
    )


def is_unbounded(monitor: Monitor, value: Array) -> Array:
    """Whether x or f has grown so far that the start is lost in its rounding."""
    limits = jnp.finfo(value.dtype)
    is_far = monitor.norm * float(limits.eps) ** 2 > 1 + monitor.first_norm
    is_deep = value < -(float(limits.max) ** 0.5) - jnp.abs(monitor.first_height) / float(
        limits.eps
    )
    return is_far | is_deep


def _is_short(
    aggregate: tuple[Array, Array] | None,
    monitor: Monitor,
    level: Levels,
    setting: Setting,
) -> Array:
    """Whether the aggregate cut rules out a real decrease as far away as the iterates lie."""
    if aggregate is None:
        return jnp.ones((), bool)
    aggregate_norm, error = aggregate
    radius = jnp.maximum(monitor.norm, monitor.first_norm)
    return (error <= level.loose) & jnp.where(
        level.size > 0,
        aggregate_norm * radius <= jnp.sqrt(setting.tol) * level.size,
        aggregate_norm * jnp.maximum(radius, 1) + level.noise <= setting.tol * monitor.first_gain,
    )
