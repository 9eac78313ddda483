"""Euclidean norms, as second-order cones."""

import functools
from typing import Any

import numpy as np
from jax import Array

from smdb_jax._core.probe import irregular
from smdb_jax._interior.pairs import Change, Kinks
from smdb_jax._interior.problem_class import Block
from smdb_jax._linalg.scatter import scatter

_ROUNDINGS = 16


class Norms(Kinks):
    """(t, z) lies in a second-order cone, which is scaled as Nesterov and Todd do.

    A vector of the cones is flat: their first entries, and then the others. No row is soft.
    """

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        xp, self.size = self.xp, len(self.margins)
        self.groups = self._all_groups[self.block.rows] - self.block.outputs.start
        self.tight, is_live = xp.sqrt(self.total(self.z**2)), ~self.is_held
        self.is_live = self._join(is_live, self.spread(is_live))
        self._origin = self._join(xp.ones_like(self.tight), xp.zeros_like(self.z))
        slacks = self._join(self.tight + self.margins, self.z)
        self.slacks = xp.where(self.is_live, slacks, self._origin)
        self._radius = xp.sqrt(xp.where(is_live, self.margins * (self.margins + 2 * self.tight), 1))

    @staticmethod
    def dual_shape(block: Block) -> tuple[int, ...]:
        return (block.outputs.stop - block.outputs.start + block.rows.stop - block.rows.start,)

    def total(self, entries: Array) -> Array:
        return scatter(entries, self.groups, len(self.margins))

    def spread(self, entries: Array) -> Array:
        return entries[..., self.groups]

    @property
    def count(self) -> Array:
        return (~self.is_held).sum()

    @functools.cached_property
    def products(self) -> Array:
        return self._dot(self.slacks, self.duals)

    @property
    def least_product(self) -> Array:
        return self.xp.where(self.is_held, np.inf, self._radius * self._dual[1]).min()

    @property
    def logarithm(self) -> Array:
        return self.xp.log(self._radius).sum()

    def logarithm_slope(self, change: Change) -> Array:
        return (self._dot(self._reflected(self.slacks), change.slacks) / self._radius**2).sum()

    @property
    def subgradient(self) -> Array:
        """At the vertex any direction serves, and none would leave a held kink without a slope."""
        way = self.xp.where(self.spread(self.tight > 0), self.z, irregular(len(self.z), self.xp))
        return way / self.spread(self.xp.sqrt(self.total(way**2)))

    @property
    def weight(self) -> Array:
        return self.duals[: self.size]

    @property
    def live_multipliers(self) -> Array:
        return -self.duals[self.size :]

    def centred_duals(self, weight: Array) -> Array:
        return self.times(weight / self.slacks[: self.size], self._reflected(self.slacks))

    def linearize(self, softness: Array) -> None:
        xp, (duals, radius) = self.xp, self._dual
        s, v = self.times(1 / self._radius, self.slacks), self.times(1 / radius, duals)
        self._point = self.times((2 + 2 * self._dot(s, v)) ** -0.5, s + self._reflected(v))  # w
        self._factor = xp.sqrt(self._radius / radius)  # eta
        head, tail = self._parts(self._point)
        self._stretch = 2 * head**2 - 1
        stiffness = xp.where(self.is_held, 0, self._factor**-2)
        self.curvature, self.levers, self.rest = self.spread(stiffness), tail, stiffness / 2
        self.compliance = xp.where(self.is_held, 0, self._factor**2 / self._stretch)
        live = tail * self.spread(2 * head / self._stretch)
        self.slope = xp.where(self.spread(self.is_held), self.subgradient, live)

    def source(self, target: Array, predicted: Change | None) -> Array:
        found = self.times(target / self._radius**2, self._reflected(self.slacks)) - self.duals
        if predicted is not None:
            left, right = self._scaled(predicted.slacks, -1), self._scaled(predicted.duals, 1)
            (a, b), (c, d) = self._parts(left), self._parts(right)
            head, tail = self._dot(left, right), self.spread(a) * d + self.spread(c) * b
            # Divide that Jordan product by the scaled point, lambda.
            first, rest = self._parts(self._scaled(self.slacks, -1))
            head = (first * head - self.total(rest * tail)) / (self._radius * self._dual[1])
            tail = (tail - self.spread(head) * rest) / self.spread(first)
            found = found - self._scaled(self._join(head, tail), -1)
        return self.xp.where(self.is_live, found, 0)

    def respond(self, dz: Array, dw: Array, source: Array) -> Change:
        tail, (head, rest) = self._parts(self._point)[1], self._parts(source)
        along = self.spread(2 * self.total(tail * dz) / self._stretch)
        dy = self.curvature * (dz - tail * along) - rest
        dy = dy + self.slope * self.spread(dw - head)
        dt = self.total(self.slope * dz) + self.compliance * (head - dw)
        both = (self._join(dt, dz), self._join(dw, -dy))
        return Change(dy, dt, *(self.xp.where(self.is_live, own, 0) for own in both))

    def rates(self, change: Change) -> tuple[Array, Array]:
        def rate(inside: Array, radius: Array, move: Array) -> Array:
            unit = self.times(1 / radius, inside)
            ahead, (head, tail) = self._dot(self._reflected(unit), move), self._parts(unit)
            first, rest = self._parts(move)
            across = rest - tail * self.spread((ahead + first) / (head + 1))
            return ((self.xp.sqrt(self.total(across**2)) - ahead) / radius).max()

        return rate(self.slacks, self._radius, change.slacks), rate(*self._dual, change.duals)

    def margins_after(self, change: Change, length: Array) -> Array:
        return self._from_slacks(self.slacks + length * change.slacks)[1]

    def times(self, factors: Array, vector: Array) -> Array:
        return self._join(factors, self.spread(factors)) * vector

    def closing(self, change: Change) -> Array:
        return self.shares(change)[self.size :]

    def shares(self, change: Change) -> Array:
        closing = -change.slacks[: self.size] / self.slacks[: self.size]
        return self._join(closing, self.spread(closing))

    def with_springs(self, is_active: Array, terms: Array, work: Array, softness: float) -> Kinks:
        """An active one is at its vertex. Only on the central path has another its curvature."""
        xp, is_zero = self.xp, is_active[: self.size]
        sizes = self.mean(terms)
        margins = xp.where(is_zero | (self.tight == 0), 1, softness * self.tight)
        z = xp.where(self.spread(is_zero), 0, self.z)
        found = Norms(self.block, z, margins, self.is_held, self._all_groups)
        weight = xp.where(
            is_zero, work / (softness * xp.where(sizes > 0, sizes, 1) ** 2), self.weight
        )
        found.duals = xp.where(self.is_live, found.centred_duals(weight), 0)
        return found

    def _from_slacks(self, slacks: Array) -> tuple[Array, Array]:
        head, tail = self._parts(slacks)
        return tail, head - self.xp.sqrt(self.total(tail**2))

    def _parted(self, difference: Array, product: Any) -> tuple[Array, Array]:
        """Each of its two eigenvalues is parted. Rounding must not lose the lesser result."""
        xp, (head, tail) = self.xp, self._parts(difference)
        length = xp.sqrt(self.total(tail**2))
        product = xp.maximum(product, _ROUNDINGS * np.finfo(float).eps * (head**2 + length**2))
        way = tail / self.spread(xp.where(length > 0, length, 1))
        both = super()._parted(xp.stack([head + length, head - length]), product)
        slacks, duals = (self._join(a + b, way * self.spread(a - b)) / 2 for a, b in both)
        return slacks, duals

    @functools.cached_property
    def _dual(self) -> tuple[Array, Array]:
        duals = self.xp.where(self.is_live, self.duals, self._origin)
        return duals, self.xp.sqrt(self._dot(self._reflected(duals), duals))

    def _scaled(self, vector: Array, power: int) -> Array:
        """W times the vector, or its inverse."""
        (head, tail), (first, rest) = self._parts(self._point), self._parts(vector)
        inner = self.total(tail * rest)
        rest = rest + tail * self.spread(power * first + inner / (1 + head))
        return self.times(self._factor**power, self._join(head * first + power * inner, rest))

    def _parts(self, vector: Array) -> tuple[Array, Array]:
        return vector[: self.size], vector[self.size :]

    def _join(self, head: Array, tail: Array) -> Array:
        return self.xp.concatenate([head, tail])

    def _dot(self, left: Array, right: Array) -> Array:
        head, tail = self._parts(left * right)
        return head + self.total(tail)

    def _reflected(self, vector: Array) -> Array:
        return self._join(vector[: self.size], -vector[self.size :])
