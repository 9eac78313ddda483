"""Convergence plots."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from smdb_jax._core.status import Step
from smdb_jax._drivers.extras import load
from smdb_jax._drivers.result import Result


def plot(
    results: Result | Iterable[Result] | Mapping[str, Result],
    *,
    ax: Any = None,
    optimum: float | None = None,
) -> Any:
    """Draw the best value so far against evaluations. It needs the `plot` extra.

    Args:
        results: A result of `minimize(..., history=True)`, a list of them, or a dict from labels
            to them. A `vmap` batch gives one line for each member.
        ax: The matplotlib axes to draw on. By default, those of a new figure.
        optimum: The value that is subtracted for the logarithmic axis. By default, the lowest
            one seen; a line ends where it reaches that.

    Returns:
        The axes.
    """
    if isinstance(results, Mapping):
        labelled = list(results.items())
    else:
        labelled = [("", one) for one in ([results] if isinstance(results, Result) else results)]
    if not labelled:
        raise ValueError("`results` is empty. Pass at least one result of minimize.")
    curves = [(label, _curves(result)) for label, result in labelled]
    if ax is None:
        _, ax = load("matplotlib.pyplot", "plot").subplots()

    ends = [values[-1] for _, members in curves for _, values in members if len(values)]
    floor = min(ends, default=0.0) if optimum is None else optimum
    for label, members in curves:
        style: dict[str, Any] = {"label": label or None}
        for evaluations, values in members:
            is_shown = np.isfinite(values) & (values > floor)
            (line,) = ax.step(
                evaluations[is_shown], values[is_shown] - floor, where="post", **style
            )
            style = {"color": line.get_color()}
    ax.set_yscale("log")
    ax.set_xlabel("evaluations")
    ax.set_ylabel("best f - " + ("lowest f seen" if optimum is None else "optimum"))
    if any(label for label, _ in curves):
        ax.legend()
    return ax


def _curves(result: Result) -> list[tuple[np.ndarray, np.ndarray]]:
    if not isinstance(result, Result) or result.history is None:
        raise ValueError("`results` must have a history. Call minimize with history=True.")
    values, steps = np.asarray(result.history.value, float), np.asarray(result.history.step)
    curves = []
    for member in np.ndindex(values.shape[:-1]):
        best = np.minimum.accumulate(values[member][steps[member] != Step.UNUSED])
        last = int(np.asarray(result.nfev)[member])
        curves.append((np.arange(last - len(best), last) + 1, best))
    return curves
