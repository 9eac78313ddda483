"""The bundle phase of the adaptive method: proximal cutting-plane steps in the metric t D."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._core import cuts, fading_metric, proximal, vectors
from smdb_jax._core.control import count, divide, when
from smdb_jax._core.method import Centre, Sample
from smdb_jax._core.setting import Box
from smdb_jax._core.vectors import Vector

_REFIT_PERIOD = 32  # steps; a refit costs as much as one pass over the cuts for each cut


class Bundle(NamedTuple):
    cuts: cuts.Cuts
    metric: fading_metric.Metric
    step_size: Array  # t
    concavity: Array  # the most negative error seen lately, per squared distance
    haste: Array  # how readily t shrinks; it falls from round to round
    descent_share: Array  # the part of the last gain that was not the cuts' errors
    squared_length: Array  # of the last step, in the metric
    nulls: Array  # null steps in a row
    steps: Array  # evaluations
    next_refit: Array


def allocate(point: Vector, sensitivity: Vector, size: int) -> Bundle:
    zero, none = jnp.zeros((), point[0].dtype), jnp.zeros((), jnp.int32)
    parts = (cuts.allocate(point, sensitivity, size), fading_metric.allocate(point))
    return Bundle(*parts, zero + 1, zero, zero, zero, zero, none, none, none + 3)


def begin_round(bundle: Bundle, sample: Sample, aim: Array, is_first: Array) -> Bundle:
    """Raise t, and lower it more slowly than last time.

    A t that falls too fast settles on the kinks before it has moved along them.
    """
    step_size = jnp.maximum(
        jnp.where(is_first, 0, 10 * bundle.step_size), divide(aim, sample.squared_norm)
    )
    haste = jnp.where(is_first, 1, jnp.maximum(0.2 * bundle.haste, 0.1))
    return bundle._replace(step_size=step_size, haste=haste)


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
        step_size=jnp.maximum(bundle.step_size, jnp.finfo(bundle.haste.dtype).tiny)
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
    factor = _step_factor(bundle, centre, sample, gain, is_serious, is_concave)

    u = vectors.subtract(sample.subgradient, centre.subgradient)
    metric = fading_metric.observe(bundle.metric, sample.displacement, u, ~is_concave)
    seen = jnp.where(is_concave, divide(-sample.error, bundle.squared_length), 0)
    held, slot = cuts.make_room(bundle.cuts)
    slope = vectors.multiply(metric.root, sample.subgradient)
    held = cuts.insert(held, slot, slope, sample.sensitivity, sample.error, length)

    def move(carry: tuple[cuts.Cuts, Array]) -> tuple[cuts.Cuts, Array]:
        held, concavity = carry
        step = vectors.each(jnp.divide, sample.displacement, metric.root)
        held = cuts.move_centre(held, slot, sample.height - centre.height, step, length)
        above = jnp.where(held.errors < -1e3 * noise, divide(-held.errors, held.distances**2), 0)
        return held, jnp.maximum(jnp.max(above), 0.5 * concavity)

    held, concavity = when(is_serious, move, (held, jnp.maximum(bundle.concavity, seen)))
    return bundle._replace(
        cuts=held,
        metric=metric,
        step_size=factor * bundle.step_size,
        concavity=concavity,
        nulls=(bundle.nulls + 1) * count(~is_serious),
    )


def tick(bundle: Bundle, is_in_use: Array) -> Bundle:
    """Count an evaluation, and refit the metric if that is due.

    The schedule depends on the count alone, so the members of a `vmap` batch refit together.
    """
    steps = bundle.steps + 1
    is_due = steps >= bundle.next_refit
    wait = jnp.minimum(steps * 2 // 5, _REFIT_PERIOD)
    bundle = bundle._replace(
        steps=steps, next_refit=jnp.where(is_due, steps + wait, bundle.next_refit)
    )
    # A long run of null steps converges only in a fixed metric, as the paper's (8) says.
    return when(is_due & is_in_use & (bundle.nulls < _REFIT_PERIOD), _refit, bundle)


def multipliers(bundle: Bundle, centre: Centre, box: Box) -> Box:
    """The aggregate subgradient on the coordinates that the lower and the upper bound hold."""
    aggregate = vectors.combine(bundle.cuts.basis.weights, bundle.cuts.slopes)
    force = vectors.each(jnp.divide, aggregate, bundle.metric.root)
    step = vectors.each(lambda a: -bundle.step_size * a, aggregate)
    lower, upper = _scaled_box(bundle, centre, box)
    return (
        vectors.each(lambda f, y, low: jnp.where(y < low, f, 0), force, step, lower),
        vectors.each(lambda f, y, high: jnp.where(y > high, f, 0), force, step, upper),
    )


def _distance_weight(bundle: Bundle) -> Array:
    """The paper's gamma. It stays zero until the objective has shown that it is not convex."""
    weight = jnp.where(bundle.concavity > 0, bundle.concavity + 0.003 / bundle.step_size, 0)
    if bundle.cuts.sensitivities:
        # A cut from afar can be exact here while its sensitivity is not. So after the first
        # round, a differentiated solve prefers cuts from nearby.
        weight += jnp.where(bundle.haste < 1, 0.1 / bundle.step_size, 0)
    return weight


def _step_factor(
    bundle: Bundle,
    centre: Centre,
    sample: Sample,
    gain: Array,
    is_serious: Array,
    is_concave: Array,
) -> Array:
    """By how much t changes after this step."""
    went_well = (centre.height - sample.height > 0.3 * gain) | (sample.slope < 0)
    # Where the cuts alone limit the step, a larger t would only cost precision.
    grows = went_well & (bundle.descent_share > 0.01)

    locality = jnp.abs(sample.error) + _distance_weight(bundle) * bundle.squared_length
    is_useless = is_concave | (sample.slope - locality < -0.9 * gain)  # it would not move the trial
    # With too few cuts for the kinks in reach, null steps can go on for thousands. A gain that
    # is nearly all error tells that t reaches too far.
    weights = bundle.cuts.basis.weights
    is_crowded = (jnp.sum(count(weights > 0)) >= len(weights) - 2) | (bundle.nulls >= 20)
    least_share = bundle.haste * (0.05 + 0.01 * bundle.nulls.astype(gain.dtype))
    is_long = (sample.error > 5 * gain) | (is_crowded & (bundle.descent_share < least_share))

    one = jnp.ones_like(gain)
    after_null = jnp.where(is_useless, 0.5, jnp.where(is_long, 0.75, one))
    return jnp.where(is_serious, jnp.where(grows, 2, one), after_null)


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
