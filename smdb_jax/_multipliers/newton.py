"""Newton's direction on F, and what it leaves behind for the quasi-Newton steps.

It serves where those are slow, and before every success, since it sees a narrow valley that they do
not. Up to a limit the Hessian itself preconditions the conjugate gradients, which then only undo
its damping and rounding. Above the limit a diagonal does, after equilibration.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from smdb_jax._core import line_search, vectors
from smdb_jax._core.control import choose, counter, flag, when
from smdb_jax._core.levels import Centre
from smdb_jax._core.setting import Box
from smdb_jax._core.vectors import Operator, Vector
from smdb_jax._linalg import conjugate_gradients, equilibration
from smdb_jax._linalg.conjugate_gradients import Effort
from smdb_jax._linalg.preconditioner import transform_slope, transform_step
from smdb_jax._multipliers import dense, metric, pinning
from smdb_jax._multipliers.metric import Metric
from smdb_jax._stored import records

_FIRST_DAMPING = 1e-6
_LEAST_DAMPING = 10  # roundings
_RELIEF = 0.2  # of the damping, from one Hessian to the next
_COSTLY_MATRIX = 800  # variables; below, a Hessian is quicker than compiling a way round it
_PROBE_SHARE = 5  # variables for each product that a solve of that attempt may take
_WITH_MATRIX = Effort(depth=1e-3, patience=16, most=32)
_WITH_DIAGONAL = Effort(depth=1e-6, patience=128, most=1024)


@records.stored
class Curvature(NamedTuple):
    inverse_factor: Any  # W of `dense.factor`, or () above the limit
    preconditioner: Any  # that of `equilibration`, or () up to the limit
    units: Vector  # likewise; ones up to the limit
    damping: Array
    solves: Array  # each with a Hessian, if there is a matrix
    products: Array  # besides those of the Hessians

    @property
    def is_dense(self) -> bool:
        return not isinstance(self.inverse_factor, tuple)


class Task(NamedTuple):
    centre: Centre
    product: Operator  # with the Hessian there
    largest_array: int  # that a product holds
    box: Box | None
    aim: Array  # what a step should promise where nothing is known of the curvature
    small: Array  # a gain that counts as none


def allocate(point: Vector, dense_limit: int) -> Curvature:
    n, dtype = vectors.size(point), point[0].dtype
    return Curvature(
        inverse_factor=jnp.zeros((n, n), dtype) if n <= dense_limit else (),
        preconditioner=() if n <= dense_limit else equilibration.allocate(point),
        units=vectors.full_like(point, 1),
        damping=jnp.full((), _FIRST_DAMPING, dtype),
        solves=counter(),
        products=counter(),
    )


def transform_pair(curvature: Curvature, s: Vector, u: Vector) -> tuple[Vector, Vector]:
    """A correction pair in the variables of the diagonal."""
    if curvature.is_dense:
        return s, u
    return curvature.preconditioner.if_active(
        lambda own, _: (transform_step(own, s), transform_slope(own, u)), (s, u)
    )


def base(
    curvature: Curvature, own: Metric, free: Operator, gradient: Vector, aim: Array
) -> Operator:
    """What the pairs correct: the latest Hessian's inverse or, without one, the diagonal."""
    apply = _scaled_diagonal(curvature, own, free, gradient, aim)
    if not curvature.is_dense:
        return apply
    has_matrix, by_matrix = (
        curvature.solves > 0,
        functools.partial(dense.solve, curvature.inverse_factor),
    )
    return lambda vector: when(has_matrix, by_matrix, choose(has_matrix, vector, apply(vector)))


def _scaled_diagonal(
    curvature: Curvature, own: Metric, free: Operator, gradient: Vector, aim: Array
) -> Operator:
    diagonal: Operator = functools.partial(vectors.multiply, metric.diagonal(own, curvature.units))
    if not curvature.is_dense:
        diagonal = equilibration.of_inverse(curvature.preconditioner, diagonal)
    scale = metric.scale(own, diagonal, free, gradient, aim)
    return lambda vector: vectors.each(lambda block: scale * block, diagonal(vector))


