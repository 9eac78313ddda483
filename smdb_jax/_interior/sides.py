"""The rows that must lie between two sides: constraints, links to explicit outputs, and bounds.

Each has a position strictly between its sides, whose distances to them are its two slacks. The row
meets that position only in the end. An equality has no slack, and its multiplier is its upper dual.
"""

from typing import Any

import numpy as np
from jax import Array

from smdb_jax._core.control import library
from smdb_jax._interior.pairs import Change, Pairs

_ROUNDINGS = 4  # of a slack; a side of 1e20 leaves a residual of thousands


class Sides(Pairs):
    def __init__(self, z: Array, ends: Array, slacks: Array) -> None:
        xp = library(z)
        self.z, self.ends, self.is_equal = z, ends, ends[0] == ends[1]
        self.is_live = xp.isfinite(ends) & ~self.is_equal
        self.slacks = xp.where(self.is_live, slacks, 1)
        self.distances = xp.stack([z - ends[0], ends[1] - z])  # negative outside

    @property
    def xp(self) -> Any:
        return library(self.z)

    @property
    def multipliers(self) -> Array:
        return self.duals[1] - self.duals[0]

    @property
    def violations(self) -> Array:
        return self.xp.maximum(-self.xp.minimum(*self.distances), 0)

    @property
    def residuals(self) -> Array:
        """From the position to the row, as the nearer side tells."""
        xp = self.xp
        slacks, misses = xp.where(self.is_live, self.slacks, np.inf), self.distances - self.slacks
        miss = xp.where(slacks[0] <= slacks[1], misses[0], -misses[1])
        is_real = abs(miss) > _ROUNDINGS * np.finfo(float).eps * xp.minimum(*slacks)
        return xp.where(self.is_equal, self.distances[0], xp.where(is_real, miss, 0))

    def inside(self, room: Array) -> Array:
        """The slacks of the position nearest to the row that has this room, or half the width."""
        xp, width = self.xp, self.ends[1] - self.ends[0]
        room = xp.minimum(room, width / 2)
        return xp.clip(self.distances, room, width - room)

    def projected(self, units: Array, product: Array) -> tuple[Array, Array]:
        """Slacks and duals near a central path. The nearer side decides the position."""
        xp, width = self.xp, self.ends[1] - self.ends[0]
        slacks, duals = self._nearest(units, product)
        slacks = xp.minimum(self.live(slacks, np.inf), width / 2)
        is_far = xp.stack([slacks[0] > slacks[1], slacks[0] <= slacks[1]]) & xp.isfinite(width)
        slacks = xp.where(is_far, width - slacks[::-1], slacks)
        return self.live(slacks, 1), self.live(duals, self.duals)

    def linearize(self, softness: Array) -> None:
        where = self.xp.where
        self._softness, self._ratios = softness, where(self.is_live, self.duals / self.slacks, 0)
        ratio = self._ratios[0] + self._ratios[1]
        self._kept = where(self.is_equal, 0, 1 / (1 + ratio * softness))
        self.curvature = where(self.is_equal, 1 / softness, self._kept * ratio)

    def respond(self, miss: Array, source: Array) -> Change:
        """`miss` is the residual that the step would leave, if position and multiplier stayed."""
        xp, push = self.xp, source[1] - source[0]
        dy = self.curvature * miss + self._kept * push
        move = self._kept * (miss - self._softness * push)
        slacks = xp.where(self.is_live, xp.stack([move, -move]), 0)
        duals = source - self._ratios * slacks
        duals = xp.stack([duals[0], xp.where(self.is_equal, dy, duals[1])])
        return Change(dy, None, slacks, duals)
