"""A constraint as a kink whose multiplier has no bound: its term of the augmented Lagrangian.

Each row is divided by the length of its gradient, so one smoothing parameter serves them all.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from smdb_jax._core.control import divide
from smdb_jax._program.envelope import Found, Given, Seen
from smdb_jax._program.sets import fading


def look(values: Array) -> Seen:
    zeros = jnp.zeros_like(values)
    return Seen((zeros,), zeros, jnp.zeros(2, bool))


def term(
    rows: Sequence[Array], lengths: Array, given: Given, smoothing: Array, is_curved: bool
) -> tuple[Array, Found]:
    """As `envelope.smooth`. `rows` are the values and their lower and upper sides."""
    (values, lower, upper), multiplier = rows, given.multiplier[0] * lengths
    old, below, above = lax.stop_gradient((multiplier, values - lower, values - upper))
    low, high = (old + own / lengths / smoothing for own in (below, above))
    p, is_equal = jnp.maximum(high, 0) + jnp.minimum(low, 0), lower == upper
    side = jnp.where(is_equal | (p > 0), upper, jnp.where(p < 0, lower, 0))
    z, move = (values - side) / lengths, smoothing / 2 * (p - multiplier) ** 2
    violation = jnp.maximum(jnp.maximum(above, -below), 0) / lengths
    found = Found((p / lengths,), move, jnp.abs(p) * violation, p**2, jnp.ones_like(smoothing))

    total, change = p * z - move + given.offset, z - lax.stop_gradient(z)
    is_active = is_equal | (p != 0)
    if given.shift is not None:
        change += smoothing * (multiplier - old)
        total += jnp.where(is_active, change**2, 0) / (2 * smoothing)
        total += smoothing * lengths * (lengths * given.shift[0])
    elif is_curved:
        largest = jnp.max(jnp.abs(p), initial=0)
        nearness = jnp.where(largest > 0, fading(divide(jnp.minimum(low, -high), largest)), 0)
        total += jnp.where(is_active, 1, nearness) * change**2 / (2 * smoothing)
    return jnp.sum(total), found
