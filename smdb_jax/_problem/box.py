"""From the user's `bounds` and `tol` to the solver's `Setting`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smdb_jax._core import vectors
from smdb_jax._core.contract import Solver
from smdb_jax._core.setting import Setting, default_tol
from smdb_jax._problem.checks import is_traced
from smdb_jax._problem.layout import Layout

Sides = tuple[list[Any], list[Any]]  # a lower and an upper bound for each leaf


def check_supported(bounds: Any, method: Solver | None) -> None:
    if bounds is not None and method is not None and not method._takes_bounds:
        raise ValueError(
            f"The method {method._name!r} cannot take `bounds`. "
            "Use method='auto' or 'adaptive', or add an exact penalty to the objective."
        )


def match(bounds: Any, x0: Any) -> Sides | None:
    """Give each leaf of `x0` its two bounds, and check them."""
    if bounds is None:
        return None
    leaves = jax.tree.leaves(x0)
    if any(map(jnp.iscomplexobj, leaves)):
        raise ValueError("`bounds` cannot order complex numbers. Use real and imaginary leaves.")
    lower, upper = _side(bounds[0], x0, -np.inf), _side(bounds[1], x0, np.inf)
    for leaf, low, high in zip(leaves, lower, upper, strict=True):
        for side in (low, high):
            sizes = zip(side.shape[::-1], jnp.shape(leaf)[::-1], strict=False)
            if side.ndim > jnp.ndim(leaf) or any(own not in (1, other) for own, other in sizes):
                raise ValueError(
                    f"`bounds` has shape {side.shape} for a variable of shape {jnp.shape(leaf)}. "
                    "Pass (lower, upper), each a number or shaped like the variables."
                )
        if is_traced((low, high)) or not all(map(_is_local, (low, high))):
            continue
        if not has_room(low, high):
            raise ValueError(
                "`bounds` leaves no room: some lower bound is above its upper bound, or is NaN. "
                "Pass (lower, upper) with lower <= upper, and None or inf for an open side."
            )
    return lower, upper


def as_side(bound: Any, default: float) -> Any:
    """An array, in which `default` stands for each None."""
    if is_traced(bound) or isinstance(bound, jax.Array):
        return jnp.asarray(bound)
    entries = np.asarray(bound)
    if entries.dtype == object:
        entries = np.where(np.equal(entries, np.array(None)), default, entries)
    return entries.astype(float)


def has_room(lower: Any, upper: Any) -> bool:
    lower, upper = np.asarray(lower), np.asarray(upper)
    return bool(np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))


def pack_side(layout: Layout, side: list[Any], xp: Any = jnp) -> vectors.Vector:
    leaves = [
        xp.broadcast_to(xp.asarray(bound, dtype), shape)
        for bound, dtype, shape in zip(side, layout.dtypes, layout.shapes, strict=True)
    ]
    return layout.pack(layout.structure.unflatten(leaves), xp)


def make_setting(
    layout: Layout, sides: Sides | None, tol: Any, value_dtype: Any, xp: Any = jnp
) -> Setting:
    box = None
    if sides is not None:
        lower, upper = (pack_side(layout, side, xp) for side in sides)
        # Traced bounds cannot raise. An empty box makes the start infinite, which ends the solve.
        is_empty = vectors.each(xp.greater, lower, upper)
        box = (
            lower,
            vectors.each(lambda bad, high: xp.where(bad, -jnp.inf, high), is_empty, upper),
        )
    tol = default_tol(layout.block_dtypes, value_dtype) if tol is None else tol
    return Setting(box, xp.asarray(tol, layout.dtype), layout.block_dtypes, np.dtype(value_dtype))


def _side(side: Any, x0: Any, default: float) -> list[Any]:
    structure: Any = jax.tree.structure(x0)

    try:
        try:
            found = structure.flatten_up_to(side)
        except (TypeError, ValueError):  # one bound may stand for a whole subtree
            prefix: Any
            found, prefix = jax.tree.flatten(side, is_leaf=lambda node: node is None)
            covered = zip(found, prefix.flatten_up_to(x0), strict=True)
            found = [bound for bound, subtree in covered for _ in jax.tree.leaves(subtree)]
        return [as_side(bound, default) for bound in found]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Each side of `bounds` must be None, a number, or numbers arranged like {structure}."
        ) from error


def _is_local(array: Any) -> bool:
    return getattr(array, "is_fully_addressable", True)
