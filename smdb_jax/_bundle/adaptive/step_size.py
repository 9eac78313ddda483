"""Every rule for t, the scale of the metric t D.

The rules see a step through numbers alone, so that each can be read and tested by itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._bundle.model import Opening
from smdb_jax._core.control import divide

# After a serious step.
_GROWTH = 2  # fast enough to cross a far start, slow enough to keep the cuts in reach
_GOOD_SHARE = 0.3  # of the predicted decrease; a step that gains this much could have been longer
_LEAST_DESCENT = 0.01  # below this share the cuts limit the step, and a larger t only costs digits
# After a null step.
_USELESS_SHRINK = 0.5  # nothing else would change the next trial
_LONG_SHRINK = 0.75  # gentle, since the new cut shortens the step too
_USELESS_SHARE = 0.9  # a cut that still allows this share of the gain hardly moves the trial
_OVERSHOOT = 5  # a cut whose error is this many gains comes from too far to describe the centre
_SPARE_CUTS = 2  # the centre's and the newest; with only these free, every step merges
_LONG_RUN = 20  # null steps after which even a bundle with room counts as crowded
_FIRST_SHARE, _SHARE_PER_NULL = 0.05, 0.01  # the descent asked of a crowded bundle grows with time
_REFERENCE_CUTS = 16  # the size of a bundle for which those two shares are right
_QUICK_STEPS = 200  # within which they serve any bundle
_FINE_GAIN, _PATIENT_RATE = 3e-3, 0.03  # below this share of f, the rate follows the gain to here
# After a trial that was dropped.
_RETREAT = 0.1  # it left no cut, so t alone must bring the next trial back
# Between rounds.
_ROUND_GROWTH = 10  # a new round must look beyond where the last one settled
_RATE_DECAY, _LEAST_RATE = 0.2, 0.1  # a t that falls too fast stops on the kinks it should follow

# In variables that are scaled to a curvature of one, where t = 1 is Newton's step.
_SCALED_START = 10.0  # kinks have less curvature than it seems from nearby
_SCALED_FLOOR = 0.1  # a gain that is small at this t also passes the optimality check
_SINKING = 2  # the floor falls by e to this power while every cut is replaced once


class Trial(NamedTuple):
    """What the model said of a step, and what f answered."""

    gain: Array  # the predicted decrease
    descent_share: Array  # the part of the gain that was not the cuts' errors
    fun: Array  # at the centre
    decrease: Array  # the true one
    slope: Array  # of f at the trial, along the step
    error: Array  # of the new cut
    locality: Array  # beta of the new cut
    is_concave: Array


def after_serious(trial: Trial) -> Array:
    """The factor on t."""
    went_well = (trial.decrease > _GOOD_SHARE * trial.gain) | (trial.slope < 0)
    grows = went_well & (trial.descent_share > _LEAST_DESCENT)
    return jnp.where(grows, _GROWTH, jnp.ones_like(trial.gain))


def after_null(trial: Trial, unweighted_cuts: Array, nulls: Array, shrink_rate: Array) -> Array:
    """The factor on t. A null step usually keeps t, and leaves the work to its cut.

    There are three exceptions: the cut is useless, it comes from afar, or the bundle is jammed.
    """
    model_change = trial.slope - trial.locality  # at the trial, by the new cut
    is_useless = trial.is_concave | (model_change < -_USELESS_SHARE * trial.gain)

    is_from_afar = trial.error > _OVERSHOOT * trial.gain

    # With too few cuts for the kinks in reach, null steps can go on for thousands. The sign is a
    # gain that is nearly all error. A smaller t brings fewer kinks in reach.
    is_crowded = (unweighted_cuts <= _SPARE_CUTS) | (nulls >= _LONG_RUN)
    wanted_share = shrink_rate * (_FIRST_SHARE + _SHARE_PER_NULL * nulls.astype(shrink_rate.dtype))
    is_jammed = is_crowded & (trial.descent_share < wanted_share)

    gentle = jnp.where(is_from_afar | is_jammed, _LONG_SHRINK, jnp.ones_like(trial.gain))
    return jnp.where(is_useless, _USELESS_SHRINK, gentle)


def after_drop(step_size: Array) -> Array:
    """t after a trial that was not finite, or a wild overshoot."""
    return _RETREAT * step_size


def for_round(step_size: Array, squared_slope: Array, opening: Opening) -> Array:
    """A t with which one cut predicts the decrease aimed for, and in later rounds at least that."""
    raised = jnp.where(opening.is_midway, step_size, _ROUND_GROWTH * step_size)
    raised = jnp.where(opening.is_first, 0, raised)
    raised = jnp.where(opening.is_scaled, jnp.maximum(raised, _SCALED_START), raised)
    return jnp.maximum(raised, divide(opening.aim, squared_slope))


def floor_for_round(opening: Opening) -> Array:
    """Near a minimum every trial overshoots its small gain, and t would fall to nothing.

    A small gain would then prove nothing. In scaled variables the right size of t is known.
    """
    return jnp.where(opening.is_scaled, _SCALED_FLOOR, jnp.zeros_like(opening.aim))


def sink(floor: Array, cuts: int) -> Array:
    """The floor after a step. It holds until the cuts have had their turn, and not for ever."""
    return floor * (1 - _SINKING / cuts)


def rate_for_round(shrink_rate: Array, opening: Opening) -> Array:
    """How readily a jammed bundle lowers t: less in each round."""
    later = jnp.where(
        opening.is_midway, shrink_rate, jnp.maximum(_RATE_DECAY * shrink_rate, _LEAST_RATE)
    )
    return jnp.where(opening.is_first, 1, later)


def rate_for_lack(shrink_rate: Array, trial: Trial, cuts: int, steps: Array) -> Array:
    """The shrink rate of a bundle with fewer cuts than there may be kinks.

    If t falls too soon, the centre settles on more kinks than the cuts can describe, and no later
    round finds the way on. So t falls slowly in a larger bundle, which needs more null steps to
    replace its cuts, and once the gains are a small part of f. A quick solve is left alone.
    """
    for_size = shrink_rate * min(_REFERENCE_CUTS / cuts, 1)
    for_gain = jnp.maximum(
        trial.gain / jnp.maximum(_FINE_GAIN * jnp.abs(trial.fun), trial.gain), _PATIENT_RATE
    )
    quick = shrink_rate * divide(_QUICK_STEPS, steps) ** 2
    return jnp.clip(quick, jnp.minimum(for_size, for_gain), shrink_rate)
