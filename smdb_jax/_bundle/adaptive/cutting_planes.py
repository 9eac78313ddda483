"""The bundle phase of the adaptive method: proximal cutting-plane steps in the metric t D."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._bundle.adaptive import cuts, fading_metric, proximal, step_size
from smdb_jax._bundle.model import Opening, Sample
from smdb_jax._core import vectors
from smdb_jax._core.control import Count, blank, count, divide, when
from smdb_jax._core.levels import Centre
from smdb_jax._core.setting import Box
from smdb_jax._core.vectors import Vector
from smdb_jax._stored import records

_FIRST_REFIT = 3  # evaluations; the first two pairs already show the units of the variables
_REFIT_SPACING = (2, 5)  # the next refit waits this fraction of the evaluations so far
_REFIT_PERIOD = 32  # at most; a refit costs as much as one pass over the cuts for each cut
_CONCAVITY_MEMORY = 0.5  # for each serious step, so that a concave stretch is soon forgotten
_CLEARLY_CONCAVE = 4  # times the noise; one such error marks f as not convex for a whole round
_CLEARLY_ABOVE = 1e3  # times the noise; an old cut's error has gathered the rounding of many moves
_CONCAVE_WEIGHT = 0.003  # over t; once f is not convex, no cut from afar is taken at its word
_NEARBY_WEIGHT = 0.1  # over t; the same distrust in a differentiated solve


@records.stored
class Bundle(NamedTuple):
    cuts: cuts.Cuts
    metric: fading_metric.Metric
    step_size: Array  # t
    least_step_size: Array  # a floor under t, which sinks
    concavity: Array  # the most negative error seen lately, per squared distance
    shrink_rate: Array  # how readily t shrinks; it falls from round to round
    descent_share: Array  # the part of the last gain that was not the cuts' errors
    squared_length: Array  # of the last step, in the metric
    nulls: Count  # null steps in a row
    steps: Count  # evaluations
    next_refit: Count


def allocate(point: Vector, sensitivity: Vector, size: int) -> Bundle:
    held, metric = cuts.allocate(point, sensitivity, size), fading_metric.allocate(point)
    return blank(
        Bundle, point[0].dtype, cuts=held, metric=metric, step_size=1, next_refit=_FIRST_REFIT
    )


def begin_round(bundle: Bundle, sample: Sample, opening: Opening) -> Bundle:
    return bundle._replace(
        cuts=cuts.set_first_sensitivity(bundle.cuts, sample.sensitivity),
        metric=fading_metric.forget(bundle.metric, opening.has_new_preconditioner),
        step_size=step_size.for_round(bundle.step_size, sample.squared_norm, opening),
        least_step_size=step_size.floor_for_round(opening),
        shrink_rate=step_size.rate_for_round(bundle.shrink_rate, opening),
    )


def restart(bundle: Bundle, centre: Centre, error: Array) -> Bundle:
    """Keep only the centre's cut, in the plain metric."""
    return bundle._replace(
        cuts=cuts.restart(bundle.cuts, centre.subgradient, error),
        metric=bundle.metric._replace(root=vectors.full_like(centre.point, 1)),
        concavity=jnp.zeros_like(bundle.concavity),
        nulls=jnp.zeros_like(bundle.nulls),
    )


def propose(bundle: Bundle, centre: Centre, box: Box | None) -> tuple[Bundle, Vector, Array]:
    """Return the bundle with its new weights, the trial point and the predicted decrease."""
    bundle = bundle._replace(
        step_size=jnp.maximum(bundle.step_size, jnp.finfo(bundle.shrink_rate.dtype).tiny)
    )
    held, root, t = bundle.cuts, bundle.metric.root, bundle.step_size
    locality = jnp.abs(held.errors) + _distance_weight(bundle) * held.distances**2  # beta
    if box is None:
        solution = proximal.free_step(held, locality, t)
    else:
        solution = proximal.boxed_step(held, locality, t, _scaled_box(bundle, centre, box))
    gain = vectors.times(solution.basis.weights, locality) + solution.descent
    bundle = bundle._replace(
        cuts=held._replace(basis=solution.basis),
        descent_share=divide(solution.descent, gain),
        squared_length=solution.squared_length,
    )
    trial = vectors.each(lambda x, r, y: x + r * y, centre.point, root, solution.step)
    return bundle, trial, gain


def absorb(
    bundle: Bundle, centre: Centre, sample: Sample, gain: Array, is_serious: Array, noise: Array
) -> Bundle:
    """Add the sample's cut. Convex pairs shape the metric, concave ones the locality measure."""
    is_concave = sample.error < -noise
    length = jnp.sqrt(bundle.squared_length)
    locality = jnp.abs(sample.error) + _distance_weight(bundle) * bundle.squared_length
    found = (centre.fun, centre.fun - sample.fun, sample.slope, sample.error, locality, is_concave)
    factor = _step_factor(bundle, step_size.Trial(gain, bundle.descent_share, *found), is_serious)

    u = vectors.subtract(sample.subgradient, centre.subgradient)
    metric = fading_metric.observe(bundle.metric, sample.displacement, u, ~is_concave)
    is_clear = sample.error < -_CLEARLY_CONCAVE * noise
    seen = jnp.where(is_clear, divide(-sample.error, bundle.squared_length), 0)
    held, slot = cuts.make_room(bundle.cuts)
    slope = vectors.multiply(metric.root, sample.subgradient)
    held = cuts.insert(held, slot, slope, sample.sensitivity, sample.error, length)

    def move(carry: tuple[cuts.Cuts, Array]) -> tuple[cuts.Cuts, Array]:
        held, concavity = carry
        step = vectors.each(jnp.divide, sample.displacement, metric.root)
        held = cuts.move_centre(held, slot, sample.fun - centre.fun, step, length)
        is_above = held.errors < -_CLEARLY_ABOVE * noise - cuts.drift(held)
        above = jnp.where(is_above, divide(-held.errors, held.distances**2), 0)
        return held, jnp.maximum(jnp.max(above), _CONCAVITY_MEMORY * concavity)

    held, concavity = when(is_serious, move, (held, jnp.maximum(bundle.concavity, seen)))
    return bundle._replace(
        cuts=held,
        metric=metric,
        step_size=jnp.maximum(factor * bundle.step_size, bundle.least_step_size),
        least_step_size=step_size.sink(bundle.least_step_size, len(held.errors)),
        concavity=concavity,
        nulls=(bundle.nulls + 1) * count(~is_serious),
    )


