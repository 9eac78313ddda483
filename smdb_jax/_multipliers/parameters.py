"""From one smoothing error, in the units of f, to a smoothing parameter for each site.

Each site may lower f by about that error, however many kinks it has and however heavy they are. So
a `mean`, or a factor on a term, changes nothing.
"""

import jax.numpy as jnp
from jax import Array

from smdb_jax._core.control import divide
from smdb_jax._program.relaxation import Evaluation

FIRST_ERROR = 0.5  # of the heaviest site's size; at first nearly every kink is in its band
_REMOTE = 1e4  # times |f|; a site that large is a guard that is never met
_SPARE, _LEAST_USAGE = 10, 1e-8  # a multiplier has room for so many times what it uses
_FADING = 0.1  # of a site's mass in a round, at most, since weights come and go


def first_size(evaluation: Evaluation, value: Array) -> Array:
    """How much of f lies in its kinks."""
    sizes = jnp.where(jnp.isfinite(evaluation.sizes), evaluation.sizes, 0)
    is_remote = (sizes > _REMOTE * jnp.abs(value)) & (value != 0)
    return jnp.max(jnp.where(is_remote, jnp.abs(value), sizes))


def largest_error(evaluation: Evaluation, value: Array) -> Array:
    """After a far start, the kinks' inputs shrink by orders of magnitude in a round."""
    return jnp.maximum(jnp.max(evaluation.sizes), jnp.abs(value))


def spread(
    smoothing_error: Array, evaluation: Evaluation, masses: Array, old: Array
) -> tuple[Array, Array]:
    """Return the masses and the parameters. A site that never had a weight keeps its `old` one."""
    # A far too heavy penalty has tiny multipliers, and would make F badly conditioned.
    used = evaluation.masses * jnp.clip(_SPARE * evaluation.usages, _LEAST_USAGE, 1)
    masses = jnp.where(jnp.isfinite(used) & (used > 0), jnp.maximum(used, _FADING * masses), masses)
    parameters = divide(smoothing_error, masses)
    return masses, jnp.where((parameters > 0) & jnp.isfinite(parameters), parameters, old)
