"""A state that meets another problem is a warm start, under every method and driver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS, PAPERS, approx, slow, update

from smdb_jax import Constraint, Status, best_params, minimize, smdb

WITH_BOUNDS = ["auto", *(name for name in METHODS if name not in PAPERS)]


def hinged(x, weight):
    """Its minimum is 25 at x = 5 for any weight from 10 on, and 4.75 for a weight of 1."""
    return (x - 10) ** 2 + weight * jnp.maximum(x - 5, 0)


def picked(index):
    branches = (lambda *both: both[index], lambda *both: both[1 - index])
    return jax.lax.cond(jnp.array(True), *branches, jnp.array(30.0), jnp.array(1.0))


def distance(x):
    return jnp.sum(jnp.abs(x - 100))


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_a_weight_that_does_not_show_in_the_best_value(method):
    first = minimize(hinged, 0.0, 30.0, method=method)
    assert first.fun == approx(25, rel=1e-3)
    same = minimize(hinged, 0.0, 30.0, method=method, state=first.state)
    assert (same.nfev, same.status) == (first.nfev, first.status)
    result = minimize(hinged, 0.0, 1.0, method=method, state=first.state)
    assert result.success
    assert result.fun == approx(4.75, rel=1e-5)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (lambda x: hinged(x, 30), lambda x: hinged(x, 1)),
        (lambda x: hinged(x, np.full(1, 30.0)).sum(), lambda x: hinged(x, np.ones(1)).sum()),
        (lambda x: hinged(x, 30.0), lambda x: hinged(x, 0.0) + jnp.abs(x - 5)),
        (lambda x: hinged(x, jnp.exp(3.0)), lambda x: hinged(x, jnp.tanh(3.0) / np.tanh(3.0))),
        (lambda x: hinged(x, picked(0)), lambda x: hinged(x, picked(1))),
    ],
    ids=["number", "closure", "program", "operation", "branch"],
)
def test_wherever_the_change_is(before, after):
    state = minimize(before, 5.0, method="adaptive").state
    assert state.solver.best_value == 25
    assert minimize(after, 0.0, state=state).fun == approx(4.75, rel=1e-5)


def test_data_of_a_symbolic_length_have_a_checksum():
    def median(data):
        return minimize(lambda x: jnp.sum(jnp.abs(x - data)), 0.0, method="adaptive").x

    data = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows"), float)
    assert jax.export.export(jax.jit(median))(data).call(np.arange(5.0)) == approx(2, abs=1e-4)


def test_the_checksum_makes_no_copy_of_the_data():
    def solve(A):
        return minimize(lambda x: jnp.sum(jnp.abs(A @ x - 1)), np.zeros(300), method="smdb").state

    compiled = jax.jit(solve).lower(jax.ShapeDtypeStruct((10**5, 300), float)).compile()
    memory = compiled.memory_analysis()
    assert memory.temp_size_in_bytes < memory.argument_size_in_bytes / 10


def test_a_change_that_no_checksum_sees():
    weights = [30.0]

    def on_host(x):
        x = float(x)
        value = (x - 10) ** 2 + weights[0] * max(x - 5, 0)
        return np.float32(value), np.float32(2 * (x - 10) + weights[0] * (x > 5))

    def fun(x):
        return jax.pure_callback(on_host, (x, x), x)

    first = minimize(fun, np.float32(5), value_and_grad=True)
    assert (first.success, first.fun) == (True, 25)
    weights[0] = 1.0
    result = minimize(fun, np.float32(5), value_and_grad=True, state=first.state)
    assert result.fun == approx(4.75, rel=1e-4)


@pytest.mark.parametrize("method", WITH_BOUNDS)
def test_bounds_that_cut_off_the_next_trial_or_have_been_widened(method):
    def solve(upper, **options):
        return minimize(distance, np.full(1, 2.0), method=method, bounds=(-9.0, upper), **options)

    narrow = solve(2.601, state=solve(np.inf, max_evals=3).state, history=True)
    assert narrow.success
    assert narrow.x <= 2.601
    assert narrow.history.value.min() >= 100 - 2.601
    assert narrow.fun == approx(100 - 2.601)
    assert solve(50.0, state=narrow.state).fun == approx(50)


@pytest.mark.parametrize("method", ["auto", slow("adaptive"), slow("multipliers")])
def test_each_member_of_a_batch_for_itself(method, accuracy):
    @jax.jit
    @jax.vmap
    def solve(weight, state):
        return minimize(hinged, 0.0, weight, method=method, state=state)

    first = solve(jnp.array([30.0, 30.0]), None)
    result = solve(jnp.array([30.0, 1.0]), first.state)
    assert result.nfev[0] == first.nfev[0]
    np.testing.assert_allclose(result.fun, [25, 4.75], accuracy)


@pytest.mark.parametrize("method", ["auto", slow("multipliers"), slow("adaptive")])
def test_an_unfinished_solve_with_constraints(method):
    def solve(weight, **options):
        row = Constraint(lambda x, _: x, upper=9.0)
        return minimize(hinged, 5.0, weight, constraints=row, method=method, **options)

    first = solve(30.0, max_evals=3)
    assert (first.status, first.fun) == (Status.MAX_EVALS, 25)
    assert solve(30.0, state=first.state, max_evals=1).nfev == 4
    assert solve(1.0, state=first.state, max_evals=1).nfev == 1
    assert solve(1.0, state=first.state).fun == approx(5, rel=1e-5)


def test_a_state_of_the_interior_point_method_must_pass_the_guard_on_size():
    """A lasso's state has the same shapes for any number of rows."""

    def lasso(x, A):
        return jnp.sum((A @ x - 1) ** 2) + jnp.sum(jnp.abs(x))

    def resumed(rows):
        A = jax.ShapeDtypeStruct((rows, 20), float)
        return jax.eval_shape(lambda A: minimize(lasso, np.zeros(20), A, state=state), A).method

    state = minimize(lasso, np.zeros(20), np.eye(20), max_evals=1).state
    assert (resumed(30), resumed(10**7)) == ("interior", "multipliers")
    state = minimize(lasso, np.zeros(20), np.eye(20), max_evals=1, method="interior").state
    assert resumed(10**7) == "interior"


