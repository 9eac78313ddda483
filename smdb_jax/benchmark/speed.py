"""Time and memory, each beside a peer measured in the same run."""

import functools
import json
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smdb_jax import minimize, problems
from smdb_jax.benchmark import exact, markdown, peers, timing

Row = tuple[str, str, str, str, str]  # work, method, ours, peer, ratio
_PAST_A_REVIEW = 120  # evaluations; the peak of memory must include that of a review


def small_step(methods: Sequence[str]) -> Iterator[Row]:
    fun, x0 = _mifflin(1000)
    _, peer = timing.compiled(functools.partial(peers.lbfgs, fun), x0, 500)
    seconds, (used, _) = timing.fastest(lambda: peer(x0, 500), 9)
    theirs = seconds / int(used)
    for method in methods:
        ours = _seconds_an_evaluation(fun, x0, method, 500, 9)[0]
        yield _row("P8, n = 1e3, an evaluation", method, ours, "optax.lbfgs", theirs)


def large_step(methods: Sequence[str]) -> Iterator[Row]:
    fun, x0 = _mifflin(10**6)
    product = timing.fastest(functools.partial(jax.jit(jnp.dot), jnp.tile(x0, (16, 1)), x0), 20)[0]
    for method in methods:
        ours = _seconds_an_evaluation(fun, x0, method, 200, 1)[0] - _objective_seconds(fun, x0)
        work = "P8, n = 1e6, an evaluation less the objective"
        yield _row(work, method, ours, "16 x n product", product)


def batch(methods: Sequence[str]) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(1000, 50, 5))
    b = np.einsum("bij,bj->bi", A, rng.normal(size=(1000, 5))) + rng.laplace(size=(1000, 50))
    theirs, optima = timing.once(
        lambda: [2 * exact.quantile_fit(*one).fun for one in zip(A, b, strict=True)]
    )

    def fit(A: jax.Array, b: jax.Array) -> jax.Array:
        return minimize(lambda x: jnp.mean(jnp.abs(A @ x - b)), jnp.zeros(5)).fun

    _, program = timing.compiled(jax.vmap(fit), A, b)
    ours, values = timing.fastest(lambda: program(A, b))
    worst = np.max(problems.relative_error(np.asarray(values), np.array(optima)))
    work = f"1,000 fits of 50 x 5 under vmap (worst error {worst:.0e})"
    yield _row(work, "adaptive", ours, "HiGHS loop", theirs)


def minimax(methods: Sequence[str]) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(600, 100))
    b = A @ rng.normal(size=100) + rng.uniform(-1, 1, 600)
    theirs, answer = timing.fastest(lambda: exact.minimax_fit(A, b))

    def fit(A: jax.Array, b: jax.Array) -> jax.Array:
        return minimize(lambda x: jnp.max(jnp.abs(A @ x - b)), jnp.zeros(100)).fun

    _, program = timing.compiled(fit, A, b)
    ours, value = timing.fastest(lambda: program(A, b))
    error = abs(problems.relative_error(float(value), answer.fun))
    yield _row(f"minimax fit of 600 x 100 (error {error:.0e})", "adaptive", ours, "HiGHS", theirs)


def first_call(methods: Sequence[str]) -> Iterator[Row]:
    def seconds(solver: str) -> float:
        return min(_in_new_process(solver, 10, 100)["seconds"] for _ in range(2))

    theirs = seconds("lbfgs")
    for method in methods:
        yield _row("first call, P8, n = 10", method, seconds(method), "optax.lbfgs", theirs)


def pytree(methods: Sequence[str]) -> Iterator[Row]:
    for n in (1000, 100_000):
        fun, x0 = _mifflin(n)
        budget, repeats = (500, 9) if n == 1000 else (100, 3)
        flat = _seconds_an_evaluation(fun, x0, "adaptive", budget, repeats)
        tree = _seconds_an_evaluation(
            lambda leaves, fun=fun: fun(jnp.concatenate(leaves)),
            *(jnp.split(x0, 100), "adaptive", budget, repeats),
        )
        for index, what in enumerate(["an evaluation", "compiling"]):
            work = f"100 leaves, n = {_power(n)}, {what}"
            yield _row(work, "adaptive", tree[index], "flat vector", flat[index])


def growth(methods: Sequence[str]) -> Iterator[Row]:
    for n in (10**5, 10**6, 10**7):
        fun, x0 = _mifflin(n)
        objective = _objective_seconds(fun, x0)
        ours = _seconds_an_evaluation(fun, x0, "adaptive", 40, 1)[0]
        yield _row(f"P8, n = {_power(n)}, an evaluation", "adaptive", ours, "objective", objective)


def memory(methods: Sequence[str]) -> Iterator[Row]:
    for method in methods:
        # The compiler's own memory does not grow with n, so a small solve measures it.
        compiler = _in_new_process(method, 10**4, _PAST_A_REVIEW)["bytes"]
        n = 10**7  # so large that the compiler's share, which varies, hardly counts
        ours = _in_new_process(method, n, _PAST_A_REVIEW)["bytes"] - compiler
        work = f"P8, n = {_power(n)}, peak memory above the objective's"
        vector = f"one vector {8 * n / 1e6:.0f} MB"
        yield work, method, f"{ours / 1e6:.0f} MB", vector, f"{ours / (8 * n):.0f}"


ROWS: dict[str, Callable[[Sequence[str]], Iterator[Row]]] = {
    measure.__name__.replace("_", "-"): measure
    for measure in (small_step, large_step, batch, minimax, first_call, pytree, growth, memory)
}


def run(rows: Sequence[str], methods: Sequence[str]) -> None:
    """Print a Markdown table, row by row."""
    print(markdown.head(["work", "method", "ours", "peer", "ours / peer"]))
    for name in rows:
        for row in ROWS[name](methods):
            print(markdown.row(row), flush=True)


def _mifflin(n: int) -> tuple[Callable[..., Any], jax.Array]:
    problem = problems.paper(8, n)
    return problem.fun, jnp.asarray(problems.perturbed(problem.x0, 0))


def _seconds_an_evaluation(
    fun: Callable[..., Any], x0: Any, method: str, budget: int, repeats: int
) -> tuple[float, float]:
    """The time of an evaluation with its step, and the time to compile."""

    def solve(x0: Any) -> tuple[Any, jax.Array]:
        result = minimize(fun, x0, method=method, max_evals=budget, tol=0.0)
        return result.x, result.nfev

    compiling, program = timing.compiled(solve, x0)
    seconds, (_, used) = timing.fastest(lambda: program(x0), repeats)
    return seconds / int(used), compiling


def _objective_seconds(fun: Callable[..., Any], x0: jax.Array) -> float:
    def turn(_: Any, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        value, gradient = jax.value_and_grad(fun)(carry[1])
        return carry[0] + value, carry[1] - 1e-9 * gradient

    _, program = timing.compiled(lambda x: jax.lax.fori_loop(0, 10, turn, (x[0], x)), x0)
    return timing.fastest(lambda: program(x0))[0] / 10


def _in_new_process(solver: str, n: int, evaluations: int) -> dict[str, float]:
    command = [sys.executable, "-m", "smdb_jax.benchmark.fresh", solver, str(n), str(evaluations)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def _row(work: str, method: str, ours: float, peer: str, theirs: float) -> Row:
    return (
        work,
        method,
        markdown.duration(ours),
        f"{peer} {markdown.duration(theirs)}",
        f"{ours / theirs:.2f}",
    )


def _power(n: int) -> str:
    return f"1e{len(str(n)) - 1}"
