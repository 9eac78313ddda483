"""Run the compiled loop: in short stretches from the host, or whole inside a trace."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._core.control import loop
from smdb_jax._core.status import Status
from smdb_jax._drivers import solve_loop
from smdb_jax._drivers.progress import Bar
from smdb_jax._drivers.result import Result, Snapshot
from smdb_jax._drivers.solve_loop import Inputs, MinimizeState, Plan, Run
from smdb_jax._problem.checks import is_traced

Callback = Callable[[Snapshot], Any]

_STRETCH_SECONDS = 0.2  # between two chances for Ctrl-C and the progress bar


class Watchers(NamedTuple):
    bar: Bar | None
    callback: Callback | None


def solve(
    plan: Plan, start: Any, inputs: Inputs, watchers: Watchers, *, may_donate: bool = False
) -> Result:
    """Minimize from `start`, which is a point or a `MinimizeState`.

    Running from the host donates buffers, which is not safe under a transformation.
    """
    first = solve_loop.resume if isinstance(start, MinimizeState) else solve_loop.begin
    run = plan.compiled(first)(start, inputs)
    if may_donate and not is_traced(run):  # inside `jit`, even constants give tracers
        return _solve_from_host(plan, run, inputs, watchers)
    if watchers == (None, None):
        return plan.compiled(_whole)(run, inputs)
    result = _solve_watched(plan, run, inputs, watchers)
    jax.debug.callback(_ignore, result.nfev)  # or `jit` would drop a solve whose result is unused
    return result


def _ignore(_: Any) -> None:
    pass


def _whole(plan: Plan, run: Run, inputs: Inputs) -> Result:
    return _result(plan, solve_loop.advance(plan, run, inputs, inputs.max_evals))


def _stretch(plan: Plan, run: Run, inputs: Inputs, stride: Any) -> tuple[Run, Any]:
    # The state is returned once only; a second copy would double the memory.
    run = solve_loop.advance(plan, run, inputs, stride)
    status = solve_loop.final_status(run)
    return run, (
        solve_loop.snapshot(plan, run),
        status,
        _is_success(status),
        solve_loop.goes_on(run, inputs),
        plan.engine(inputs).stage_of(run.state.solver),
    )


def _solve_from_host(plan: Plan, run: Run, inputs: Inputs, watchers: Watchers) -> Result:
    stage, pace = 0, _Pace()
    inputs = inputs._replace(operands=jax.tree.map(_resident, inputs.operands))
    stride, callback = pace.stride, watchers.callback
    try:
        while True:
            stretch = dataclasses.replace(plan, stage=int(stage)).compiled(
                _stretch, donate_argnums=0
            )
            run, (snapshot, status, success, goes_on, stage) = stretch(
                run, inputs, np.int32(stride)
            )
            is_done = not goes_on
            if watchers.bar:
                watchers.bar.show(run.used, inputs.max_evals, snapshot.fun, snapshot.stationarity)
            if callback is None:
                stride = pace.next_stride()
            elif run.used and _asks_to_stop(callback, snapshot):
                run = run._replace(is_stopped=~run.is_stopped)
                is_done, status = True, solve_loop.final_status(run)
            if is_done:
                return _assemble(plan, run, snapshot, status, success)
    finally:
        if watchers.bar:
            watchers.bar.close()


def _solve_watched(plan: Plan, run: Run, inputs: Inputs, watchers: Watchers) -> Result:
    # `pure_callback`, because `io_callback` cannot run in a loop under vmap. Each call's
    # answer steers the loop, so none can be dropped.
    bar, callback = watchers

    def ask(snapshot: Snapshot, is_active: Array) -> np.bool_:
        assert callback is not None
        snapshot = jax.tree.map(np.asarray, snapshot)
        return np.bool_(bool(is_active) and _asks_to_stop(callback, snapshot))

    def watch(snapshot: Snapshot, is_active: Array) -> Array:
        answer = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(ask, answer, snapshot, is_active, vmap_method="sequential")

    advance = functools.partial(solve_loop.advance, plan, watch=watch if callback else None)
    if bar is None:
        return _result(plan, advance(run, inputs, inputs.max_evals))
    pace = _Pace()

    def report(goes_on: Array, *figures: Array) -> np.ndarray:
        bar.show(*figures)
        if not np.any(np.asarray(goes_on)):
            bar.close()
            pace.reset()
        return np.full(goes_on.shape, pace.next_stride(), np.int32)

    def turn(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        run = advance(carry[0], inputs, carry[1])
        figures = (run.used, inputs.max_evals, run.state.fun, run.state.solver.gain)
        stride = jax.ShapeDtypeStruct((), jnp.int32)
        goes_on = solve_loop.goes_on(run, inputs)
        return run, jax.pure_callback(
            report, stride, goes_on, *figures, vmap_method="broadcast_all"
        )

    start = (run, jnp.ones((), jnp.int32))
    return _result(plan, loop(lambda c: solve_loop.goes_on(c[0], inputs), turn, start)[0])


class _Pace:
    """Finds the number of evaluations that take about `_STRETCH_SECONDS`."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.stride, self.clock = 1, time.perf_counter()

    def next_stride(self) -> int:
        before, self.clock = self.clock, time.perf_counter()
        growth = _STRETCH_SECONDS / max(self.clock - before, _STRETCH_SECONDS / 64)
        self.stride = min(max(1, int(self.stride * growth)), 2**20)
        return self.stride


def _asks_to_stop(callback: Callback, snapshot: Snapshot) -> bool:
    try:
        return bool(callback(snapshot))
    except StopIteration:
        return True


def _resident(operand: Any) -> Any:
    """Copy host data to the device once, and not for every stretch."""
    return jax.device_put(operand) if isinstance(operand, np.ndarray) else operand


def _is_success(status: Array) -> Array:
    return status == Status.CONVERGED.value


def _result(plan: Plan, run: Run) -> Result:
    status = solve_loop.final_status(run)
    return _assemble(plan, run, solve_loop.snapshot(plan, run), status, _is_success(status))


def _assemble(plan: Plan, run: Run, snapshot: Snapshot, status: Array, success: Array) -> Result:
    x, fun, stationarity, nit, nfev = snapshot
    rest = (run.state.aux, run.history, run.state, plan.method._name)
    return Result(x, fun, success, status, nit, nfev, stationarity, *rest)
