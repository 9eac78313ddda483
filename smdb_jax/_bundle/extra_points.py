"""The evaluations that no model proposes: probes, samples, and those of the gradient check."""

import jax.numpy as jnp
from jax import Array

from smdb_jax._bundle import full_rank, gradient_check, optimality_check, sampling
from smdb_jax._bundle.log import Log
from smdb_jax._bundle.model import Sample
from smdb_jax._core import probe, vectors
from smdb_jax._core.control import choose, when
from smdb_jax._core.levels import Levels, levels
from smdb_jax._core.setting import Setting
from smdb_jax._core.state import SolverState
from smdb_jax._core.status import Status, set_if
from smdb_jax._linalg import preconditioner


def record(
    state: SolverState, sample: Sample, is_checking: Array, is_sampling: Array, level: Levels
) -> SolverState:
    """Log the evaluation, and count it if it belongs to the sampling."""
    own, reader = state.memory, optimality_check.reader_for(state.trial)
    before, aim = own.optimality_check.samples, optimality_check.sampling_aim(level)
    samples, is_usable = sampling.absorb(before, sample, aim, are_alike=reader is not full_rank)
    log, is_cut = own.log, sample.is_finite & ~is_checking & (is_usable | ~is_sampling)
    if reader is full_rank:

        def record_bend(log: Log) -> Log:
            slope = preconditioner.restore_slope(own.preconditioner, own.centre.subgradient)
            centre = own.centre._replace(subgradient=slope)
            return full_rank.record_bend(log, before.left - 1, centre, sample, aim, is_usable)

        log, is_cut = when(is_sampling, record_bend, log), is_cut & ~is_sampling
        is_cut &= ~optimality_check.is_remote(sample.fun, own.centre, level)
    check = own.optimality_check._replace(samples=choose(is_sampling, samples, before))
    return state.changed(
        log=reader.record(log, state.trial, sample, is_cut), optimality_check=check
    )


def absorb_check(
    state: SolverState, sample: Sample, is_checking: Array, level: Levels, setting: Setting
) -> SolverState:
    """Once the gradient check is over, give the status that it held back, or its own."""

    def absorb(carry: tuple) -> tuple:
        before, status, point, fun = carry
        noise = setting.noise(point, sample.fun, sample.subgradient)
        noise += gradient_check.cancelled(fun, state.scale.first_value, setting)
        after, is_over, is_wrong = gradient_check.absorb(before, sample, noise, setting)
        # A clearly lower point refutes the outcome, and the solve goes on from there.
        is_refuted = is_over & ~is_wrong & (state.best_value < fun - level.loose)
        point, fun = choose(is_refuted, (state.best, state.best_value), (point, fun))
        status = jnp.where(is_over & ~is_refuted, after.outcome, status)
        status = set_if(status, is_wrong, Status.WRONG_GRADIENT)
        return choose(is_over, gradient_check.allocate(fun.dtype), after), status, point, fun

    own = state.memory
    carry = (own.gradient_check, state.status, own.centre.point, own.centre.fun)
    check, status, point, fun = when(is_checking, absorb, carry)
    centre = own.centre._replace(point=point, fun=fun)
    return state._replace(status=status).changed(centre=centre, gradient_check=check)


def begin_check(state: SolverState, was_checking: Array) -> SolverState:
    """Hold back a final status until the gradient has been checked."""
    begins = (state.status == Status.CONVERGED.value) | (state.status == Status.STALLED.value)
    begins &= ~was_checking
    check = state.memory.gradient_check
    return state._replace(status=set_if(state.status, begins, Status.RUNNING)).changed(
        gradient_check=check._replace(outcome=jnp.where(begins, state.status, check.outcome)),
        probes=jnp.where(begins, 0, state.memory.probes),
    )


def name_next(state: SolverState, setting: Setting) -> SolverState:
    """Set the trial to the next sample, or point of the gradient check, or else to a probe."""
    own, (point, fun, subgradient) = state.memory, state.memory.centre
    slope = own.preconditioner.if_active(preconditioner.restore_slope, subgradient)
    beside = probe.beside(point, slope, jnp.minimum(own.probes, probe.ATTEMPTS - 1), setting)
    size = jnp.maximum(jnp.maximum(state.scale.norm, state.scale.first_norm), 1)
    on_ray = gradient_check.next_point(own.gradient_check, point, slope, size, setting)
    trial = choose(gradient_check.is_on(own.gradient_check), on_ray, beside)
    aim = optimality_check.sampling_aim(levels(state.scale, fun, setting))
    samples = own.optimality_check.samples
    heading = optimality_check.reader_for(point).heading(samples.left - 1, point)
    way = sampling.step(samples, heading, own.preconditioner, subgradient, aim)
    trial = choose(samples.left > 0, vectors.each(jnp.add, point, way), trial)
    return state._replace(trial=setting.project(trial))
