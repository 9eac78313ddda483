"""The state that a solve carries from one evaluation to the next."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from smdb_jax._core.control import Count, Flag, blank, library
from smdb_jax._core.levels import Levels, Scale, levels
from smdb_jax._core.setting import Setting
from smdb_jax._core.status import Status
from smdb_jax._core.vectors import Vector
from smdb_jax._stored import records
from smdb_jax._stored.migrations import FORMAT

SOLVERS_FIELDS = ("trial", "memory", "scale", "gain", "last_step", "status")


@records.stored
class Handover(NamedTuple):
    """Which solver of the chain is in charge, and how things stood when it took over."""

    position: Count
    earlier_evaluations: Count
    earlier_value: Array  # the best
    first_value: Array  # that of the `Scale`
    claim_stands: Flag  # the solver before had converged, and nothing has refuted that


# Not a named tuple, since Flax would refuse one whose stored fields differ before we could
# migrate them. It is a dict as well, since `optax.tree.get` looks only in those two.
@records.versioned
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SolverState(dict[str, Any]):
    # A solver sets these.
    trial: Vector  # the point to evaluate next
    memory: Any  # each solver's, by its tag; while one of them runs, only its own
    scale: Scale
    gain: Array  # the latest predicted decrease; huge before there is one
    last_step: Count  # a Step
    status: Count  # a Status
    # The chain sets these.
    best: Vector
    best_value: Array  # inf until a value is finite
    evaluations: Count
    iterations: Count  # serious steps
    handover: Handover
    checksum: Array  # see `_problem/checksum.py`
    format: Count  # of the stored state

    def __post_init__(self) -> None:
        self.update(vars(self))

    def _replace(self, **changes: Any) -> "SolverState":
        return dataclasses.replace(self, **changes)

    def changed(self, **fields: Any) -> "SolverState":
        """With other fields in the memory of the solver that runs."""
        return self._replace(memory=self.memory._replace(**fields))


@records.holds_solver
class MinimizeState(NamedTuple):
    """`result.state`."""

    solver: SolverState
    fun: Array  # at the best point, in the objective's own dtype
    aux: Any
    tol: Array


@records.holds_solver
class ConstrainedState(NamedTuple):
    """`result.state` with constraints."""

    solver: SolverState
    fun: Array
    aux: Any  # the constraints too, as `Rows` or, under the exact penalty, as `Seen`
    tol: Array
    schedule: Any  # of the exact penalty, or None


def fresh(start: Vector, memory: dict[str, Any], checksum: Array, setting: Setting) -> SolverState:
    """The state before any evaluation."""
    dtype, xp = setting.tol.dtype, library(setting.tol)
    own: dict[str, Any] = {"trial": start, "best": start, "memory": memory, "checksum": checksum}
    own |= {"scale": blank(Scale, dtype, xp), "handover": blank(Handover, dtype, xp)}
    own |= {"gain": np.finfo(dtype).max, "best_value": np.inf, "status": Status.RUNNING}
    return blank(SolverState, dtype, xp, format=FORMAT, **own)


def best_levels(state: SolverState, setting: Setting) -> Levels:
    """The changes in f that count as small at the best point."""
    xp = library(state.best_value)
    return levels(
        state.scale, xp.where(xp.isfinite(state.best_value), state.best_value, 0), setting
    )


def is_running(state: SolverState) -> Array:
    return state.status == Status.RUNNING.value
