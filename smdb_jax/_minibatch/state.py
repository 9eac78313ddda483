"""What `minibatch_smdb` keeps from batch to batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smdb_jax._minibatch.arithmetic import widen
from smdb_jax._minibatch.damping import damped_axes
from smdb_jax._stored import records

# The first steps move every weight by the same amount, and at full length they kill ReLU units.
FIRST_TRUST = 0.02


@records.stored
class MinibatchState(NamedTuple):
    """The state of `minibatch_smdb`.

    Attributes:
        count: Updates so far, which is what a schedule receives.
        num_skipped: Updates that were ignored because the loss or the gradient was not finite.
        trust: The multiple of the learning rate that the next step uses (t).
        level: A fading mean of the absolute loss, or zero if no `value` is given.
        aggregate: A fading mean of the subgradients, shaped like the parameters.
        squares: A fading mean of their squares, shaped like the parameters.
        directions: The dominant direction along each axis of each leaf with two or more axes, laid
            end to end. The longer a direction, the more it is damped.
    """

    count: jax.Array  # type: ignore[assignment]  # optax's name, though tuples have one too
    num_skipped: jax.Array
    trust: jax.Array
    level: jax.Array
    aggregate: Any
    squares: Any
    directions: jax.Array

    @property
    def format(self) -> int:
        """These fields are those of format 1, whose files hold no number.

        A leaf for it would stop Orbax and Flax from loading them into a target. The format that
        first changes a field must add that leaf, which this release then reads as too new.
        """
        return 1


def first_state(params: Any) -> MinibatchState:
    """Return the state before the first batch."""
    aggregate = jax.tree.map(lambda leaf: jnp.zeros_like(widen(leaf)), params)
    leaves = jax.tree.leaves(aggregate)
    dtype = np.result_type(np.float32, *(leaf.dtype for leaf in leaves))
    real = jnp.finfo(dtype).dtype
    num_entries = sum(leaf.shape[axis] for leaf in leaves for axis in damped_axes(leaf))
    return MinibatchState(
        count=jnp.zeros((), jnp.int32),
        num_skipped=jnp.zeros((), jnp.int32),
        trust=jnp.full((), FIRST_TRUST, real),
        level=jnp.zeros((), real),
        aggregate=aggregate,
        squares=jax.tree.map(lambda leaf: jnp.zeros_like(leaf.real), aggregate),
        directions=jnp.zeros(max(1, num_entries), dtype),  # Orbax refuses empty arrays
    )
