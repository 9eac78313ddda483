"""The compiled part of `minimize`: the budget, the history and the result, around a chain."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from smdb_jax._core import fallback, vectors
from smdb_jax._core.chain import Chain, Outcome
from smdb_jax._core.control import library, on_mesh, set_entry, vary
from smdb_jax._core.setting import Setting
from smdb_jax._core.state import ConstrainedState, MinimizeState
from smdb_jax._core.status import Status, Step
from smdb_jax._drivers import messages
from smdb_jax._drivers.plan import Plan
from smdb_jax._drivers.result import History, Result, Snapshot
from smdb_jax._problem.box import Sides, make_setting

STATES = (MinimizeState, ConstrainedState)


class Inputs(NamedTuple):
    """The arrays that stay fixed during a call."""

    operands: list[Any]
    sides: Sides | None
    tol: Any
    max_evals: Any


class Progress(NamedTuple):
    """Of this call."""

    used: Array  # evaluations
    is_stopped: Array  # by the callback
    history: History | None


class Run(NamedTuple):
    state: Any  # one of `STATES`
    progress: Progress


Watch = Callable[[Snapshot, Array], Array]  # takes if the step was real, and says whether to stop


def setting_of(plan: Plan, inputs: Inputs) -> Setting:
    return make_setting(plan.layout, inputs.sides, inputs.tol, plan.objective.value_dtype, plan.xp)


def chain_of(plan: Plan, inputs: Inputs) -> Chain:
    return plan.chain(inputs.operands, setting_of(plan, inputs))


def begin(plan: Plan, start: Any, inputs: Inputs) -> Run:
    """`start` is a point or a state."""
    chain, axes, xp = chain_of(plan, inputs), plan.objective.varying_axes, plan.xp
    if isinstance(start, STATES):
        state = chain.resume(vary(start, axes), chain.problem.checksum())
    else:
        state = chain.start(vary(plan.layout.pack(start, xp), axes), chain.problem.checksum())
    history = None
    if plan.history_length:
        blank = xp.full(plan.history_length, np.inf, plan.layout.dtype)
        history = History(blank, blank, xp.full(blank.shape, Step.UNUSED.value, np.int32))
    progress = Progress(xp.zeros((), np.int32), xp.zeros((), bool), history)
    return vary(on_mesh(Run(state, progress)), axes)


def take_over(plan: Plan, run: Run, inputs: Inputs) -> Run:
    """From an eager solver that has failed."""
    return run._replace(state=chain_of(plan, inputs).take_over(run.state))


def advance(plan: Plan, chain: Chain, run: Run, end: Any, watch: Watch | None = None) -> Run:
    """Evaluate until this call has used `end` evaluations."""

    def is_due(_: Any, own: Progress) -> Array:
        return ~own.is_stopped & (own.used < end)

    def turn(step: Callable[[Any], Outcome], state: Any, own: Progress) -> tuple[Any, Progress]:
        outcome = step(state)
        after = Progress(own.used + 1, own.is_stopped, _recorded(own, outcome))
        if watch is not None:
            is_real = outcome.is_real & is_due(state, own)
            after = after._replace(is_stopped=watch(snapshot(chain, outcome.state), is_real))
        return outcome.state, after

    return Run(*chain.advance(*run, is_due, turn, plan.stage))


def goes_on(chain: Chain, run: Run, max_evals: Any) -> Array:
    return chain.goes_on(run.state, ~run.progress.is_stopped & (run.progress.used < max_evals))


def snapshot(chain: Chain, state: Any) -> Snapshot:
    own = chain.report(state)
    x = chain.problem.layout.unpack(own.x)
    return Snapshot(x, own.fun, own.stationarity, own.nit, own.nfev)


def summary(plan: Plan, run: Run, inputs: Inputs, may_polish: bool = True) -> Result:
    """The result without the state and the history, of which a copy would double the memory."""
    chain, xp = chain_of(plan, inputs), plan.xp
    state, is_rough = (
        chain.polish(run.state) if may_polish and plan.polishes else (run.state, False)
    )
    own, inner, unpack = chain.report(state), chain.at(state), plan.layout.unpack
    reason = xp.where(
        run.progress.is_stopped, np.int32(Status.CALLBACK), np.int32(Status.MAX_EVALS)
    )
    status = xp.where(own.status == Status.RUNNING.value, reason, own.status)
    success, zero = status == Status.CONVERGED.value, xp.zeros_like(own.stationarity)
    violations = (block.max(initial=0) for block in own.violations)
    deciding = fallback.deciding(state.solver)
    codes = (np.int32(messages.code_of(solver._name)) for solver in plan.solvers)
    forces = inputs.sides and unpack(vectors.each(xp.add, *inner.bound_multipliers(state)))
    return Result(
        *(unpack(own.x), own.fun, success, status, own.nit, own.nfev, own.stationarity, own.aux),
        history=None,
        state=None,
        method=plan.solvers[0]._name,
        violation=functools.reduce(xp.maximum, violations, zero),
        multipliers=chain.multipliers(state),
        violations=list(own.violations),
        gap=xp.where(success, zero + inner.gap(state), np.inf),
        _bound_multipliers=forces,
        _doubt=zero,
        _finisher=sum(xp.where(deciding == place, code, 0) for place, code in enumerate(codes)),
        _is_rough=success & (is_rough | inner.is_rough(state)),
        _is_partial=(status == Status.STALLED.value) & inner.is_partial(state),
    )


def completed(result: Result, run: Run) -> Result:
    return result._with(history=run.progress.history, state=run.state)


def _recorded(own: Progress, outcome: Outcome) -> History | None:
    if own.history is None:
        return None
    xp, solver = library(own.used), outcome.state.solver
    value = xp.where(xp.isfinite(outcome.value), outcome.value, np.inf).astype(solver.gain.dtype)
    entries = zip(own.history, (value, solver.gain, solver.last_step), strict=True)
    return History(*(set_entry(column, own.used, entry) for column, entry in entries))
