"""From the solver state of any format to today's, as nested dicts.

A migration sees only what was stored, and no fresh state, since a pickle opens by itself. It must
bear the leading axes of a `vmap` batch. It uses none of today's classes, so it never changes.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

FORMAT = 2

Fields = dict[str, Any]


def is_solver(tree: Any) -> bool:
    """Whether `tree` holds the fields of a solver state. Every format must keep these three."""
    return isinstance(tree, dict) and {"best", "best_height", "evaluations"} <= tree.keys()


def check_format(number: Any) -> int:
    """The format of a stored state or batch of them, unless it is too new to read."""
    number = int(np.max(np.asarray(jax.tree.leaves(number)[0])))
    if number > FORMAT:
        raise ValueError(
            f"The stored state has format {number}, and this release of smdb_jax reads formats "
            f"up to {FORMAT}. It comes from a newer release: upgrade smdb_jax."
        )
    return number


def to_today(solver: Fields) -> Fields:
    for migrate in _MIGRATIONS[check_format(solver.get("format", 1)) - 1 :]:
        solver = migrate(solver)
    return solver


def _filled(field: Any, value: Any) -> Any:
    """A new field like an old one. NNX wraps each array, and the new one needs that too."""
    return jax.tree.map(lambda leaf: np.full(leaf.shape, value, leaf.dtype), field)


def _from_1_to_2(solver: Fields) -> Fields:
    solver = solver | {"format": _filled(solver["evaluations"], 2)}
    solver["tracker"] = solver.pop("monitor")
    return solver


_MIGRATIONS: list[Callable[[Fields], Fields]] = [_from_1_to_2]