def direction(curvature: Curvature, own: Metric, task: Task) -> tuple[Curvature, Vector]:
    """The direction comes with a new matrix if `solves` has grown, and there is one."""

    def counted(after: Curvature, step: Vector, products: Array) -> tuple[Curvature, Vector]:
        return after._replace(solves=after.solves + 1, products=after.products + products), step

    if not curvature.is_dense:
        return counted(*_by_diagonal(curvature, own, task))
    if task.box is not None or vectors.size(curvature.units) < _COSTLY_MATRIX:
        return counted(*_by_matrix(curvature, task))
    start = (flag(), task.centre.subgradient, counter())
    is_found, step, products = when(
        curvature.solves == 0, lambda _: _if_well_conditioned(curvature, own, task), start
    )
    curvature = curvature._replace(products=curvature.products + products)
    return when(~is_found, lambda old: counted(*_by_matrix(old[0], task)), (curvature, step))


def _if_well_conditioned(
    curvature: Curvature, own: Metric, task: Task
) -> tuple[Array, Vector, Array]:
    """Whether the diagonal serves as well as a matrix, the step if so, and the products used."""
    gradient, free = task.centre.subgradient, pinning.projection(None)
    inverse = _scaled_diagonal(curvature, own, free, gradient, task.aim)
    most = vectors.size(gradient) // _PROBE_SHARE
    depth, used = conjugate_gradients.sound_out(task.product, inverse, gradient, most)
    effort = Effort(jnp.minimum(depth, _WITH_DIAGONAL.depth), most, most)
    step, products = when(
        depth > 0,
        lambda _: conjugate_gradients.solve(task.product, inverse, gradient, task.small, effort),
        (gradient, counter()),
    )
    return (depth > 0) & (products < most), step, used + products


def _by_diagonal(curvature: Curvature, own: Metric, task: Task) -> tuple[Curvature, Vector, Array]:
    found = equilibration.refit(
        curvature.preconditioner, curvature.units, task.product, curvature.solves == 0
    )
    curvature = curvature._replace(preconditioner=found[0], units=found[1])
    free = pinning.projection(pinning.is_free(task.centre, task.box))
    gradient = free(task.centre.subgradient)
    inverse = base(curvature, own, free, gradient, task.aim)
    step, products = _on_free(free, task, inverse, gradient, _WITH_DIAGONAL)
    return curvature, step, products + found[2]


def _by_matrix(curvature: Curvature, task: Task) -> tuple[Curvature, Vector, Array]:
    point, _, gradient = task.centre
    hessian = dense.hessian(task.product, point, task.largest_array)
    least = _LEAST_DAMPING * float(jnp.finfo(hessian.scale.dtype).eps)
    damping, is_free = jnp.maximum(_RELIEF * curvature.damping, least), None
    if task.box is not None:
        negligible = _WITH_MATRIX.depth * task.small
        first, is_free = dense.boxed_step(hessian, point, gradient, task.box, damping, negligible)
        gradient = vectors.each(jnp.add, gradient, task.product(first))

    inverse_factor, damping = dense.factor(hessian, is_free, damping)
    free, inverse = pinning.projection(is_free), functools.partial(dense.solve, inverse_factor)
    step, products = _on_free(free, task, inverse, free(gradient), _WITH_MATRIX)
    if task.box is not None:
        shares = line_search.shares_within(vectors.each(jnp.add, point, first), step, task.box)
        share = functools.reduce(jnp.minimum, map(jnp.min, shares))
        step, products = vectors.add_scaled(first, share, step), products + 1
    return curvature._replace(inverse_factor=inverse_factor, damping=damping), step, products


def _on_free(
    free: Operator, task: Task, inverse: Operator, gradient: Vector, effort: Effort
) -> tuple[Vector, Array]:
    return conjugate_gradients.solve(
        lambda v: free(task.product(v)), lambda v: free(inverse(v)), gradient, task.small, effort
    )
