"""Branches that stay cheap under `jit` and under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


def when(condition: Array, update: Callable[[Tree], Tree], operand: Tree) -> Tree:
    """Return `update(operand)` if `condition` holds, and `operand` otherwise.

    This is a loop of at most one turn. XLA updates a loop's buffers in place where `lax.cond`
    may copy them, and under `vmap` the body is skipped when no member needs it.
    """
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), update(carry[1])),
        (condition, operand),
    )[1]


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Select between two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def count(condition: Array) -> Array:
    """One where `condition` holds, in the dtype of all counters."""
    return condition.astype(jnp.int32)


def divide(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, or zero where the denominator is zero."""
    is_zero = denominator == 0
    return jnp.where(is_zero, 0, numerator / jnp.where(is_zero, 1, denominator))
