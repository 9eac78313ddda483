"""From the solver state of any format to today's, as nested dicts.

A migration sees only what was stored, and no fresh state, since a pickle opens by itself. It must
bear the leading axes of a `vmap` batch. It uses none of today's classes, so it never changes.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

FORMAT = 6

Fields = dict[str, Any]


def is_solver(tree: Any) -> bool:
    """Whether `tree` holds the fields of a solver state, in any format."""
    names = tree.keys() if isinstance(tree, dict) else set()
    return {"best", "evaluations"} <= names and bool({"best_value", "best_height"} & names)


def check_format(number: Any) -> int:
    """The format of a stored state or batch of them, unless it is too new to read."""
    number = int(np.max(_array(number)))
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


def _filled(field: Any, value: Any, dtype: Any = None) -> Any:
    """A new field like an old one. NNX wraps each array, and the new one needs that too."""
    return jax.tree.map(lambda leaf: np.full(leaf.shape, value, dtype or leaf.dtype), field)


def _array(field: Any) -> np.ndarray:
    return np.asarray(jax.tree.leaves(field)[0])


def _where(condition: np.ndarray, if_true: Any, if_false: Any) -> Any:
    """`condition` has the axes of a batch."""

    def select(a: Any, b: Any) -> np.ndarray:
        return np.where(np.expand_dims(condition, tuple(range(np.ndim(condition), a.ndim))), a, b)

    return jax.tree.map(select, if_true, if_false)


def _stacked(field: Any, axis: int, *lengths: int) -> Any:
    """`field` repeated along new axes, which come after the `axis` axes of a batch."""

    def repeat(leaf: np.ndarray) -> np.ndarray:
        shape = (*leaf.shape[:axis], *lengths, *leaf.shape[axis:])
        return np.broadcast_to(np.expand_dims(leaf, tuple(range(axis, axis + len(lengths)))), shape)

    return jax.tree.map(lambda leaf: repeat(leaf).copy(), field)


def _products(s: list[Any], u: list[Any], stored: np.ndarray) -> np.ndarray:
    """s . u of the pairs in a ring by their ages, where s is not the newer. Both are blocks."""

    def by_age(block: Any) -> np.ndarray:
        rows = np.asarray(block).reshape(*block.shape[: stored.ndim + 1], -1)
        slots = (stored[..., None] - 1 - np.arange(rows.shape[-2])) % rows.shape[-2]
        return np.take_along_axis(rows, slots[..., None], -2)

    with np.errstate(all="ignore"):  # a row that holds no pair may hold anything
        return np.tril(
            sum(by_age(a) @ by_age(b).swapaxes(-1, -2) for a, b in zip(s, u, strict=True))
        )


def _from_1_to_2(solver: Fields) -> Fields:
    """Format 2 adds the preconditioner, still plain, and the checks of a success, not yet begun."""
    point, counter, zero = solver["best"], solver["evaluations"], _filled(solver["best_height"], 0)
    batch = _array(counter).ndim
    n = sum(math.prod(block.shape[batch:]) for block in jax.tree.leaves(point))
    if n <= 200:
        ring, others, pivots = 2 * n + 16, n, n
    else:
        ring = min(max(2**20 // n, 4), 64)
        others, pivots = max(ring // 10, 1), ring // 4

    solver = solver | {
        "format": _filled(counter, 2),
        "axes": {
            "pivots": _stacked(_filled(counter, -1), batch, pivots),
            "loadings": _stacked(_filled(point, 0), batch, pivots),
            "unmixing": _stacked(zero, batch, pivots, pivots),
            "scale": _filled(point, 1),
            "is_turned": _filled(counter, False, bool),
        },
        "log": {
            "slopes": _stacked(_filled(point, 0), batch, ring + others),
            "notes": _stacked(zero, batch, ring + others),
            "stored": _filled(counter, 0),
        },
        "review": {
            "due": jax.tree.map(lambda leaf: np.asarray(leaf + 100 + 3 * ring), counter),
            "objections": _filled(counter, 0),
            "barred": _stacked(_filled(counter, -1), batch, pivots),
            "scouts": {
                "left": _filled(counter, 0),
                "tries": _filled(counter, 0),
                "stretch": _filled(zero, 1),
            },
            "is_new": _filled(counter, False, bool),
            "is_midway": _filled(counter, False, bool),
        },
        "audit": {
            "outcome": _filled(counter, 6),  # RUNNING
            "ray": _filled(counter, 0),
            "points": _filled(counter, 0),
            "has_found_lower": _filled(counter, False, bool),
        }
        | {name: _filled(zero, 0) for name in ("height", "slope", "least_error", "most_error")},
    }
    solver["tracker"] = solver.pop("monitor") | {"last_crawl": _filled(counter, 0)}
    if "bundle" in (memory := solver["memory"]):
        solver["memory"] = memory | {"bundle": memory["bundle"] | {"least_step_size": zero}}
    return solver


def _from_2_to_3(solver: Fields) -> Fields:
    """Format 3 adds the states of the method of multipliers, and changes no other."""
    return solver | {"format": _filled(solver["format"], 3)}


def _from_3_to_4(solver: Fields) -> Fields:
    """Format 4 adds the interior-point method, and two fields to the multipliers."""
    solver = solver | {"format": _filled(solver["format"], 4)}
    if "rounding" not in (memory := solver["memory"]):
        return solver
    search = memory["search"]
    ring = search["metric"]["convex_pairs"]
    lower = _products(
        jax.tree.leaves(ring["s"]), jax.tree.leaves(ring["u"]), _array(ring["stored"])
    )
    metric = search["metric"] | {"products": jax.tree.map(lambda _: lower, solver["best_height"])}
    added = {
        "search": search | {"metric": metric},
        "witness": _filled(solver["best_height"], np.inf),
    }
    return solver | {"memory": memory | added}


_NAMES_OF_5 = {
    "audit": "gradient_check",
    "axes": "preconditioner",
    "best_height": "best_value",
    "blur": "smoothing_error",
    "first_height": "first_value",
    "earlier_height": "earlier_value",
    "haste": "shrink_rate",
    "height": "fun",
    "heights": "recent_values",
    "is_turned": "is_active",
    "review": "optimality_check",
    "round_height": "round_value",
    "rounding": "smoothing",
    "scouts": "samples",
    "widths": "parameters",
}


def _from_4_to_5(solver: Fields) -> Fields:
    """Format 5 keeps each solver's memory under its tag, and adds the checksum, still unknown."""

    def renamed(tree: Any) -> Any:
        if not isinstance(tree, dict):
            return tree
        names = _NAMES_OF_5 | ({"height": "smoothed"} if "blur" in tree else {})
        kept = tree.keys() - {"has_found_lower"}
        return {names.get(name, name): renamed(tree[name]) for name in kept}

    return _as_chain(renamed(solver))


