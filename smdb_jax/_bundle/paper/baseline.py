"""The line search of the paper's two baselines, LMBM and D-Bundle."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from smdb_jax._bundle.model import Sample
from smdb_jax._bundle.paper.frame import Frame, Memory
from smdb_jax._core import vectors
from smdb_jax._core.levels import Centre
from smdb_jax._core.vectors import Vector
from smdb_jax._problem.checks import check_between, check_count


@dataclasses.dataclass(frozen=True, kw_only=True)
class Baseline(Frame):
    longest_step: float = 1000.0
    extra_trials: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("longest_step", self.longest_step, 0, math.inf)
        check_count("extra_trials", self.extra_trials, 0)

    def _direct(self, memory: Memory, scaled: Vector) -> tuple[Vector, Array]:
        length = self.longest_step / jnp.maximum(vectors.norm(scaled), self.longest_step)
        return vectors.each(jnp.negative, scaled), length

    def _backtrack(self, memory: Memory, centre: Centre, sample: Sample) -> tuple[Array, Array]:
        is_extra = (memory.nulls > 0) & (memory.trials < self.extra_trials)
        factor = sample.shorter_share(centre, memory.length * memory.desired)
        return is_extra & (sample.fun > centre.fun), factor
