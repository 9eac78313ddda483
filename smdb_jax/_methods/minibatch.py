"""A bundle step for losses that change with every batch.

A cut holds only for the batch it came from, so all that survives a step is the aggregate, a fading
mean of subgradients. `propose` steps along it to a trial point. `conclude` takes the loss there on
the same batch, bends the step round the kinks it met, and sets the next step's length from the
linearization errors.

The metric is t P D P. P damps the dominant direction along each axis of a weight matrix, and D is
diagonal. Subgradients are multiplied by P on arrival, so that in between the metric is diagonal.
For a complex leaf, "subgradient" means the direction of ascent: the conjugate of `jax.grad`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec, reshard

AGGREGATE_MEMORY = 0.8
LEVEL_MEMORY = 0.9
METRIC_MEMORY = 0.99
# Share of the mean that is added to each coordinate's root mean square. Unlike a fixed epsilon, it
# keeps the step independent of the units of the loss.
METRIC_FLOOR = 0.03
# Full whitening would take the power 1/2, which the two axes of a matrix share.
DAMPING_POWER = 0.25
MIN_VARIANCE_RATIO = 1e-4

# Linearization errors as shares of the loss: t steers to the first, and the second is a null step.
TARGET_ERROR = 0.15
NULL_ERROR = 9 * TARGET_ERROR
TRUST_RATE = 0.05
# The first steps move every weight by the same amount, and at full length they kill ReLU units.
FIRST_TRUST = 0.03
# Where the loss passes through zero any error is too large, and t would fall forever.
MIN_TRUST = 1e-4
# Bounded, so that a schedule that decays to zero still ends the noise.
MAX_TRUST = 10.0


class MinibatchState(NamedTuple):
    """The state of `minibatch_smdb`.

    Attributes:
        count: Updates so far, which is what a schedule receives.
        num_skipped: Updates that were ignored because the loss or the gradient was not finite.
        trust: The multiple of the learning rate that the next step uses (t).
        level: A fading mean of the absolute loss.
        aggregate: A fading mean of the damped subgradients, shaped like the parameters.
        squares: A fading mean of their squares, shaped like the parameters.
        directions: The dominant direction along each axis of each leaf with two or more axes, laid
            end to end. A direction's length tells its share of the squared subgradient.
    """

    count: jax.Array  # type: ignore[assignment]  # optax's name, though tuples have one too
    num_skipped: jax.Array
    trust: jax.Array
    level: jax.Array
    aggregate: Any
    squares: Any
    directions: jax.Array


class Damper(NamedTuple):
    """The factor I - strength * unit unit' of P, along one axis of a leaf."""

    unit: jax.Array  # has length 1 along every other axis
    strength: jax.Array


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


def init(params: Any) -> MinibatchState:
    """Return the state before the first batch."""
    aggregate = jax.tree.map(lambda leaf: jnp.zeros_like(_widen(leaf)), params)
    leaves = jax.tree.leaves(aggregate)
    dtype = np.result_type(np.float32, *(leaf.dtype for leaf in leaves))
    real = jnp.finfo(dtype).dtype
    num_entries = sum(leaf.shape[axis] for leaf in leaves for axis in _damped_axes(leaf))
    return MinibatchState(
        count=jnp.zeros((), jnp.int32),
        num_skipped=jnp.zeros((), jnp.int32),
        trust=jnp.full((), FIRST_TRUST, real),
        level=jnp.zeros((), real),
        aggregate=aggregate,
        squares=jax.tree.map(lambda leaf: jnp.zeros_like(leaf.real), aggregate),
        directions=jnp.zeros(max(1, num_entries), dtype),  # Orbax refuses empty arrays
    )


