"""The small constrained problems of CUTEst with no option set, beside Ipopt."""

from collections.abc import Sequence

import jax
import numpy as np

from smdb_jax import Status, minimize
from smdb_jax.benchmark import cutest_problems, markdown, timing
from smdb_jax.benchmark.hock_schittkowski import Problem
from smdb_jax.problems import relative_error

_ERROR, _VIOLATION = 1e-5, 1e-6


def run(names: Sequence[str] | None) -> None:
    """Print a row for each problem that Ipopt solves and we do not, and then the count."""
    print(markdown.head(["", "n", "status", "above Ipopt", "violation"]), flush=True)
    solved, seconds = [], []
    for name, problem in cutest_problems.small():
        if names and name not in names:
            continue
        theirs, has_succeeded = cutest_problems.ipopt(problem)
        if not (has_succeeded and _violation(problem, theirs) <= _VIOLATION):
            continue
        time, result = timing.once(
            lambda own=problem: minimize(  # type: ignore[misc]
                own.fun, own.x0, bounds=own.bounds, constraints=own.constraints
            )
        )
        error = relative_error(*(float(problem.fun(x)) for x in (result.x, theirs)))
        violation = _violation(problem, result.x)
        solved.append(bool(result.success) and error <= _ERROR and violation <= _VIOLATION)
        seconds.append(time)
        if not solved[-1]:
            cells = [Status(int(result.status)).name, f"{error:.0e}", f"{violation:.0e}"]
            print(markdown.row([name, problem.x0.size, *cells]), flush=True)
        jax.clear_caches()  # a process may map only so many kernels
    if solved:
        first = markdown.duration(float(np.median(seconds)))
        print(f"\nSolved {sum(solved)} of {len(solved)}. The median first call took {first}.")


def _violation(problem: Problem, x: np.ndarray) -> float:
    (row,) = problem.constraints
    values = np.asarray(row.fun(x))
    return float(np.max(np.maximum(row.lower - values, values - row.upper), initial=0))
