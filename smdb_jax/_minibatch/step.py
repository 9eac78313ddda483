"""One update: the proximal step on the aggregate, and now and then a review of its length."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from smdb_jax._core.control import Tree, divide, host_loop, loop, vary, varying_axes
from smdb_jax._minibatch import damping, means, trust
from smdb_jax._minibatch.arithmetic import (
    Leaves,
    cosine,
    dot,
    each_times,
    like,
    mean_square,
    root,
    times,
    widen,
)
from smdb_jax._minibatch.loss import Loss
from smdb_jax._minibatch.proximal import NO_PENALTY, Penalty
from smdb_jax._minibatch.state import MinibatchState

# Multiples of the step to try, in turn, from a point where the loss is not finite. The step that
# led there is not kept, but it was much like this one.
RETREATS = (0, -1, 2, -4, 8, -16)


def update(
    state: MinibatchState, params: Any, grad: Any, rate: Any, value: Any, loss: Loss | None
) -> tuple[Any, MinibatchState]:
    """Return the displacement and the next state. Without a value, pass zero."""
    dtype = state.trust.dtype
    rate, value = jnp.asarray(rate).astype(dtype), jnp.asarray(value).astype(dtype)
    points = [jnp.asarray(leaf) for leaf in jax.tree.leaves(params)]
    x = [*map(widen, points)]
    slopes = [jnp.asarray(g).astype(y.dtype) for g, y in zip(jax.tree.leaves(grad), x, strict=True)]
    penalty, paid = NO_PENALTY, jnp.zeros_like(value)
    if loss is not None:
        penalty, slopes = loss.penalty, loss.misfit_slopes(slopes)
        paid = loss.penalty_value(x).astype(dtype)
    batch = means.Batch(value - paid, paid, slopes, penalty.slope(x))
    new = means.take_in(state, batch, rate * state.trust)
    step = _step(x, new, state.directions, penalty, rate * state.trust)

    def review() -> tuple[Array, Array, Array]:
        is_first = state.count == state.num_skipped
        if loss is None:
            safe = trust.safe_trust(root(mean_square(x, dtype)), rate)
            excess = jnp.where(is_first, divide(state.trust, safe), 0)
        else:
            safe = jnp.ones_like(state.trust)
            excess = trust.excess_of(_error(loss, points, batch, step), new)
        earlier = each_times(new.roots, jax.tree.leaves(state.aggregate))
        agreement = cosine(new.scaled, earlier, dtype)
        is_serious, factor = trust.reviewed(state.trust, excess, agreement, safe)
        num_batches = (state.count - state.num_skipped).astype(dtype) + 1
        directions = damping.tracked(state.directions, new.scaled, num_batches)
        return is_serious.astype(dtype), factor, directions

    unreviewed = (jnp.ones_like(state.trust), state.trust, state.directions)
    reviewed = _if(trust.is_due(state.count), review, unreviewed)
    multiple, factor, directions = (
        jnp.where(new.is_usual, *pair) for pair in zip(reviewed, unreviewed, strict=True)
    )
    way_back = jnp.zeros_like(value)
    if loss is not None:
        way_back = _if(~jnp.isfinite(value), lambda: _retreat(loss, value, x, step), way_back)
    multiple = jnp.where(new.is_finite, multiple, way_back)
    displacement = [
        jnp.where(multiple == 0, 0, times(multiple, s)).astype(y.dtype)
        for s, y in zip(step, points, strict=True)
    ]
    return like(params, displacement), MinibatchState(
        count=optax.safe_increment(state.count),
        num_skipped=state.num_skipped + (~new.is_finite).astype(jnp.int32),
        trust=jnp.where(way_back == 0, factor, jnp.maximum(factor / 2, trust.MIN_TRUST)),
        level=new.level,
        aggregate=like(state.aggregate, new.aggregate),
        squares=like(state.squares, new.squares),
        directions=directions,
    )


def _step(
    x: Leaves, new: means.Means, directions: Array, penalty: Penalty, length: Array
) -> Leaves:
    """The proximal map is known only for a diagonal metric, so P enters as a displacement.

    That is linear in the least subgradient of the whole loss, and so vanishes at a minimum.
    """
    plain = each_times(new.roots, penalty.least(x, new.slopes))
    damped, gains = damping.damp(directions, plain)
    factors = [times(length, gain) * own for gain, own in zip(gains, new.roots, strict=True)]
    turns = each_times(factors, [a - b for a, b in zip(plain, damped, strict=True)])
    ends = penalty.step(x, new.slopes, turns, each_times(factors, new.roots))
    positions = penalty.positions
    return [
        ends[i] - x[i] if i in positions else -times(factors[i], damped[i]) for i in range(len(x))
    ]


def _error(loss: Loss, points: Leaves, batch: means.Batch, step: Leaves) -> Array:
    """The linearization error of the misfit at the end of the step, after rounding."""
    dtype = batch.misfit.dtype
    ends = [(widen(x) + s).astype(x.dtype) for x, s in zip(points, step, strict=True)]
    misfit = loss.value(ends).astype(dtype) - loss.penalty_value(ends).astype(dtype)
    moves = [widen(y) - widen(x) for y, x in zip(ends, points, strict=True)]
    return misfit - batch.misfit - dot(batch.slopes, moves, dtype)


def _retreat(loss: Loss, value: Array, x: Leaves, step: Leaves) -> Array:
    """The multiple of the step that leads back to a finite loss. Zero if the batch is at fault."""
    multiples = jnp.asarray((*RETREATS, 0), value.dtype)

    def goes_on(carry: tuple[Array, Array]) -> Array:
        return ~carry[1] & (carry[0] < len(RETREATS))

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        point = [y + times(multiples[carry[0]], s) for y, s in zip(x, step, strict=True)]
        is_finite = jnp.isfinite(loss.fixed_value(point))
        return jnp.where(is_finite, carry[0], carry[0] + 1), is_finite

    start = (jnp.zeros((), jnp.int32), jnp.isfinite(value))
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in [start[1], *step])
    return multiples[(loop if is_traced else host_loop)(goes_on, attempt, start)[0]]


def _if(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Outside of `jit`, `lax.cond` would compile its branch anew in every call."""
    if not isinstance(condition, jax.core.Tracer):
        return compute() if condition else otherwise
    axes = varying_axes(otherwise)
    return lax.cond(condition, lambda: vary(compute(), axes), lambda: vary(otherwise, axes))
