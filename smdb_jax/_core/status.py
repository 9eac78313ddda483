"""How a solve ended, and what each evaluation was."""

import enum

import numpy as np
from jax import Array

from smdb_jax._core.control import library


class Status(enum.IntEnum):
    """Why the solver stopped. Results and states hold it as an integer array."""

    CONVERGED = 0
    """Nothing is left to gain, by the method's model and by checks apart from it."""
    MAX_EVALS = 1
    """The evaluations ran out."""
    STALLED = 2
    """No progress is possible, at the precision of the dtype or with this method."""
    NOT_FINITE = 3
    """A NaN or an infinity blocked the way."""
    UNBOUNDED = 4
    """The objective seems to fall without limit."""
    CALLBACK = 5
    """The callback asked to stop."""
    RUNNING = 6
    """Not finished yet; seen only in optax states."""
    WRONG_GRADIENT = 7
    """The gradient contradicts the values of the objective."""
    INFEASIBLE = 8
    """No point that meets the constraints was found."""


class Step(enum.IntEnum):
    """What the solver made of one evaluation."""

    UNUSED = 0
    """Padding after the last evaluation of a history."""
    START = 1
    """The first evaluation, a fresh subgradient for a restart, or part of a check of success."""
    SERIOUS = 2
    """The value fell enough, and the iterate moved."""
    CONVEX_NULL = 3
    """The iterate stayed; the new cut lies below the objective."""
    CONCAVE_NULL = 4
    """The iterate stayed; the new cut lies above the objective."""
    SEARCH = 5
    """The trial was dropped for a shorter one."""


def set_if(status: Array, condition: Array, outcome: Status) -> Array:
    return library(condition).where(condition, np.int32(outcome), status)
