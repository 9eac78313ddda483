"""Points just beside the centre, where autodiff tells the truth.

Exactly at a kink `jax.grad` may return NaN (a norm at zero) or a slope that is no subgradient
(`relu(x) - relu(-x)` at zero). Almost every point nearby is smooth.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdb_jax._core.contract import Centre
from smdb_jax._core.setting import Setting, epsilon
from smdb_jax._core.vectors import Vector

ATTEMPTS = 6  # three distances, on both sides
_FIRST_POWER, _POWER_STEP = 0.75, 0.25  # of epsilon: from just above rounding to plainly visible


def beside(centre: Centre, attempt: Array, setting: Setting) -> Vector:
    """The point to try after `attempt` others gave no usable subgradient."""

    def move(number: int, x: Array, g: Array, dtype: np.dtype) -> Array:
        distance = epsilon(dtype) ** (_FIRST_POWER - _POWER_STEP * (attempt // 2).astype(x.dtype))
        scatter = jnp.zeros_like(x) + _scatter(x, number)  # sharded like x
        # Uphill, a convex function cannot fall, so no better point is passed over.
        side = jnp.where(g == 0, jnp.sign(scatter), jnp.sign(g))
        side = jnp.where(attempt % 2 == 0, side, -side)
        scale = jnp.abs(x) + ((x == 0) | (attempt >= 2)).astype(x.dtype)
        return x + side * distance * (0.5 + jnp.abs(scatter)) * scale

    numbers = range(len(centre.point))
    return tuple(map(move, numbers, centre.point, centre.subgradient, setting.block_dtypes))


def _scatter(block: Array, seed: int) -> Array:
    """Fixed, irregular numbers in (-1/2, 1/2), so that ties between coordinates break."""
    golden = np.uint32(2654435769)  # 2^32 over the golden ratio
    code = jnp.full(block.shape, seed + 1, jnp.uint32) * golden
    for axis in range(block.ndim):
        code = (code + lax.broadcasted_iota(jnp.uint32, block.shape, axis)) * golden
    return ((code >> 12).astype(block.dtype) + 0.5) / 2**20 - 0.5
