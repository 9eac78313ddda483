"""Newton's step within bounds, by a primal-dual interior-point method.

Clipping an unbounded step would throw it out of a narrow valley, and guessing the active set can
cycle. This needs a dozen factorizations, and no evaluation.
"""

from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from smdb_jax._core.control import choose, counter, divide, flag, loop
from smdb_jax._core.vectors import times

_MOST_TURNS = 60
_ACCURACY = 1e-4  # of the model's decrease
_BOUNDARY = 0.99  # of the way to it
_BOLD, _WARY, _LONG_STEP = 0.1, 0.5, 0.7  # factors on the barrier, after a long step and otherwise
GROWTH = 30  # of the damping, until the matrix is positive definite


class _Iterate(NamedTuple):
    step: Array
    slacks: Array  # a row for each side
    forces: Array
    is_closing: Array  # the slack falls faster than its force, which marks an active bound
    length: Array  # of the last move
    left: Array  # the share of the first infeasibility
    damping: Array
    turns: Array
    is_done: Array


def solve(
    matrix: Array, gradient: Array, rooms: Array, damping: Array, negligible: Array
) -> tuple[Array, Array, Array]:
    """Minimize the damped model over -rooms[0] <= step <= rooms[1]. The diagonal is about 1.

    Return the step, for each side where it ends on that bound, and whether it is the minimizer.
    """
    is_fixed = rooms[0] + rooms[1] == 0
    is_bound = jnp.isfinite(rooms) & ~is_fixed[None]
    room, signs = jnp.where(is_bound, rooms, 1), jnp.array([[1], [-1]], matrix.dtype)
    matrix = jnp.where(is_fixed[:, None] | is_fixed[None], 0, matrix)
    gradient = jnp.where(is_fixed, 0, gradient)
    bounds = jnp.maximum(jnp.sum(is_bound), 1).astype(matrix.dtype)

    def turn(old: _Iterate) -> _Iterate:
        slacks, forces = old.slacks, old.forces
        share = jnp.where(old.length > _LONG_STEP, _BOLD, _WARY).astype(matrix.dtype)
        barrier = jnp.where(is_bound, share * jnp.sum(slacks * forces) / bounds, 0)
        shortfall = jnp.where(is_bound, room + signs * old.step[None] - slacks, 0)
        ridge = old.damping + jnp.sum(forces / slacks, 0)
        lower = jnp.linalg.cholesky(matrix + jnp.diag(ridge))
        slope = gradient + times(matrix, old.step) + old.damping * old.step
        push = jnp.sum(signs * (barrier - forces * shortfall) / slacks, 0)
        move = jax.scipy.linalg.cho_solve((lower, True), push - slope)
        widening = jnp.where(is_bound, signs * move[None] + shortfall, 0)
        pressing = (barrier - forces * widening) / slacks - forces
        rates = divide(widening, slacks), divide(pressing, forces)
        length = _BOUNDARY / jnp.maximum(-jnp.min(jnp.stack(rates)), _BOUNDARY)

        step, slacks = old.step + length * move, slacks + length * widening
        forces, left = forces + length * pressing, old.left * (1 - length)
        gap = jnp.sum(slacks * forces) + left * first_gap
        is_done = gap <= _ACCURACY * jnp.abs(times(gradient, step)) + negligible
        new = _Iterate(
            step, slacks, forces, rates[0] < rates[1], length, left, old.damping, old.turns, is_done
        )
        is_sound = jnp.isfinite(jnp.sum(move) + gap)
        new = choose(is_sound, new, old._replace(damping=GROWTH * old.damping))
        return new._replace(turns=old.turns + 1)

    one = jnp.ones_like(damping)
    typical = jnp.sqrt(jnp.mean(gradient**2) + negligible)
    slacks = jnp.where(is_bound, jnp.maximum(room, typical), 1)
    forces = jnp.where(is_bound, typical * (typical / slacks), 0)
    first_gap = jnp.sum(slacks * forces)
    start = _Iterate(0 * gradient, slacks, forces, is_bound, one, one, damping, counter(), flag())
    end = loop(lambda own: ~own.is_done & (own.turns < _MOST_TURNS), turn, start)
    is_held = (is_bound & end.is_closing & (end.slacks < end.forces)) | is_fixed[None]
    return jnp.clip(end.step, -rooms[0], rooms[1]), is_held, end.is_done
