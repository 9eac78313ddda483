"""The default method against other solvers: evaluations and time to reach 1e-3 and 1e-6."""

import functools
import pathlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._drivers import solve_loop
from smdb_jax._drivers.plan import Plan
from smdb_jax._problem import checks, tracing
from smdb_jax._problem.layout import Layout
from smdb_jax.benchmark import markdown, peers, suite, timing
from smdb_jax.benchmark.results import Record, Results
from smdb_jax.problems import Problem, relative_error

SOLVERS = ("adaptive", "lbfgs", "adam", "lbfgsb", "bfgs")
PROBLEMS = suite.NONSMOOTH | suite.SMOOTH
LEVELS = ("1e-3", "1e-6")
_ADAM_RATES = (0.01, 0.1, 1.0)
_DENSE_LIMIT = 1000  # variables; BFGS holds an n x n matrix
_FITTED_OPTIMUM = "P8 has no known optimum. Its errors are against our own fit to the best values."
_FIELDS: dict[str, Any] = {"error": float | int} | {
    f"{measure} to {level}": float | int | None
    for measure in ("evaluations", "seconds")
    for level in LEVELS
}

Attempt = Callable[[int], Any]  # from a budget to the evaluations used and their values


def run(names: Sequence[str], solvers: Sequence[str], max_evals: int, out: pathlib.Path) -> None:
    """Do the runs that `out` lacks, and write one table for each level there."""
    runs = [
        {"problem": name, "solver": solver, "max_evals": max_evals}
        for name in names
        for solver in solvers
        if solver != "bfgs" or len(PROBLEMS[name]().x0) <= _DENSE_LIMIT
    ]
    records = Results(out / "peers.jsonl", _FIELDS).complete(runs, _perform)
    report = [f"### To {level}\n\n{_table(records, names, solvers, level)}" for level in LEVELS]
    if "P8" in names:
        report.append(_FITTED_OPTIMUM)
    text = "\n\n".join(report) + "\n"
    (out / "peers.md").write_text(text, encoding="utf-8")
    print(text)


def _perform(run: Record) -> Record:
    problem, budget = PROBLEMS[run["problem"]](), run["max_evals"]
    attempts = attempts_of(run["solver"], problem, budget)
    errors = [
        relative_error(np.asarray(attempt(budget)[1]), problem.optimum) for attempt in attempts
    ]
    outcome: Record = {"error": float(min(map(np.nanmin, errors)))}
    for level in LEVELS:
        counts = [
            int(np.argmax(own <= float(level))) + 1 if any(own <= float(level)) else np.inf
            for own in errors
        ]
        best, count, seconds = int(np.argmin(counts)), None, None
        if np.isfinite(counts[best]):  # run again, and stop there
            count = int(counts[best])
            seconds, _ = timing.once(functools.partial(attempts[best], count))
        outcome |= {f"evaluations to {level}": count, f"seconds to {level}": seconds}
    return outcome


def attempts_of(solver: str, problem: Problem, length: int) -> list[Attempt]:
    fun, x0 = problem.fun, jnp.asarray(problem.x0)
    if solver == "lbfgsb":
        return [functools.partial(peers.lbfgsb, jax.jit(jax.value_and_grad(fun)), x0)]
    loop: Any = getattr(peers, solver, None) or functools.partial(_ours, solver)
    program = jax.jit(lambda x0, budget, **rate: loop(fun, x0, budget, length, **rate))
    rates = [{"rate": rate} for rate in _ADAM_RATES] if solver == "adam" else [{}]
    return [functools.partial(program, x0, **rate) for rate in rates]


def _ours(
    method: str, fun: peers.Objective, x0: Array, budget: Array, length: int
) -> tuple[Array, Array]:
    """`minimize` with a history of fixed length, so that a smaller budget needs no new program."""
    objective, operands = tracing.trace(fun, x0, (), {})
    plan = Plan(objective=objective, layout=Layout.of(x0), history_length=length)
    plan = plan.choosing(checks.as_method(method))
    inputs = solve_loop.Inputs(operands, None, 1e-8, jnp.asarray(budget, jnp.int32))
    chain, run = solve_loop.chain_of(plan, inputs), solve_loop.begin(plan, x0, inputs)
    used, _, history = solve_loop.advance(plan, chain, run, inputs.max_evals).progress
    assert history is not None
    return used, history.value


def _table(records: list[Record], names: Sequence[str], solvers: Sequence[str], level: str) -> str:
    found = {(record["problem"], record["solver"]): record for record in records}

    def cell(record: Record | None) -> str:
        if record is None:
            return "too large"
        if record[f"evaluations to {level}"] is None:
            return f"({record['error']:.0e})"
        seconds = markdown.duration(record[f"seconds to {level}"])
        return f"{record[f'evaluations to {level}']} · {seconds}"

    def solved(solver: str) -> int:
        own = [r for r in records if r["solver"] == solver and r["problem"] in suite.NONSMOOTH]
        return sum(record[f"evaluations to {level}"] is not None for record in own)

    rows = [[name, *(cell(found.get((name, solver))) for solver in solvers)] for name in names]
    return markdown.table(["", *solvers], [*rows, ["**nonsmooth solved**", *map(solved, solvers)]])
