"""The two halves of an update: to a trial point, and from what was found there."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from smdb_jax._minibatch.arithmetic import cosine, dot, fade, like, share_of, square, times, widen
from smdb_jax._minibatch.damping import METRIC_MEMORY, Damper, damp, track_directions
from smdb_jax._minibatch.state import MinibatchState

AGGREGATE_MEMORY = 0.8
LEVEL_MEMORY = 0.9
# Share of the mean that is added to each coordinate's root mean square. Unlike a fixed epsilon, it
# keeps the step independent of the units of the loss.
METRIC_FLOOR = 0.03

# Linearization errors as shares of the loss: t steers to the first, and the second is a null step.
TARGET_ERROR = 0.15
NULL_ERROR = 9 * TARGET_ERROR
TRUST_RATE = 0.05
# Where the loss passes through zero any error is too large, and t would fall forever.
MIN_TRUST = 1e-4
# Bounded, so that a schedule that decays to zero still ends the noise.
MAX_TRUST = 10.0


class Proposal(NamedTuple):
    """What `conclude` needs from `propose`. Lists have one entry for each leaf."""

    trial: Any  # the point to evaluate, with the structure and dtypes of the parameters
    is_finite: jax.Array
    value: jax.Array
    agreement: jax.Array  # the cosine between the new subgradient and the old aggregate
    subgradient: list[jax.Array]
    step: list[jax.Array]  # the way to the trial point, after rounding to the parameters' dtypes
    dampers: list[list[Damper]]
    diagonal: list[jax.Array]  # D, times t and the learning rate
    state: MinibatchState  # with the evaluation at the parameters taken in


@jax.jit
def propose(
    state: MinibatchState, params: Any, value: jax.Array, subgradient: Any, learning_rate: Any
) -> Proposal:
    """Take in a new batch's loss at `params`, and name the trial point."""
    dtype = state.trust.dtype
    points = jax.tree.leaves(params)
    value = value.astype(dtype)
    slopes = _as_leaves(subgradient, state)
    is_finite = jnp.isfinite(value) & jnp.isfinite(dot(slopes, slopes, dtype))
    slopes = [jnp.where(is_finite, slope, 0) for slope in slopes]

    # The means start at zero, so each is divided by the weight that it has gathered.
    num_batches = (state.count - state.num_skipped).astype(dtype) + 1
    metric_weight = 1 - METRIC_MEMORY**num_batches
    aggregate_weight = 1 - AGGREGATE_MEMORY**num_batches

    directions, dampers = track_directions(state.directions, slopes, metric_weight)
    damped = damp(dampers, slopes)
    earlier = jax.tree.leaves(state.aggregate)
    aggregate = [fade(old, new, AGGREGATE_MEMORY) for old, new in zip(earlier, damped, strict=True)]
    squares = [
        fade(old, square(new), METRIC_MEMORY)
        for old, new in zip(jax.tree.leaves(state.squares), damped, strict=True)
    ]
    length = jnp.asarray(learning_rate).astype(dtype) * state.trust
    diagonal = _fit_diagonal(squares, length * jnp.sqrt(metric_weight))

    # P should turn a leaf's step, not shorten it, or a leaf whose subgradient has rank one crawls.
    plain = times(diagonal, aggregate)
    turned = damp(dampers, plain)
    gains = [_gain(before, after) for before, after in zip(plain, turned, strict=True)]
    diagonal = [gain * part for gain, part in zip(gains, diagonal, strict=True)]
    step = [
        -(gain / aggregate_weight.astype(gain.dtype)).astype(leaf.dtype) * leaf
        for gain, leaf in zip(gains, turned, strict=True)
    ]
    trial = [(widen(x) + s).astype(x.dtype) for x, s in zip(points, step, strict=True)]
    return Proposal(
        trial=like(params, trial),
        is_finite=is_finite,
        value=value,
        agreement=cosine(diagonal, damped, earlier, dtype),
        subgradient=slopes,
        step=[widen(y) - widen(x) for y, x in zip(trial, points, strict=True)],
        dampers=dampers,
        diagonal=diagonal,
        state=state._replace(
            level=fade(state.level, jnp.abs(value), LEVEL_MEMORY),
            aggregate=like(state.aggregate, aggregate),
            squares=like(state.squares, squares),
            directions=directions,
        ),
    )


