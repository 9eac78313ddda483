"""A state of a nearby problem saves steps, and one of a distant problem does no harm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import approx, slow

from smdb_jax import Constraint, Status, minimize
from smdb_jax.benchmark import warm_starts

CENTRE = np.random.default_rng(0).normal(size=12)


def shrinking(x, weight):
    return jnp.sum((x - CENTRE) ** 2) / 2 + weight * jnp.sum(jnp.abs(x))


def shrunk(weight):
    return np.sign(CENTRE) * np.maximum(abs(CENTRE) - weight, 0)


@pytest.mark.parametrize("name", ["lasso", "logistic", slow("frontier"), "control"])
def test_a_path_or_a_loop_takes_half_the_steps_to_the_same_answers(name):
    pairs = list(warm_starts.SERIES[name](np.random.default_rng(2)))
    for cold, warm in pairs:
        assert (warm.success, warm.x) == (True, approx(cold.x, abs=1e-6))
        np.testing.assert_array_equal(warm.x == 0, cold.x == 0)
    assert 2 * sum(warm.nfev for _, warm in pairs) <= sum(cold.nfev for cold, _ in pairs)


def test_a_path_of_linear_programs_is_solved_though_the_guesses_fail():
    for cold, warm in warm_starts.SERIES["median"](np.random.default_rng(2)):
        assert (warm.success, warm.fun) == (True, approx(cold.fun, rel=1e-9))


def test_large_changes(accuracy):
    state = None
    for weight in (0.5, 1e3, 0.0, 1.0, 1e-6):
        result = minimize(shrinking, np.zeros(12), weight, state=state)
        assert (result.success, result.x) == (True, approx(shrunk(weight), abs=accuracy / 100))
        state = result.state


def test_it_can_stop_after_each_step():
    state = minimize(shrinking, np.zeros(12), 1.0).state
    whole = minimize(shrinking, np.zeros(12), 0.4, state=state)
    for count in range(1, whole.nfev + 1):
        part = minimize(shrinking, np.zeros(12), 0.4, state=state, max_evals=1)
        assert (part.nfev, part.success) == (count, count == whole.nfev)
        state = part.state
    np.testing.assert_array_equal(part.x, whole.x)


def test_no_verdict_passes_to_the_next_problem():
    state = None
    rows = Constraint(lambda x, slope, total: x[0] + x[1] - total, lower=0)
    bounds = ([0, 0, 0], [1, 1, np.inf])
    for data, status, least in [
        ((1.0, 1.5), Status.CONVERGED, 2),
        ((1.0, 3.0), Status.INFEASIBLE, None),
        ((1.0, 0.5), Status.CONVERGED, 0.5),
        ((-1.0, 0.5), Status.UNBOUNDED, None),
        ((1.0, 1.0), Status.CONVERGED, 1),
    ]:
        result = minimize(
            lambda x, slope, _: x[0] + 2 * x[1] + slope * x[2],
            *(np.zeros(3), data),
            bounds=tuple(np.array(side, float) for side in bounds),
            constraints=rows,
            state=state,
        )
        assert result.status == status
        assert least is None or result.fun == approx(least)
        state = result.state


def test_inside_scan():
    def turn(state, weight):
        result = minimize(shrinking, np.zeros(12), weight, state=state)
        return result.state, (result.x, result.nfev)

    first, weights = minimize(shrinking, np.zeros(12), 1.1), np.linspace(1, 0.1, 10)
    points, steps = jax.lax.scan(turn, first.state, weights)[1]
    np.testing.assert_allclose(points, [*map(shrunk, weights)], 1e-9)
    assert np.mean(np.asarray(steps)) <= int(first.nfev) / 2


def test_the_derivative_of_a_warm_solve():
    state = minimize(shrinking, np.zeros(12), 1.0).state
    slopes = jax.jacrev(lambda weight: minimize(shrinking, np.zeros(12), weight, state=state).x)
    assert slopes(0.4) == approx(-np.sign(shrunk(0.4)), abs=1e-6)
