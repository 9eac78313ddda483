"""The fading metric, the quasi-Newton phase and the rules for t, each against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import approx, sample_of

from smdb_jax._bundle.adaptive import fading_metric, quasi_newton, step_size
from smdb_jax._core.levels import Centre

YES, NO = np.True_, np.False_


def observed(*pairs):
    metric = fading_metric.allocate((jnp.zeros(len(pairs[0][0])),))
    for s, u, is_convex in pairs:
        metric = fading_metric.observe(metric, (jnp.array(s),), (jnp.array(u),), is_convex)
    return metric


def test_sums_fade_except_for_concave_pairs_and_resting_coordinates():
    metric = observed(
        ([1.0, 2], [3.0, 4], YES), ([9.0, 9], [9.0, 9], NO), ([2.0, 0], [1.0, 7], YES)
    )
    np.testing.assert_allclose(metric.moves[0], [0.85 * 1 + 4, 4])
    np.testing.assert_allclose(metric.turns[0], [0.85 * 9 + 1, 16])


def test_refit_is_the_power_rule_at_a_weighted_mean_of_one():
    s, u = np.array([1.0, 2, 0.5]), np.array([2.0, 1, 1])
    (root,), growth = fading_metric.refit(observed((s, u, YES)))
    rule = s**0.7 / u**1.2
    np.testing.assert_allclose(root**2, rule / np.exp(np.average(np.log(rule), weights=s * u)))
    assert growth == approx(1)


def test_refit_is_limited_and_keeps_what_it_has_not_seen():
    (root,), growth = fading_metric.refit(observed(([1e-9, 1e9, 0], [1e9, 1e-9, 1], YES)))
    np.testing.assert_allclose(root**2 * growth, np.exp([-3, 3, 0]))


def search_along(curvatures, points, rows):
    """Take serious steps through `points` on a diagonal quadratic."""
    search, stack = quasi_newton.allocate(rows, np.float64), (jnp.zeros((rows, len(curvatures))),)
    for index in range(1, len(points)):
        x, y = points[index - 1], points[index]
        centre = Centre((x,), curvatures @ x**2 / 2, (curvatures * x,))
        sample = sample_of(centre, y, curvatures @ y**2 / 2, curvatures * y)
        search, stack = jax.jit(quasi_newton.absorb)(
            search, stack, centre, sample, curvatures * x @ (x - y), YES, np.bool_(index == 1)
        )
    return search, stack


@pytest.mark.parametrize("steps", [1, 3, 7])
def test_direction_is_bfgs_on_the_latest_pairs(steps):
    rng = np.random.default_rng(0)
    curvatures, points = rng.uniform(1, 9, 5), rng.normal(size=(steps + 1, 5))
    search, stack = search_along(curvatures, points, rows=6)
    moves = np.diff(points, axis=0)[-3:]
    inverse = np.eye(5) * (curvatures @ moves[-1] ** 2) / np.sum((curvatures * moves[-1]) ** 2)
    for s in moves:
        left = np.eye(5) - np.outer(s, curvatures * s) / (curvatures @ s**2)
        inverse = left @ inverse @ left.T + np.outer(s, s) / (curvatures @ s**2)
    (direction,) = quasi_newton.direction(search, stack, (points[0],))
    np.testing.assert_allclose(direction, -search.length * inverse @ points[0])


@pytest.mark.parametrize(
    ("y", "is_serious", "length"), [(-3, NO, 1 / 4), (-99, NO, 0.1), (0.5, YES, 1), (0.99, YES, 4)]
)
def test_length_after_a_step_from_one_on_a_parabola(y, is_serious, length):
    search, stack = search_along(np.ones(1), np.array([[2.0], [1.0]]), rows=4)
    centre = Centre((np.ones(1),), 0.5, (np.ones(1),))
    sample = sample_of(centre, np.array([y], float), y * y / 2, np.array([y], float))
    after, _ = quasi_newton.absorb(search, stack, centre, sample, 1.0 - y, is_serious, NO)
    assert after.length == approx(length)
    assert after.stored == 1 + int(is_serious)


def trial(**changes):
    """A null step across a kink halfway, whose cut is exact at the centre."""
    fields = {"gain": 1, "descent_share": 0.5, "decrease": 0, "slope": 1, "error": 0, "locality": 0}
    fields["fun"] = 1
    numbers = {name: jnp.array(changes.get(name, own), float) for name, own in fields.items()}
    return step_size.Trial(**numbers, is_concave=changes.get("is_concave", NO))


@pytest.mark.parametrize(
    ("changes", "unweighted", "nulls", "factor"),
    [
        ({}, 9, 0, 1),
        ({"is_concave": YES}, 9, 0, 0.5),
        ({"locality": 2}, 9, 0, 0.5),
        ({"error": 6}, 9, 0, 0.75),
        ({"descent_share": 0.01}, 9, 0, 1),
        ({"descent_share": 0.01}, 2, 0, 0.75),
        ({"descent_share": 0.1}, 2, 0, 1),
        ({"descent_share": 0.1}, 9, 20, 0.75),
    ],
)
def test_t_after_a_null_step(changes, unweighted, nulls, factor):
    found = step_size.after_null(trial(**changes), unweighted, jnp.array(nulls), jnp.array(1.0))
    assert found == factor


@pytest.mark.parametrize(
    ("gain", "cuts", "steps", "rate"),
    [(1, 16, 5000, 1), (1, 64, 5000, 0.25), (1e-9, 16, 5000, 0.03), (1e-9, 64, 100, 1)],
)
def test_t_falls_slowly_in_a_long_solve_with_fine_gains_or_many_cuts(gain, cuts, steps, rate):
    found = step_size.rate_for_lack(jnp.array(1.0), trial(gain=gain), cuts, jnp.array(steps, float))
    assert found == pytest.approx(rate)


def test_t_grows_after_a_good_step_that_it_limited():
    assert step_size.after_serious(trial(decrease=0.5)) == 2
    assert step_size.after_serious(trial(decrease=0.1, slope=-1)) == 2
    assert step_size.after_serious(trial(decrease=0.1)) == 1
    assert step_size.after_serious(trial(decrease=1, descent_share=0)) == 1
