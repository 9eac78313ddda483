"""Section 5 of the paper: six methods on ten problems, from the standard and random starts."""

import dataclasses
import functools
import pathlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdb_jax import problems
from smdb_jax._core import contract
from smdb_jax._core.state import SolverState, is_running
from smdb_jax._drivers.plan import Plan
from smdb_jax._problem import box, checksum
from smdb_jax._problem.layout import Layout
from smdb_jax._problem.problem import oracle
from smdb_jax.benchmark import markdown, profiles, timing
from smdb_jax.benchmark.published import EVALUATIONS
from smdb_jax.benchmark.results import Record, Results

SOLVED, INACCURATE = 1e-3, 1e-2
_FIELDS = {"error": float | int, "evaluations": int, "seconds": float | int}

METHODS = {name: kind for name, kind in contract.METHODS.items() if not kind._needs_program}


def run(
    sizes: Sequence[int],
    methods: Sequence[str],
    numbers: Sequence[int],
    starts: int,
    max_evals: int,
    max_seconds: float,
    out: pathlib.Path,
) -> None:
    """Do the runs that `out` lacks, and write the tables and the profiles there."""
    runs = [
        {"n": n, "solver": method, "problem": f"P{number}", "start": start}
        | {"max_evals": max_evals, "max_seconds": float(max_seconds)}
        for n in sizes
        for method in methods
        for number in numbers
        for start in range(starts)
    ]
    records = Results(out / "paper.jsonl", _FIELDS).complete(runs, _perform)
    report = []
    for n in sizes:
        at_size = [record for record in records if record["n"] == n]
        report += [f"### n = {n:,}", _table(at_size, n, methods, numbers)]
        _draw(at_size, methods, out / f"profiles-{n}.png")
    text = "\n\n".join(report) + "\n"
    (out / "paper.md").write_text(text, encoding="utf-8")
    print(text)


def start_of(problem: problems.Problem, start: int) -> np.ndarray:
    """Start 0 is the standard one. The others are uniform in the paper's ball around it."""
    share = np.random.default_rng(start).random() ** (1 / len(problem.x0)) if start else 0.0
    return problem.x0 + share * (problems.perturbed(problem.x0, start) - problem.x0)


def _perform(run: Record) -> Record:
    """Run until the problem is solved, the method stops, or a budget is spent."""
    number = int(run["problem"][1:])
    problem = problems.paper(number, run["n"])
    init, advance = _programs(run["solver"], run["n"])
    state = init(start_of(problem, run["start"]))
    target = problem.optimum + SOLVED * (1 + abs(problem.optimum))
    seconds, stride, goes_on = 0.0, max(1, 2_000_000 // run["n"]), True
    while goes_on and seconds < run["max_seconds"] and int(state.evaluations) < run["max_evals"]:
        end = np.int32(min(int(state.evaluations) + stride, run["max_evals"]))
        taken, state = timing.once(functools.partial(advance, state, np.int32(number), target, end))
        seconds += taken
        goes_on = bool(is_running(state)) and float(state.best_value) > target
    error = problems.relative_error(float(state.best_value), problem.optimum)
    return {"error": error, "evaluations": int(state.evaluations), "seconds": seconds}


@functools.lru_cache(maxsize=1)
def _programs(name: str, n: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The loop of `minimize`, but with a stop at a known value and all ten problems in one."""
    x = jnp.zeros(n)
    layout = Layout.of(x)
    setting = box.make_setting(layout, None, None, x.dtype)
    oracles = [jax.value_and_grad(problems.paper(number, 2).fun) for number in range(1, 11)]

    def evaluate(operands: list[Any], x: Array) -> tuple[Array, None, Array]:
        value, gradient = lax.switch(operands[0] - 1, oracles, x)
        return value, None, gradient

    objective = dataclasses.replace(oracle(layout, x.dtype), direct=evaluate)
    plan = Plan(objective=objective, layout=layout).choosing(METHODS[name]())

    def init(x: Array) -> SolverState:
        return jax.tree.map(
            jnp.copy, plan.chain([], setting).start((x,), checksum.unknown()).solver
        )

    def advance(state: SolverState, number: Array, target: Array, end: Array) -> SolverState:
        def goes_on(own: Any, _: None) -> Array:
            return (own.solver.best_value > target) & (own.solver.evaluations < end)

        def turn(step: Callable[..., Any], own: Any, _: None) -> tuple[Any, None]:
            return step(own).state, None

        chain = plan.chain([number], setting)
        return chain.advance(chain.holding(state), None, goes_on, turn)[0].solver

    arguments = (jax.eval_shape(init, x), np.int32(1), 0.0, np.int32(1))
    return jax.jit(init), jax.jit(advance, donate_argnums=0).lower(*arguments).compile()


def _table(records: list[Record], n: int, methods: Sequence[str], numbers: Sequence[int]) -> str:
    def cell(method: str, number: int) -> str:
        own = [r for r in records if (r["solver"], r["problem"]) == (method, f"P{number}")]
        error, text = own[0]["error"], f"{own[0]['evaluations']}"
        text = text if error <= SOLVED else f"{text}\\*" if error <= INACCURATE else "fail"
        if published := EVALUATIONS.get(n, {}).get(method):
            text += f" ({published[number - 1]})".replace("*", "\\*")
        if len(own) > 1:
            text += f" · {sum(r['error'] <= SOLVED for r in own[1:])}/{len(own) - 1}"
        return text

    def grades(method: str) -> str:
        errors = [record["error"] for record in records if record["solver"] == method]
        solved, near = (sum(error <= limit for error in errors) for limit in (SOLVED, INACCURATE))
        return f"{solved} / {near - solved} / {len(errors) - near}"

    rows = [[f"P{number}", *(cell(method, number) for method in methods)] for number in numbers]
    return markdown.table(
        ["", *methods], [*rows, ["solved / inaccurate / fail", *map(grades, methods)]]
    )


def _draw(records: list[Record], methods: Sequence[str], path: pathlib.Path) -> None:
    def costs(measure: str, convexity: set[bool]) -> dict[str, list[float]]:
        return {
            method: [
                record[measure] if record["error"] <= SOLVED else np.inf
                for record in records
                if record["solver"] == method
                and problems.paper(int(record["problem"][1:]), 2).convex in convexity
            ]
            for method in methods
        }

    groups = {"all": {True, False}, "convex": {True}, "nonconvex": {False}}
    panels = [
        {f"{label}, {group}": costs(measure, convexity) for group, convexity in groups.items()}
        for label, measure in [("Evaluations", "evaluations"), ("Time", "seconds")]
    ]
    profiles.draw(panels, f"n = {records[0]['n']:,}", path)
