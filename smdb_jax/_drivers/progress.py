"""The progress bar."""

from typing import Any

import numpy as np

from smdb_jax._drivers.extras import load


class Bar:
    """One tqdm bar for a solve, or for a whole `vmap` batch. It can be reused after `close`."""

    def __init__(self) -> None:
        self._tqdm = load("tqdm.auto", "progress").tqdm
        self._bar: Any = None

    def show(self, *figures: Any) -> None:
        """Show the evaluations used and allowed, the best value and the stationarity."""
        used, budget, value, stationarity = (np.asarray(x).astype(float) for x in figures)
        if self._bar is None:
            self._bar = self._tqdm(total=int(budget.max()), unit=" evaluations")
        text = f"best={np.median(value):.7g}, stationarity={stationarity.max():.1e}"
        if value.size > 1:
            text = f"{value.size} problems, median {text} at worst"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(int(used.max()) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
