"""Units and pivots that undo raw columns, where the Hessian is too large to hold.

Units make the Hessian's rows alike in length. Eliminating the few rows that stand out most does
what centring does: it takes a shared offset out of any number of columns.
"""

import jax.numpy as jnp
from jax import Array

from smdb_jax._core import probe, vectors
from smdb_jax._core.control import choose, count, counter, divide, flag, loop, when
from smdb_jax._core.vectors import Operator, Vector
from smdb_jax._linalg import preconditioner
from smdb_jax._linalg.preconditioner import Preconditioner, restore_step, transform_slope

_PASSES = 6  # each halves the logarithm of a variable's imbalance
_PROBES = 4  # products from which the length of each row is estimated
_BALANCED = 30  # a row that is within this factor of the others is left alone
_MOST_PIVOTS, _FEWEST_PIVOTS, _PIVOT_NUMBERS = 8, 2, 2**20  # each pivot keeps a vector


def allocate(point: Vector) -> Preconditioner:
    """Its `scale` stays 1, since the units are kept apart."""
    size = min(max(_PIVOT_NUMBERS // vectors.size(point), _FEWEST_PIVOTS), _MOST_PIVOTS)
    return preconditioner.plain(point, size)


def of_inverse(current: Preconditioner, operator: Operator) -> Operator:
    """W D W', for an operator D that stands for the inverse of the preconditioned Hessian."""
    return lambda v: current.if_active(
        restore_step, operator(current.if_active(transform_slope, v))
    )


def _of_hessian(current: Preconditioner, product: Operator) -> Operator:
    """W' H W."""
    return lambda v: current.if_active(transform_slope, product(current.if_active(restore_step, v)))


def refit(
    current: Preconditioner, units: Vector, product: Operator, is_first: Array
) -> tuple[Preconditioner, Vector, Array]:
    """Also return the units and the products used. Pivots are sought only the first time."""

    def sweep(carry: tuple) -> tuple:
        current, units, used, _, may_pivot = carry
        units, spent = _equilibrate(units, _of_hessian(current, product))
        is_due = may_pivot & vectors.anywhere(lambda unit: unit != 1, units)
        current = when(is_due, lambda own: _eliminate(own, units, product), current)
        used += spent + count(is_due) * len(current.pivots)
        return current, units, used, is_due, flag()

    start = (current, units, counter(), flag(True), is_first)
    return loop(lambda carry: carry[3], sweep, start)[:3]


def _equilibrate(units: Vector, product: Operator) -> tuple[Vector, Array]:
    """Ruiz's method. Return the units and the products used."""

    def add_probe(carry: tuple) -> tuple:
        units, lengths, number = carry
        probed = product(vectors.multiply(units, probe.scattered(units, number)))
        return units, vectors.each(jnp.hypot, lengths, vectors.multiply(units, probed)), number + 1

    def rescale(carry: tuple) -> tuple:
        units, used, _ = carry
        start = (units, vectors.full_like(units, 0), used)
        lengths = loop(lambda own: own[2] < used + _PROBES, add_probe, start)[1]
        is_seen = vectors.each(lambda length: jnp.isfinite(length) & (length > 0), lengths)
        logs = vectors.each(
            lambda seen, length: jnp.log(jnp.where(seen, length, 1)), is_seen, lengths
        )
        number = vectors.tally(lambda seen: seen, is_seen).astype(logs[0].dtype)
        mean = divide(vectors.total(lambda log: log, logs), number)

        def factor(log: Array, seen: Array) -> Array:
            is_odd = seen & (jnp.abs(log - mean) > jnp.log(_BALANCED))
            return jnp.where(is_odd, jnp.exp((mean - log) / 2), 1)

        factors = vectors.each(factor, logs, is_seen)
        has_changed = vectors.anywhere(lambda own: own != 1, factors)
        return vectors.multiply(units, factors), used + _PROBES, has_changed

    def goes_on(carry: tuple) -> Array:
        return carry[2] & (carry[1] < _PASSES * _PROBES)

    return loop(goes_on, rescale, (units, counter(), flag(True)))[:2]


def _eliminate(current: Preconditioner, units: Vector, product: Operator) -> Preconditioner:
    """Steps of Cholesky's method, on the variables with the oddest units."""
    oddness = vectors.each(lambda unit: jnp.abs(jnp.log(unit)), units)

    def add(carry: tuple) -> tuple:
        current, number = carry
        is_used = vectors.marks(current.pivots, units)
        scores = vectors.each(lambda used, own: jnp.where(used, 0, own), is_used, oddness)
        position = vectors.best_positions(scores, 1)
        unit = vectors.place(jnp.ones(1, units[0].dtype), position, units)
        column = _of_hessian(current, product)(unit)
        entry = vectors.dot(unit, column)
        is_used = vectors.marks(jnp.append(current.pivots, position), units)
        loadings = vectors.each(
            lambda used, c: jnp.where(used, 0, divide(c, entry)), is_used, column
        )
        is_sound = (entry > 0) & jnp.isfinite(vectors.dot(loadings, loadings))
        loadings = choose(is_sound, loadings, vectors.full_like(units, 0))
        return preconditioner.add_pivot(current, number, position[0], loadings), number + 1

    start = (current._replace(is_active=flag(True)), counter())
    return loop(lambda carry: carry[1] < len(current.pivots), add, start)[0]
