"""Whether a stored state is of the problem at hand.

Its checksum tells, since one value of f cannot: a penalty that is zero at the best point has the
same value there for any weight. The value is a second test, for what no checksum sees.
"""

from jax import Array

from smdb_jax._core import vectors
from smdb_jax._core.control import library
from smdb_jax._core.setting import Setting
from smdb_jax._core.state import SolverState, is_running
from smdb_jax._core.vectors import Vector

UNKNOWN = 0  # in place of a word of a checksum
_SAME_VALUE = 64  # times the noise; two compilations of one f may round differently


def may_agree(stored: Array, checksum: Array) -> Array:
    return ((stored == checksum) | (stored == UNKNOWN) | (checksum == UNKNOWN)).all()


def is_unchecked(state: SolverState, checksum: Array) -> Array:
    """Whether the state has a verdict, and does not say for which problem."""
    is_lacking = ((state.checksum == UNKNOWN) & (checksum != UNKNOWN)).any()
    return is_lacking & ~is_running(state)


def recognizes(state: SolverState, point: Vector, value: Array, setting: Setting) -> Array:
    """Whether `point` is the best point and `value` its value, give or take rounding."""
    xp = library(value)
    own = setting.value_epsilon * abs(state.best_value)  # the multipliers track that of F
    noise = xp.maximum(state.scale.noise, own)
    is_close = abs(value.astype(noise.dtype) - state.best_value) <= _SAME_VALUE * noise
    is_same_point = ~vectors.anywhere(xp.not_equal, point, state.best)
    return xp.isfinite(state.best_value) & is_close & is_same_point
