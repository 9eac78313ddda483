"""The limited memory bundle method (Haarala, Miettinen and Mäkelä, 2007).

The metric is BFGS after a serious step and SR1 after a null step, both in the compact form
scale I + [S U] middle [S U]'. The ring has one slot more than `pairs`, for a pair on trial.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._bundle.paper.baseline import Baseline
from smdb_jax._bundle.paper.frame import Outcome
from smdb_jax._core import vectors
from smdb_jax._core.control import choose, count, divide
from smdb_jax._core.levels import Centre
from smdb_jax._core.vectors import Vector, times
from smdb_jax._linalg import rings
from smdb_jax._stored import records

_FLOOR = 1e-12  # the least curvature of the metric along the aggregate


@records.stored
class Form(NamedTuple):
    scale: Array
    middle: Array


@records.stored
class CompactMetric(NamedTuple):
    ring: rings.Pairs
    su: Array  # s_i . u_j, valid where pair i is not newer than pair j
    uu: Array  # u_i . u_j
    form: Form


@dataclasses.dataclass(frozen=True, kw_only=True)
class LMBM(Baseline):
    """The limited memory bundle method. It also takes the first four options of `SMDB`.

    Attributes:
        longest_step: The length to which a direction is shortened.
        extra_trials: Further trials for a serious step, after a null step.
    """

    _tag = "lmbm"

    @classmethod
    def _sized_like(cls, memory: Any) -> "LMBM":
        return cls(pairs=rings.length(memory.model.metric.ring) - 1)

    def _allocate_metric(self, point: Vector) -> CompactMetric:
        size, dtype = self.pairs + 1, point[0].dtype
        zeros = jnp.zeros((size, size), dtype)
        return CompactMetric(rings.allocate(point, size), su=zeros, uu=zeros, form=_identity(zeros))

    def _reset_metric(self, metric: CompactMetric, centre: Centre) -> CompactMetric:
        return metric._replace(ring=rings.clear(metric.ring), form=_identity(metric.su))

    def _update_metric(self, metric: CompactMetric, outcome: Outcome) -> CompactMetric:
        s, u, before = outcome.sample.displacement, outcome.u, outcome.before
        slot, stored = metric.ring.next_slot, metric.ring.stored
        ring = rings.append(metric.ring, s, u)
        with_s, with_u = vectors.row_dots(ring.s, u), vectors.row_dots(ring.u, u)
        su, uu = metric.su.at[:, slot].set(with_s), metric.uu.at[:, slot].set(with_u)
        uu = uu.at[slot].set(with_u)

        # This keeps SR1 positive definite. BFGS needs less, and uses the pair even if it is
        # not kept.
        is_fit = vectors.dot(before.direction, u) + vectors.dot(before.aggregate, s) > 0
        is_used = jnp.where(outcome.is_serious, with_s[slot] > 0, is_fit)
        ages = (slot - jnp.arange(self.pairs + 1, dtype=jnp.int32)) % (self.pairs + 1)
        is_live = (ages <= stored) & jnp.where(is_used, ages < self.pairs, ages > 0)
        newest = jnp.where(is_used, slot, (slot - 1) % (self.pairs + 1))
        form = _compact(su, uu, ages, is_live, newest, outcome.is_serious)

        projection = _project(ring, outcome.aggregate)
        squared = vectors.dot(outcome.aggregate, outcome.aggregate)

        def curvature(form: Form) -> Array:
            return form.scale * squared + times(projection, times(form.middle, projection))

        is_consecutive = ~outcome.is_serious & (before.nulls > 0)
        is_better = ~is_consecutive | (curvature(form) <= curvature(metric.form))
        is_taken = is_better & (curvature(form) >= 0) & jnp.isfinite(jnp.sum(form.middle))
        form = choose(is_taken, form, choose(is_consecutive, metric.form, _identity(su)))
        shortfall = jnp.where(curvature(form) < _FLOOR * squared, _FLOOR, jnp.zeros_like(squared))
        shortfall += jnp.maximum(-divide(curvature(form), squared), 0)
        ring = ring._replace(stored=stored + count(is_fit & is_taken))
        return CompactMetric(ring, su, uu, form._replace(scale=form.scale + shortfall))

    def _apply_metric(self, metric: CompactMetric, vector: Vector) -> Vector:
        on_s, on_u = jnp.split(times(metric.form.middle, _project(metric.ring, vector)), 2)
        parts = (vectors.combine(on_s, metric.ring.s), vectors.combine(on_u, metric.ring.u))
        return vectors.each(lambda v, s, u: metric.form.scale * v + s + u, vector, *parts)


def _identity(like: Array) -> Form:
    return Form(jnp.ones((), like.dtype), jnp.zeros((2 * len(like),) * 2, like.dtype))


def _project(ring: rings.Pairs, vector: Vector) -> Array:
    return jnp.concatenate([vectors.row_dots(ring.s, vector), vectors.row_dots(ring.u, vector)])


def _compact(
    su: Array, uu: Array, ages: Array, is_live: Array, newest: Array, is_bfgs: Array
) -> Form:
    """The inverse updates of Byrd, Nocedal and Schnabel (1994), on the live pairs."""
    is_block = is_live[:, None] & is_live[None, :]
    upper = jnp.where(is_block & (ages[:, None] >= ages[None, :]), su, 0)  # R
    diagonal, uu_live = jnp.diag(jnp.diagonal(upper)), jnp.where(is_block, uu, 0)
    kernel = jnp.where(is_bfgs, upper, uu_live - upper - upper.T + diagonal)
    padding = jnp.eye(len(su), dtype=su.dtype)
    inverse = jnp.where(is_block, jnp.linalg.inv(jnp.where(is_block, kernel, padding)), 0)

    scale = jnp.where(is_live[newest], divide(su[newest, newest], uu[newest, newest]), 1)
    corner = times(inverse.T, times(diagonal + scale * uu_live, inverse))
    bfgs = jnp.block([[corner, -scale * inverse.T], [-scale * inverse, jnp.zeros_like(su)]])
    sr1 = jnp.block([[-inverse, inverse], [inverse, -inverse]])
    return choose(is_bfgs, Form(scale, bfgs), Form(jnp.ones_like(scale), sr1))
