"""Measurements that need a new process: the first call, and peak memory.

`speed` runs `python -m smdb_jax.benchmark.fresh SOLVER N EVALUATIONS` and reads its JSON.
"""

import functools
import json
import math
import pathlib
import sys

import jax
import jax.numpy as jnp

from smdb_jax import minimize, problems
from smdb_jax.benchmark import peers, timing


def measure(solver: str, n: int, evaluations: int) -> dict[str, float]:
    problem = problems.paper(8, n)
    x0 = jnp.asarray(problems.perturbed(problem.x0, 0))
    oracle = jax.jit(jax.value_and_grad(problem.fun))
    # This starts the backend and the compiler, and sets the objective's own peak.
    jax.block_until_ready(oracle(x0))
    before = _peak_bytes()
    if solver == "lbfgs":
        work = functools.partial(
            jax.jit(functools.partial(peers.lbfgs, problem.fun)), x0, evaluations
        )
    else:
        work = functools.partial(minimize, problem.fun, x0, method=solver, max_evals=evaluations)
    seconds, _ = timing.once(work)
    return {"seconds": seconds, "bytes": _peak_bytes() - before}


def _peak_bytes() -> float:
    """The most memory that this process has held, on Linux; NaN elsewhere."""
    # `getrusage` would start from the parent's peak.
    status = pathlib.Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((1024.0 * int(line.split()[1]) for line in lines if "VmHWM" in line), math.nan)


if __name__ == "__main__":
    with jax.enable_x64(True):
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))))
