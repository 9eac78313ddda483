"""The step for a quadratic with affine rows: Mehrotra's predictor and corrector."""

from jax import Array

from smdb_jax._interior import newton
from smdb_jax._interior.iterate import Iterate
from smdb_jax._interior.newton import Direction
from smdb_jax._interior.optimality import Optimality

_SHORT = 0.2


def step(
    measured: Optimality, predicted: Direction | None = None
) -> tuple[Direction, Iterate, Array]:
    """Return the direction, the next iterate, and the length of the primal step."""
    at, system, xp = measured.at, measured.system, measured.xp
    predicted = predicted or system.toward(xp.zeros(()), is_rough=True)
    lengths = newton.longest(at, predicted, 1.0)
    pairs = zip(at.pairs, predicted.changes, strict=True)
    left = sum(own.gap_after(change, *lengths) for own, change in pairs)
    share = xp.clip(left / xp.where(at.gap > 0, at.gap, 1), 0, 1) ** 3
    # The second-order term is that of a full step, and misleads where only a short one is possible.
    trust = xp.minimum(xp.minimum(*lengths) / _SHORT, 1)
    changes = [own._replace(duals=trust * own.duals) for own in predicted.changes]
    predicted = predicted._replace(changes=changes)
    # The barrier waits while x is leaving a saddle.
    target = xp.where(measured.is_convex, share, 1) * at.gap / at.count
    # Residuals that fall faster than the barrier let it push x and the multipliers out along any
    # ray of solutions, of which constraints often leave some.
    way = system.toward(target, predicted, kept=share if at.local.kind.constraint_rows else None)
    primal, dual = newton.longest(at, way)
    is_tied = measured.course.is_restoring | (at.local.curvature is not None)
    primal, dual = (xp.where(is_tied, xp.minimum(primal, dual), own) for own in (primal, dual))
    return way, newton.advanced(at, way, primal, dual, dual), primal
