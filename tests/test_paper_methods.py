"""SMDB against a NumPy version and the paper's invariants; all five methods against Table 1."""

import functools
import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from support import slow

from smdb_jax import Step, methods, minimize, problems
from smdb_jax._bundle.paper.smdb import mixed_metric
from smdb_jax.benchmark.published import EVALUATIONS

CUSTOM = methods.SMDB(
    descent_share=0.1,
    null_share=0.2,
    distance_weight=0.5,
    pairs=3,
    metric_min=1e-2,
    metric_max=2.0,
    search_factor=0.7,
    concave_share=0.3,
)
OPTIONS = [methods.SMDB(), methods.SMDBA(), methods.SMDBNM(), CUSTOM]
KINDS = {
    "serious": Step.SERIOUS,
    "9a": Step.CONVEX_NULL,
    "9b": Step.CONVEX_NULL,
    "9c": Step.CONCAVE_NULL,
    "7": Step.SEARCH,
    "armijo": Step.SEARCH,
}


@jax.jit
@jax.value_and_grad
def oracle(x):
    """Kinks, convex stretches and concave ones."""
    return jnp.sum(jnp.abs(x[1:] - x[:-1] ** 2 / 4) + jnp.log1p(3 * jnp.abs(x[1:] - 1))) + (
        jnp.sum(jnp.sin(5 * x)) / 2 + 0.1 * x @ x
    )


def path_of(fun, x0, options, steps):
    """The solver's state after each evaluation."""
    state = None
    for _ in range(steps):
        state = minimize(
            fun, x0, method=options, tol=0.0, max_evals=1, state=state, value_and_grad=True
        ).state
        own = jax.device_get(state.solver)
        (memory,) = own.memory.values()
        yield types.SimpleNamespace(**own | memory._asdict())


@functools.cache
def states(options, seed):
    return list(path_of(oracle, 2 * np.random.default_rng(seed).normal(size=5), options, 30))


@pytest.mark.parametrize("options", OPTIONS)
def test_agrees_with_the_reference_on_every_branch(options):
    taken = set()
    for seed in range(40):
        path = states(options, seed)
        theirs, nudged = (
            reference.run(
                lambda x: jax.device_get(oracle(x)), path[0].centre.point[0] * factor, options
            )
            for factor in (1, 1 + 1e-15)
        )
        steps = zip(itertools.pairwise(path), theirs, nudged, strict=False)
        for (before, after), (point, branch), (nudged_point, _) in steps:
            if np.max(np.abs(point - nudged_point)) > 1e-9:
                break  # the path has amplified rounding so far that the reference leaves its own
            if np.linalg.norm(before.trial[0] - before.centre.point[0]) < 1e-3:
                break  # from here, the metric divides differences that rounding has reached
            np.testing.assert_allclose(before.trial[0], point, rtol=1e-6, atol=1e-6)
            assert after.last_step == KINDS[branch]
            taken.add(branch)
    if options.armijo_trials == 20:  # so many halvings leave no room for a null step this early
        assert taken >= {"serious", "armijo"}
    else:
        assert taken >= {"serious", "9a", "9b", "9c", "7"}


@pytest.mark.parametrize("options", [*OPTIONS[:2], *map(slow, OPTIONS[2:])])
def test_invariants(options):
    for seed in range(10):
        for before, after in itertools.pairwise(states(options, seed)):
            metric, old = after.model.metric, before.model.metric
            assert np.all(
                (options.metric_min <= metric.convex[0]) & (metric.convex[0] <= options.metric_max)
            )
            assert np.all(metric.concave[0] < 0)
            assert np.all(mixed_metric(metric, options.concave_share)[0] > 0)
            if before.model.nulls > 0 and after.model.nulls > 0:
                assert after.model.desired <= before.model.desired * (1 + 1e-12)
            if after.last_step == Step.SEARCH:
                continue

            s = before.trial[0] - before.centre.point[0]
            value, gradient = oracle(before.trial[0])
            is_convex = before.centre.fun - value + gradient @ s >= 0
            named, other = (0, 1) if is_convex else (1, 0)
            slot = old[named].stored % options.pairs
            np.testing.assert_array_equal(metric[named].s[0][slot], s)
            u = gradient - before.centre.subgradient[0]
            np.testing.assert_array_equal(metric[named].u[0][slot], u)
            assert metric[named].stored == old[named].stored + 1
            assert metric[other].stored == old[other].stored


def table_cells(names, allowance):
    """For each cell that the paper solved, whether we do within `allowance` times its count."""
    numbers = [1, 3, 4, 5, 6, 7, 8, 9, 10]
    funs = [problems.paper(number).fun for number in numbers]

    def fun(x, index):
        return jax.lax.switch(index, funs, x)

    for name, (index, number) in itertools.product(names, enumerate(numbers)):
        published, problem = EVALUATIONS[1000][name][number - 1], problems.paper(number)
        if published.isdigit():
            budget, state, error = allowance * int(published), None, np.inf
            while budget > 0 and error > 1e-3:  # in stretches, to stop once solved
                stretch = min(budget, 20_000)
                result = minimize(
                    fun, problem.x0, index, method=name, max_evals=stretch, state=state
                )
                budget, state = budget - stretch, result.state
                error = problems.relative_error(float(result.fun), problem.optimum)
                budget *= int(result.status) == 1
            yield error <= 1e-3


@pytest.mark.parametrize(
    ("names", "allowance", "cells", "needed"),
    [
        (["smdba"], 1, 9, 8),
        slow(["smdb", "smdba", "smdbnm"], 1, 24, 22),
        slow(["lmbm", "dbundle"], 3, 17, 14),
    ],
)
@pytest.mark.usefixtures("long_solves")
def test_table_1(names, allowance, cells, needed):
    solved = list(table_cells(names, allowance))
    assert len(solved) == cells
    assert sum(solved) >= needed


def test_a_flickering_w_does_not_keep_a_collapsed_metric_from_its_restart():
    """On P9 the paper's steps freeze at 6e-3, while w is small only now and then."""
    problem = problems.paper(9)
    assert minimize(problem.fun, problem.x0, method="smdba", max_evals=1000).fun <= 1e-3


def test_lmbm_metric_is_bfgs_after_serious_steps():
    """On a quadratic, the compact form must equal the textbook recursion on the same pairs."""
    curvatures, options = np.linspace(1.1, 1.9, 6), methods.LMBM()
    path = path_of(lambda x: (curvatures @ x**2 / 2, curvatures * x), np.ones(6), options, 5)
    pairs = []
    for before, after in itertools.pairwise(path):
        assert after.last_step == Step.SERIOUS
        x, s = before.trial[0], before.trial[0] - before.centre.point[0]
        pairs = [*pairs[: before.model.metric.ring.stored], (s, curvatures * s)]
        inverse = np.eye(6) * (curvatures @ s**2) / (curvatures**2 @ s**2)
        for s, u in pairs:
            left = np.eye(6) - np.outer(s, u) / (s @ u)
            inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ u)
        np.testing.assert_allclose(after.model.direction[0], -inverse @ (curvatures * x), 1e-8)


@pytest.mark.parametrize(
    ("kind", "option"),
    [
        (methods.SMDB, {"descent_share": 0.5}),
        (methods.SMDB, {"null_share": 1e-5}),
        (methods.SMDBA, {"metric_max": 1e-11}),
        (methods.LMBM, {"pairs": 0}),
        (methods.DBundle, {"longest_step": -1}),
        (methods.Adaptive, {"cuts": 2.5}),
    ],
)
def test_bad_options_are_named(kind, option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}` must be"):
        kind(**option)
