"""The factor t on the learning rate, which guards against a bad one."""

import jax.numpy as jnp
from jax import Array

from smdb_jax._core.control import divide
from smdb_jax._minibatch.arithmetic import root, share_of
from smdb_jax._minibatch.means import Means

# t is reviewed after each of the first batches, and then after one in so many.
FIRST_REVIEWS = 8
REVIEW_PERIOD = 8

TARGET_ERROR = 0.15  # the linearization error that t steers to, as a share of the loss
# A cut of small weight makes small errors at any t, while the penalty takes ever longer steps. So
# this share of the fall that the cut promises counts as error too.
FALL_SHARE = 0.006
NULL_EXCESS = 3.0  # a step this many times too long is a null step
MOST_EXCESS = 10.0
TRUST_RATE = 0.15
# Where the loss cannot be evaluated, this share of the parameters' size is taken to be safe.
RELATIVE_LENGTH = 0.05

# Where the loss passes through zero any error is too large, and t would fall forever.
MIN_TRUST = 1e-4
# Bounded, so that a schedule that decays to zero still ends the noise.
MAX_TRUST = 10.0


def is_due(count: Array) -> Array:
    return (count < FIRST_REVIEWS) | (count % REVIEW_PERIOD == 0)


def excess_of(error: Array, means: Means) -> Array:
    """How many times too long a step was.

    Errors grow with the square of the step while it crosses many small kinks. A negative one marks
    a concave stretch, where the cut is no more to be trusted, so only the size counts.
    """
    error = means.weight * jnp.abs(error) + FALL_SHARE * means.fall
    excess = MOST_EXCESS * root(share_of(error, MOST_EXCESS**2 * TARGET_ERROR * means.level))
    return jnp.where(jnp.isfinite(error), excess, jnp.inf)


def safe_trust(size: Array, rate: Array) -> Array:
    """From the root mean square of the parameters alone."""
    return jnp.where(size > 0, share_of(RELATIVE_LENGTH * size, rate), 1)


def reviewed(trust: Array, excess: Array, agreement: Array, safe: Array) -> tuple[Array, Array]:
    """Return whether the step is taken, and the next t.

    Small errors alone don't justify more than `safe`, as the steps may be mere noise. That takes
    fresh batches that keep pointing the way of the earlier ones: a positive cosine, `agreement`.
    """
    is_serious = (excess <= NULL_EXCESS) | ((trust <= MIN_TRUST) & jnp.isfinite(excess))
    ceiling = jnp.clip(trust * jnp.exp(2 * TRUST_RATE * agreement), safe, MAX_TRUST)
    cut = jnp.where(jnp.isfinite(excess), divide(1, excess), 0.5)
    trust *= jnp.where(excess <= NULL_EXCESS, jnp.exp(TRUST_RATE * (1 - excess)), cut)
    return is_serious, jnp.maximum(jnp.minimum(trust, ceiling), MIN_TRUST)