def _as_chain(old: Fields) -> Fields:
    own, counter, tracker = old["memory"], old["evaluations"], dict(old["tracker"])
    none, zero = _filled(counter, 0), _filled(old["best_value"], 0)
    kept = (
        "trial",
        "gain",
        "last_step",
        "status",
        "best",
        "best_value",
        "evaluations",
        "iterations",
    )
    sizes = ("first_value", "first_norm", "first_gain", "norm", "noise")
    new = {name: old[name] for name in kept} | {
        "scale": {name: tracker.pop(name) for name in sizes},
        "handover": {"position": none, "earlier_evaluations": none}
        | {"earlier_value": zero, "first_value": zero, "claim_stands": _filled(none, False, bool)},
        "checksum": _stacked(_filled(counter, 0, np.uint32), _array(counter).ndim, 2),
        "format": _filled(counter, 5),
    }

    def bundle(model: Fields) -> Fields:
        parts = ("centre", "preconditioner", "log", "optimality_check", "gradient_check", "probes")
        tags = {"is_mixed": "smdb", "diagonal": "dbundle", "form": "lmbm"}
        tag = next((tags[name] for name in model.get("metric", ()) if name in tags), "adaptive")
        model = _with_products(model) if tag == "adaptive" else model
        return {tag: {name: old[name] for name in parts} | {"model": model, "tracker": tracker}}

    if "iterate" in own:
        return _with_interior(new, own)
    if "smoothing" not in own:
        return new | {"memory": bundle(own)}
    is_over = _array(own["phase"]) == 5  # a fallback is in charge
    memory = {name: own[name] for name in ("smoothing", "masses", "search", "schedule", "misses")}
    memory = {"multipliers": memory | {"phase": _where(is_over, _filled(none, 1), own["phase"])}}
    if later := dict(own.get("last_word") or {}):
        memory |= bundle(later.pop("memory"))
        new["handover"] = later | {"position": _where(is_over, _filled(none, 1), none)}
    return new | {"memory": memory}


