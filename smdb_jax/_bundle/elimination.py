"""Gram-Schmidt on the columns of logged subgradients, which gives the pivots of a preconditioner.

No Gram matrix is formed, since float32 cannot afford a squared condition number.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._bundle.log import Question
from smdb_jax._core import vectors
from smdb_jax._core.control import counter, divide, flag, loop
from smdb_jax._core.setting import Setting, epsilon, flat_share
from smdb_jax._core.vectors import Stack, Vector
from smdb_jax._linalg import preconditioner
from smdb_jax._linalg.preconditioner import Preconditioner


class Columns(NamedTuple):
    """Squared lengths, one for each variable."""

    whole: Vector
    left: Vector  # after the elimination
    flat: Vector  # what rounding alone would leave


class _Progress(NamedTuple):
    rest: Stack  # the rows, less what the pivots explain
    preconditioner: Preconditioner
    pivots: Array  # so far
    position: Array  # of the next


def run(
    rows: Stack, appeal: Vector, most_pivots: Array | int, question: Question, setting: Setting
) -> tuple[Preconditioner, Columns]:
    """Pivot on the columns with the most `appeal` times unexplained part. The scale is not set.

    The rows must be in units in which their products are a curvature of f.
    """
    point, whole = question.point, squares(rows)
    flat = _flat(whole, setting)
    is_free = _may_pivot(whole, question, setting)

    def choose_next(rest: Stack, pivots: Array) -> Array:
        def score(
            left: Array, whole: Array, flat: Array, appeal: Array, on: Array, used: Array
        ) -> Array:
            return jnp.where(on & ~used & (left > flat), appeal * jnp.sqrt(divide(left, whole)), 0)

        used = vectors.marks(pivots, point)
        scores = vectors.each(score, squares(rest), whole, flat, appeal, is_free, used)
        return vectors.best_positions(scores, 1)[0]

    def pivot(state: _Progress) -> _Progress:
        column = vectors.column(state.rest, state.position)
        loadings = vectors.combine(divide(column, vectors.times(column, column)), state.rest)
        used = vectors.marks(jnp.append(state.preconditioner.pivots, state.position), point)
        loadings = vectors.each(lambda loading, own: jnp.where(own, 0, loading), loadings, used)
        explained = vectors.scale_rows(column, vectors.each(lambda block: block[None], loadings))
        rest = vectors.subtract(state.rest, explained)
        found = preconditioner.add_pivot(
            state.preconditioner, state.pivots, state.position, loadings
        )
        return _Progress(rest, found, state.pivots + 1, choose_next(rest, found.pivots))

    blank = preconditioner.plain(point, len(question.barred))._replace(is_active=flag(True))
    end = loop(
        lambda state: (state.position != preconditioner.NOWHERE) & (state.pivots < most_pivots),
        pivot,
        _Progress(rows, blank, counter(), choose_next(rows, blank.pivots)),
    )
    return end.preconditioner, Columns(whole, squares(end.rest), flat)


def run_once(
    stack: Stack, weights: Array, question: Question, setting: Setting
) -> tuple[Preconditioner, Columns]:
    """Pivot on the longest column of the weighted rows, and make no copy of a huge stack."""

    def left_by(column: Array, loadings: Vector) -> Vector:
        def of_block(block: Array, on: Array) -> Array:
            rest = [weights[row] * block[row] - column[row] * on for row in range(len(block))]
            return functools.reduce(jnp.add, map(jnp.square, rest))

        return vectors.each(of_block, stack, loadings)

    whole = left_by(jnp.zeros_like(weights), (jnp.zeros_like(question.near),) * len(stack))
    scores = vectors.each(
        lambda on, square: jnp.where(on, square, 0), _may_pivot(whole, question, setting), whole
    )
    (position,) = vectors.best_positions(scores, 1)
    column = weights * vectors.column(stack, position)
    loadings = vectors.combine(weights * divide(column, vectors.times(column, column)), stack)
    loadings = vectors.each(
        lambda on, own: jnp.where(own, 0, on), loadings, vectors.marks(position[None], whole)
    )
    found = preconditioner.plain(question.point, 1)._replace(is_active=flag(True))
    columns = Columns(whole, left_by(column, loadings), _flat(whole, setting))
    return preconditioner.add_pivot(found, counter(), position, loadings), columns


def _flat(whole: Vector, setting: Setting) -> Vector:
    floor = flat_share(max(map(epsilon, (*setting.block_dtypes, setting.tol.dtype))))
    return vectors.each(lambda square: floor**2 * square, whole)


def _may_pivot(whole: Vector, question: Question, setting: Setting) -> Vector:
    """A variable that a bound may hold must keep its box."""
    is_free = vectors.each(jnp.logical_not, vectors.marks(question.barred, question.point))
    if setting.box is None:
        return is_free

    def is_far(free: Array, x: Array, low: Array, high: Array, square: Array) -> Array:
        room = jnp.minimum(jnp.minimum(x - low, high - x), jnp.finfo(x.dtype).max ** 0.25)
        return free & (room**2 * square > question.near)

    return vectors.each(is_far, is_free, question.point, *setting.box, whole)


def squares(rows: Stack) -> Vector:
    """The squared length of each column."""
    return vectors.each(lambda block: jnp.sum(block * block, 0), rows)


def typical(squares: Vector) -> Array:
    """The geometric mean of those that are not zero."""
    logs = vectors.total(lambda square: jnp.log(jnp.where(square > 0, square, 1)), squares)
    number = vectors.tally(lambda square: square > 0, squares)
    return jnp.exp(divide(logs, number.astype(logs.dtype)))
