"""Derivatives of the minimum, against closed forms and finite differences of HiGHS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import approx, mainly_float32, regression

from smdb_jax import methods, minimize
from smdb_jax.benchmark import exact


def wedge(x, a):
    """The minimum over x is -3a / 4. Either piece alone gives a derivative of -1 or 0."""
    return jnp.maximum(x - a, -3 * x)


def solve(a, **options):
    return minimize(wedge, 2.0, a, **options)


@pytest.mark.parametrize("method", ["adaptive", "smdba"])
def test_reverse_and_forward_at_a_kink(method):
    def least(a):
        return solve(a, method=method).fun

    assert jax.grad(least)(1.0) == approx(-0.75, abs=1e-3)
    assert jax.jvp(least, (1.0,), (2.0,)) == approx((-0.75, -1.5), abs=2e-3)


@mainly_float32
def test_through_a_closure_under_jit_and_vmap(accuracy):
    def least(a):
        return minimize(lambda x: wedge(x, a**2), a).fun

    a = jnp.array([1.0, -2.0])
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(least)))(a), -1.5 * a, atol=accuracy)


def test_quantile_regression_against_highs():
    A, b = regression(3, 60, 5)

    def pinball(x, b, level):
        return jnp.mean(jnp.maximum(level * (b - A @ x), (level - 1) * (b - A @ x)))

    def least(b, level):
        return minimize(pinball, np.zeros(5), (b, level)).fun

    in_b, in_level = jax.grad(least, (0, 1))(b, 0.3)
    direction, h = np.random.default_rng(0).normal(size=60), 1e-5
    ends = [exact.quantile_fit(A, b + s * h * direction, 0.3).fun for s in (-1, 1)]
    assert in_b @ direction == approx((ends[1] - ends[0]) / (2 * h), abs=1e-5)
    ends = [exact.quantile_fit(A, b, 0.3 + s * h).fun for s in (-1, 1)]
    assert in_level == approx((ends[1] - ends[0]) / (2 * h), abs=1e-4)


def test_with_merged_cuts_and_smooth_stretches():
    """Soft thresholding: the derivative in the weight is the L1 norm of the answer."""
    centre = np.random.default_rng(0).normal(size=30)

    def fun(x, weight):
        return jnp.sum((x - centre) ** 2) / 2 + weight * jnp.sum(jnp.abs(x))

    slope = jax.grad(lambda w: minimize(fun, np.zeros(30), w, method=methods.Adaptive(cuts=6)).fun)
    for weight in (0.0, 0.5):
        assert slope(weight) == approx(np.sum(np.maximum(abs(centre) - weight, 0)), rel=1e-2)


def test_in_the_bounds():
    def least(lower, upper):
        def fun(x):
            return jnp.abs(x[0] + 5) + 3 * jnp.abs(x[1] - 5) + jnp.abs(x[2])

        return minimize(fun, np.full(3, 0.5), bounds=(lower, upper)).fun

    in_lower, in_upper = jax.grad(least, (0, 1))(-jnp.ones(3), 1.0)
    np.testing.assert_allclose(in_lower, [1, 0, 0], atol=1e-4)
    assert in_upper == approx(-3, abs=1e-4)


def test_flat_from_the_start():
    assert jax.grad(lambda a: minimize(lambda x: jax.nn.relu(x - 9) + 2 * a, 0.0).fun)(1.0) == 2


def test_the_minimizer_is_a_constant_only_when_asked():
    def with_x(a):
        result = solve(a)
        return result.fun + jax.lax.stop_gradient(result.x), result.x

    slope, x = jax.grad(with_x, has_aux=True)(1.0)
    assert (slope, x) == approx((-0.75, 0.25), abs=1e-3)


def unread(a):
    return minimize(lambda x: jnp.median(jnp.stack([x - a, -3 * x, x * x + 9])), 2.0, method="smdb")


@pytest.mark.parametrize(
    "derivative",
    [
        jax.grad(lambda a: unread(a).x),
        jax.jacfwd(lambda a: unread(a).x),
        jax.jit(jax.jacfwd(lambda a: unread(a).x)),
        jax.grad(jax.jit(lambda a: unread(a).x)),
        jax.grad(jax.grad(lambda a: unread(a).fun)),
    ],
    ids=["reverse", "forward", "forward in jit", "reverse of jit", "second"],
)
def test_other_derivatives_raise(derivative):
    with pytest.raises(TypeError, match="cannot be differentiated: `sort` may hide a kink"):
        derivative(1.0)


def product(a, b, **options):
    """The minimum is a b."""
    return minimize(lambda x: jnp.abs(x - 1) + a * b, 0.0, method="smdba", **options)


def test_the_value_that_an_inner_derivative_returns_has_its_own():
    def value(a):
        return jax.value_and_grad(lambda b: product(a, b).fun)(3.0)[0]

    assert jax.grad(value)(2.0) == approx(3)


@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("inner", [jax.grad, jax.jacfwd])
def test_a_mixed_second_derivative(outer, inner):
    assert outer(inner(lambda a, b: product(a, b).fun, 1))(2.0, 3.0) == approx(1)


def test_a_third_derivative_is_refused():
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(jax.grad(jax.grad(lambda a: solve(a**3).fun)))(2.0)


def test_a_second_derivative_of_the_solution_is_refused():
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.eval_shape(jax.grad(jax.grad(lambda a: solve(a * a, method="smdba").x)), 2.0)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("field", [lambda r: r.history.value[0], lambda r: r.stationarity])
def test_other_fields_are_refused(mode, field):
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.jit(mode(lambda a: field(product(a, 3.0, history=True, max_evals=9)))).lower(2.0)


def test_a_whole_result_has_no_false_zero():
    _, tangent = jax.jvp(unread, (2.0,), (1.0,))
    assert tangent.fun == approx(-0.75, abs=1e-2)
    with pytest.raises(TypeError, match=r"`result\.x` cannot be differentiated"):
        _ = tangent.x
    floats = [leaf for leaf in jax.tree.leaves(tangent) if leaf.dtype == float]
    assert sum(not np.all(np.isnan(leaf)) for leaf in floats) == 1

    _, pull = jax.vjp(unread, 2.0)
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), tangent)
    assert pull(zeros._with(fun=1.0))[0] == approx(tangent.fun)
    with pytest.raises(TypeError, match="cannot be differentiated"):
        pull(jax.tree.map(lambda leaf: leaf + 1 if leaf.dtype == float else leaf, zeros))


def test_the_start_counts_for_nothing_only_once_the_solve_has_ended():
    def least(x0, a, budget):
        return minimize(lambda x: jnp.abs(x - a) + a, x0, method="smdba", max_evals=budget).fun

    slopes = jax.jit(jax.grad(least, (0, 1)))
    assert slopes(0.0, 1.0, 1000) == approx((0, 1), abs=1e-3)
    assert np.isnan(slopes(0.0, 1.0, 1)[0])
    assert np.isnan(slopes(0.0, np.nan, 1000)[1])
