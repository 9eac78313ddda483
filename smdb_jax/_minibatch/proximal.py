"""A penalty on the parameters: its slope, and its proximal map in a diagonal metric.

A term with a negative weight is concave. It has a slope, and no part in the map.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._core.control import divide
from smdb_jax._minibatch.arithmetic import Leaves, root, times

Some = dict[int, Array]  # leaves, by their positions


class Norms(NamedTuple):
    """The sum over groups of `weight` times the norm of a x. No entry is in two groups."""

    weight: Array
    scales: Some  # a^2, which is zero outside the groups
    gather: Callable[[Some], Array]  # the squared norm of a z, for each group
    spread: Callable[[Array], Some]  # a^2 times the number of each entry's group

    def squares(self, z: Leaves | Some) -> Array:
        return self.gather({i: z[i] for i in self.scales})

    def of_entries(self, numbers: Array) -> Some:
        return {i: divide(leaf, self.scales[i]) for i, leaf in self.spread(numbers).items()}

    def slope(self, x: Leaves, weight: Array) -> Some:
        """It is zero in a group that is zero."""
        factors = self.spread(divide(weight, root(self.squares(x))))
        return {i: factor * x[i] for i, factor in factors.items()}

    def cancel(self, x: Leaves, slopes: Leaves) -> Some:
        """In the groups that are zero, as much of the slopes as a subgradient can cancel."""
        dual = root(self.squares({i: divide(slopes[i], a) for i, a in self.scales.items()}))
        share = jnp.minimum(1, divide(jnp.maximum(self.weight, 0), dual))
        shares = self.of_entries(jnp.where(self.squares(x) == 0, share, 0))
        return {i: own * slopes[i] for i, own in shares.items()}

    def shrink(self, y: Leaves, lengths: Leaves, x: Leaves) -> Some:
        """The map gives y r / (r + pull), where r is the norm of the result.

        One step of Newton's method on that secular equation, from the norm of x, never passes the
        root. It is exact for equal lengths, for a result of zero, and once x has stopped moving.
        """
        pulls = {i: lengths[i] * w for i, w in self.spread(jnp.maximum(self.weight, 0)).items()}
        start = root(self.squares(x))
        inverses = {i: divide(1, r + pulls[i]) for i, r in self.of_entries(start).items()}
        z = {i: y[i] * inverse for i, inverse in inverses.items()}
        squares = self.squares(z)
        fall = self.squares({i: z[i] * root(inverse) for i, inverse in inverses.items()})
        norms = jnp.maximum(start + (root(squares) - 1) * divide(squares, fall), 0)
        return {
            i: jnp.where(pulls[i] > 0, y[i] * divide(r, r + pulls[i]), y[i])
            for i, r in self.of_entries(norms).items()
        }


class Penalty(NamedTuple):
    """The sum of `absolute` |x|, `quadratic` x^2 / 2 and the norms."""

    absolute: Some
    quadratic: Some
    norms: list[Norms]

    @property
    def positions(self) -> set[int]:
        return {*self.absolute, *self.quadratic, *(i for own in self.norms for i in own.scales)}

    def slope(self, x: Leaves) -> Some:
        """The subgradient that is zero at the kinks."""
        return self._slope(x, lambda weight: weight)

    def least(self, x: Leaves, slopes: Leaves) -> Leaves:
        """The least subgradient of the whole loss, given the slopes of the rest of it."""
        slopes = _plus(slopes, self.slope(x))
        for i, weight in self.absolute.items():
            slopes[i] = jnp.where(x[i] == 0, _soft_threshold(slopes[i], weight), slopes[i])
        for norms in self.norms:
            slopes = _plus(slopes, norms.cancel(x, slopes), -1)
        return slopes

    def step(self, x: Leaves, slopes: Leaves, turns: Leaves, lengths: Leaves) -> Leaves:
        """The proximal gradient step with these lengths, from x displaced by `turns`."""
        concave = self._slope(x, lambda weight: jnp.minimum(weight, 0))
        moves = zip(x, turns, lengths, _plus(slopes, concave), strict=True)
        y = [leaf + turn - times(length, slope) for leaf, turn, length, slope in moves]
        lengths = list(lengths)
        for i, weight in self.absolute.items():
            y[i] = _soft_threshold(y[i], lengths[i] * weight)
        for i, weight in self.quadratic.items():
            share = 1 / (1 + lengths[i] * jnp.maximum(weight, 0))
            y[i], lengths[i] = share * y[i], share * lengths[i]
        for norms in self.norms:
            for i, leaf in norms.shrink(y, lengths, x).items():
                y[i] = leaf
        return y

    def _slope(self, x: Leaves, part: Callable[[Array], Array]) -> Some:
        parts = [
            {i: part(weight) * jnp.sign(x[i]) for i, weight in self.absolute.items()},
            {i: part(weight) * x[i] for i, weight in self.quadratic.items()},
            *(norms.slope(x, part(norms.weight)) for norms in self.norms),
        ]
        return {i: reduce(jnp.add, (own[i] for own in parts if i in own)) for i in self.positions}


NO_PENALTY = Penalty({}, {}, [])


def _soft_threshold(leaf: Array, threshold: Array) -> Array:
    threshold = jnp.maximum(threshold, 0)
    return leaf - jnp.clip(leaf, -threshold, threshold)


def _plus(leaves: Leaves, some: Some, sign: int = 1) -> Leaves:
    return [leaf + sign * some[i] if i in some else leaf for i, leaf in enumerate(leaves)]
