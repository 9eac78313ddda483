"""Kinks that are the largest of some rows: hinges, maxima, and sums of the largest entries."""

import functools
from typing import Any

import numpy as np
from jax import Array

from smdb_jax._interior.pairs import Change, Kinks
from smdb_jax._interior.problem_class import Block


class Hinges(Kinks):
    """t is at least z and `low` times z. The slacks have a row for each of those."""

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        xp, z, sites = self.xp, self.z, self.block.sites
        lows = [own.cone.low for own in sites]
        self.low: Any = lows[0]
        if len(set(lows)) > 1:
            self.low = xp.asarray(
                np.repeat(np.array(lows, np.int8), [own.rows for own in sites]), z.dtype
            )
        self.width, self.is_live = 1 - self.low, ~self.is_held
        pieces = xp.stack([z, self.low * z])
        largest = xp.maximum(*pieces)
        self.tight = largest if self.are_all_live else self.live(largest, self.subgradient * z)
        self.slacks = self.live(largest - pieces + self.margins, 1)

    @staticmethod
    def dual_shape(block: Block) -> tuple[int, ...]:
        return 2, block.rows.stop - block.rows.start

    def total(self, entries: Array) -> Array:
        return entries

    spread = total

    @functools.cached_property
    def subgradient(self) -> Array:
        return self.xp.where(self.z > 0, 1.0, self.low)

    @property
    def is_rising(self) -> Array:
        return self.xp.broadcast_to(self.low == 0, self.z.shape)

    @property
    def weight(self) -> Array:
        return self.duals[0] + self.duals[1]

    @property
    def live_multipliers(self) -> Array:
        return self.duals[0] + self.low * self.duals[1]

    def centred_duals(self, weight: Array) -> Array:
        return weight * self.slacks[::-1] / (self.slacks[0] + self.slacks[1])

    def linearize(self, softness: Array) -> None:
        self._ratios = above, below = self.duals / self.slacks
        self._inverse = inverse = self.live(1 / (above + below), 0)
        self._share = (above + self.low * below) * inverse
        if not self.are_all_live:
            self._share = self.live(self._share, self.subgradient)
        self._gains = self.width * inverse * self.xp.stack([-below, above])  # of the slacks, by dz
        self.curvature, self.slope = self.width * below * self._gains[1], self._share
        self.compliance, self._softness, self._kept_gains = inverse, None, self._gains
        if self.block.sites[0].depth > 1:  # only rows that hold other kinks are soft
            kept, self._softness = 1 / (1 + self.curvature * softness), softness
            self.curvature, self.slope = kept * self.curvature, kept * self._share
            self.compliance = inverse + self.slope * self._share * softness
            self._kept_gains = kept * self._gains

    def foresee(self, dz: Array, dw: Array, source: Array) -> Change:
        if self.block.is_nested:
            return self.respond(dz, dw, source)
        return Change(self._multipliers(dz, dw, source), None, source, source)

    def respond(self, dz: Array, dw: Array, source: Array) -> Change:
        dy, rise = self._multipliers(dz, dw, source), self._inverse * (source[0] + source[1] - dw)
        dz = dz if self._softness is None else dz - self._softness * dy
        slacks = self._gains * dz + rise
        return Change(dy, self._share * dz + rise, slacks, source - self._ratios * slacks)

    def _multipliers(self, dz: Array, dw: Array, source: Array) -> Array:
        gains = self._kept_gains
        return self.curvature * dz + self.slope * dw - gains[0] * source[0] - gains[1] * source[1]

    def margins_after(self, change: Change, length: Array) -> Array:
        return self.xp.minimum(*(self.slacks + length * change.slacks))

    def _from_slacks(self, slacks: Array) -> tuple[Array, Array]:
        return (slacks[1] - slacks[0]) / self.width, self.xp.minimum(*slacks)

    def closing(self, change: Change) -> Array:
        return -(change.slacks[0] + change.slacks[1]) / (self.slacks[0] + self.slacks[1])


class Ranked(Hinges):
    """The hinges above a threshold. Where they are held, the k largest count, whatever that is."""

    @functools.cached_property
    def subgradient(self) -> Array:
        xp, z = self.xp, self.z.reshape(-1, self.cone.length)
        ranks = xp.argsort(xp.argsort(-z, 1), 1)
        return (ranks < self.cone.largest).astype(z.dtype).ravel()


class Maxima(Kinks):
    """t is at least each z of its group. The slacks have a row for each group."""

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        z, self.is_live = self._grouped(self.z), ~self.is_held[:, None]
        self.tight = z.max(1)
        self._below = self.tight[:, None] - z
        self.slacks = self.xp.where(self.is_live, self.margins[:, None] + self._below, 1)

    @staticmethod
    def dual_shape(block: Block) -> tuple[int, ...]:
        return block.outputs.stop - block.outputs.start, block.sites[0].cone.length

    def total(self, entries: Array) -> Array:
        return self._grouped(entries).sum(-1)

    def spread(self, entries: Array) -> Array:
        return self.xp.repeat(entries, self.cone.length, -1)

    @functools.cached_property
    def subgradient(self) -> Array:
        is_top = (self._below == 0).astype(self.z.dtype)
        return (is_top / is_top.sum(1, keepdims=True)).ravel()

    @property
    def is_rising(self) -> Array:
        return self.xp.ones(self.z.shape, bool)

    @property
    def weight(self) -> Array:
        return self.duals.sum(1)

    @property
    def live_multipliers(self) -> Array:
        return self.duals.ravel()

    def centred_duals(self, weight: Array) -> Array:
        return (weight / (1 / self.slacks).sum(1))[:, None] / self.slacks

    def linearize(self, softness: Array) -> None:
        where, ratios = self.xp.where, (self.duals / self.slacks).ravel()
        self._softness, self._kept = softness, 1 / (1 + ratios * softness)
        self.curvature, self.levers = self._kept * ratios, self.xp.ones_like(ratios)
        self.rest = self.xp.zeros_like(self.margins)
        held, inverse = self.total(self.subgradient**2 * softness), 1 / self.total(self.curvature)
        self.compliance = where(self.is_held, held, inverse)
        live = self.curvature * self.spread(inverse)
        self.slope = where(self.spread(self.is_held), self.subgradient, live)

    def respond(self, dz: Array, dw: Array, source: Array) -> Change:
        own = self._kept * source.ravel()
        excess = self.total(own) - dw
        # The second pass takes out the rounding of the first, which the largest ratio magnifies.
        centred, rise = self._centred(self._centred(dz)), self.compliance * excess
        dy = own + self.curvature * centred - self.slope * self.spread(excess)
        slacks = self.spread(rise) - centred + self._softness * dy
        slacks, duals = (self.xp.where(self.is_live, self._grouped(a), 0) for a in (slacks, dy))
        return Change(dy, self.total(self.slope * dz) + rise, slacks, duals)

    def margins_after(self, change: Change, length: Array) -> Array:
        return (self.slacks + length * change.slacks).min(1)

    def times(self, factors: Array, entries: Array) -> Array:
        return factors[:, None] * entries

    def _from_slacks(self, slacks: Array) -> tuple[Array, Array]:
        return ((self.tight + self.margins)[:, None] - slacks).ravel(), slacks.min(1)

    def _grouped(self, entries: Array) -> Array:
        return entries.reshape(*entries.shape[:-1], -1, self.cone.length)

    def _centred(self, entries: Array) -> Array:
        mean = self.total(self.slope * entries)
        return (self._grouped(entries) - mean[..., None]).reshape(entries.shape)
