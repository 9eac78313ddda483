"""What the methods with a diagonal metric share: its limits, and its fit to the pairs."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from smdb_jax._bundle.paper.frame import Frame
from smdb_jax._core import vectors
from smdb_jax._core.vectors import Vector
from smdb_jax._linalg.rings import Pairs
from smdb_jax._problem.checks import check_between


@dataclasses.dataclass(frozen=True, kw_only=True)
class Diagonal(Frame):
    metric_min: float = 1e-10  # mu_min
    metric_max: float = 1.0  # mu_max

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("metric_min", self.metric_min, 0, math.inf)
        check_between("metric_max", self.metric_max, self.metric_min, math.inf)

    def _fit_diagonal(self, pairs: Pairs, sign: int = 1) -> Vector:
        """The inverse of the solution of (1) for (S, sign U), times sign."""

        def fit(s: Array, u: Array) -> Array:
            # Row by row, because XLA's CPU backend is slow to reduce over a leading axis.
            rows = [jnp.where(index < pairs.stored, s[index], 0) for index in range(len(s))]
            squares = sum(row * row for row in rows)  # Q / 2
            products = sign * sum(row * u[index] for index, row in enumerate(rows))  # b / 2
            # Where b <= 0 the constraint of (1) is active, which gives the highest value.
            is_curved = (products > 0) & (squares > 0)
            ratio = jnp.where(
                is_curved, squares / jnp.where(is_curved, products, 1), self.metric_max
            )
            return sign * jnp.clip(ratio, self.metric_min, self.metric_max)

        return vectors.each(fit, pairs.s, pairs.u)
