"""The names by which pickles of format 1 ask for their classes.

Those pickles hold a module, a class name and the fields by position. Each name here leads to a
stand-in with the fields as they were, and the outermost builds today's state.
"""

import collections
import sys
import types
from typing import Any

from smdb_jax._stored import records

_PARTS = {
    "_core.cuts.Cuts": "slopes sensitivities gram errors distances idle home basis",
    "_core.fading_metric.Metric": "root moves turns",
    "_core.machine.State": (
        "trial best best_height centre memory monitor probes gain evaluations iterations "
        "last_step status"
    ),
    "_core.method.Centre": "point height subgradient",
    "_core.pairs.Pairs": "s u stored",
    "_core.quasi_newton.Search": "curvatures stored scale first_scale length",
    "_core.simplex_qp.Basis": "weights factor shift",
    "_core.stopping.Monitor": (
        "first_height first_norm first_gain round_height aim round_start norm noise doubts "
        "is_retreating is_blocked"
    ),
    "_methods.adaptive.Memory": (
        "bundle search phase gain first_error streak streak_needed roughness"
    ),
    "_methods.cutting_planes.Bundle": (
        "cuts metric step_size concavity haste descent_share squared_length nulls steps next_refit"
    ),
    "_methods.dbundle.DiagonalMetric": "ring diagonal",
    "_methods.frame.Memory": (
        "metric aggregate locality nulls desired direction centre_sensitivity "
        "aggregate_sensitivity length trials"
    ),
    "_methods.lmbm.CompactMetric": "ring su uu form",
    "_methods.lmbm.Form": "scale middle",
    "_methods.smdb.SplitMetric": "convex_pairs concave_pairs convex concave is_mixed heights",
}
_WHOLES = {
    "_loop.MinimizeState": "solver fun aux tol",
    "_methods.minibatch.MinibatchState": (
        "count num_skipped trust level aggregate squares directions"
    ),
    "_optax.full_batch.SMDBState": "value grad anchor solver",
    "_result.History": "value stationarity step",
    "_result.Snapshot": "x fun stationarity nit nfev",
}
# Public classes, each with the module that offers it today.
_PUBLIC = {
    "_methods.adaptive.Adaptive": "smdb_jax.methods",
    "_methods.dbundle.DBundle": "smdb_jax.methods",
    "_methods.lmbm.LMBM": "smdb_jax.methods",
    "_methods.smdb.SMDB": "smdb_jax.methods",
    "_methods.smdb.SMDBA": "smdb_jax.methods",
    "_methods.smdb.SMDBNM": "smdb_jax.methods",
    "_result.Result": "smdb_jax",
}


def install() -> None:
    """Make the old names importable. Call this once the package is loaded."""
    for path, fields in _PARTS.items():
        _provide(path, _stand_in(fields))
    for path, fields in _WHOLES.items():
        _provide(path, _builder(_stand_in(fields)))
    for path, home in _PUBLIC.items():
        _provide(path, getattr(sys.modules[home], path.rpartition(".")[2]))


def _stand_in(fields: str) -> type:
    return collections.namedtuple("Format1", fields)


def _builder(stand_in: Any) -> type:
    def build(_: type, *values: Any) -> Any:
        fields = stand_in(*values)._asdict()
        if "solver" in fields:
            fields["solver"] = records.build_solver(fields["solver"])
        return records.unpickle(1, fields)

    return type("Format1", (stand_in,), {"__new__": build})


def _provide(path: str, kind: type) -> None:
    *folders, name = path.split(".")
    module = "smdb_jax"
    for folder in folders:
        module += f".{folder}"
        sys.modules.setdefault(module, types.ModuleType(module))
    setattr(sys.modules[module], name, kind)