@jax.jit
def conclude(
    state: MinibatchState, proposal: Proposal, value: jax.Array, subgradient: Any
) -> tuple[Any, MinibatchState]:
    """Take in the same batch's loss at the trial point. Return the displacement and next state."""
    dtype = state.trust.dtype
    step = proposal.step
    slopes = _as_leaves(subgradient, state)
    change = [new - old for new, old in zip(slopes, proposal.subgradient, strict=True)]
    damped_change = damp(proposal.dampers, change)
    correction = times(proposal.diagonal, damped_change)
    squared_change = dot(damped_change, correction, dtype)

    # The error of each end's cut at the other end. A negative one marks a concave stretch, where
    # the cut is no more to be trusted, so only the size counts.
    bend = dot(change, step, dtype)
    error_at_trial = value.astype(dtype) - proposal.value - dot(proposal.subgradient, step, dtype)
    error_at_start = jnp.abs(bend - error_at_trial)
    error = jnp.maximum(jnp.abs(error_at_trial), error_at_start)

    num_batches = (state.count - state.num_skipped).astype(dtype) + 1
    level = proposal.state.level / (1 - LEVEL_MEMORY**num_batches)
    is_serious = (
        proposal.is_finite
        & jnp.isfinite(error + squared_change)
        & ((error <= NULL_ERROR * level) | (state.trust <= MIN_TRUST))
    )
    # Errors grow with the square of the step while it crosses many small kinks.
    excess = jnp.sqrt(share_of(error, NULL_ERROR * level) * (NULL_ERROR / TARGET_ERROR))
    trust = state.trust * jnp.where(is_serious, jnp.exp(TRUST_RATE * (1 - excess)), 0.5)
    # Small errors alone don't justify outrunning the learning rate, as the steps may be mere noise.
    # That takes fresh batches that keep pointing the way of the earlier ones.
    ceiling = jnp.clip(state.trust * jnp.exp(TRUST_RATE * proposal.agreement), 1, MAX_TRUST)

    # The proximal step on two cuts: the aggregate, and the aggregate plus `change` with the trial
    # cut's error. Batch noise that is the same at both points cancels in `change`.
    weight = share_of(bend - error_at_start, squared_change)
    trial = jax.tree.leaves(proposal.trial)
    displacement = [
        jnp.where(is_serious, s - weight.astype(s.dtype) * c, 0).astype(y.dtype)
        for s, c, y in zip(step, damp(proposal.dampers, correction), trial, strict=True)
    ]

    # After a serious step the trial point is nearer than the start, so its subgradient takes the
    # start's place in the aggregate. This is what stops momentum from swinging across a kink.
    aggregate = [
        old + jnp.where(is_serious, (1 - AGGREGATE_MEMORY) * new, 0)
        for old, new in zip(jax.tree.leaves(proposal.state.aggregate), damped_change, strict=True)
    ]
    advanced = proposal.state._replace(
        trust=jnp.clip(trust, MIN_TRUST, ceiling),
        aggregate=like(state.aggregate, aggregate),
    )
    skipped = state._replace(num_skipped=optax.safe_increment(state.num_skipped))
    chosen = jax.tree.map(functools.partial(jnp.where, proposal.is_finite), advanced, skipped)
    return like(proposal.trial, displacement), chosen._replace(
        count=optax.safe_increment(state.count)
    )


def _fit_diagonal(squares: list[jax.Array], length: jax.Array) -> list[jax.Array]:
    """Return `length` over each coordinate's root mean square."""
    roots = [jnp.sqrt(leaf) for leaf in squares]
    total = sum((jnp.sum(root).astype(length.dtype) for root in roots), jnp.zeros_like(length))
    mean = total / float(max(1, sum(root.size for root in roots)))
    floor = jnp.where(mean > 0, METRIC_FLOOR * mean, 1)
    return [length.astype(root.dtype) / (root + floor.astype(root.dtype)) for root in roots]


def _gain(before: jax.Array, after: jax.Array) -> jax.Array:
    """Return the factor that makes `after` as long as `before`."""
    if after is before:
        return jnp.ones((), before.real.dtype)
    wanted, found = jnp.sum(square(before)), jnp.sum(square(after))
    return jnp.sqrt(jnp.where(found > 0, wanted / jnp.where(found > 0, found, 1), 1))


def _as_leaves(subgradient: Any, state: MinibatchState) -> list[jax.Array]:
    pairs = zip(jax.tree.leaves(subgradient), jax.tree.leaves(state.aggregate), strict=True)
    return [leaf.astype(model.dtype) for leaf, model in pairs]