def tick(bundle: Bundle, is_in_use: Array, is_kept: Array) -> Bundle:
    """Count an evaluation, whether or not it gave a cut, and refit the metric if that is due.

    The schedule depends on the count alone, so the members of a `vmap` batch refit together.
    """
    steps, is_dropped = bundle.steps + 1, is_in_use & ~is_kept
    t, floor = (
        jnp.where(is_dropped, step_size.after_drop(size), size)
        for size in (bundle.step_size, bundle.least_step_size)
    )
    is_due = steps >= bundle.next_refit
    # Where cuts are lacking more rests on the metric, so it is as fresh as its cost allows.
    period = min(len(bundle.cuts.errors), _REFIT_PERIOD) if lacks_cuts(bundle) else _REFIT_PERIOD
    wait = jnp.minimum(steps * _REFIT_SPACING[0] // _REFIT_SPACING[1], period)
    bundle = bundle._replace(
        step_size=t,
        least_step_size=floor,
        steps=steps,
        next_refit=jnp.where(is_due, steps + wait, bundle.next_refit),
    )
    # A long run of null steps converges only in a fixed metric, as the paper's (8) says.
    return when(is_due & is_in_use & (bundle.nulls < _REFIT_PERIOD), _refit, bundle)


def lacks_cuts(bundle: Bundle) -> bool:
    """Whether more kinks can meet at a point than it has cuts."""
    return len(bundle.cuts.errors) <= vectors.size(bundle.metric.root)


def is_partial(bundle: Bundle) -> Array | bool:
    """Whether that seems to be so here. With few kinks in reach, most cuts have no weight."""
    weights = bundle.cuts.basis.weights
    return lacks_cuts(bundle) and jnp.sum(count(weights > 0)) > len(weights) // 2


def aggregate(bundle: Bundle) -> Vector:
    scaled = vectors.combine(bundle.cuts.basis.weights, bundle.cuts.slopes)
    return vectors.each(jnp.divide, scaled, bundle.metric.root)


def multipliers(bundle: Bundle, centre: Centre, box: Box) -> Box:
    """The aggregate subgradient on the coordinates that the lower and the upper bound hold."""
    force = aggregate(bundle)
    step = vectors.each(lambda f, root: -bundle.step_size * root * f, force, bundle.metric.root)
    lower, upper = _scaled_box(bundle, centre, box)
    return (
        vectors.each(lambda f, y, low: jnp.where(y < low, f, 0), force, step, lower),
        vectors.each(lambda f, y, high: jnp.where(y > high, f, 0), force, step, upper),
    )


def _distance_weight(bundle: Bundle) -> Array:
    """The paper's gamma. It stays zero until the objective has shown that it is not convex."""
    weight = jnp.where(
        bundle.concavity > 0, bundle.concavity + _CONCAVE_WEIGHT / bundle.step_size, 0
    )
    if bundle.cuts.sensitivities:
        # A cut from afar can be exact here while its sensitivity is not. So after the first
        # round, a differentiated solve prefers cuts from nearby.
        weight += jnp.where(bundle.shrink_rate < 1, _NEARBY_WEIGHT / bundle.step_size, 0)
    return weight


def _step_factor(bundle: Bundle, trial: step_size.Trial, is_serious: Array) -> Array:
    """By how much t changes after this step."""
    unweighted = jnp.sum(count(bundle.cuts.basis.weights <= 0))
    shrink_rate, size = bundle.shrink_rate, len(bundle.cuts.errors)
    if lacks_cuts(bundle):
        steps = (bundle.steps + 1).astype(shrink_rate.dtype)
        shrink_rate = step_size.rate_for_lack(shrink_rate, trial, size, steps)
    after_null = step_size.after_null(trial, unweighted, bundle.nulls, shrink_rate)
    return jnp.where(is_serious, step_size.after_serious(trial), after_null)


def _refit(bundle: Bundle) -> Bundle:
    root, growth = fading_metric.refit(bundle.metric)
    held = cuts.rescale(bundle.cuts, vectors.each(jnp.divide, root, bundle.metric.root))
    return bundle._replace(
        cuts=held._replace(distances=held.distances * jnp.sqrt(growth)),
        metric=bundle.metric._replace(root=root),
        step_size=bundle.step_size * growth,
        concavity=bundle.concavity / growth,
    )


def _scaled_box(bundle: Bundle, centre: Centre, box: Box) -> Box:
    def scale(side: Vector) -> Vector:
        return vectors.each(
            lambda b, x, root: (b - x) / root, side, centre.point, bundle.metric.root
        )

    return scale(box[0]), scale(box[1])
