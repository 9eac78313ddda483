"""The end of a full step towards the solution: exact zeros and bounds, and idle constraints."""

from typing import NamedTuple

import numpy as np
from jax import Array

from smdb_jax._interior.newton import Direction
from smdb_jax._interior.position import Position
from smdb_jax._interior.problem_class import ProblemClass
from smdb_jax._program import zeros

_CLEAR = 0.4  # the share of a slack that such a step takes is near 0 or 1, and this far from a half


class Polished(NamedTuple):
    point: Array
    multipliers: Array  # of the rows, and then of any bounds
    is_clear: Array  # no zero and no side is in doubt


def has_exact_entries(kind: ProblemClass, has_box: bool) -> bool:
    return has_box or any(own.holds_entries for own in kind.kinks.values())


def polished(at: Position, way: Direction, rounding: float) -> Polished:
    local, xp, kind = at.local, at.xp, at.local.kind
    point, is_clear = at.iterate.point + way.point, xp.ones((), bool)
    for own, change in zip(at.kinks, way.changes, strict=False):
        sites = own.block.sites
        if any(site.holds_entries for site in sites):
            counts = np.repeat(
                [site.holds_entries for site in sites], [site.rows for site in sites]
            )
            closing = xp.where(counts, own.closing(change), 0)
            is_closed = local.placed(xp.zeros(kind.rows), own.block, closing > 0.5)
            rows = xp.stack([local.values.rows, xp.ones_like(point) @ local.slopes]) * is_closed
            moments, squares = (local.slopes @ row for row in rows)
            roots = zeros.at_roots(at.iterate.point, moments, squares, rounding)
            point, is_clear = xp.where(squares > 0, roots, point), is_clear & _is_clear(closing)

    multipliers = (at.duals[0] + way.multipliers)[: kind.kink_rows]
    if len(at.pairs) > len(at.kinks):
        sides, change = at.sides, way.changes[-1]
        closing = -change.slacks / sides.slacks
        is_active = (closing > 0.5) | sides.is_equal
        own = xp.where(is_active[0] | is_active[1], sides.multipliers + change.multipliers, 0)
        multipliers, is_clear = xp.concatenate([multipliers, own]), is_clear & _is_clear(closing)
        for is_on, end in zip(is_active, sides.ends, strict=True):
            point = xp.where(local.unsided(is_on)[1], local.unsided(end)[1], point)
    return Polished(point, multipliers, is_clear)


def _is_clear(closing: Array) -> Array:
    return (abs(closing - 0.5) > _CLEAR).all()