@jax.jit
def propose(
    state: MinibatchState, params: Any, value: jax.Array, subgradient: Any, learning_rate: Any
) -> Proposal:
    """Take in a new batch's loss at `params`, and name the trial point."""
    dtype = state.trust.dtype
    points = jax.tree.leaves(params)
    value = value.astype(dtype)
    slopes = _as_leaves(subgradient, state)
    is_finite = jnp.isfinite(value) & jnp.isfinite(_dot(slopes, slopes, dtype))
    slopes = [jnp.where(is_finite, slope, 0) for slope in slopes]

    # The means start at zero, so each is divided by the weight that it has gathered.
    num_batches = (state.count - state.num_skipped).astype(dtype) + 1
    metric_weight = 1 - METRIC_MEMORY**num_batches
    aggregate_weight = 1 - AGGREGATE_MEMORY**num_batches

    directions, dampers = _track_directions(state.directions, slopes, metric_weight)
    damped = _damp(dampers, slopes)
    earlier = jax.tree.leaves(state.aggregate)
    aggregate = [
        _fade(old, new, AGGREGATE_MEMORY) for old, new in zip(earlier, damped, strict=True)
    ]
    squares = [
        _fade(old, _square(new), METRIC_MEMORY)
        for old, new in zip(jax.tree.leaves(state.squares), damped, strict=True)
    ]
    length = jnp.asarray(learning_rate).astype(dtype) * state.trust
    diagonal = _fit_diagonal(squares, length * jnp.sqrt(metric_weight))

    # P should turn a leaf's step, not shorten it, or a leaf whose subgradient has rank one crawls.
    plain = _times(diagonal, aggregate)
    turned = _damp(dampers, plain)
    gains = [_gain(before, after) for before, after in zip(plain, turned, strict=True)]
    diagonal = [gain * part for gain, part in zip(gains, diagonal, strict=True)]
    step = [
        -(gain / aggregate_weight.astype(gain.dtype)).astype(leaf.dtype) * leaf
        for gain, leaf in zip(gains, turned, strict=True)
    ]
    trial = [(_widen(x) + s).astype(x.dtype) for x, s in zip(points, step, strict=True)]
    return Proposal(
        trial=_like(params, trial),
        is_finite=is_finite,
        value=value,
        agreement=_cosine(diagonal, damped, earlier, dtype),
        subgradient=slopes,
        step=[_widen(y) - _widen(x) for y, x in zip(trial, points, strict=True)],
        dampers=dampers,
        diagonal=diagonal,
        state=state._replace(
            level=_fade(state.level, jnp.abs(value), LEVEL_MEMORY),
            aggregate=_like(state.aggregate, aggregate),
            squares=_like(state.squares, squares),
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
    damped_change = _damp(proposal.dampers, change)
    correction = _times(proposal.diagonal, damped_change)
    stiffness = _dot(damped_change, correction, dtype)

    # The error of each end's cut at the other end. A negative one marks a concave stretch, where
    # the cut is no more to be trusted, so only the size counts.
    bend = _dot(change, step, dtype)
    error_at_trial = value.astype(dtype) - proposal.value - _dot(proposal.subgradient, step, dtype)
    error_at_start = jnp.abs(bend - error_at_trial)
    error = jnp.maximum(jnp.abs(error_at_trial), error_at_start)

    num_batches = (state.count - state.num_skipped).astype(dtype) + 1
    level = proposal.state.level / (1 - LEVEL_MEMORY**num_batches)
    is_serious = (
        proposal.is_finite
        & jnp.isfinite(error + stiffness)
        & ((error <= NULL_ERROR * level) | (state.trust <= MIN_TRUST))
    )
    # Errors grow with the square of the step while it crosses many small kinks.
    excess = jnp.sqrt(_share(error, NULL_ERROR * level) * (NULL_ERROR / TARGET_ERROR))
    trust = state.trust * jnp.where(is_serious, jnp.exp(TRUST_RATE * (1 - excess)), 0.5)
    # Small errors alone don't justify outrunning the learning rate, as the steps may be mere noise.
    # That takes fresh batches that keep pointing the way of the earlier ones.
    ceiling = jnp.clip(state.trust * jnp.exp(TRUST_RATE * proposal.agreement), 1, MAX_TRUST)

    # The proximal step on two cuts: the aggregate, and the aggregate plus `change` with the trial
    # cut's error. Batch noise that is the same at both points cancels in `change`.
    weight = _share(bend - error_at_start, stiffness)
    trial = jax.tree.leaves(proposal.trial)
    displacement = [
        jnp.where(is_serious, s - weight.astype(s.dtype) * c, 0).astype(y.dtype)
        for s, c, y in zip(step, _damp(proposal.dampers, correction), trial, strict=True)
    ]

    # After a serious step the trial point is nearer than the start, so its subgradient takes the
    # start's place in the aggregate. This is what stops momentum from swinging across a kink.
    aggregate = [
        old + jnp.where(is_serious, (1 - AGGREGATE_MEMORY) * new, 0)
        for old, new in zip(jax.tree.leaves(proposal.state.aggregate), damped_change, strict=True)
    ]
    advanced = proposal.state._replace(
        trust=jnp.clip(trust, MIN_TRUST, ceiling),
        aggregate=_like(state.aggregate, aggregate),
    )
    skipped = state._replace(num_skipped=_increment(state.num_skipped))
    chosen = jax.tree.map(functools.partial(jnp.where, proposal.is_finite), advanced, skipped)
    return _like(proposal.trial, displacement), chosen._replace(count=_increment(state.count))


def _track_directions(
    directions: jax.Array, slopes: list[jax.Array], weight: jax.Array
) -> tuple[jax.Array, list[list[Damper]]]:
    """Advance each direction by one power iteration, and return them with the factors of P.

    The inputs of a ReLU layer are never negative, so their mean dominates every row of its
    subgradient. That direction limits the step, and no diagonal metric can single it out.
    """
    pieces, dampers, start = [], [], 0
    for slope in slopes:
        factors = []
        for axis in _damped_axes(slope):
            size = slope.shape[axis]
            others = tuple(other for other in range(slope.ndim) if other != axis)
            old = directions[start : start + size]
            old = (old if jnp.iscomplexobj(slope) else old.real).astype(slope.dtype)
            start += size

            overlap = jnp.sum(jnp.expand_dims(_unit(old), others).conj() * slope, axis)
            image = jnp.sum(slope * jnp.expand_dims(overlap, axis).conj(), others)
            total = jnp.sum(_square(slope))
            image = _replicate(image) / jnp.where(total > 0, total, 1).astype(slope.dtype)
            new = _fade(old, image, METRIC_MEMORY)
            pieces.append(new.astype(directions.dtype))

            share = jnp.sqrt(jnp.sum(_square(new))) / weight.astype(total.dtype)
            ratio = jnp.maximum(_share((1 - share) / (size - 1), share), MIN_VARIANCE_RATIO)
            strength = (1 - ratio**DAMPING_POWER).astype(slope.dtype)
            factors.append(Damper(jnp.expand_dims(_unit(new), others), strength))
        dampers.append(factors)
    return jnp.concatenate(pieces) if pieces else directions, dampers


def _damp(dampers: list[list[Damper]], leaves: list[jax.Array]) -> list[jax.Array]:
    """Multiply by P. Factors on different axes commute, so P is symmetric."""
    damped = []
    for factors, leaf in zip(dampers, leaves, strict=True):
        for axis, (unit, strength) in zip(_damped_axes(leaf), factors, strict=True):
            leaf = leaf - strength * unit * jnp.sum(unit.conj() * leaf, axis, keepdims=True)
        damped.append(leaf)
    return damped


def _damped_axes(leaf: jax.Array) -> list[int]:
    # A vector's direction would be as large as the vector, and held whole on every device.
    if leaf.ndim < 2 or leaf.size == 0:
        return []
    return [axis for axis, size in enumerate(leaf.shape) if size > 1]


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
    wanted, found = jnp.sum(_square(before)), jnp.sum(_square(after))
    return jnp.sqrt(jnp.where(found > 0, wanted / jnp.where(found > 0, found, 1), 1))


def _unit(vector: jax.Array) -> jax.Array:
    """Scale to length 1. Zero becomes a ramp: a classifier's subgradient has no part along ones."""
    ramp = jnp.linspace(1, 2, vector.size, dtype=vector.dtype)
    vector = jnp.where(jnp.sum(_square(vector)) > 0, vector, ramp)
    return vector / jnp.sqrt(jnp.sum(_square(vector))).astype(vector.dtype)


def _replicate(vector: jax.Array) -> jax.Array:
    """Drop explicit mesh axes, so that the directions of all leaves fit in one array."""
    sharding = jax.typeof(vector).sharding
    if all(axis is None for axis in sharding.spec):
        return vector
    return reshard(vector, sharding.update(spec=PartitionSpec()))


def _share(part: jax.Array, whole: jax.Array) -> jax.Array:
    """Return part / whole, clipped to [0, 1], without ever dividing by zero."""
    is_inside = (part > 0) & (part < whole)
    return jnp.where(
        is_inside, part / jnp.where(is_inside, whole, 1), (part > 0).astype(part.dtype)
    )


def _times(diagonal: list[jax.Array], leaves: list[jax.Array]) -> list[jax.Array]:
    return [part.astype(leaf.dtype) * leaf for part, leaf in zip(diagonal, leaves, strict=True)]


def _cosine(
    diagonal: list[jax.Array], left: list[jax.Array], right: list[jax.Array], dtype: Any
) -> jax.Array:
    """Return the cosine in the diagonal metric, or zero if either vector is zero."""
    scaled = _times(diagonal, left)
    product = _dot(scaled, right, dtype)
    left_norm = jnp.sqrt(_dot(scaled, left, dtype))
    right_norm = jnp.sqrt(_dot(_times(diagonal, right), right, dtype))
    return _share(product, left_norm * right_norm) - _share(-product, left_norm * right_norm)


def _dot(left: list[jax.Array], right: list[jax.Array], dtype: Any) -> jax.Array:
    terms = (jnp.sum((a.conj() * b).real).astype(dtype) for a, b in zip(left, right, strict=True))
    return sum(terms, jnp.zeros((), dtype))


def _as_leaves(subgradient: Any, state: MinibatchState) -> list[jax.Array]:
    pairs = zip(jax.tree.leaves(subgradient), jax.tree.leaves(state.aggregate), strict=True)
    return [leaf.astype(model.dtype) for leaf, model in pairs]


def _like(tree: Any, leaves: list[jax.Array]) -> Any:
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def _widen(leaf: Any) -> jax.Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(jnp.float32 if leaf.dtype.itemsize < 4 else leaf.dtype)


def _square(leaf: jax.Array) -> jax.Array:
    return (leaf.conj() * leaf).real


def _fade(old: jax.Array, new: jax.Array, memory: float) -> jax.Array:
    return memory * old + (1 - memory) * new


def _increment(count: jax.Array) -> jax.Array:
    # Stopping short of overflow keeps the weights of the fading means positive.
    return jnp.minimum(count, jnp.iinfo(count.dtype).max - 1) + 1
