"""Sparse steps under a trace: XLA runs the user's program, and calls the host for all between.

A step is two calls, a proposal and its conclusion, and the host keeps its work from one to the
other. It also keeps the matrices of a solve, but can always make them again from what it is sent.
It is not told when `max_evals` stops a solve, so it lets go of all when the next one begins.
"""

import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from smdb_jax._core import precision
from smdb_jax._core.callback import on_host
from smdb_jax._core.contract import Evaluation, Stepper
from smdb_jax._core.setting import Setting
from smdb_jax._core.state import SOLVERS_FIELDS, SolverState, is_running
from smdb_jax._core.status import Status
from smdb_jax._interior import analysis, cost, machine
from smdb_jax._interior.evaluator import Evaluator, Seen
from smdb_jax._interior.model import Model
from smdb_jax._interior.program import Program
from smdb_jax._program.sparsity.entries import TooDense

_TICKET = jax.ShapeDtypeStruct((), np.int32)

_tickets, _lock = itertools.count(), threading.Lock()
_solves: dict[int, list[Program]] = {}  # several, where the members of a batch share a ticket
_conclusions: dict[int, Any] = {}


class Host:
    """It has the matrices of one solve."""

    def __init__(self, model: Model, setting: Setting, constant: Any, limit: cost.Limit) -> None:
        self._model, self._limit = model, limit
        # It is given all that the host keeps, so that XLA cannot take two solves for one.
        self._given = (on_host(_begin, _TICKET, constant, setting), setting, constant)

    def ask(self, function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
        own = functools.partial(function, self._model, self._limit)
        return on_host(own, like, *self._given, *arguments)

    def call(self, function: Callable[..., Any], like: Any, around: Any, *arguments: Any) -> Any:
        """`function(program, around, *arguments)`, or zeros if the pattern is too dense."""
        zeros = jax.tree.map(lambda own: np.zeros(own.shape, own.dtype), like)
        return self.ask(functools.partial(_call, function, zeros), like, around, *arguments)


def stepper(evaluator: Evaluator, traced: Program, host: Host) -> Stepper:
    model = evaluator.model

    def step(state: SolverState) -> Evaluation:
        start = evaluator.extended(state.trial)
        around = evaluator.around(
            *precision.in_float64(
                lambda: machine.located(traced, state, lambda: start).arguments(traced)
            )
        )
        ticket, rounded = host.ask(_propose, (_TICKET, start), state, start, around)
        seen = evaluator.look(rounded)
        rows = dataclasses.replace(seen.aux, aux=None) if model.kind.constraint_rows else None
        like = _unchanged(state)
        return on_host(_conclude, like, ticket, seen._replace(aux=rows)).evaluation(seen)

    return step


def _begin(*_: Any) -> int:
    with _lock:
        _solves.clear()
    return _ticket()


def _propose(model: Model, limit: cost.Limit, solve: Any, setting: Setting, *given: Any) -> Any:
    (constant, state, start, around), ticket = given, _ticket()
    # Under `vmap`, a member that has ended is called too.
    program = is_running(state) and _program(int(solve), model, limit, setting, constant, around)
    if not program:
        _conclusions[ticket] = lambda _: _unchanged(state._replace(status=Status.STALLED.value))
        return ticket, start
    with machine.on_host(program):
        origin = machine.located(program, state, lambda: start)
        rounded, conclude = machine.proposed(program, state, origin, around)

    def finish(seen: Seen) -> machine.Outcome:
        with machine.on_host(program):
            outcome = conclude(seen)
        if outcome.fields["status"] == Status.RUNNING.value:
            _put_back(int(solve), program)
        return outcome

    _conclusions[ticket] = finish
    return ticket, rounded


def _conclude(ticket: Any, seen: Seen) -> machine.Outcome:
    return _conclusions.pop(int(ticket))(seen)


def _call(
    function: Callable[..., Any], zeros: Any, model: Model, limit: cost.Limit, *given: Any
) -> Any:
    solve, setting, constant, around, *arguments = given
    if not (program := _program(int(solve), model, limit, setting, constant, around)):
        return zeros
    with machine.on_host(program):
        found = function(program, around, *arguments)
    _put_back(int(solve), program)
    return found


def _put_back(solve: int, program: Program) -> None:
    with _lock:
        _solves.setdefault(solve, []).append(program)


def _program(
    solve: int, model: Model, limit: cost.Limit, setting: Setting, constant: Any, around: Any
) -> Program | None:
    """It is taken out while in use. None if the pattern proves to be too dense."""
    with _lock:
        if waiting := _solves.get(solve):
            return waiting.pop(0)
    try:
        algebra = analysis.sparse_algebra(model, constant or around, limit)
    except TooDense:
        return None
    return Program(model, setting, algebra, constant)


def _unchanged(state: SolverState) -> machine.Outcome:
    """The trial point counts only if there is no best one yet."""
    fields = {name: state[name] for name in SOLVERS_FIELDS}
    return machine.Outcome(state.trial, state.best_value, fields)


def _ticket() -> int:
    return next(_tickets) % 2**31
