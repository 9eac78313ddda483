"""The backtracking rule that the methods with a line search share."""

import jax.numpy as jnp
from jax import Array

from smdb_jax._core.control import divide
from smdb_jax._core.method import Centre, Sample


def interpolate(centre: Centre, sample: Sample, promised: Array) -> Array:
    """The share of a failed step to try next.

    It is the safeguarded minimum of the parabola through both values, whose slope at the centre
    promised a decrease of `promised` over the step.
    """
    excess = jnp.where(sample.is_finite, sample.height - centre.height + promised, 0)
    return jnp.clip(divide(promised, 2 * excess), 0.1, 0.5)
