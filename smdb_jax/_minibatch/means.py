"""Take a batch into the fading means, so that no single one can swamp them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smdb_jax._core.control import divide
from smdb_jax._minibatch.arithmetic import (
    Leaves,
    dot,
    each_times,
    root,
    share_of,
    square,
    times,
    total,
)
from smdb_jax._minibatch.proximal import Some
from smdb_jax._minibatch.state import MinibatchState

AGGREGATE_MEMORY = 0.9
METRIC_MEMORY = 0.99  # a hundred batches average out its noise
# Long, so that a loss that is falling towards zero may make errors as large as itself.
LEVEL_MEMORY = 0.999
# A batch counts as at most this many times the usual size, where it weighs as much in the metric
# as all those before it.
MOST_GROWTH = 10.0
# Share of the root mean square of all coordinates that is added to each one's. Unlike a fixed
# epsilon, it keeps the step independent of the units of the loss.
METRIC_FLOOR = 0.003
# A cut is followed for at most this multiple of the way to where it reaches zero. Polyak's 1 is
# too little for a hinge, as the penalty then wins until it is too late.
REACH = 3.5
# This share of the penalty is added to that way, or a misfit that can be negative would stop at 0.
PENALTY_SHARE = 0.1
NEWEST_SHARE = 0.25  # of the batch's own cut in the step, as in Nesterov's momentum


class Batch(NamedTuple):
    """What is known of a batch at the parameters. Both values are zero if they were not given."""

    misfit: Array
    penalty: Array
    slopes: Leaves  # of the misfit
    penalty_slopes: Some


class Means(NamedTuple):
    """The means with a batch taken in, or as they were if it is not finite."""

    level: Array
    aggregate: Leaves
    squares: Leaves
    roots: Leaves  # R
    slopes: Leaves  # what the step goes against
    scaled: Leaves  # R times the batch's subgradient
    fall: Array  # of its cut, along a whole step against that
    weight: Array  # of its cut
    is_finite: Array
    is_usual: Array


@jax.jit
def take_in(state: MinibatchState, batch: Batch, length: Array) -> Means:
    """`length` is that of the step to come."""
    dtype = state.trust.dtype
    aggregate, squares = jax.tree.leaves(state.aggregate), jax.tree.leaves(state.squares)
    size, value = dot(batch.slopes, batch.slopes, dtype), jnp.abs(batch.misfit + batch.penalty)
    is_finite = jnp.isfinite(size + value)
    size, value = jnp.where(is_finite, size, 0), jnp.where(is_finite, value, 0)
    news = is_finite.astype(dtype)
    earlier = (state.count - state.num_skipped).astype(dtype)
    num_batches = jnp.maximum(earlier + news, 1)

    # The means start at zero, so each is divided by the weight that it has gathered.
    stored = total(squares, dtype)
    usual = divide(stored, 1 - METRIC_MEMORY**earlier)
    kept, taken = _limited(root(usual), root(size), earlier)
    kept_level, taken_level = _limited(state.level, value, earlier)
    level = kept_level * state.level
    level += news * jnp.maximum(1 - LEVEL_MEMORY, 1 / num_batches) * (taken_level * value - level)

    slopes = [jnp.where(is_finite, times(taken, leaf), 0) for leaf in batch.slopes]
    share, gathered = news * (1 - METRIC_MEMORY), 1 - METRIC_MEMORY**num_batches
    # With the penalty's slope in the metric, a weight shrinks no faster than it could grow.
    own = batch.penalty_slopes
    fresh = [square(g) + square(own[i]) if i in own else square(g) for i, g in enumerate(slopes)]
    pairs = zip(squares, fresh, strict=True)
    squares = [times((1 - share) * kept**2, old) + times(share, new) for old, new in pairs]
    stored = (1 - share) * kept**2 * stored + share * taken**2 * size
    floor = METRIC_FLOOR**2 * stored / float(max(1, sum(leaf.size for leaf in squares)))
    floor = jnp.where(floor > 0, floor, gathered)
    roots = [
        jax.lax.rsqrt(jnp.sqrt(times(1 / gathered, leaf + floor.astype(leaf.dtype))))
        for leaf in squares
    ]

    scaled = each_times(roots, slopes)
    way = taken * (REACH * batch.misfit + PENALTY_SHARE * jnp.abs(batch.penalty))
    fall = length * dot(scaled, scaled, dtype)
    weight = jnp.where(batch.misfit > 0, share_of(way, fall), 1)

    share, gathered = news * (1 - AGGREGATE_MEMORY), 1 - AGGREGATE_MEMORY**num_batches
    pairs = zip(aggregate, slopes, strict=True)
    aggregate = [times((1 - share) * kept, old) + times(share * weight, g) for old, g in pairs]
    slopes = [
        times((1 - NEWEST_SHARE) / gathered, mean) + times(NEWEST_SHARE * weight, g)
        for mean, g in zip(aggregate, slopes, strict=True)
    ]
    is_usual = is_finite & (taken == 1) & (taken_level == 1)
    return Means(
        level, aggregate, squares, roots, slopes, scaled, fall, weight, is_finite, is_usual
    )


def _limited(usual: Array, new: Array, earlier: Array) -> tuple[Array, Array]:
    """Factors for a mean and a new size. The first batch has only the second to be judged by."""
    can_judge = (usual > 0) & (new > 0)
    return (
        jnp.where(can_judge & (earlier == 1), share_of(MOST_GROWTH * new, usual), 1),
        jnp.where(can_judge, share_of(MOST_GROWTH * usual, new), 1),
    )
