"""The default method with no option set, judged by f at the point that it returns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import slow, train

from smdb_jax import best_params, minimize, problems, smdb
from smdb_jax.benchmark import exact, peers, suite, trust


def paper_problem(x, index):
    return jax.lax.switch(index, [problems.paper(number).fun for number in range(1, 11)], x)


@pytest.mark.usefixtures("long_solves")
@pytest.mark.parametrize(
    ("is_double", "stride"),
    [(False, 3), *(slow(own, 1) for own in (True, False))],
)
def test_the_suite(is_double, stride):
    """The paper's ten share one program, in which the rule of "auto" would not see them apart."""
    errors, failures = {}, set()
    for index, (name, make) in [*enumerate(suite.NONSMOOTH.items())][stride - 1 :: stride]:
        with jax.enable_x64(is_double):
            problem = make()
            if name in suite.DATA:
                result = minimize(problem.fun, problem.x0)
            else:
                result = minimize(paper_problem, problem.x0, index, method="adaptive")
        value = jax.jit(make().fun)(np.asarray(result.x, float))
        errors[name] = problems.relative_error(float(value), problem.optimum)
        failures |= set() if result.success else {name}
    assert -1e-6 <= min(errors.values()) <= max(errors.values()) <= 1e-3, errors
    # At the solutions of these three, a thousand kinks meet, so 16 cuts give no verdict.
    excused = {"P3", "P4", "P8"} if stride == 1 else set()
    assert len(failures - excused) <= {1: 2, 3: 1}[stride], failures


@pytest.mark.usefixtures("long_solves")
def test_x_does_not_drift_along_a_level_direction_in_float32():
    """The bound on a largest cut is the same for x plus any constant, but for its rounding."""
    starts = 1e-4 * np.random.default_rng(0).normal(size=(20, 30))
    with jax.enable_x64(False):
        problem = suite.DATA["maxcut"]()
        results = [minimize(problem.fun, x0) for x0 in starts]
    assert all(result.success for result in results)
    np.testing.assert_allclose([result.fun for result in results], problem.optimum, 2e-5)


@pytest.mark.parametrize("name", ["lad_raw", slow("cheb")])
def test_optax_costs_no_more_than_minimize(name):
    """The paths differ by rounding, so compare the mean over starts."""
    problem = suite.DATA[name]()
    starts = np.random.default_rng(0).normal(size=(6, len(problem.x0))) / 100

    def both(x0):
        params, state, _ = train(smdb(), problem.fun, x0, 300)
        return problem.fun(best_params(state, params)), state.evaluations

    values, evaluations = jax.lax.map(both, starts)
    assert np.max(problems.relative_error(values, problem.optimum)) <= 1e-3
    direct = [minimize(problem.fun, x0, method="adaptive").nfev for x0 in starts]
    assert np.mean(np.asarray(evaluations)) <= 1.2 * np.mean(direct)


@pytest.mark.parametrize(
    ("method", "sizes"),
    [
        ("auto", (6,)),
        ("adaptive", (6,)),
        slow("adaptive", (1, 40)),
    ],
)
def test_success_is_right_at_every_scale(method, sizes):
    families = ["quantile", "minimax", "exact-fit", "lasso", "distance"]
    verdicts = list(trust.verdicts(sizes, 6, 1, method, families, ["float64"]))
    assert max(verdict.error for verdict in verdicts if verdict.success) <= 1e-3
    assert np.mean([verdict.success for verdict in verdicts]) >= 0.95


@pytest.mark.parametrize("name", suite.SMOOTH)
def test_smooth_problems_cost_about_what_lbfgs_does(name):
    problem = suite.SMOOTH[name]()
    ours = minimize(problem.fun, problem.x0, history=True).history.value
    _, theirs = peers.lbfgsb(jax.jit(jax.value_and_grad(problem.fun)), problem.x0, 3000)
    ours, theirs = (
        np.flatnonzero(problems.relative_error(np.asarray(values), problem.optimum) <= 1e-6)[0]
        for values in (ours, theirs)
    )
    assert ours <= 1.5 * theirs


def other_kinds():
    """Problems that played no part in choosing the method's constants."""
    rng = np.random.default_rng(7)

    matrix = rng.normal(size=(12, 8))
    singular = np.linalg.svd(matrix, compute_uv=False)

    def nuclear(x):
        return jnp.sum((x - matrix) ** 2) / 2 + 2 * jnp.sum(jnp.linalg.svdvals(x))

    kept = np.maximum(singular - 2, 0)
    yield "nuclear norm", nuclear, matrix, np.sum((singular - kept) ** 2) / 2 + 2 * kept.sum()

    groups = rng.normal(size=(300, 4))
    norms = np.linalg.norm(groups, axis=1)

    def group_lasso(x):
        return jnp.sum((x - groups) ** 2) / 2 + 1.5 * jnp.sum(jnp.linalg.norm(x, axis=1))

    yield (
        "group lasso",
        group_lasso,
        0 * groups,
        np.sum(np.where(norms < 1.5, norms**2 / 2, 1.5 * norms - 1.125)),
    )

    cost = rng.random((60, 60))

    def assignment_dual(prices):
        return -jnp.sum(prices) - jnp.sum(jnp.min(cost - prices[None], axis=1))

    yield (
        "assignment",
        assignment_dual,
        np.zeros(60),
        -cost[scipy.optimize.linear_sum_assignment(cost)].sum(),
    )

    A, b = rng.normal(size=(900, 300)), rng.standard_cauchy(size=900)
    yield (
        "wide L1 fit",
        lambda x: jnp.mean(jnp.abs(A @ x - b)),
        np.zeros(300),
        2 * exact.quantile_fit(A, b).fun,
    )


def test_other_kinds_of_problem():
    for name, fun, x0, optimum in other_kinds():
        result = minimize(fun, x0)
        assert abs(problems.relative_error(fun(result.x), optimum)) <= 1e-3, name


@pytest.mark.parametrize(
    ("number", "point"), {1: 0, 2: 0, 3: 0.5**0.5, 4: 1, 5: 1, 6: 0, 7: 0, 9: 0, 10: 0}.items()
)
def test_the_papers_problems_have_their_known_minimizers(number, point):
    problem = problems.paper(number, 7)
    assert float(jax.jit(problem.fun)(np.full(7, float(point)))) == pytest.approx(problem.optimum)
