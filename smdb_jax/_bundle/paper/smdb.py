"""The splitting metrics diagonal bundle method: the metric and line search of Algorithm 3.1."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._bundle.model import Sample
from smdb_jax._bundle.paper.diagonal import Diagonal
from smdb_jax._bundle.paper.frame import Memory, Outcome
from smdb_jax._core import vectors
from smdb_jax._core.control import choose, flag, when
from smdb_jax._core.levels import Centre
from smdb_jax._core.vectors import Vector
from smdb_jax._linalg import rings
from smdb_jax._problem.checks import check_between, check_count
from smdb_jax._stored import records


@records.stored
class SplitMetric(NamedTuple):
    convex_pairs: rings.Pairs  # S+, U+
    concave_pairs: rings.Pairs  # S-, U-
    convex: Vector  # D+
    concave: Vector  # D-
    is_mixed: Array  # the last step was a concave null step
    recent_values: Array  # f at the latest serious steps, newest first


@dataclasses.dataclass(frozen=True, kw_only=True)
class SMDB(Diagonal):
    """The method of Karmitsa, Gaudioso and Joki, with the paper's parameters as defaults.

    Attributes:
        descent_share: The share of the desired decrease that makes a serious step (ε_L).
        null_share: The share in the null step test (ε_R).
        distance_weight: The weight of distance in the locality measure (gamma). Set it to 0 if
            the objective is convex.
        pairs: The size of each ring buffer of correction pairs (m_c).
        metric_min: The lower bound on the entries of D+ and -D- (μ_min).
        metric_max: The upper bound on them (μ_max).
        search_factor: The factor on the step in the line search of step 7 (t_I).
        concave_share: How far p lies from the value that makes the mixed matrix singular
            towards 1.
        armijo_trials: How often the step is halved before a null step is considered.
        reference_values: A serious step must beat the largest of this many recent values.
    """

    search_factor: float = 0.5
    concave_share: float = 0.5
    armijo_trials: int = 0
    reference_values: int = 1

    _tag = "smdb"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("search_factor", self.search_factor, 0.5, 1, may_be_low=True)
        check_between("concave_share", self.concave_share, 0, 1)
        check_count("armijo_trials", self.armijo_trials, 0)
        check_count("reference_values", self.reference_values, 1)

    @classmethod
    def _sized_like(cls, memory: Any) -> "SMDB":
        # Armijo trials leave no trace in the state, so SMDBA's looks like SMDB's.
        metric = memory.model.metric
        values = len(metric.recent_values)
        kind = SMDB if values == 1 else SMDBNM
        return kind(pairs=rings.length(metric.convex_pairs), reference_values=values)

    def _allocate_metric(self, point: Vector) -> SplitMetric:
        empty = rings.allocate(point, self.pairs)
        return SplitMetric(
            convex_pairs=empty,
            concave_pairs=empty,
            convex=vectors.full_like(point, 1),
            concave=vectors.full_like(point, -1),
            is_mixed=flag(),
            recent_values=jnp.zeros(self.reference_values, point[0].dtype),
        )

    def _reset_metric(self, metric: SplitMetric, centre: Centre) -> SplitMetric:
        return metric._replace(
            convex_pairs=rings.clear(metric.convex_pairs),
            concave_pairs=rings.clear(metric.concave_pairs),
            convex=vectors.full_like(centre.point, 1),
            is_mixed=jnp.zeros_like(metric.is_mixed),
            recent_values=jnp.full_like(metric.recent_values, centre.fun),
        )

    def _update_metric(self, metric: SplitMetric, outcome: Outcome) -> SplitMetric:
        sample, is_serious = outcome.sample, outcome.is_serious
        is_convex = sample.error >= 0
        append = functools.partial(rings.append, s=sample.displacement, u=outcome.u)
        convex_pairs = when(is_convex, append, metric.convex_pairs)  # step 4
        concave_pairs = when(~is_convex, append, metric.concave_pairs)

        # Steps 5, 7 and 9a. Later null steps keep D+, so that w cannot rise (9b).
        is_refitted = is_serious | (is_convex & (outcome.before.nulls == 0))
        convex = when(is_refitted, lambda _: self._fit_diagonal(convex_pairs), metric.convex)
        is_mixed = ~is_serious & ~is_convex  # step 9c
        concave = when(
            is_mixed, lambda _: self._fit_diagonal(concave_pairs, sign=-1), metric.concave
        )
        recent_values = jnp.concatenate([sample.fun[None], metric.recent_values[:-1]])
        recent_values = choose(is_serious, recent_values, metric.recent_values)
        return SplitMetric(convex_pairs, concave_pairs, convex, concave, is_mixed, recent_values)

    def _apply_metric(self, metric: SplitMetric, vector: Vector) -> Vector:
        return vectors.multiply(metric.convex, vector)

    def _direct(self, memory: Memory, scaled: Vector) -> tuple[Vector, Array]:
        def mixed(_: Vector) -> Vector:
            return vectors.multiply(
                mixed_metric(memory.metric, self.concave_share), memory.aggregate
            )

        scaled = when(memory.metric.is_mixed, mixed, scaled)  # (3) in place of (2)
        return vectors.each(jnp.negative, scaled), jnp.ones_like(memory.length)

    def _backtrack(self, memory: Memory, centre: Centre, sample: Sample) -> tuple[Array, Array]:
        is_armijo = memory.trials < self.armijo_trials
        return is_armijo, jnp.where(
            is_armijo, 0.5, jnp.full_like(memory.length, self.search_factor)
        )

    def _reference(self, memory: Memory, centre: Centre) -> Array:
        return jnp.max(memory.metric.recent_values)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SMDBA(SMDB):
    """`SMDB` with two Armijo trials."""

    armijo_trials: int = 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class SMDBNM(SMDB):
    """`SMDB` with twenty Armijo trials against the largest of ten recent values."""

    armijo_trials: int = 20
    reference_values: int = 10


def mixed_metric(metric: SplitMetric, share: float) -> Vector:
    """p D+ + (1 - p) D-, of step 10. It works with 1 - p, since p can round to 1."""
    room = vectors.each(lambda plus, minus: plus / (plus - minus), metric.convex, metric.concave)
    rest = (1 - share) * functools.reduce(jnp.minimum, map(jnp.min, room))
    return vectors.each(
        lambda plus, minus: plus + rest * (minus - plus), metric.convex, metric.concave
    )