def _with_products(model: Fields) -> Fields:
    """The adaptive method's pairs alternate in the rows of its cuts."""
    search, slopes = dict(model["search"]), jax.tree.leaves(model["bundle"]["cuts"]["slopes"])
    curvatures, stored = search.pop("curvatures"), _array(search["stored"])
    rows = 2 * np.arange(_array(curvatures).shape[-1])
    s, u = ([np.asarray(block).take(rows + odd, stored.ndim) for block in slopes] for odd in (0, 1))
    products = jax.tree.map(lambda _: _products(s, u, stored), curvatures)
    return model | {"search": search | {"products": products}}


def _with_interior(new: Fields, own: Fields) -> Fields:
    """Its lower bound may be of other data, and is proved anew. So are the flat directions."""
    has_given_up, value = _array(own["has_given_up"]), new["best_value"]
    memory = {name: own[name] for name in ("iterate", "is_free", "finishes")}
    memory |= {"imbalance": _filled(value, 1), "lower_bound": _filled(value, -np.inf)}
    is_kept = has_given_up | np.all(_array(own["is_free"]), -1)
    never_agreeing = _filled(new["checksum"], 2)
    new = new | {"checksum": _where(is_kept, new["checksum"], never_agreeing)}
    if not own.get("successor"):
        return new | {"memory": {"interior": memory | {"start": new["best"]}}}
    later = _as_chain(own["successor"])
    inner, counts = later["handover"], (new["evaluations"], later["evaluations"])
    first_values = (inner["first_value"], new["scale"]["first_value"])
    handover = inner | {
        "position": jax.tree.map(lambda own: own + 1, inner["position"]),
        "earlier_evaluations": jax.tree.map(
            lambda own, whole, part: own + whole - part, inner["earlier_evaluations"], *counts
        ),
        "first_value": _where(_array(inner["position"]) > 0, *first_values),
    }
    return new | {
        "trial": _where(has_given_up, later["trial"], new["trial"]),
        "memory": {"interior": memory | {"start": later["trial"]}} | later["memory"],
        "handover": _where(has_given_up, handover, new["handover"]),
    }


def _from_5_to_6(solver: Fields) -> Fields:
    """Format 6 has another interior-point method, and room for constraints in the multipliers."""
    solver, memory = solver | {"format": _filled(solver["format"], 6)}, dict(solver["memory"])
    if own := memory.get("multipliers"):
        smoothing = own["smoothing"] | {"lengths": {}}
        memory["multipliers"] = own | {"smoothing": smoothing, "feasibility": {}}
    if not (own := memory.pop("interior", None)):
        return solver | {"memory": memory}
    handover = solver["handover"]
    if np.all(handover["position"] > 0):  # only its fallbacks are left
        is_waiting = solver["evaluations"] == handover["earlier_evaluations"]
        return solver | {
            "memory": memory,
            "handover": handover | {"position": handover["position"] - np.int32(1)},
            "scale": _where(is_waiting, _filled(solver["scale"], 0), solver["scale"]),
        }
    # An empty memory begins at the trial point, and without a checksum a verdict is earned again.
    return solver | {
        "memory": {"interior": {}} | ({"fallback": own["start"]} if memory else {}),
        "trial": solver["best"],
        "handover": _filled(handover, 0),
        "checksum": _filled(solver["checksum"], 0),
    }


_MIGRATIONS: list[Callable[[Fields], Fields]] = [
    _from_1_to_2,
    _from_2_to_3,
    _from_3_to_4,
    _from_4_to_5,
    _from_5_to_6,
]
