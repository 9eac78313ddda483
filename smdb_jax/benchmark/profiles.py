"""Performance profiles (Dolan and Moré, 2002)."""

import pathlib

import numpy as np

from smdb_jax._drivers.extras import load

Costs = dict[str, list[float]]  # for each solver, its cost on each problem; inf for a failure


def ratios(costs: Costs) -> np.ndarray:
    """Each cost over the least on its problem, one row a solver."""
    table = np.array(list(costs.values()), float)
    least = table.min(axis=0)
    return table / np.where(np.isfinite(least), least, 1)


def draw(panels: list[dict[str, Costs]], title: str, path: pathlib.Path) -> None:
    """Draw a grid of profiles, given as rows of titled panels."""
    figure = load("matplotlib.figure", "plot").Figure(figsize=(10, 6), layout="constrained")
    axes = figure.subplots(len(panels), len(panels[0]), sharey=True, squeeze=False)
    for row, row_axes in zip(panels, axes, strict=True):
        for (name, costs), ax in zip(row.items(), row_axes, strict=True):
            found = ratios(costs)
            end = 2 * np.max(found[np.isfinite(found)], initial=1)
            for solver, own in zip(costs, found, strict=True):
                steps = np.unique([1, *own[np.isfinite(own)], end])
                shares = [np.sum(own <= step) / max(len(own), 1) for step in steps]
                ax.step(steps, shares, where="post", label=solver)
            ax.set_xscale("log", base=2)
            ax.set(title=name, xlim=(1, end), ylim=(-0.02, 1.02))
    figure.supxlabel("cost over the best solver's")
    figure.supylabel("share of runs solved")
    figure.suptitle(title)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=80)
