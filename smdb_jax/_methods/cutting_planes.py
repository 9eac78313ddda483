"""The bundle phase of the adaptive method: proximal cutting-plane steps in the metric t D."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._core import cuts, fading_metric, proximal, vectors
from smdb_jax._core.control import count, divide, when
from smdb_jax._core.method import Centre, Sample
from smdb_jax._core.setting import Box
from smdb_jax._core.vectors import Vector
from smdb_jax._k import K

_REFIT_PERIOD = 32  # steps; a refit costs as much as one pass over the cuts for each cut


class Bundle(NamedTuple):
    cuts: cuts.Cuts
    metric: fading_metric.Metric
    step_size: Array  # t
    concavity: Array  # the most negative error seen lately, per squared distance
    haste: Array  # how readily t shrinks; it falls from round to round
    descent_share: Array  # the part of the last gain that was not the cuts' errors
    nulls: Array  # null steps in a row
    steps: Array
    next_refit: Array


def allocate(point: Vector, sensitivity: Vector, size: int) -> Bundle:
    zero, none = jnp.zeros((), point[0].dtype), jnp.zeros((), jnp.int32)
    parts = (cuts.allocate(point, sensitivity, size), fading_metric.allocate(point))
    return Bundle(*parts, zero, zero, zero, zero, none, none, none + 2)


def begin_round(bundle: Bundle, sample: Sample, aim: Array, is_first: Array) -> Bundle:
    """Raise t, and lower it more slowly than last time.

    A t that falls too fast settles on the kinks before it has moved along them.
    """
    step_size = jnp.maximum(10 * bundle.step_size, divide(aim, sample.squared_norm))
    haste = jnp.where(is_first, 1, jnp.maximum(K["q"] * bundle.haste, K["qmin"]))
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
    """Return the bundle with its new weights, the displacement and the predicted decrease."""
    held, root, t = bundle.cuts, bundle.metric.root, bundle.step_size
    locality = jnp.abs(held.errors) + _distance_weight(bundle) * held.distances**2  # beta
    if box is None:
        solution = proximal.free_step(held, locality, t)
    else:
        solution = proximal.boxed_step(held, locality, t, _scaled_box(bundle, centre, box))
    gain = vectors.times(solution.basis.weights, locality) + solution.descent
    bundle = bundle._replace(
        cuts=held._replace(basis=solution.basis), descent_share=divide(solution.descent, gain)
    )
    return bundle, vectors.multiply(root, solution.step), gain


def absorb(
    bundle: Bundle, centre: Centre, sample: Sample, gain: Array, is_serious: Array, noise: Array
) -> Bundle:
    """Add the sample's cut. Convex pairs shape the metric, concave ones the locality measure."""
    is_concave = sample.error < -noise
    step = vectors.each(jnp.divide, sample.displacement, bundle.metric.root)
    squared_length = vectors.dot(step, step)
    length = jnp.sqrt(squared_length)
    factor = _step_factor(bundle, centre, sample, gain, squared_length, is_serious, is_concave)

    u = vectors.subtract(sample.subgradient, centre.subgradient)
    metric = fading_metric.observe(bundle.metric, sample.displacement, u, ~is_concave)
    seen = jnp.where(is_concave, divide(-sample.error, squared_length), 0)
    held, slot = cuts.make_room(bundle.cuts)
    slope = vectors.multiply(metric.root, sample.subgradient)
    held = cuts.insert(held, slot, slope, sample.sensitivity, sample.error, length)

    def move(carry: tuple[cuts.Cuts, Array]) -> tuple[cuts.Cuts, Array]:
        held, concavity = carry
        held = cuts.move_centre(held, slot, sample.height - centre.height, step, length)
        above = jnp.where(held.errors < -1e3 * noise, divide(-held.errors, held.distances**2), 0)
        return held, jnp.maximum(jnp.max(above), K["forget"] * concavity)

    held, concavity = when(is_serious, move, (held, jnp.maximum(bundle.concavity, seen)))
    bundle = bundle._replace(
        cuts=held,
        metric=metric,
        step_size=factor * bundle.step_size,
        concavity=concavity,
        nulls=(bundle.nulls + 1) * count(~is_serious),
        steps=bundle.steps + 1,
    )
    return when(bundle.steps >= bundle.next_refit, _refit, bundle)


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
    return jnp.where(bundle.concavity > 0, bundle.concavity + K["loc"] / bundle.step_size, 0)


def _step_factor(
    bundle: Bundle,
    centre: Centre,
    sample: Sample,
    gain: Array,
    squared_length: Array,
    is_serious: Array,
    is_concave: Array,
) -> Array:
    """By how much t changes after this step."""
    went_well = (centre.height - sample.height > 0.3 * gain) | (sample.slope < 0)
    # Where the cuts alone limit the step, a larger t would only cost precision.
    grows = went_well & (bundle.descent_share > 0.01)

    locality = jnp.abs(sample.error) + _distance_weight(bundle) * squared_length
    is_useless = is_concave | (sample.slope - locality < -0.9 * gain)  # it would not move the trial
    # With too few cuts for the kinks in reach, null steps can go on for thousands. A gain that
    # is nearly all error tells that t reaches too far.
    weights = bundle.cuts.basis.weights
    is_crowded = (jnp.sum(count(weights > 0)) >= len(weights) - 2) | (bundle.nulls >= 20)
    least_share = bundle.haste * (K["share"] + K["b"] * bundle.nulls.astype(gain.dtype))
    is_long = (sample.error > K["big"] * gain) | (is_crowded & (bundle.descent_share < least_share))

    one = jnp.ones_like(gain)
    after_null = jnp.where(is_useless, 0.5, jnp.where(is_long, K["shrink"], one))
    return jnp.where(is_serious, jnp.where(grows, 2, one), after_null)


def _refit(bundle: Bundle) -> Bundle:
    root, growth = fading_metric.refit(bundle.metric)
    held = cuts.rescale(bundle.cuts, vectors.each(jnp.divide, root, bundle.metric.root))
    return bundle._replace(
        cuts=held._replace(distances=held.distances * jnp.sqrt(growth)),
        metric=bundle.metric._replace(root=root),
        step_size=bundle.step_size * growth,
        concavity=bundle.concavity / growth,
        next_refit=bundle.steps + jnp.minimum((bundle.steps * K["frac"]).astype(jnp.int32), _REFIT_PERIOD),
    )


def _scaled_box(bundle: Bundle, centre: Centre, box: Box) -> Box:
    def scale(side: Vector) -> Vector:
        return vectors.each(lambda b, x, root: (b - x) / root, side, centre.point, bundle.metric.root)

    return scale(box[0]), scale(box[1])
