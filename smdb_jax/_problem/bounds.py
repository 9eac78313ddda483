"""The forms of `bounds`: two sides, SciPy's `Bounds`, or a pair for each variable."""

import numbers
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smdb_jax._problem.checks import is_traced

_FORMS = (
    "`bounds` must be a pair (lower, upper), each None, a number or a pytree like the variables. "
    "For one array of variables it may also be a scipy.optimize.Bounds, or a (low, high) pair for "
    "each of them."
)


def settled(bounds: Any) -> Any:
    """`bounds` in a form that can be read again, checked as far as that needs no variables."""
    bounds = listed(bounds)
    is_two = isinstance(bounds, tuple | list) and len(bounds) == 2
    if not (bounds is None or is_two or _is_scipys(bounds) or _pairs(bounds) is not None):
        raise ValueError(_FORMS)
    return bounds


def listed(bounds: Any) -> Any:
    """Such as `zip(lower, upper)`, which can be read only once."""
    return list(bounds) if isinstance(bounds, Iterator) else bounds


def two_sides(bounds: Any, x0: Any) -> tuple[Any, Any] | None:
    """(lower, upper), from what `settled` returns."""
    if bounds is None:
        return None
    if isinstance(bounds, tuple | list) and len(bounds) == 2 and not _means_pairs(bounds, x0):
        return bounds[0], bounds[1]
    return by_pairs(bounds, x0)


def by_pairs(bounds: Any, x0: Any) -> tuple[Any, Any]:
    """As SciPy reads `bounds`."""
    if _is_scipys(bounds):
        return _like(bounds.lb, x0), _like(bounds.ub, x0)
    n = sum(map(jnp.size, jax.tree.leaves(x0)))
    if (pairs := _pairs(bounds)) is None or len(pairs) not in (1, n):
        raise ValueError(
            f"`bounds` does not fit {n} variables. Pass {n} pairs (low, high), one for each, or a "
            "scipy.optimize.Bounds."
        )
    lower, upper = _columns(pairs)
    return _like(lower, x0), _like(upper, x0)


def _means_pairs(bounds: Any, x0: Any) -> bool:
    """For two variables, [(a, b), (c, d)] can be two sides or two pairs."""
    leaves = jax.tree.leaves(x0)
    if len(leaves) != 1 or jnp.size(leaves[0]) != 2 or (pairs := _pairs(bounds)) is None:
        return False
    is_explicit = any(isinstance(side, np.ndarray | jax.Array) for side in bounds)
    if is_traced(bounds):
        if not is_explicit:
            _warn()
        return False
    (low, high), (lower, upper) = _columns(pairs), _columns(list(zip(*pairs, strict=True)))
    if not np.all(low <= high):
        return False
    if not np.all(lower <= upper):
        return True
    is_alike = np.array_equal([low, high], [lower, upper])
    if not (is_explicit or is_alike or np.all(low == high)):
        _warn()
    return False


def _warn() -> None:
    warnings.warn(
        "`bounds` is read as (lower, upper), though it could be a pair (low, high) for each of the "
        "two variables. To say which, pass two arrays as (lower, upper), or "
        "scipy.optimize.Bounds(lower, upper).",
        stacklevel=5,
    )


def _is_scipys(bounds: Any) -> bool:
    return hasattr(bounds, "lb") and hasattr(bounds, "ub")


def _pairs(bounds: Any) -> list[tuple[Any, Any]] | None:
    """The pairs of single numbers that `bounds` lists, if it does."""

    def is_single(entry: Any) -> bool:
        return entry is None or isinstance(entry, numbers.Real) or getattr(entry, "size", 0) == 1

    def is_sequence(item: Any) -> bool:
        return isinstance(item, tuple | list) or getattr(item, "ndim", 0) > 0

    if not is_sequence(bounds) or not len(bounds):
        return None
    if not all(is_sequence(pair) and len(pair) == 2 for pair in bounds):
        return None
    pairs = [(pair[0], pair[1]) for pair in bounds]
    return pairs if all(is_single(entry) for pair in pairs for entry in pair) else None


def _columns(pairs: list[Any]) -> tuple[Any, Any]:
    library: Any = jnp if is_traced(pairs) else np

    def column(index: int, default: float) -> Any:
        entries = (default if pair[index] is None else pair[index] for pair in pairs)
        return library.stack([library.asarray(entry, float).reshape(()) for entry in entries])

    return column(0, -np.inf), column(1, np.inf)


def _like(side: Any, x0: Any) -> Any:
    """One of SciPy's flat sides, for `x0`."""
    leaves = jax.tree.leaves(x0)
    if np.size(side) == 1:
        return side.reshape(())
    if len(leaves) != 1:
        raise ValueError(_FORMS)
    return side.reshape(jnp.shape(leaves[0])) if side.size == jnp.size(leaves[0]) else side