@pytest.mark.parametrize("method", ["adaptive", "multipliers", "smdb"])
@pytest.mark.parametrize("before", [2, 40])
def test_optax_with_another_weight(method, before):
    optimizer = smdb(method, value_fn=lambda x, weight=30.0: hinged(x, weight))

    @jax.jit
    def step(x, state, weight):
        updates, state = optimizer.update(x, state, x, weight=weight)
        return x + updates, state

    x, state = jnp.array(5.0), optimizer.init(jnp.array(5.0))
    for _ in range(before):
        x, state = step(x, state, 30.0)
    for _ in range(40):
        x, state = step(x, state, 1.0)
        assert state.status == Status.RUNNING or hinged(x, 1.0) == approx(4.75, rel=1e-5)
    assert state.status == Status.CONVERGED


@pytest.mark.parametrize("with_value_fn", [True, False])
def test_optax_with_other_bounds(with_value_fn):
    @jax.jit
    def step(x, state, upper):
        return update(smdb(bounds=(-9.0, upper)), distance, x, state, with_value_fn)

    x, state = jnp.full(1, 2.0), smdb().init(jnp.full(1, 2.0))
    for upper, steps in [(np.inf, 2), (2.601, 60), (50.0, 60)]:
        for _ in range(steps):
            x, state = step(x, state, upper)
            assert x <= upper
        assert upper == np.inf or best_params(state, x)[0] == approx(upper)


def test_optax_keeps_its_best_point_when_only_a_far_bound_moves():
    x, state = jnp.array(0.0), smdb().init(jnp.array(0.0))
    while state.evaluations < 2 or x == best_params(state, x):
        x, state = update(smdb(bounds=(-50, 50)), lambda x: hinged(x, 30), x, state, False)
    best = best_params(state, x)
    x, state = update(smdb(bounds=(-60, 60)), lambda x: hinged(x, 30), x, state, False)
    assert x == approx(best)
