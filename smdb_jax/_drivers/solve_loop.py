"""The compiled part of `minimize`: the budget, the history and the result, around a chain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._core.chain import Chain, Outcome
from smdb_jax._core.control import counter, flag, library, on_mesh, set_entry, vary
from smdb_jax._core.setting import Setting
from smdb_jax._core.state import MinimizeState
from smdb_jax._core.status import Status, Step
from smdb_jax._drivers.plan import Plan
from smdb_jax._drivers.result import History, Result, Snapshot
from smdb_jax._penalty.chain import ConstrainedState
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
    return make_setting(plan.layout, inputs.sides, inputs.tol, plan.objective.value_dtype)


def chain_of(plan: Plan, inputs: Inputs) -> Chain:
    return plan.chain(inputs.operands, setting_of(plan, inputs))


def begin(plan: Plan, start: Any, inputs: Inputs) -> Run:
    """`start` is a point or a state."""
    chain, axes = chain_of(plan, inputs), plan.objective.varying_axes
    if isinstance(start, STATES):
        state = chain.resume(vary(start, axes), chain.problem.checksum())
    else:
        state = chain.start(vary(plan.layout.pack(start), axes), chain.problem.checksum())
    history = None
    if plan.history_length:
        blank = jnp.full(plan.history_length, jnp.inf, plan.layout.dtype)
        history = History(blank, blank, jnp.full(blank.shape, Step.UNUSED.value, jnp.int32))
    return vary(on_mesh(Run(state, Progress(counter(), flag(), history))), axes)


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
    chain = chain_of(plan, inputs)
    own = chain.report(chain.polish(run.state) if may_polish and plan.polishes else run.state)
    reason = jnp.where(
        run.progress.is_stopped, np.int32(Status.CALLBACK), np.int32(Status.MAX_EVALS)
    )
    status = jnp.where(own.status == Status.RUNNING.value, reason, own.status)
    fields: Any = own._replace(status=status)._asdict() | {"history": None, "state": None}
    fields |= {"_x": plan.layout.unpack(fields.pop("x")), "_aux": fields.pop("aux")}
    success, zero = status == Status.CONVERGED.value, jnp.zeros_like(own.stationarity)
    return Result(**fields, success=success, method=plan.solvers[0]._name, _doubt=zero)


def completed(result: Result, run: Run) -> Result:
    return result._with(history=run.progress.history, state=run.state)


def _recorded(own: Progress, outcome: Outcome) -> History | None:
    if own.history is None:
        return None
    xp, solver = library(own.used), outcome.state.solver
    value = xp.where(xp.isfinite(outcome.value), outcome.value, np.inf).astype(solver.gain.dtype)
    entries = zip(own.history, (value, solver.gain, solver.last_step), strict=True)
    return History(*(set_entry(column, own.used, entry) for column, entry in entries))
