"""The constraints as outputs of the objective, for the solvers that take them as they are."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array

from smdb_jax._core.control import library
from smdb_jax._core.vectors import Vector
from smdb_jax._stored import records

# The violation that counts as none, as a share of the row's terms. The first makes it 1e-6 on a row
# whose terms are in the hundreds.
_SHARE, _ROUNDINGS = 3e-9, 16
_LEAST_PULL = 1e-4  # of the largest, for a part in a conflict


# Not a named tuple, since Flax would refuse to restore the exact penalty's `Seen` in its place.
@records.replaceable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """The objective's auxiliary result. Each vector has a block for each constraint."""

    values: Vector
    lower: Vector
    upper: Vector
    aux: Any  # the user's

    def excesses(self) -> Array:
        """By how much each row lies outside its sides, flat. It is negative inside."""
        return library(self.values[0]).concatenate([own.ravel() for own in self._excesses()])

    def violations(self) -> Vector:
        return tuple(library(own).maximum(own, 0) for own in self._excesses())

    def has_crossed_sides(self) -> Array:
        """Only traced sides can be, since others are checked at once."""
        xp, pairs = library(self.values[0]), zip(self.lower, self.upper, strict=True)
        return functools.reduce(operator.or_, (xp.greater(*own).any() for own in pairs))

    def shaped(self, flat: Array) -> list[Array]:
        """An entry for each row, as an array for each constraint."""
        found = []
        for block in self.values:
            found.append(flat[: block.size].reshape(block.shape))
            flat = flat[block.size :]
        return found

    def _excesses(self) -> list[Array]:
        xp, rows = library(self.values[0]), zip(self.values, self.lower, self.upper, strict=True)
        return [
            xp.maximum(xp.subtract(low, own), xp.subtract(own, high)) for own, low, high in rows
        ]


def in_conflict(multipliers: Sequence[Array], sizes: Sequence[Any]) -> list[Array]:
    """Those of a least violation, with zeros for the rows that have no part in it.

    A row's size, such as the length of its gradient, takes its units out of its multiplier.
    """
    xp = library(multipliers[0])
    pulls = [abs(own) * size for own, size in zip(multipliers, sizes, strict=True)]
    least = _LEAST_PULL * functools.reduce(xp.maximum, (own.max(initial=0) for own in pulls))
    return [xp.where(pull > least, own, 0) for own, pull in zip(multipliers, pulls, strict=True)]


def tolerated_share(rounding: float) -> float:
    """Of a row's terms, the violation that counts as none."""
    return max(_SHARE, _ROUNDINGS * rounding)


def rounded_share(rounding: float) -> float:
    """Of that violation, the part that rounding explains."""
    return _ROUNDINGS * rounding / tolerated_share(rounding)
