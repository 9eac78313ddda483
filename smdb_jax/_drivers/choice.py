"""Which method runs: the rule of "auto", and the way out for a program that cannot be read."""

from smdb_jax._adaptive.method import FEWEST_CUTS, FULL_BUNDLE_LIMIT, Adaptive
from smdb_jax._core.contract import METHODS, Options
from smdb_jax._core.state import SolverState
from smdb_jax._kinks import census, zeros
from smdb_jax._kinks.method import Multipliers
from smdb_jax._problem.layout import Layout
from smdb_jax._problem.objective import Objective


def choose(
    asked: Options | None,
    objective: Objective | None,
    layout: Layout,
    *,
    gives_zeros: bool = False,
    is_constrained: bool = False,
) -> Options:
    """The method for a new solve. `asked` is None for "auto"."""
    if asked is not None and not isinstance(asked, Multipliers):
        return asked
    is_large = layout.size > FULL_BUNDLE_LIMIT
    if objective is None or not (asked or is_large or gives_zeros or is_constrained):
        return Adaptive()
    if (reading := objective.reading) is None or layout.is_coarse:
        return Adaptive()
    is_sparse = gives_zeros and census.sure_kinks(reading, zeros.sparse_sites(reading)) > 0
    has_many = is_large and census.sure_kinks(reading) > FEWEST_CUTS
    return asked or (Multipliers() if is_constrained or is_sparse or has_many else Adaptive())


def resume(
    asked: Options | None, solver: SolverState, objective: Objective | None, layout: Layout
) -> Options:
    """The method for a solve that goes on. If nothing is asked for, the one that made the state."""
    if asked is not None:
        return choose(asked, objective, layout)
    makers = (kind._that_made(solver.memory) for kind in METHODS.values())
    return choose(next(filter(None, makers), Adaptive()), objective, layout)


def may_restart(solver: SolverState, method: Options) -> bool:
    """Whether "auto" can have made the state, and could as well have taken `method`."""
    is_default = method == Adaptive() or isinstance(method, Multipliers)
    return is_default and Multipliers._that_made(solver.memory) is not None
