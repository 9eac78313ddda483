"""The paper's problems and the large suite as black boxes, which give only values and slopes."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from smdb_jax import Result, Status, minimize, problems
from smdb_jax.benchmark import large_suite, markdown

# A subgradient of P1 shows one coordinate, so it needs at least n evaluations.
NAMES = [*(f"P{number}" for number in range(2, 11)), *large_suite.PROBLEMS]
_PAPER_LEVEL, _PAPER_BUDGET = 1e-3, 1500
_LARGE_LEVEL = 1e-4


def run(names: Sequence[str], size: int, seeds: Sequence[int], method: str) -> None:
    """Print Markdown tables. Of the paper's problems, a seed draws only the start."""
    if own := [name for name in names if name not in large_suite.PROBLEMS]:
        print(markdown.head([f"n = {size:,}", *(f"start {seed}" for seed in seeds)]))
        for name in own:
            problem = problems.paper(int(name[1:]), size)
            cells = [_paper_cell(problem, seed, method) for seed in seeds]
            print(markdown.row([name, *cells]), flush=True)
        print()
    if own := [name for name in names if name in large_suite.PROBLEMS]:
        print(markdown.head(["problem", "seed", "to 1e-4", "error", "status", "evaluations"]))
        for name in own:
            for seed in seeds:
                print(markdown.row([name, seed, *_large_cells(name, seed, method)]), flush=True)


def _paper_cell(problem: problems.Problem, seed: int, method: str) -> str:
    def is_solved(seen: Any) -> bool:
        return problems.relative_error(float(seen.fun), problem.optimum) <= _PAPER_LEVEL

    x0 = problems.perturbed(problem.x0, seed)
    result = _solve(problem.fun, x0, method=method, max_evals=_PAPER_BUDGET, callback=is_solved)
    error = problems.relative_error(float(result.fun), problem.optimum)
    return str(result.nfev) if is_solved(result) else f"({error:.0e}, {_status(result)})"


def _large_cells(name: str, seed: int, method: str) -> list[Any]:
    problem = large_suite.draw(name, seed)
    least = problem.least()
    result = _solve(problem.fun, problem.x0, method=method, bounds=problem.bounds, history=True)
    assert result.history is not None
    reached = problems.relative_error(np.asarray(result.history.value), least) <= _LARGE_LEVEL
    error = problems.relative_error(float(problem.fun(result.x)), least)
    first = np.argmax(reached) + 1 if reached.any() else "never"
    return [first, f"{error:.0e}", _status(result), result.nfev]


def _solve(fun: Any, x0: Any, **options: Any) -> Result:
    return minimize(jax.value_and_grad(fun), x0, value_and_grad=True, **options)


def _status(result: Result) -> str:
    return Status(int(result.status)).name
