"""What a call of `minimize` can make of the state that it is given."""

from typing import Any

import jax

from smdb_jax._drivers import solve_loop
from smdb_jax._drivers.plan import Plan
from smdb_jax._drivers.solve_loop import Inputs
from smdb_jax._stored import records
from smdb_jax._stored.upgrade import Path, by_path


def is_alike(plan: Plan, state: Any, x0: Any, inputs: Inputs) -> bool:
    """Whether a solve by this plan has such a state."""
    expected = _expected(plan, x0, inputs)
    return _types(_filled(state, expected)) == _types(expected)


def start_from(plan: Plan, state: Any, x0: Any, inputs: Inputs) -> Any:
    """The state or, if its memory does not fit, as for more data, its best point."""
    expected = _expected(plan, x0, inputs)
    if _types(state := _filled(state, expected)) == _types(expected):
        leaves = by_path(state)  # a checkpoint may have left dicts in place of other containers
        return jax.tree.unflatten(jax.tree.structure(expected), map(leaves.get, by_path(expected)))
    if _essentials(state) == _essentials(expected) and plan.solvers[0]._is_automatic:
        return plan.layout.unpack(state.solver.best)
    raise ValueError(
        "`state` is from another problem: the shapes or dtypes of `x0`, the `method`, the "
        "`constraints` or `has_aux` differ. Pass the same as before, or drop `state` and start "
        "from result.x."
    )


def _expected(plan: Plan, x0: Any, inputs: Inputs) -> Any:
    return plan.compiled(solve_loop.begin).eval_shape(x0, inputs).state


def _filled(state: Any, expected: Any) -> Any:
    return state._replace(solver=records.with_memories(state.solver, expected.solver))


def _essentials(state: Any) -> dict[Path, Any]:
    """With constraints, they are the same whether those are rows or a penalty."""
    own = (
        [("aux", "values"), ("aux", "aux")] if hasattr(state, "schedule") else [("fun",), ("aux",)]
    )
    return {
        path: kind
        for path, kind in _types(state).items()
        if any(path[: len(start)] == start for start in [("solver", "best"), *own])
    }


def _types(tree: Any) -> dict[Path, Any]:
    return {path: (leaf.shape, leaf.dtype) for path, leaf in by_path(tree).items()}
