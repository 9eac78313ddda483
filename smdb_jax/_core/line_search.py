"""The backtracking rule that the methods with a line search share."""

import jax.numpy as jnp
from jax import Array

from smdb_jax._core.contract import Centre, Sample
from smdb_jax._core.control import divide

_SAFE_SHARES = (0.1, 0.5)  # a parabola misjudges a kink, so it may neither leap nor creep


def interpolate(centre: Centre, sample: Sample, promised: Array) -> Array:
    """The share of a failed step to try next.

    It is the safeguarded minimum of the parabola through both values, whose slope at the centre
    promised a decrease of `promised` over the step.
    """
    excess = jnp.where(sample.is_finite, sample.height - centre.height + promised, 0)
    return safeguard(excess, promised)


def safeguard(excess: Array, promised: Array) -> Array:
    """The same, for a step that ended `excess` above what was promised."""
    return jnp.clip(divide(promised, 2 * excess), *_SAFE_SHARES)
