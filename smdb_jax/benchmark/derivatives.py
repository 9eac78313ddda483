"""The time and the error of a plain jax.grad through a solve, beside the solve and optax.lbfgs."""

import functools
import json
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from smdb_jax.benchmark import first_calls, fresh, markdown, timing
from smdb_jax.benchmark.derivative_jobs import JOBS, Job

_LATER_CALLS = 5


def run(names: Sequence[str], seed: int, repeats: int) -> None:
    """The times are CPU time, in float64."""
    peer = fresh.least(first_calls.__name__, ["small", "lbfgs", seed], repeats)["first"]
    columns = ["first", "first / that of optax.lbfgs", "later", "later / solve"]
    print(markdown.head(["", *columns, "error", "in float32"]), flush=True)
    for name in names:
        own = fresh.least(__name__, [name, seed], repeats)
        job, errors = JOBS[name](np.random.default_rng(seed)), []
        for is_double in (True, False):
            with jax.enable_x64(is_double):
                errors.append(f"{error(job):.0e}")
        cells = [markdown.duration(own["first"]), f"{own['first'] / peer:.2f}"]
        cells += [markdown.duration(own["later"]), f"{own['later'] / own['solve']:.1f}"]
        print(markdown.row([name, *cells, *errors]), flush=True)


def error(job: Job, mode: Callable[..., Any] = jax.grad) -> float:
    """Relative to the largest entry of the gradient."""
    found = np.asarray(mode(_summed(job.solution))(job.data))
    with jax.enable_x64(True):
        expected = np.asarray(jax.grad(_summed(job.closed_form))(job.data))
    return np.max(abs(found - expected)) / np.max(abs(expected))


def _summed(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def total(data: Any) -> Any:
        entries = function(data)
        return entries @ np.cos(np.arange(len(entries)))

    return total


def _measure(name: str, seed: int) -> dict[str, float]:
    job = JOBS[name](np.random.default_rng(seed))
    solve = functools.partial(_summed(job.solution), job.data)
    gradient = functools.partial(jax.grad(_summed(job.solution)), job.data)
    fresh.start_backend()
    first = timing.on_cpu(gradient)[0]
    pairs = [[timing.on_cpu(own)[0] for own in (gradient, solve)] for _ in range(_LATER_CALLS)]
    later, plain = np.min(pairs, 0)
    return {"first": first, "later": later, "solve": plain}


if __name__ == "__main__":
    with jax.enable_x64(True):
        print(json.dumps(_measure(sys.argv[1], int(sys.argv[2]))))
