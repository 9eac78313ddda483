"""The CPU time of a first call in a new process and of a later one, beside optax.lbfgs or CVXPY."""

import functools
import json
import sys
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from smdb_jax._drivers.extras import load
from smdb_jax.benchmark import dense_jobs, fresh, long_jobs, markdown, small_jobs, timing
from smdb_jax.problems import relative_error

_SMALL = [name for name in small_jobs.JOBS if name != "lbfgs"]
_JOBS: dict[str, Any] = {f"dense-{name}": job for name, job in dense_jobs.JOBS.items()}
_JOBS |= {f"long-{name}": job for name, job in long_jobs.JOBS.items()}
_JOBS |= {
    f"longer-{name}": functools.partial(long_jobs.JOBS[name], size=size)
    for name, size in long_jobs.LONGER.items()
}
NAMES = [*_SMALL, *_JOBS]


def run(names: Sequence[str], seed: int, repeats: int) -> None:
    def least(*job: str) -> dict[str, Any]:
        return fresh.least(__name__, [*job, seed], repeats)

    def times(own: dict[str, Any]) -> list[str]:
        return [markdown.duration(own[key]) for key in ("first", "later")]

    if small := [name for name in names if name in _SMALL]:
        peer = least("small", "lbfgs")
        print(markdown.head(["", "success", "first", "later", "first / that of optax.lbfgs"]))
        print(markdown.row(["optax.lbfgs", "", times(peer)[0], "", ""]), flush=True)
        for name in small:
            own = least("small", name)
            ratio = f"{own['first'] / peer['first']:.2f}"
            print(markdown.row([name, own["success"], *times(own), ratio]), flush=True)
        print()
    if jobs := [name for name in names if name in _JOBS]:
        columns = ["first", "later", "peak memory"]
        print(markdown.head(["", "success", "error", *columns, "CVXPY, first", *columns[1:]]))
        for name in jobs:
            own, peer = least("ours", name), least("cvxpy", name)
            error = f"{relative_error(own['value'], peer['value']):.0e}"
            cells = [[*times(each), f"{each['bytes'] / 1e9:.1f} GB"] for each in (own, peer)]
            print(markdown.row([name, own["success"], error, *cells[0], *cells[1]]), flush=True)


def measure(kind: str, name: str, seed: int) -> dict[str, Any]:
    """Imports, and the start of JAX's backend, are not counted."""
    work: Any
    if kind == "small":
        work = small_jobs.JOBS[name]()
    else:
        job = _JOBS[name](np.random.default_rng(seed))
        work = job.solve if kind == "ours" else load("cvxpy", "cvxpy") and job.by_cvxpy
    fresh.start_backend()
    found: dict[str, Any] = {}
    for call in ("first", "later"):
        found[call], result = timing.on_cpu(work)
        found.setdefault("bytes", fresh.peak_bytes())
    if kind != "small":
        found["value"] = float(job.fun(result.x) if kind == "ours" else result.value)
    return found | {"success": bool(np.all(getattr(result, "success", True)))}


if __name__ == "__main__":
    with jax.enable_x64(True):
        print(json.dumps(measure(sys.argv[1], sys.argv[2], int(sys.argv[3]))))
