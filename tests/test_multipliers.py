"""The method of multipliers, judged by f at the point that it returns."""

import functools

import chex
import flax.linen
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from support import approx, deviation, regression

from smdb_jax import Status, Step, methods, minimize, problems, scipy_method, smdb
from smdb_jax.benchmark import exact, families, large, large_suite

CENTRE = np.random.default_rng(0).normal(size=250)
X0 = np.zeros(250)


def shrinkage(x, centre, weight):
    return jnp.sum((x - centre) ** 2) / 2 + weight * jnp.sum(jnp.abs(x))


def shrunk(weight, centre=CENTRE):
    return np.sign(centre) * np.maximum(np.abs(centre) - weight, 0)


def least(weight, centre=CENTRE):
    return float(shrinkage(shrunk(weight, centre), centre, weight))


# From CVXPY with Clarabel or HiGHS, for seed 0.
@pytest.mark.parametrize(
    ("name", "optimum", "is_double"),
    [
        ("superquantile", 2.56013901, True),
        ("tv", 173.2298026, True),
        ("control", 614.1813218, True),
        ("quantile", 0.519663075, False),
        ("minimax", 2.747936619, False),
    ],
)
@pytest.mark.usefixtures("third_party")
def test_large_problems(name, optimum, is_double):
    problem = large_suite.draw(name, 0)
    with jax.enable_x64(is_double):
        result = minimize(problem.fun, problem.x0, method="multipliers")
    value = jax.jit(large_suite.draw(name, 0).fun)(np.asarray(result.x, float))
    assert (result.method, result.success) == ("multipliers", True)
    assert abs(problems.relative_error(value, optimum)) <= (1e-6 if is_double else 2e-5)
    evaluations, hessians, _ = large.counts(result)
    assert evaluations <= 1000
    assert (hessians > 0) == (problem.x0.size <= 2000)


@pytest.mark.parametrize("valleys", [0, 1, 100])
def test_valleys_are_found_with_or_without_a_hessian(valleys):
    """The floor of each falls by 1, too gently for the quasi-Newton steps to notice."""
    centre, widths = np.cos(np.arange(600.0)), np.ones(100)
    widths[:valleys] = np.logspace(-6, -1, valleys)

    def loss(x, widths):
        along, across = x[:100] - x[100:200], x[:100] + x[100:200]
        return shrinkage(x[200:], centre, 0.3) + jnp.sum(across**2 + (widths * along - 1) ** 2)

    result = minimize(loss, np.zeros(800), widths, method="multipliers")
    assert result.success
    assert result.fun == approx(least(0.3, centre), rel=1e-6)
    assert (large.counts(result)[1] > 0) == (valleys == 100)


@pytest.mark.parametrize("number", [1, 5])
def test_a_few_raw_columns_hide_no_gain_from_the_conjugate_gradients(number):
    draw = families.FAMILIES["raw-squares"](np.random.default_rng([7, 1000, 7, number]), 1000, True)
    result = minimize(families.loss, draw.x0, (draw.data, "squares"), method="multipliers")
    assert result.success
    assert families.error(draw, result.x) <= 1e-6


def test_the_papers_problems_that_the_bundle_misses():
    """P10 has a local minimum at f = 2, which the wide first round must pass."""
    numbers = (1, 8, 10)

    def fun(x, index):
        return jax.lax.switch(index, [problems.paper(number).fun for number in numbers], x)

    for index, problem in enumerate(map(problems.paper, numbers)):
        result = minimize(fun, problems.perturbed(problem.x0, 1), index, tol=1e-8)
        assert (result.method, result.success) == ("multipliers", True)
        assert abs(problems.relative_error(result.fun, problem.optimum)) <= 1e-6


