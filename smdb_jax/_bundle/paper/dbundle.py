"""The diagonal bundle method (Karmitsa, 2015): one set of pairs and one diagonal matrix."""

import dataclasses
from typing import Any, NamedTuple

from smdb_jax._bundle.paper.baseline import Baseline
from smdb_jax._bundle.paper.diagonal import Diagonal
from smdb_jax._bundle.paper.frame import Outcome
from smdb_jax._core import vectors
from smdb_jax._core.control import when
from smdb_jax._core.levels import Centre
from smdb_jax._core.vectors import Vector
from smdb_jax._linalg import rings
from smdb_jax._stored import records


@records.stored
class DiagonalMetric(NamedTuple):
    ring: rings.Pairs
    diagonal: Vector  # D


@dataclasses.dataclass(frozen=True, kw_only=True)
class DBundle(Diagonal, Baseline):
    """The diagonal bundle method. It also takes the first four options of `SMDB`.

    Attributes:
        metric_min: The lower bound on the entries of D.
        metric_max: The upper bound on them.
        longest_step: The length to which a direction is shortened.
        extra_trials: Further trials for a serious step, after a null step.
    """

    _tag = "dbundle"

    @classmethod
    def _sized_like(cls, memory: Any) -> "DBundle":
        return cls(pairs=rings.length(memory.model.metric.ring))

    def _allocate_metric(self, point: Vector) -> DiagonalMetric:
        return DiagonalMetric(rings.allocate(point, self.pairs), vectors.full_like(point, 1))

    def _reset_metric(self, metric: DiagonalMetric, centre: Centre) -> DiagonalMetric:
        return DiagonalMetric(rings.clear(metric.ring), vectors.full_like(centre.point, 1))

    def _update_metric(self, metric: DiagonalMetric, outcome: Outcome) -> DiagonalMetric:
        ring = rings.append(metric.ring, outcome.sample.displacement, outcome.u)
        diagonal = when(
            outcome.is_serious | (outcome.before.nulls == 0),
            lambda _: self._fit_diagonal(ring),
            metric.diagonal,
        )
        return DiagonalMetric(ring, diagonal)

    def _apply_metric(self, metric: DiagonalMetric, vector: Vector) -> Vector:
        return vectors.multiply(metric.diagonal, vector)
