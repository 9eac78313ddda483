"""Mehrotra's predictor-corrector step along the central path.

Each kink has two shares, y and 1 - y, and two slacks whose difference is its input z. Each bound
has a force, and a slack that tends to the room it leaves. At a solution one of every such pair is
zero. On the path their products are all alike, and their sum is the gap between f and the
Lagrangian.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdb_jax._core import vectors
from smdb_jax._core.control import counter, divide, loop
from smdb_jax._core.setting import epsilon
from smdb_jax._core.vectors import times
from smdb_jax._interior.factor import Factor
from smdb_jax._interior.model import Matrices, Model, Seen
from smdb_jax._stored import records

_MARGINS = (1e-3, 1e-2)  # of the way to the boundary that a step leaves; less near the end
_MENDED = 0.1  # of a kink's slacks, by which one step may mend the rounding that z has gathered
_ROUNDINGS = 4  # of x, by which a bound's slack may miss its room


@records.stored
class Iterate(NamedTuple):
    """The last two have a row for each side, and a column for each kink and then each variable."""

    point: Array
    forces: Array
    slacks: Array

    @property
    def gap(self) -> Array:
        return vectors.dot((self.forces,), (self.slacks,))


class Move(NamedTuple):
    direction: Iterate
    lengths: Array  # of the step in the point and the slacks, and of that in the forces


@dataclasses.dataclass(frozen=True)
class Path:
    model: Model
    matrices: Matrices
    box: Array | None  # the lower and the upper bounds
    is_free: Array  # the other variables stay where they are

    def parts(self, array: Array) -> tuple[Array, Array]:
        """The columns of the kinks, and those of the bounds."""
        return array[..., : self.model.kind.size], array[..., self.model.kind.size :]

    @property
    def is_bound(self) -> Array:
        assert self.box is not None
        return jnp.isfinite(self.box) & self.is_free[None]

    def rooms(self, point: Array) -> Array:
        assert self.box is not None
        return jnp.where(self.is_bound, _signs(point) * (point[None] - self.box), 1)

    def start(self, point: Array, seen: Seen) -> Iterate:
        """Slacks so wide that the gap is about all that there may be to gain."""
        shares, curvature = self.model.centre(), self.matrices.curvature
        inputs = self.model.centred(seen.inputs, shares[0])
        gain = times(jnp.abs(inputs), shares[0])
        if curvature is not None:
            gain += times(seen.gradient, divide(seen.gradient, jnp.diagonal(curvature)))
        gain = jnp.where(gain > 0, gain, jnp.where(seen.value != 0, jnp.abs(seen.value), 1))
        product = gain / len(inputs)
        slacks = product / shares + jnp.maximum(-_signs(point) * inputs[None], 0)
        if self.box is None:
            return Iterate(point, shares, slacks)
        # The most that a variable's slope can be sets the scale of its forces.
        slope = jnp.abs(seen.gradient) + jnp.sqrt(times(self.matrices.slopes**2, shares[0] ** 2))
        if curvature is not None:
            slope += jnp.sqrt(product * jnp.diagonal(curvature))
        rooms = jnp.where(self.is_bound, self.rooms(point) + divide(product, slope)[None], 1)
        forces = jnp.where(self.is_bound, product / rooms, 0)
        return Iterate(point, _joined(shares, forces), _joined(slacks, rooms))

    def without_absent_bounds(self, iterate: Iterate) -> Iterate:
        """With no force on a bound that is not there. A state without a checksum may have one."""
        if self.box is None:
            return iterate
        shares, forces = self.parts(iterate.forces)
        return iterate._replace(forces=_joined(shares, jnp.where(self.is_bound, forces, 0)))

    def with_bounds(self, iterate: Iterate, seen: Seen) -> Seen:
        """The Lagrangian of the kinks and the bounds together."""
        if self.box is None:
            return seen
        forces = self.parts(iterate.forces)[1]
        return seen._replace(
            value=seen.value - Iterate(iterate.point, forces, self.rooms(iterate.point)).gap,
            gradient=seen.gradient - forces[0] + forces[1],
        )

    def barrier_weights(self, iterate: Iterate) -> tuple[Array, Array]:
        """The curvature that the barrier gives each kink, and each variable."""
        (shares, forces), (slacks, rooms) = map(self.parts, iterate[1:])
        of_kinks = 1 / (slacks[0] / shares[0] + slacks[1] / shares[1])
        if self.box is None:
            return of_kinks, jnp.zeros_like(iterate.point)
        return of_kinks, forces[0] / rooms[0] + forces[1] / rooms[1]

    def move(
        self, iterate: Iterate, seen: Seen, barrier_weights: Array, slopes: Array, factor: Factor
    ) -> Move:
        """`seen` has the bounds in it, and `slopes` are centred by the `barrier_weights`."""
        (shares, forces), (slacks, rooms) = map(self.parts, iterate[1:])
        signs, products = _signs(iterate.point), iterate.forces * iterate.slacks
        gap = iterate.gap
        pairs: Array | int = shares.size
        limit = _MENDED * (slacks[0] + slacks[1])
        drift = self.model.centred(seen.inputs + slacks[0] - slacks[1], barrier_weights)
        drift = jnp.clip(drift, -limit, limit)
        if self.box is not None:
            pairs += jnp.sum(self.is_bound, dtype=gap.dtype)
            shortfall = self.rooms(iterate.point) - rooms
            rounding = _ROUNDINGS * epsilon(gap.dtype) * (jnp.abs(iterate.point)[None] + rooms)
            shortfall = jnp.where(jnp.abs(shortfall) > rounding, shortfall, 0)

        def direction(changes: Array) -> Iterate:
            """Newton's, for these changes of the products."""
            of_kinks, of_bounds = self.parts(changes)
            shifts = of_kinks / shares
            pull = self.model.centred(drift + shifts[0] - shifts[1], barrier_weights)
            right = -seen.gradient - times(slopes, barrier_weights * pull)
            if self.box is not None:
                push = jnp.where(self.is_bound, (of_bounds - forces * shortfall) / rooms, 0)
                right += push[0] - push[1]
            step = factor.solve(right)
            turn = barrier_weights * (times(step, slopes) + pull)
            turn = signs * self.model.balanced(turn, shares[0], barrier_weights)[None]
            found = Iterate(step, turn, shifts - slacks / shares * turn)
            if self.box is None:
                return found
            widening = jnp.where(self.is_bound, signs * step[None], 0)
            return Iterate(
                step,
                _joined(turn, push - forces / rooms * widening),
                _joined(found.slacks, widening + shortfall),
            )

        # The predictor and the corrector are two turns of one loop, so that they compile once.
        def turn(carry: tuple[Move, Array, Array]) -> tuple[Move, Array, Array]:
            before, left, turns = carry
            aim = left**3 * gap / pairs - before.direction.forces * before.direction.slacks
            aim = jnp.where(turns > 0, aim, 0)
            found = direction(aim - products)
            rates = jnp.stack([found.slacks / iterate.slacks, divide(found.forces, iterate.forces)])
            # With a curvature, a step in x changes the gradient that the forces must balance.
            fall = -jnp.min(rates, None if self.model.kind.is_quadratic else (1, 2))
            kept = 1 - jnp.clip(left, *_MARGINS)
            move = Move(found, jnp.broadcast_to(kept / jnp.maximum(fall, kept), 2))
            return move, advanced(iterate, move).gap / gap, turns + 1

        unused = Move(iterate, iterate.forces[:, 0])
        return loop(lambda carry: carry[2] < 2, turn, (unused, jnp.zeros_like(gap), counter()))[0]


def advanced(iterate: Iterate, move: Move) -> Iterate:
    lengths = (move.lengths[0], move.lengths[1], move.lengths[0])
    parts = zip(iterate, lengths, move.direction, strict=True)
    return Iterate(*(old + length * change for old, length, change in parts))


def _joined(kinks: Array, bounds: Array) -> Array:
    return lax.concatenate([kinks, bounds], 1)


def _signs(like: Array) -> np.ndarray:
    return np.array([[1], [-1]], like.dtype)