def test_a_heavy_penalty_within_bounds():
    """A clipped Newton step leaves the plane of the penalty, and gains nothing."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 40)) * 0.02 + rng.normal(size=(200, 1)) * 0.01

    def fun(x):
        return jnp.max(A @ x) + 10 * jnp.abs(jnp.sum(x) - 1)

    plane, limits = np.r_[np.ones(40), 0][None], [(0, None)] * 40 + [(None, None)]
    rows = np.c_[A, -np.ones(200)]
    optimum = scipy.optimize.linprog(np.eye(41)[40], rows, np.zeros(200), plane, [1], limits).fun
    result = minimize(fun, np.full(40, 1 / 40), bounds=(0, None), method="multipliers")
    assert result.success
    assert result.fun == approx(optimum, rel=1e-5)


def test_raw_columns_without_a_matrix():
    plain, b = regression(rows=300, n=60)
    plain[:, 0] = 1
    A = plain.copy()
    A[:, 1:4] = (A[:, 1:4] + np.array([[1e3, 1e5, 10]])) * np.array([[1e-6, 1e5, 1]])
    result = minimize(deviation, np.zeros(60), (A, b), method=methods.Multipliers(dense_limit=0))
    assert result.success
    assert result.fun == approx(2 * exact.quantile_fit(plain, b).fun, rel=1e-5)


def test_a_symmetric_start_on_concave_kinks_is_left():
    def fun(x):
        kinks = jnp.sum(jnp.abs(x[0])) + jnp.max(x[1]) + jnp.linalg.norm(x[2])
        return jnp.sum(x**2) / 2 - kinks

    assert minimize(fun, np.zeros((3, 4)), method="multipliers").fun == approx(-3, rel=1e-5)


def test_spectra_and_groups_in_a_pytree_with_aux():
    rng = np.random.default_rng(0)
    matrix, groups, square = (
        rng.normal(size=(9, 6)),
        rng.normal(size=(50, 3)),
        rng.normal(size=(5, 5)),
    )
    centres = {"low": matrix, "groups": groups, "top": square + square.T}

    def fun(x):
        kinks = 2 * jnp.linalg.norm(x["low"], "nuc") + 2 * jnp.linalg.eigvalsh(x["top"])[-1]
        kinks += 1.5 * jnp.sum(jnp.linalg.norm(x["groups"], axis=1))
        return kinks + sum(jnp.sum((x[key] - centres[key]) ** 2) / 2 for key in x), kinks

    def huber(lengths, weight):
        return np.sum(np.where(lengths < weight, lengths**2 / 2, weight * (lengths - weight / 2)))

    values = np.linalg.eigvalsh(centres["top"])
    top = scipy.optimize.minimize_scalar(
        lambda t: 2 * t + np.sum(np.maximum(values - t, 0) ** 2) / 2
    )
    optimum = huber(np.linalg.svdvals(matrix), 2) + huber(np.linalg.norm(groups, axis=1), 1.5)
    # At this start jax.grad of the function itself is NaN.
    result = minimize(fun, jax.tree.map(np.zeros_like, centres), has_aux=True)
    assert (result.method, result.success) == ("multipliers", True)
    assert (result.fun, result.aux) == approx(jax.jit(fun)(result.x), rel=1e-12)
    assert result.fun == approx(optimum + top.fun, rel=1e-6)


def test_vmap_with_bounds_and_the_derivative_of_the_minimum():
    def solve(weight, upper):
        result = minimize(shrinkage, X0, (CENTRE, weight), bounds=(None, upper))
        return result.fun, result.success

    weights = np.array([0.1, 1.0, 9.0])
    both = jax.value_and_grad(solve, (0, 1), has_aux=True)
    (values, successes), (in_weight, in_upper) = jax.jit(jax.vmap(both, (0, None)))(weights, 0.5)
    answers = [np.minimum(shrunk(weight), 0.5) for weight in weights]
    assert np.all(successes)
    for number, (weight, x) in enumerate(zip(weights, answers, strict=True)):
        assert values[number] == approx(shrinkage(x, CENTRE, weight), rel=1e-6)
        assert in_weight[number] == approx(np.sum(np.abs(x)), abs=1e-2)
        assert in_upper[number] == approx(np.sum(x - shrunk(weight)), abs=1e-2)


def test_watching_and_resuming():
    options = {"method": "multipliers", "history": True, "max_evals": 400}
    solve = functools.partial(minimize, shrinkage, X0, **options)
    seen, args = [], (CENTRE, 0.5)
    whole = solve(args)
    first = solve(args, callback=lambda snapshot: seen.append(snapshot) or snapshot.nfev == 20)
    assert (first.status, len(seen)) == (Status.CALLBACK, 20)
    assert seen[-1].fun == first.fun == first.history.value.min()
    assert np.sum(whole.history.step == Step.SERIOUS) == int(whole.nit)
    assert whole.fun == approx(least(0.5), rel=1e-6)
    chex.assert_trees_all_equal(solve(args, state=first.state).state, whole.state)

    assert solve(args, state=whole.state).nfev == whole.nfev
    finer = solve(args, state=whole.state, tol=1e-11)
    assert finer.success
    assert finer.fun == approx(least(0.5), rel=1e-11)
    assert solve((CENTRE, 0.2), state=whole.state).fun == approx(least(0.2), rel=1e-6)
    again = minimize(shrinkage, whole.x, args, **options)
    assert again.success
    assert again.fun <= whole.fun


def test_a_state_goes_on_with_the_method_that_made_it():
    for method in (methods.Adaptive(cuts=9), methods.LMBM(pairs=3)):
        options = {"args": (CENTRE, 0.5), "max_evals": 5}
        first = minimize(shrinkage, X0, method=method, **options)
        second = minimize(shrinkage, X0, state=first.state, **options)
        assert (second.method, second.nfev) == (first.method, 10)


def test_more_rows_start_afresh_from_the_best_point():
    """A program that was written when the default was the bundle method may do so."""
    A, b = regression(rows=60)
    first = minimize(deviation, np.zeros(4), (A[:40], b[:40]), method="multipliers")
    second = minimize(
        deviation, np.zeros(4), (A, b), state=first.state, history=True, max_evals=500
    )
    assert second.history.value[0] == approx(deviation(first.x, A, b))
    assert second.fun == approx(2 * exact.quantile_fit(A, b).fun, rel=1e-6)


def test_a_misread_where_and_an_unread_kink_go_to_the_bundle():
    def guard(x):  # this looks like maximum(x, 1) until x falls below 1
        return jnp.where(x[0] > 0, x[0], 1.0) + (x[0] - 1) ** 2 + jnp.abs(x[1] - 2)

    def median(x):
        return jnp.median(jnp.stack([x[0] - 1, 3 - 2 * x[0], 9.0])) + jnp.abs(x[1] - x[0])

    for fun, optimum in [(guard, 0.75), (median, 1 / 3)]:
        result = minimize(fun, np.array([3.0, 0.0]), method="multipliers")
        assert (result.method, result.success) == ("multipliers", True)
        assert result.fun == approx(optimum, rel=1e-5)


def test_a_program_that_cannot_be_read_goes_to_the_bundle():
    fun = jax.value_and_grad(functools.partial(shrinkage, centre=CENTRE, weight=0.5))
    result = jax.eval_shape(lambda: minimize(fun, X0, method="multipliers", value_and_grad=True))
    assert result.method == "adaptive"


def test_failures_are_named():
    def fun(x, slope, shift):
        return jnp.sum(jnp.abs(x) + slope * x) + shift

    for slope, shift, status in [(2.0, 0.0, Status.UNBOUNDED), (0.5, np.nan, Status.NOT_FINITE)]:
        result = minimize(fun, np.ones(3), (slope, shift), method="multipliers")
        assert result.status == status
        chex.assert_tree_all_finite(result.x)


def test_kinks_that_cancel_do_not_hold_the_solve():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(600, 120))
    y = 1.0 * (A[:, :9].sum(1) + rng.logistic(size=600) > 0)

    def fun(x):
        z = A @ x
        return jnp.mean(jnp.maximum(z, 0) - z * y + jnp.log1p(jnp.exp(-jnp.abs(z))))

    def smooth(x):
        return np.mean(np.logaddexp(0, A @ x) - A @ x * y), (1 / (1 + np.exp(-A @ x)) - y) @ A / 600

    optimum = scipy.optimize.minimize(smooth, np.zeros(120), jac=True, tol=1e-10).fun
    # These evaluations end before the bundle method has its word.
    result = minimize(fun, np.zeros(120), method="multipliers", max_evals=120)
    assert result.fun == approx(optimum, rel=1e-6)


@pytest.mark.usefixtures("third_party")
def test_optax_with_a_flax_model():
    A, b = regression(rows=500, n=210)
    model = flax.linen.Dense(1, param_dtype=float)
    params = model.init(jax.random.key(0), A)

    def loss(params):
        residual = model.apply(params, A)[:, 0] - b
        return jnp.mean(flax.linen.leaky_relu(residual, -1.0))

    optimizer = smdb(value_fn=loss)

    @jax.jit
    def step(params, state):
        updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        return optax.apply_updates(params, updates), state

    state, values = optimizer.init(params), []
    while optax.tree.get(state, "status") == Status.RUNNING:
        params, state = step(params, state)
        values.append(float(state.value))
    assert state.status == Status.CONVERGED
    assert np.all(np.diff(values) <= 0)
    optimum = 2 * exact.quantile_fit(np.c_[A, np.ones(500)], b).fun
    assert [loss(params), values[-1]] == approx([optimum, optimum], rel=1e-6)


def test_optax_mistakes_show_the_mend():
    with pytest.raises(ValueError, match=r"smdb\(value_fn=loss\)"):
        smdb("multipliers")
    with pytest.raises(TypeError, match=r"`value_fn`.*functools\.partial"):
        smdb(value_fn=shrinkage)
    optimizer = smdb(value_fn=lambda x: jnp.sum(jnp.abs(x)))
    with pytest.raises(ValueError, match=r"other kinks.*optimizer\.init"):
        optimizer.update(X0, optimizer.init(X0), X0, value_fn=lambda x: jnp.sum(jnp.abs(x[1:])))
    with pytest.raises(ValueError, match="`dense_limit`"):
        methods.Multipliers(dense_limit=-1)


def test_scipy_reads_a_function_in_jax():
    result = scipy.optimize.minimize(shrinkage, X0, (CENTRE, 0.5), method=scipy_method)
    assert (result.method, result.success) == ("multipliers", True)
    assert result.fun == approx(least(0.5), rel=1e-6)


def test_nothing_is_n_by_n_above_the_limit():
    def solve(x):
        return minimize(shrinkage, x, (x + 1, 0.5)).x

    n = 2001
    memory = jax.jit(solve).lower(jax.ShapeDtypeStruct((n,), float)).compile().memory_analysis()
    assert memory.temp_size_in_bytes / (8 * n) <= 70
