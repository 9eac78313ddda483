"""The kinks of one block at an iterate: their slacks and duals, and their part of Newton's system.

A kink's output t exceeds its true value by a margin. The slacks follow from that, so a kink is
never violated. Its duals sum to the weight w that t has in the Lagrangian, and give the multipliers
y of its rows. With slacks and duals eliminated, changes dz and dw make

    dt = slope . dz - compliance dw + a constant,    dy = curvature dz + slope dw + a constant.

A row that holds other kinks yields to its own multiplier: dz is what the unknowns give, less its
softness times dy. A kink whose weight is not positive is concave, and has no barrier. It is held to
the piece that is active, which lies above it.
"""

import abc
import copy
import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from smdb_jax._core.control import library
from smdb_jax._interior.problem_class import Block


class Change(NamedTuple):
    multipliers: Array  # dy
    outputs: Any  # dt
    slacks: Array
    duals: Array


class Pairs:
    """Slacks and duals that are positive entry by entry."""

    slacks: Array
    duals: Array
    is_live: Array  # the others have a slack of 1, and take no part

    @property
    def xp(self) -> Any:
        return library(self.duals)

    def live(self, entries: Array, otherwise: Any) -> Array:
        return entries if self.are_all_live else self.xp.where(self.is_live, entries, otherwise)

    @functools.cached_property
    def are_all_live(self) -> bool:
        """Known only on the host, where it spares passes over long arrays."""
        return self.xp is np and bool(self.is_live.all())

    @property
    def count(self) -> Array:
        return self.xp.count_nonzero(self.is_live) * (self.slacks.size // self.is_live.size)

    @functools.cached_property
    def products(self) -> Array:
        return self.live(self.slacks * self.duals, 0)

    @property
    def least_product(self) -> Array:
        return self.live(self.products, np.inf).min()

    @property
    def logarithm(self) -> Array:
        """The barrier, negated."""
        return self.xp.log(self.slacks).sum()

    def logarithm_slope(self, change: Change) -> Array:
        return (change.slacks / self.slacks).sum()

    def gap_after(self, change: Change, primal: Array, dual: Array) -> Array:
        products = (self.slacks + primal * change.slacks) * (self.duals + dual * change.duals)
        return self.live(products, 0).sum()

    def source(self, target: Array, predicted: Change | None) -> Array:
        """The change of the duals that would bring each product to `target` by itself."""
        if predicted is not None:
            target = target - predicted.slacks * predicted.duals
        return self.live(target / self.slacks - self.duals, 0)

    def shares(self, change: Change) -> Array:
        """Of each slack, that a step takes."""
        return self.live(-change.slacks / self.slacks, 0)

    def miss(self, units: Array) -> Array:
        """How far the pairs are from complementary ones, as a work. A slack has those `units`."""
        slacks = self.times(1 / units, self.slacks)
        nearest = self._parted(slacks - self.times(units, self.duals), 0)[0]
        return (self.live(slacks - nearest, 0) ** 2).sum()

    def times(self, factors: Array, entries: Array) -> Array:
        """With a factor for each kink or side."""
        return factors * entries

    def _nearest(self, units: Array, product: Array) -> tuple[Array, Array]:
        """Slacks and duals with the same difference, and this product."""
        difference = self.times(1 / units, self.slacks) - self.times(units, self.duals)
        slacks, duals = self._parted(difference, product)
        return self.times(units, slacks), self.times(1 / units, duals)

    def _parted(self, difference: Array, product: Any) -> tuple[Array, Array]:
        where, large = self.xp.where, abs(difference) / 2
        large = large + self.xp.sqrt(large**2 + product)
        small = product / where(large > 0, large, 1)
        return where(difference > 0, large, small), where(difference > 0, small, large)

    def rates(self, change: Change) -> tuple[Array, Array]:
        """The inverses of the step lengths at which a slack, and a dual, first reaches zero."""
        of_duals = self.live(change.duals / self.duals, 0)
        return -(change.slacks / self.slacks).min(), -of_duals.min()


class Kinks(Pairs, abc.ABC):
    tight: Array  # the true value of each kink
    slope: Array  # for each row; this and what follows are set by `linearize`
    compliance: Array
    # Their part of Newton's matrix is that of curvature (dz - levers u)^2, summed over the rows of
    # a kink, plus rest u^2, at the best u. A kink of one row has no u.
    curvature: Array
    levers: Array | None = None
    rest: Array

    def __init__(self, block: Block, z: Array, margins: Array, is_held: Array, groups: Any) -> None:
        """`groups` is that of `Coupling`."""
        self.block, self.z, self.margins, self.is_held = block, z, margins, is_held
        self.cone, self._all_groups = block.sites[0].cone, groups

    @property
    def xp(self) -> Any:
        return library(self.z)

    @staticmethod
    @abc.abstractmethod
    def dual_shape(block: Block) -> tuple[int, ...]: ...

    @abc.abstractmethod
    def total(self, entries: Array) -> Array:
        """Sum the rows of each kink, along the last axis."""

    @abc.abstractmethod
    def spread(self, entries: Array) -> Array:
        """Give each row the entry of its kink."""

    @property
    @abc.abstractmethod
    def subgradient(self) -> Array: ...

    @property
    @abc.abstractmethod
    def weight(self) -> Array:
        """What the duals make of w."""

    @property
    @abc.abstractmethod
    def live_multipliers(self) -> Array: ...

    @abc.abstractmethod
    def centred_duals(self, weight: Array) -> Array:
        """Those of this weight that lie on a central path."""

    @abc.abstractmethod
    def linearize(self, softness: Array) -> None: ...

    @abc.abstractmethod
    def respond(self, dz: Array, dw: Array, source: Array) -> Change: ...

    def foresee(self, dz: Array, dw: Array, source: Array) -> Change:
        """Of that response, the multipliers, and the outputs if they enter other rows."""
        return self.respond(dz, dw, source)

    @abc.abstractmethod
    def margins_after(self, change: Change, length: Array) -> Array: ...

    @abc.abstractmethod
    def _from_slacks(self, slacks: Array) -> tuple[Array, Array]:
        """The rows and the margins that have them."""

    def projected(self, units: Array, product: Array) -> "Kinks":
        """On a central path, with other rows."""
        slacks, duals = self._nearest(units, product)
        (z, margins), where = self._from_slacks(slacks), self.xp.where
        z, margins = where(self.spread(self.is_held), self.z, z), where(self.is_held, 0, margins)
        found = type(self)(self.block, z, margins, self.is_held, self._all_groups)
        found.duals = self.live(duals, 0)
        return found

    def weighted(self, weight: Array) -> Array:
        """The duals, scaled to this weight."""
        return self.times(weight / self.xp.where(self.is_held, 1, self.weight), self.duals)

    def mean(self, entries: Array) -> Array:
        return self.total(entries) / self.xp.maximum(self.total(self.xp.ones_like(entries)), 1)

    def with_springs(self, is_active: Array, terms: Array, work: Array, softness: float) -> "Kinks":
        """Active pairs yield this share of a row's `terms` to that work. The others are free."""
        found, sizes = copy.copy(self), self.mean(terms)
        found.slacks = self.xp.ones_like(self.slacks)
        stiffness = self.xp.where(is_active, 1 / softness, softness**2)
        found.duals = self.live(self.times(work / sizes**2, stiffness), 0)
        return found

    def root(self, slopes: Array) -> Array:
        """B, with B B' the part of Newton's matrix that these dense rows make."""
        xp = self.xp
        if self.levers is not None:
            pulls = self.curvature * self.levers
            whole = self.rest + self.total(pulls * self.levers)
            share = xp.where(whole > 0, 1 / (whole + xp.sqrt(self.rest * whole)), 0)
            slopes = slopes - self.levers * self.spread(self.total(pulls * slopes) * share)
        return slopes * xp.sqrt(self.curvature)

    def multipliers(self, weight: Array) -> Array:
        if self.are_all_live:
            return self.live_multipliers
        held = self.spread(weight) * self.subgradient
        return self.xp.where(self.spread(self.is_held), held, self.live_multipliers)

    def closing(self, change: Change) -> Array:
        """The share of its way to z = 0 that a step takes each row."""
        return self.xp.zeros_like(self.z)

    @property
    def is_rising(self) -> Array:
        """Whether the output never falls with the row."""
        return self.xp.zeros(self.z.shape, bool)
