"""Faults that users meet in other solvers, through `minimize` and both modes of `smdb`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import relu
from support import PAPERS, approx, mainly_float32, slow, train

from smdb_jax import Status, best_params, minimize, smdb


def norm_with_pull(centre):
    return lambda x: jnp.linalg.norm(x) + jnp.sum((x - jnp.array(centre)) ** 2) / 2


def valley(x):
    return 8 * jnp.abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2


def corner(x):
    return jnp.abs(x[0] - 1) + 2 * jnp.abs(x[1] + 1)


def unguarded(x):
    return (x[0] + 2) ** 2 + jnp.where(x[0] > 0, jnp.sqrt(x[0]), 0)


# name: (objective of two variables, start, least value)
SOLVABLE = {
    "NaN gradient at the start": (norm_with_pull([3.0, 4.0]), [0, 0], 4.5),
    "NaN gradient at the minimum": (norm_with_pull([0.3, 0.4]), [0, 0], 0.125),
    "start at the kink": (lambda x: jnp.sum(jnp.abs(x)), [0, 0], 0),
    "start at a smooth minimum": (lambda x: x @ x, [0, 0], 0),
    "start at a maximum": (lambda x: jnp.sum((x**2 - 1) ** 2), [0, 0], 0),
    "flat at the start": (lambda x: jnp.sum(relu(x - 1)), [0, 0], 0),
    "flat at the end": (lambda x: jnp.sum(relu(x - 1)), [5, 3], 0),
    "maximum": (lambda x: jnp.maximum(0, 1 - x[0]) + x[0] ** 2 / 4, [1, 0], 0.25),
    "where": (lambda x: jnp.where(x[0] < 1, 1 - x[0], 0) + x[0] ** 2 / 4, [-3, 0], 0.25),
    "relu": (lambda x: relu(1 - x[0]) + x[0] ** 2 / 4, [1, 0], 0.25),
    "false zero": (lambda x: jnp.sum(relu(x) - relu(-x) + x**2 / 2), [0, 0], -1),
    "false zero in part": (
        lambda x: relu(x[0]) - relu(-x[0]) + x[0] ** 2 / 2 + jnp.abs(x[1] - 1),
        [0, 0],
        -0.5,
    ),
    "false sign": (lambda x: relu(x[0]) - relu(-x[0]) - x[0] / 2 + x[0] ** 2 / 2, [0, 0], -0.125),
    "curved valley": (valley, [-1, 2], 0),
    "domain": (lambda x: 10 * x[0] - jnp.log(x[0]), [1, 0], 1 + np.log(10)),
    "domain from afar": (lambda x: 10 * x[0] - jnp.log(x[0]), [1000, 0], 1 + np.log(10)),
    "offset -3": (lambda x: jnp.sum(jnp.abs(x)) - 3, [1, 2], -3),
    "offset 0": (lambda x: jnp.sum(jnp.abs(x)), [1, 2], 0),
    "offset 100": (lambda x: jnp.sum(jnp.abs(x)) + 100, [1, 2], 100),
}
HOPELESS = {
    "NaN gradient all around": (unguarded, [-1, 0], Status.NOT_FINITE),
    "NaN gradient beyond a wall": (unguarded, [1, 0], Status.NOT_FINITE),
    "NaN value beyond a wall": (lambda x: x[0] + 0 * jnp.log(x[0] - 1), [3, 0], Status.NOT_FINITE),
    "NaN in the data": (lambda x: jnp.sum(jnp.abs(x - jnp.nan)), [1, 2], Status.NOT_FINITE),
    "unbounded": (lambda x: x[0] + jnp.abs(x[1]), [0, 1], Status.UNBOUNDED),
    "unbounded and concave": (lambda x: -x @ x, [1, 1], Status.UNBOUNDED),
    "overflowing": (lambda x: -jnp.exp(x[0]), [0, 0], Status.UNBOUNDED),
    "no gradient": (lambda x: jax.lax.stop_gradient(corner(x - 2)), [1, 9], Status.WRONG_GRADIENT),
}
CASES = SOLVABLE | HOPELESS
STARTS = np.array([start for _, start, _ in CASES.values()], float)


@jax.jit
def any_case(x, index):
    """All the cases in one function, which is therefore traced and compiled once."""
    return jax.lax.switch(index, [jax.value_and_grad(fun) for fun, _, _ in CASES.values()], x)


def check(name, x, status, accuracy):
    fun, start, expected = CASES[name]
    assert np.all(np.isfinite(x)), name
    if name in SOLVABLE:
        assert status == Status.CONVERGED, name
        assert abs(fun(x) - expected) <= accuracy, name
    else:
        assert status == expected, name
    assert not fun(x) > fun(jnp.array(start, x.dtype)), name


@pytest.mark.parametrize("name", CASES)
def test_minimize(name, accuracy):
    index = list(CASES).index(name)
    result = minimize(any_case, STARTS[index], index, value_and_grad=True)
    check(name, result.x, result.status, accuracy)
    rounding = 16 * np.finfo(result.fun.dtype).eps  # compiled code fuses products and sums
    np.testing.assert_allclose(result.fun, CASES[name][0](result.x), rounding, rounding)
    assert result.success == (name in SOLVABLE)
    assert result.nfev < 1500


@pytest.mark.parametrize("with_value_fn", [True, False])
@mainly_float32
def test_optax(with_value_fn, accuracy):
    @jax.jit
    def solve(x0, index):
        def loss(x):
            return jax.lax.switch(index, [fun for fun, _, _ in CASES.values()], x)

        params, state, _ = train(smdb(), loss, x0, 1500, with_value_fn)
        return best_params(state, params), state.status

    for index, name in enumerate(CASES):
        check(name, *solve(STARTS[index], index), accuracy)


@pytest.mark.parametrize("method", PAPERS)
@mainly_float32
def test_no_method_claims_a_false_success(method, accuracy):
    successes = 0
    for index, (name, (fun, _, expected)) in enumerate(CASES.items()):
        result = minimize(any_case, STARTS[index], index, value_and_grad=True, method=method)
        assert np.all(np.isfinite(result.x)), name
        if result.success:
            successes += 1
            assert name in SOLVABLE
            assert abs(fun(result.x) - expected) <= max(accuracy, 1e-3), name
    assert successes >= len(SOLVABLE) // 2


def test_a_nan_gradient_all_around_fails_soon_and_names_where():
    result = minimize(unguarded, [-1.0])
    assert result.status == Status.NOT_FINITE
    assert result.x[0] == -1
    assert result.nfev <= 10
    assert "`where`" in result.message


def test_ties_and_kinks_in_ten_variables(accuracy):
    def fun(x, share):
        return share * jnp.max(x**2) + (1 - share) * jnp.sum(jnp.abs(x))

    tied, kinked = minimize(fun, np.ones(10), 1.0), minimize(fun, np.zeros(10), 0.0)
    assert tied.success
    assert tied.fun <= accuracy
    assert kinked.success
    np.testing.assert_array_equal(kinked.x, 0)


@pytest.mark.parametrize("method", ["adaptive", "smdba"])
def test_small_budgets(method):
    for budget in range(1, 21):
        result = minimize(valley, [-1, 2], max_evals=budget, method=method)
        assert result.fun == approx(valley(result.x), rel=1e-14)
        assert result.fun <= 12
        assert result.nfev == budget
        assert result.status == Status.MAX_EVALS
        assert not result.success


def test_an_infinite_start_ends_at_once():
    def fun(x):
        return jnp.sum(jnp.tanh(x))

    for x0 in ([np.inf, 0], [np.nan, 0]):
        result = minimize(fun, x0)
        assert (result.status, result.nfev, result.success) == (Status.NOT_FINITE, 1, False)


def test_scales(accuracy):
    def fun(x, scale):
        return scale * corner(x)

    for scale in (1e-6, 1.0, 1e7):
        result = minimize(fun, [0, 0], scale)
        assert result.success
        np.testing.assert_allclose(result.x, [1, -1], atol=1e-3)
    for scale in (1e-30, 1e30):  # squares of these leave float32
        result = minimize(fun, [0, 0], scale)
        assert result.success or result.x.dtype == np.float32
        assert not result.success or corner(result.x) <= accuracy


@pytest.mark.usefixtures("float32")
def test_a_tolerance_out_of_reach_stalls_early():
    result = minimize(
        lambda x: 100 + jnp.sum(jnp.abs(x - 1 / 3)), np.zeros(5), tol=1e-12, method="adaptive"
    )
    assert result.status == Status.STALLED
    assert result.nfev < 300
    assert result.fun - 100 <= 1e-3


def test_a_smaller_tolerance_gives_a_smaller_error():
    def fun(x):
        return (x - 1 / 3) ** 4

    errors = [abs(minimize(fun, 2.0, tol=tol).x - 1 / 3) for tol in (1e-2, 1e-4, 1e-6, 1e-9)]
    assert np.all(np.diff(errors) < 0)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("with_value_fn", [True, False])
@pytest.mark.parametrize("method", ["adaptive", "smdb"])
def test_tiny_numbers_and_an_unused_variable(method, with_value_fn):
    def loss(x):
        return jnp.abs(x[0]) + x[1] ** 2

    params, state, _ = train(smdb(method), loss, jnp.array([1, 1e-20, 5]), 500, with_value_fn)
    chex.assert_tree_all_finite(state._replace(value=None))
    assert params[2] == 5
    assert loss(params) <= 1e-2


@pytest.mark.parametrize(
    ("dtypes", "loss_dtype"),
    [
        (("float32", "float32"), "float32"),
        (("float32", "float64"), "float64"),
        slow(("float32", "float32"), "float64"),
        (("bfloat16", "bfloat16"), "float32"),
        slow(("float16", "float32"), "float32"),
    ],
)
def test_each_leaf_keeps_its_dtype(dtypes, loss_dtype):
    def fun(x):
        return corner([jnp.sum(leaf.astype(loss_dtype)) for leaf in x])

    x0 = [jnp.zeros(1, dtype) for dtype in dtypes]
    result = minimize(fun, x0)
    params, state, _ = train(smdb(), fun, x0, 100)
    for x in (result.x, params):
        chex.assert_trees_all_equal_dtypes(x, x0)
        assert fun(x) <= 1e-2
    assert result.success
    assert result.fun == fun(result.x)
    assert result.fun.dtype == loss_dtype
    assert result.nfev.dtype == state.evaluations.dtype == jnp.int32


def test_vmap_with_a_nan_member(capfd):
    def solve(a, budget):
        return minimize(lambda x: jnp.abs(x - a), 0.0, max_evals=budget)

    batch = jax.jit(jax.vmap(solve))
    result = batch(jnp.array([1, jnp.nan, -2]), jnp.array([1000, 1000, 1000]))
    assert result.success.tolist() == [True, False, True]
    np.testing.assert_allclose(result.x, [1, 0, -2], atol=1e-4)
    assert "2 x Converged" in result.message
    assert capfd.readouterr() == ("", "")

    # A member's outcome must not depend on how long the others run.
    other = batch(jnp.array([1, 1e9, -2]), jnp.array([1000, 1000, 2]))
    assert other.nfev[1] > other.nfev[0]
    chex.assert_trees_all_equal(*(jax.tree.map(lambda x: x[0], r.state) for r in (result, other)))


def test_complex_variables(accuracy):
    def fun(z):
        return jnp.abs(z - (1 + 2j)) ** 2 + jnp.abs(z.real)

    result = minimize(fun, 0j)
    assert result.success
    params, state, _ = train(smdb(), fun, jnp.zeros((), complex), 300, with_value_fn=False)
    for z in (result.x, best_params(state, params)):
        assert abs(fun(z) - 0.75) <= accuracy


def test_starts_as_people_type_them():
    def fun(x, centre):
        return jnp.sum(jnp.abs(x - centre)).reshape(1)

    for x0 in ([0, 5], (0, 5.0), np.array([0, 5]), jnp.array([0, 5])):
        result = minimize(fun, x0, args=np.array([1.5, 2.5]))
        np.testing.assert_allclose(result.x, [1.5, 2.5], atol=1e-4)
        assert result.fun.shape == ()

    x0 = {"a": 3, "none": None, "empty": np.zeros((0, 2)), "list": []}
    result = minimize(lambda x, mode: jnp.abs(x["a"] - {"one": 1}[mode]), x0, args="one")
    assert result.x["a"] == approx(1, abs=1e-4)
    assert (result.x["none"], result.x["empty"].shape, result.x["list"]) == (None, (0, 2), [])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"fun": jnp.abs}, r"`fun` must give one real number.*jnp\.sum"),
        ({"fun": lambda x: (x[0], x)}, "`fun`.*has_aux=True"),
        ({"fun": lambda x: jnp.argmax(x)}, "`fun`.*floating point"),
        ({"fun": 3}, "`fun` must be a function"),
        ({"has_aux": True}, r"`has_aux=True`.*\(value, aux\)"),
        ({"fun": lambda x: (x[0], x[0]), "value_and_grad": True}, "subgradient like `x0`"),
        ({"x0": {"name": "w"}}, r"`x0\['name'\]`.*`args`"),
        ({"x0": []}, "`x0` holds no number"),
        ({"method": "bfgs"}, "`method`.*'adaptive'"),
        ({"tol": -1e-3}, "`tol`.*Try"),
        ({"tol": float("nan")}, "`tol`.*Try"),
        ({"max_evals": 0}, "`max_evals`.*at least 1"),
        ({"max_evals": 2.5}, "`max_evals`.*whole"),
        ({"bounds": (1, 0)}, "`bounds`.*lower <= upper"),
        ({"bounds": (0, 1, 2)}, r"`bounds` must be a pair"),
        ({"bounds": (np.zeros(3), 1)}, r"`bounds` has shape \(3,\)"),
        ({"bounds": ({"a": 0, "b": 0}, 1)}, "side of `bounds`"),
        ({"bounds": (0, 1), "method": "SMDB"}, "cannot take `bounds`.*'adaptive'"),
        ({"state": {}}, "`state` must be"),
        ({"callback": 1}, "`callback` must be"),
    ],
)
def test_mistakes_name_the_argument_and_the_mend(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(**{"fun": corner, "x0": [0, 0]} | change)
