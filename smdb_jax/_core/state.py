"""The state that the machine carries from one evaluation to the next."""

import dataclasses
from typing import Any

import jax
from jax import Array

from smdb_jax._core.contract import Centre
from smdb_jax._core.stopping import Tracker
from smdb_jax._core.vectors import Vector
from smdb_jax._stored import records


# Not a named tuple, since Flax would refuse one whose stored fields differ before we could
# migrate them. It is a dict as well, since `optax.tree.get` looks only in those two.
@records.versioned
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SolverState(dict[str, Any]):
    trial: Vector
    best: Vector
    best_height: Array  # inf until a value is finite
    centre: Centre
    memory: Any  # the method's own
    tracker: Tracker
    probes: Array  # failed attempts at a subgradient for the centre, or -1 while the method moves
    gain: Array  # the latest predicted decrease; huge before there is one
    evaluations: Array
    iterations: Array  # serious steps
    last_step: Array  # a Step
    status: Array  # a Status
    format: Array  # of the stored state

    def __post_init__(self) -> None:
        self.update(vars(self))

    def _replace(self, **changes: Any) -> "SolverState":
        return dataclasses.replace(self, **changes)
