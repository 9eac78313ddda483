"""The descent on F within a round: directions, and a line search along each."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._core import line_search, vectors
from smdb_jax._core.control import Count, Flag, blank, count, flag
from smdb_jax._core.levels import Centre
from smdb_jax._core.setting import Setting
from smdb_jax._core.vectors import Vector
from smdb_jax._multipliers import metric, newton, pinning
from smdb_jax._multipliers.metric import Metric
from smdb_jax._multipliers.newton import Curvature
from smdb_jax._stored import records

_ARMIJO = 1e-4
_OVERSHOOT = 0.8  # of the first slope; within the noise of F, a step may climb by no more
_MOST_TRIALS = 20
_CLEAR_NOISE = 3  # times the slopes; a change in F that strays further from them is rounding
_SHORT = 0.5  # of |x|; a longer step may have ended on a hill, where the slope is small too
_NOISE_MEMORY = 0.98  # for each evaluation


@records.stored
class Search(NamedTuple):
    centre: Centre  # with the value and the gradient of F
    direction: Vector
    promise: Array  # -gradient . direction
    is_newton: Flag
    length: Array  # the share of the direction that the trial takes
    trials: Count  # that have failed along it
    is_blocked: Flag  # one of them was not finite
    noise: Array  # in F, as failed trials have lately shown it
    metric: Metric
    curvature: Curvature


class Verdict(NamedTuple):
    is_finite: Array
    is_taken: Array
    has_failed: Array  # the line search is given up
    gain: Array  # the decrease in F; 0 if the trial is not taken


def allocate(point: Vector, convex: int, concave: int, dense_limit: int) -> Search:
    zeros, dtype = vectors.full_like(point, 0), point[0].dtype
    centre = blank(Centre, dtype, point=point, subgradient=zeros)
    own, curvature = metric.allocate(point, convex, concave), newton.allocate(point, dense_limit)
    return blank(
        Search, dtype, centre=centre, direction=zeros, length=1, metric=own, curvature=curvature
    )


def absorb(
    search: Search, trial: Centre, is_finite: Array, is_searching: Array, noise: Array
) -> tuple[Search, Verdict]:
    """Judge a trial, and set the length of the next. The centre is left to the caller."""
    centre, is_later = search.centre, is_searching & (search.trials > 0)
    s = vectors.subtract(trial.point, centre.point)
    before, after = vectors.dot(centre.subgradient, s), vectors.dot(trial.subgradient, s)
    fall = centre.fun - trial.fun
    # Where rounding hides the change in F, its slopes still show it.
    is_hidden = jnp.abs(fall) <= jnp.maximum(noise, search.noise)
    is_good = jnp.where(is_hidden, after <= -_OVERSHOOT * before, fall >= -_ARMIJO * before)
    is_taken = is_searching & is_finite & is_good & (before <= 0)

    # On a short step the change lies between the slopes at its ends.
    stray = jnp.abs(fall + (before + after) / 2) - jnp.abs(after - before) / 2
    is_noise = is_later & is_finite & (stray > _CLEAR_NOISE * (jnp.abs(before) + jnp.abs(after)))
    is_noise &= vectors.norm(s) <= _SHORT * vectors.norm(centre.point)

    shorter = line_search.shorter_share(jnp.where(is_finite, -fall - before, 0), -before)
    longer = line_search.next_length(search.length, before, after)
    u = vectors.subtract(trial.subgradient, centre.subgradient)
    transformed = newton.transform_pair(search.curvature, s, u)
    search = search._replace(
        length=jnp.where(is_searching, jnp.where(is_taken, longer, shorter * search.length), 1),
        trials=(search.trials + 1) * count(is_searching & ~is_taken),
        is_blocked=(is_searching & ~is_finite) | (is_later & search.is_blocked),
        noise=jnp.maximum(_NOISE_MEMORY * search.noise, jnp.where(is_noise, 2 * stray, 0)),
        metric=metric.observe(search.metric, s, u, transformed, is_taken),
    )
    has_failed = search.trials >= _MOST_TRIALS
    return search, Verdict(is_finite, is_taken, has_failed, jnp.where(is_taken, fall, 0))


def turn(search: Search, aim: Array, setting: Setting) -> Search:
    """Take the quasi-Newton direction at the centre."""
    free = pinning.projection(pinning.is_free(search.centre, setting.box))
    gradient = free(search.centre.subgradient)
    base = newton.base(search.curvature, search.metric, free, gradient, aim)
    step = metric.direction(search.metric, base, free, gradient)
    return _headed(search, metric.add_concave(search.metric, free, gradient, step), is_newton=False)


def turn_by_newton(search: Search, task: newton.Task) -> Search:
    curvature, step = newton.direction(search.curvature, search.metric, task)
    # Pairs that corrected the old matrix would spoil the new one.
    kept = metric.forget(search.metric, (curvature.solves > 0) & curvature.is_dense)
    search = search._replace(curvature=curvature, metric=kept, length=jnp.ones_like(search.length))
    return _headed(search, step, is_newton=True)


def next_trial(search: Search, setting: Setting) -> Vector:
    return setting.project(vectors.add_scaled(search.centre.point, search.length, search.direction))


def _headed(search: Search, step: Vector, is_newton: bool) -> Search:
    promise = -vectors.dot(search.centre.subgradient, step)
    is_sound = jnp.isfinite(promise)
    step = vectors.each(lambda block: jnp.where(is_sound, block, 0), step)
    promise = jnp.where(is_sound, promise, jnp.finfo(promise.dtype).max)
    return search._replace(direction=step, promise=promise, is_newton=flag(is_newton))
