"""Between the user's variables and the axes in which a method sees the problem.

Until the axes first turn, all of this is the identity, and costs next to nothing.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from smdb_jax._core import axes, vectors
from smdb_jax._core.contract import Centre, Proposal, Sample
from smdb_jax._core.control import counter, when
from smdb_jax._core.setting import Setting
from smdb_jax._core.state import SolverState
from smdb_jax._core.vectors import Vector

_LEAST_REACH = 1e-3  # of a step; a bound that leaves less of it has stopped the method


def of_sample(current: axes.Axes, sample: Sample) -> Sample:
    """The sample in the method's axes. Its slope and error are the same in any."""

    def turn(sample: Sample) -> Sample:
        step = axes.turn_step(current, sample.displacement)
        slope = axes.turn_slope(current, sample.subgradient)
        squares = vectors.dot(step, step), vectors.dot(slope, slope)
        return sample._replace(
            displacement=step,
            subgradient=slope,
            squared_length=squares[0],
            squared_norm=squares[1],
            is_finite=jnp.isfinite(squares[0] + squares[1]),
        )

    return when(current.is_turned & sample.is_finite, turn, sample)


def of_problem(state: SolverState, setting: Setting) -> tuple[Centre, Setting]:
    """The centre and the box as the method sees them. Turned axes start at the centre."""
    is_turned, point = state.axes.is_turned, state.centre.point
    if setting.box is not None:
        # A bound that was given as one number is not yet sharded like the point.
        zeros = vectors.full_like(point, 0)
        lower, upper = (vectors.each(jnp.add, side, zeros) for side in setting.box)
        box = when(is_turned, functools.partial(axes.turn_box, state.axes, point), (lower, upper))
        setting = dataclasses.replace(setting, box=box)
    origin = vectors.each(lambda x: jnp.where(is_turned, 0, x), point)
    return state.centre._replace(point=origin), setting


def restore_slope(current: axes.Axes, slope: Vector) -> Vector:
    return when(current.is_turned, functools.partial(axes.restore_slope, current), slope)


def reach(
    state: SolverState, proposal: Proposal, small: Array, setting: Setting
) -> tuple[Array, Array]:
    """The share of the step that the box allows, and the pivot that leaves only a `small` gain."""
    whole = jnp.ones_like(small), counter(axes.NOWHERE)
    if (box := setting.box) is None:
        return whole

    def limit(_: tuple[Array, Array]) -> tuple[Array, Array]:
        step = axes.restore_step(state.axes, proposal.trial)
        share, pivot = axes.reach(state.axes, state.centre.point, step, box)
        is_blocked = (share < _LEAST_REACH) | ((share < 1) & (share * proposal.gain <= small))
        return share, jnp.where(is_blocked, pivot, axes.NOWHERE)

    return when(state.axes.is_turned, limit, whole)


def restore_trial(state: SolverState, trial: Vector, share: Array, setting: Setting) -> Vector:
    """The point in the user's variables that lies this `share` of the way to a method's trial."""

    def restore(trial: Vector) -> Vector:
        return vectors.add_scaled(state.centre.point, share, axes.restore_step(state.axes, trial))

    return setting.project(when(state.axes.is_turned, restore, trial))
