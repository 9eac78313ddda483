"""The interior-point method runs in NumPy on concrete input, and in a loop under a trace."""

import concurrent.futures
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from support import approx, deviation, regression, slow

from smdb_jax import Constraint, Status, minimize

A, B = regression(rows=30, n=4)


def softened(x, A, b):
    return jnp.mean(jax.nn.softplus(-jnp.sign(b) * (A @ x))) + 0.1 * jnp.sum(jnp.abs(x))


BUDGET = Constraint(lambda x, *_: jnp.abs(x).sum(), upper=0.5)
BALL = Constraint(lambda x, *_: jnp.linalg.norm(x - 0.1), upper=0.5)
PROBLEMS = {
    "linear": (deviation, {"constraints": BUDGET, "bounds": (-0.2, 0.3)}),
    "curved": (softened, {"constraints": BALL}),
}


def solver(name, **more):
    fun, options = PROBLEMS[name]
    return lambda b, **own: minimize(fun, np.zeros(4), (A, b), **options, **more, **own)


@pytest.mark.parametrize(
    ("name", "accuracy"),
    [
        ("linear", "float32"),
        ("curved", "float64"),
        slow("linear", "float64"),
        slow("curved", "float32"),
    ],
    indirect=["accuracy"],
)
def test_the_host_and_a_trace_take_the_same_steps(name, accuracy):
    solve, batch = solver(name, history=True, max_evals=60), np.stack([B, -B, B + 1])
    traced = jax.jit(jax.vmap(solve))(batch)
    assert traced.method == "interior"
    for member, b in enumerate(batch):
        host = solve(b)
        assert (host.success, traced.success[member]) == (True, True)
        assert abs(host.nfev - traced.nfev[member]) <= 2 * (accuracy > 1e-3)  # float32's rounding
        close = {"rel": accuracy / 100, "abs": accuracy / 100}
        assert traced.history.value[member, :6] == approx(host.history.value[:6], **close)
        assert traced.fun[member] == approx(host.fun, **close)
        assert traced.x[member] == approx(host.x, abs=accuracy / 10)
        assert traced.multipliers[0][member] == approx(host.multipliers[0], abs=accuracy / 10)


def test_a_state_passes_between_the_host_and_a_trace(accuracy):
    seen = []
    solve = solver("linear")
    whole, first = solve(B), solve(B, callback=lambda own: seen.append(own) or own.nfev == 3)
    assert (first.status, first.nfev, len(seen)) == (Status.CALLBACK, 3, 3)

    second = jax.jit(lambda b, state: solve(b, state=state, max_evals=2, callback=seen.append))(
        B, first.state
    )
    assert (second.status, second.nfev) == (Status.MAX_EVALS, 5)
    assert [int(own.nfev) for own in seen] == [1, 2, 3, 4, 5]
    last = solve(B, state=second.state)
    assert (last.success, last.nfev) == (True, whole.nfev)
    assert last.x == approx(whole.x, abs=accuracy / 100)


def test_a_closed_loop_in_scan():
    """Each step goes as near to zero as a ball of radius 1 allows."""

    def turn(place, _):
        reach = Constraint(lambda x: jnp.linalg.norm(x - place), upper=1)
        result = minimize(lambda x: jnp.sum(x**2), place, constraints=reach)
        return result.x, (result.x, result.success)

    path, successes = jax.lax.scan(turn, jnp.array([3.0, 4.0]), length=4)[1]
    assert successes.all()
    assert path == approx(np.outer([4, 3, 2, 1], [0.6, 0.8]), abs=1e-6)


def test_ctrl_c_stops_a_solve_on_the_host():
    seen = []

    def press(snapshot):
        seen.append(snapshot)
        if snapshot.nfev == 2:
            signal.raise_signal(signal.SIGINT)

    # A process in the background ignores the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solver("linear")(B, callback=press)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(seen) == 2


def test_solves_in_several_threads_leave_blas_as_it_was():
    def counts():
        return [own["num_threads"] for own in threadpoolctl.threadpool_info()]

    solver("linear")(B)
    with threadpoolctl.threadpool_limits(2), concurrent.futures.ThreadPoolExecutor(3) as pool:
        before = counts()
        assert all(own.success for own in pool.map(solver("linear"), [B] * 6))
        assert counts() == before


def test_float32_is_factorized_in_float64_and_leaves_no_trace_of_that():
    """Newton's matrix of these columns has a condition of 1e10 from the start."""
    years = np.arange(2000, 2030, dtype=np.float32)
    columns = np.c_[np.ones(30, np.float32), years]
    b = 3 * (years - 2000) + 50 * (np.arange(30) % 7 == 0).astype(np.float32)
    with jax.enable_x64(False):
        result = jax.jit(lambda b: minimize(deviation, jnp.zeros(2), (columns, b)))(b)
        assert not jax.config.values["jax_enable_x64"]
    assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(result))
    assert (result.success, float(result.x[1])) == (True, approx(3, abs=1e-3))
