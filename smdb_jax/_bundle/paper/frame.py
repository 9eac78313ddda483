"""Algorithm 3.1 without its metric: the frame that SMDB shares with LMBM and D-Bundle."""

import abc
import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._bundle.model import Opening, Proposal, Sample, classify
from smdb_jax._bundle.paper import aggregation
from smdb_jax._bundle.solver import BundleSolver
from smdb_jax._core import vectors
from smdb_jax._core.control import Count, blank, choose, count, when
from smdb_jax._core.levels import Centre
from smdb_jax._core.setting import Setting
from smdb_jax._core.vectors import Vector
from smdb_jax._problem.checks import check_between, check_count
from smdb_jax._stored import records

_SEARCH_LIMIT = 70  # trials after which a line search has shrunk below any precision


@records.stored
class Memory(NamedTuple):
    metric: Any
    # Changed by a serious or null step.
    aggregate: Vector  # xi~
    locality: Array  # beta~
    nulls: Count  # k - m
    desired: Array  # w
    direction: Vector  # d
    centre_sensitivity: Vector
    aggregate_sensitivity: Vector
    # Changed within a line search.
    length: Array  # t
    trials: Count  # rejected so far


class Outcome(NamedTuple):
    """A finished iteration, as a metric needs to know it."""

    sample: Sample
    u: Vector
    is_serious: Array
    before: Memory
    aggregate: Vector  # the new one


@dataclasses.dataclass(frozen=True, kw_only=True)
class Frame(BundleSolver):
    descent_share: float = 1e-4  # epsilon_L
    null_share: float = 0.25  # epsilon_R
    distance_weight: float = 1e-4  # gamma
    pairs: int = 7  # m_c

    def __post_init__(self) -> None:
        check_between("descent_share", self.descent_share, 0, 0.5)
        check_between("null_share", self.null_share, self.descent_share, 1)
        check_between("distance_weight", self.distance_weight, 0, math.inf, may_be_low=True)
        check_count("pairs", self.pairs, 1)

    @abc.abstractmethod
    def _allocate_metric(self, point: Vector) -> Any: ...

    @abc.abstractmethod
    def _reset_metric(self, metric: Any, centre: Centre) -> Any: ...

    @abc.abstractmethod
    def _update_metric(self, metric: Any, outcome: Outcome) -> Any: ...

    @abc.abstractmethod
    def _apply_metric(self, metric: Any, vector: Vector) -> Vector: ...

    @abc.abstractmethod
    def _direct(self, memory: Memory, scaled: Vector) -> tuple[Vector, Array]:
        """Return d and the first t, given the metric times the aggregate."""

    @abc.abstractmethod
    def _backtrack(self, memory: Memory, centre: Centre, sample: Sample) -> tuple[Array, Array]:
        """Return whether to search on without trying a null step, and the factor on t."""

    def _reference(self, memory: Memory, centre: Centre) -> Array:
        """The value that a serious step must beat."""
        return centre.fun

    def _allocate(self, point: Vector, sensitivity: Vector) -> Memory:
        own = dict.fromkeys(("aggregate", "direction"), vectors.full_like(point, 0))
        own |= dict.fromkeys(("centre_sensitivity", "aggregate_sensitivity"), sensitivity)
        return blank(Memory, point[0].dtype, metric=self._allocate_metric(point), **own)

    def _begin_round(
        self, memory: Memory, centre: Centre, sample: Sample, opening: Opening
    ) -> Memory:
        return memory._replace(  # steps 0 and 1
            metric=self._reset_metric(memory.metric, centre),
            aggregate=sample.subgradient,
            locality=jnp.zeros_like(memory.locality),
            nulls=jnp.zeros_like(memory.nulls),
            centre_sensitivity=sample.sensitivity,
            aggregate_sensitivity=sample.sensitivity,
            trials=jnp.zeros_like(memory.trials),
        )

    def _absorb(
        self, memory: Memory, centre: Centre, sample: Sample, setting: Setting
    ) -> tuple[Memory, Array]:
        t, w = memory.length, memory.desired
        rise = sample.fun - self._reference(memory, centre)
        is_serious = sample.is_finite & (rise <= -self.descent_share * t * w)  # (4), (7), (17)
        distance = self.distance_weight * sample.squared_length
        locality = jnp.maximum(jnp.abs(sample.error), distance)  # (6)
        must_search, factor = self._backtrack(memory, centre, sample)
        is_null = sample.slope - t * locality >= -self.null_share * t * w  # (5), times t
        is_null &= sample.is_finite & ~must_search
        is_done = is_serious | is_null

        memory = when(
            is_done, lambda m: self._conclude(m, centre, sample, locality, is_serious), memory
        )
        memory = memory._replace(length=t * factor, trials=(memory.trials + 1) * count(~is_done))
        return memory, classify(is_serious, is_null, sample.error < 0)

    def _conclude(
        self, memory: Memory, centre: Centre, sample: Sample, locality: Array, is_serious: Array
    ) -> Memory:
        subgradients = (centre.subgradient, sample.subgradient, memory.aggregate)
        sensitivities = (
            memory.centre_sensitivity,
            sample.sensitivity,
            memory.aggregate_sensitivity,
        )
        weights = aggregation.multipliers(  # step 8
            subgradients,
            (locality, memory.locality),
            lambda vector: self._apply_metric(memory.metric, vector),
        )
        weights = choose(is_serious, (jnp.ones_like(locality), jnp.zeros_like(locality)), weights)
        aggregate = aggregation.mix(weights, subgradients)
        u = vectors.subtract(sample.subgradient, centre.subgradient)
        outcome = Outcome(sample, u, is_serious, memory, aggregate)
        mixed_locality = weights[0] * locality + weights[1] * memory.locality  # (11)
        return memory._replace(
            metric=self._update_metric(memory.metric, outcome),
            aggregate=aggregate,
            locality=jnp.where(is_serious, 0, mixed_locality),
            nulls=(memory.nulls + 1) * count(~is_serious),
            centre_sensitivity=choose(is_serious, sample.sensitivity, memory.centre_sensitivity),
            aggregate_sensitivity=aggregation.mix(weights, sensitivities),
        )

    def _propose(
        self, memory: Memory, centre: Centre, spare: Vector, setting: Setting
    ) -> tuple[Memory, Proposal]:
        def aim(memory: Memory) -> Memory:
            scaled = self._apply_metric(memory.metric, memory.aggregate)
            direction, length = self._direct(memory, scaled)
            desired = vectors.dot(memory.aggregate, scaled) + 2 * memory.locality  # step 3
            return memory._replace(direction=direction, length=length, desired=desired)

        memory = when(memory.trials == 0, aim, memory)
        gain = jnp.where(memory.trials < _SEARCH_LIMIT, memory.desired, 0)
        trial = vectors.add_scaled(centre.point, memory.length, memory.direction)
        return memory, Proposal(trial, gain, aggregate_error=memory.locality)

    def _aggregate(self, memory: Memory, centre: Centre) -> Vector:
        return memory.aggregate

    def _mixed_sensitivity(self, memory: Memory) -> Vector:
        return memory.aggregate_sensitivity
