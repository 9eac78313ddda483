"""A function is what it computes now, and is compiled once for all data."""

import gc
import weakref

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from support import approx, python

from smdb_jax import minimize, smdb
from smdb_jax._problem import cache, replay, tracing

X0 = np.zeros(2)


def distance(x, centre):
    return jnp.sum(jnp.abs(x - centre))


def by_jvp(function, slope, **options):
    own = jax.custom_jvp(function)
    own.defjvp(lambda x, dx: (own(x[0]), slope(x[0]) @ dx[0]), **options)
    return own


def by_vjp(function, slope):
    own = jax.custom_vjp(function)
    own.defvjp(lambda x: (own(x), x), lambda x, weight: (weight * slope(x),))
    return own


class Model:
    """Each method is the distance to `centre`, which it hides in another place."""

    def __init__(self, centre):
        self.centre = np.array(centre)

    def plain(self, x):
        return distance(x, self.centre)

    def numbers(self, x):
        return sum(jnp.abs(x[i] - number) for i, number in enumerate(self.centre.tolist()))

    def relu(self, x):
        return jnp.sum(jax.nn.relu(x - self.centre) + jax.nn.relu(self.centre - x))

    def jit(self, x):
        return jax.jit(lambda y: self.plain(y))(x)

    def numbers_in_jit(self, x):
        return jax.jit(lambda y: self.numbers(y))(x)

    def scan(self, x):
        return lax.scan(lambda total, _: (total + self.jit(x) / 2, None), 0.0, length=2)[0]

    def cond(self, x):
        return lax.cond(x[0] > 0, lambda y: self.jit(y), lambda y: self.plain(y), x)

    def checkpoint(self, x):
        return jax.checkpoint(lambda y: self.jit(y))(x)

    def while_loop(self, x):
        return lax.while_loop(lambda c: c[0] < 1, lambda c: (1, self.jit(x)), (0, 0.0))[1]

    def jvp(self, x):
        return by_jvp(lambda y: self.plain(y), self._slope)(x)

    def symbolic_jvp(self, x):
        return by_jvp(lambda y: self.plain(y), self._slope, symbolic_zeros=True)(x)

    def vjp(self, x):
        return by_vjp(lambda y: self.plain(y), self._slope)(x)

    def jvp_in_jit(self, x):
        return jax.jit(lambda y: self.jvp(y))(x)

    def _slope(self, x):
        return jnp.sign(x - self.centre)


WAYS = [name for name in vars(Model) if not name.startswith("_")]


def evaluated(fun, x):
    objective, operands = tracing.trace(fun, x, (), {})
    return objective, objective.evaluate(operands, x)[::2]


@pytest.mark.parametrize("way", WAYS)
def test_new_data_gives_the_same_objective_and_new_values(way):
    model = Model([1.5, -3.0])
    first, _ = evaluated(getattr(model, way), X0)
    model.centre = np.array([-4.0, 7.0])
    gc.collect()
    second, (value, gradient) = evaluated(getattr(model, way), X0)
    assert second is first
    assert value == 11
    np.testing.assert_array_equal(gradient, [1, -1])

    references = [weakref.ref(model), weakref.ref(model.centre)]
    del model
    gc.collect()
    assert [reference() for reference in references] == [None, None]


@pytest.mark.parametrize("make", [by_jvp, by_vjp])
@pytest.mark.parametrize("scale", [lambda k: k, lambda k: np.full(2, k)], ids=["number", "array"])
def test_a_constant_that_only_a_rule_holds(make, scale):
    for k in (3.0, 5.0):
        fun = make(lambda x: jnp.sum(x), lambda x, k=k: scale(k) * jnp.ones_like(x))
        np.testing.assert_array_equal(evaluated(fun, X0)[1][1], k)


def test_a_rule_around_one_of_jaxs_functions_is_the_users():
    for k in (3.0, 5.0):
        own = jax.custom_jvp(jax.nn.relu)
        own.defjvps(lambda dx, *_, k=k: k * dx)
        np.testing.assert_array_equal(evaluated(lambda x, own=own: own(x).sum(), X0)[1][1], k)


@pytest.mark.parametrize("way", ["plain", "jvp", "vjp"])
def test_a_loop_over_new_models_compiles_once_and_frees_them(way, caplog):
    model = Model([1.0, 2.0])
    minimize(getattr(model, way), X0)
    first = weakref.ref(model)
    with jax.log_compiles():
        for k in range(3):
            model = Model([k + 3.0, -k])
            np.testing.assert_allclose(minimize(getattr(model, way), X0).x, model.centre, atol=1e-4)
    assert "Compiling" not in caplog.text
    gc.collect()
    assert first() is None


def test_a_change_in_place_is_seen(float32):
    centre = np.ones(2)
    baked = jax.jit(lambda: jnp.sum(centre * jnp.ones(2)))  # JAX now keeps the float32 form
    baked()
    centre[:] = 4
    assert tracing.trace(distance, X0, (centre,), {})[1][-1].tolist() == [4, 4]


def test_eager_updates_follow_new_data_even_with_the_states_own_value():
    model, optimizer = Model([1.0, 2.0]), smdb()
    x = jnp.zeros(2)
    state = optimizer.init(x)
    for centre in ([1.0, 2.0], [-3.0, 5.0]):
        model.centre = np.array(centre)
        for _ in range(40):
            value, grad = state.value, state.grad
            if not np.isfinite(value):
                value, grad = jax.value_and_grad(model.plain)(x)
            updates, state = optimizer.update(grad, state, x, value=value, value_fn=model.plain)
            x = optax.apply_updates(x, updates)
        np.testing.assert_allclose(x, centre, atol=1e-4)


def test_the_size_of_a_named_axis():
    def loss(x, a):
        return jnp.abs(x - lax.pmean(a, "members"))

    for size in (2, 4):
        solve = jax.vmap(lambda a: minimize(loss, 0.0, a, method="smdba").x, axis_name="members")
        np.testing.assert_allclose(solve(jnp.arange(1.0, size + 1)), (size + 1) / 2, atol=1e-3)


def test_the_precision_of_products_is_part_of_the_function():
    def loss(x):
        return jnp.abs(x @ x)

    first = tracing.trace(loss, X0, (), {})[0]
    with jax.default_matmul_precision("highest"):
        assert tracing.trace(loss, X0, (), {})[0] is not first


def test_callbacks_are_told_apart_and_are_not_kept():
    def with_callback(model):
        def loss(x):
            centre = jax.pure_callback(lambda: model.centre, jax.ShapeDtypeStruct((2,), float))
            return distance(x, centre)

        return loss

    one, other = Model([1.0, 2.0]), Model([3.0, 4.0])
    first, (value, _) = evaluated(with_callback(one), X0)
    assert (value, evaluated(with_callback(other), X0)[1][0]) == (3, 7)
    assert evaluated(with_callback(one), X0)[0] is first

    reference = weakref.ref(one := Model([5.0, 6.0]))
    objective, operands = tracing.trace(with_callback(one), X0, (), {})
    assert objective.compiled(type(objective).value, objective)(operands, X0)[0] == 11
    del one, objective
    gc.collect()
    gc.collect()  # a compiled program lets go of its callbacks only then
    assert reference() is None


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(cache, "_CAPACITY", 4)
    monkeypatch.setattr(cache, "_objectives", type(cache._objectives)())
    kept = [weakref.ref(tracing.trace(jnp.sum, np.zeros(n), (), {})[0]) for n in range(1, 9)]
    gc.collect()
    assert [reference() is not None for reference in kept] == [False] * 4 + [True] * 4


@pytest.mark.parametrize(
    ("fun", "args", "expected"),
    [
        (lambda x, k: jnp.sum(x[:k]), (2,), 3),
        (lambda x, k: jnp.sum(x[:k]), (np.int64(2),), 3),
        (lambda x, order: jnp.linalg.norm(x, order), (1,), 7),
        (lambda x, order: jnp.linalg.norm(x, order), (np.inf,), 4),
        (lambda x, k: lax.fori_loop(0, k, lambda _, total: total + x[0], 0.0), (5,), 5),
        (lambda x, mask: jnp.sum(x[mask]), (np.array([True, False, True]),), 5),
        (lambda x, data: x @ np.square(data), (np.arange(3.0),), 18),
        (lambda x, k, data: jnp.sum(data.at[0].set(0)[:k] * x[:k]), (2, np.ones(3)), 2),
        (lambda x, seed: x[0] * (seed % 7), (2**70,), 2),
    ],
)
def test_arguments_that_cannot_be_traced_are_static(fun, args, expected):
    x = np.array([1.0, 2.0, 4.0])
    objective, operands = tracing.trace(fun, x, args, {})
    assert objective.evaluate(operands, x)[0] == expected
    assert not objective.has_gradient  # so its kinks can still be read


def test_an_integer_that_can_be_traced_is_so_beside_one_that_cannot():
    def fun(x, length, index):
        return jnp.sum(x[:length]) + x[index]

    found = [tracing.trace(fun, np.zeros(4), args, {})[0] for args in [(2, 1), (2, 3), (3, 3)]]
    assert found[0] is found[1] is not found[2]


def test_a_static_keyword_of_an_update():
    def loss(x, order):
        return jnp.linalg.norm(x - 1, order)

    x, optimizer = jnp.zeros(2), smdb("smdba")
    value, grad = jax.value_and_grad(loss)(x, 1)
    updates, _ = optimizer.update(grad, optimizer.init(x), x, value=value, value_fn=loss, order=1)
    assert loss(x + updates, 1) < value


def root(square):
    """By Newton's method, which takes as many turns as it needs."""
    return lax.while_loop(
        lambda y: jnp.abs(y * y - square) > 1e-12, lambda y: (y + square / y) / 2, 1 + square
    )


def test_forward_mode_for_a_few_variables():
    def least(a):  # at x = 3 - a, with the value 2a
        result = minimize(lambda x: jnp.abs(root(1 + (x + a) ** 2) - np.sqrt(10)) + 2 * a, 1.0)
        return result.fun, result.x

    (value, x), slope = jax.value_and_grad(least, has_aux=True)(0.5)
    assert (value, x, slope) == approx((1, 2.5, 2), abs=1e-3)
    with pytest.raises(TypeError, match="value_and_grad=True"):
        minimize(lambda x: root(x @ x), np.ones(500))


def test_forward_mode_conjugates_as_reverse_mode_does():
    def fun(z):
        return jnp.abs(z - (1 + 2j)) ** 2

    gradient = evaluated(lambda z: root(fun(z) ** 2), jnp.asarray(3 + 1j))[1][1]
    assert gradient == approx(jax.grad(fun)(3 + 1j))


def with_rule_over(x, data):
    centre = 2 * data
    return by_vjp(lambda y: distance(y, centre), lambda y: jnp.sign(y - centre))(x)


def test_a_rule_that_uses_an_argument():
    for data in ([1.0, 2.0], [-1.0, 0.5]):
        np.testing.assert_allclose(minimize(with_rule_over, X0, np.array(data)).x / 2, data, 1e-4)
    with pytest.raises(TypeError, match="Pass that value to the function"):
        jax.grad(lambda data: minimize(with_rule_over, X0, data).fun)(jnp.ones(2))


def test_the_minimum_is_differentiated_by_the_users_rules():
    @jax.custom_vjp
    def rounded(a):
        return jnp.round(a)

    rounded.defvjp(lambda a: (jnp.round(a), None), lambda _, weight: (5 * weight,))

    def by_vjp_rule(x, a):
        return jnp.abs(x - 1) + rounded(a)

    def closing_over(x, a):  # JAX itself takes this derivative for zero under jit
        return by_jvp(lambda y: a * jnp.sum(y), lambda y: a * jnp.ones(1))(x[None])

    def slope(fun):
        def value(a):
            objective, operands = tracing.trace(lambda x: fun(x, a), jnp.zeros(()), (), {})
            assert not objective.refusal
            return objective.value(operands, 7.0)[0]

        return jax.grad(value)(2.2)

    assert (slope(by_vjp_rule), slope(closing_over)) == (5, 7)


def test_a_copied_rule_leaves_the_kinks_readable():
    def fun(x):
        return by_jvp(lambda y: y @ y / 2, lambda y: y)(x - 3) + jnp.sum(jnp.abs(x))

    objective, operands = tracing.trace(fun, X0, (), {})
    assert len(objective.reading.sites) == 1
    hessian = jax.hessian(lambda x: objective.value(operands, x)[0])(X0 + 1)
    np.testing.assert_array_equal(hessian, np.eye(2))


def test_without_jit_the_loss_may_branch_in_python():
    def loss(x):
        return x - 1 if x > 1 else 2 * (1 - x)

    with jax.disable_jit():
        result = minimize(loss, 0.0, method="smdba", max_evals=12)
        with pytest.raises(TypeError, match="branches in Python"):
            jax.grad(lambda a: minimize(lambda x: a * loss(x), 0.0).fun)(1.0)
    assert result.fun == loss(result.x) <= 1e-2


def test_only_a_collection_that_is_asked_for_takes_a_program_in_use():
    def loss(x):
        jax.debug.callback(lambda _: None, x)
        return jnp.sum(x)

    first, thresholds = tracing.trace(loss, X0, (), {})[0], gc.get_threshold()
    full = gc.get_stats()[2]["collections"]
    gc.set_threshold(1000, 1, 1)
    litter = []
    while gc.get_stats()[2]["collections"] == full:
        litter.append([[] for _ in range(10_000)])
    gc.set_threshold(*thresholds)
    assert tracing.trace(loss, X0, (), {})[0] is first


@pytest.mark.parametrize("way", ["plain", "jvp", "vjp"])
def test_a_jitted_part_is_converted_once_while_the_rest_changes(way, monkeypatch):
    model, runs, run = Model([1.0, 2.0]), [], replay.Replay.run
    jitted, centre = jax.jit(getattr(model, way)), model.centre
    monkeypatch.setattr(replay.Replay, "run", lambda *args: runs.append(1) or run(*args))
    assert evaluated(lambda x: jitted(x) + distance(x, centre), X0)[1][0] == 6
    assert runs
    runs.clear()
    assert evaluated(lambda x: jitted(x) + distance(x, 2 * centre), X0)[1][0] == 9
    assert not runs

    reference = weakref.ref(centre)
    jitted = model = centre = None
    gc.collect()
    gc.collect()
    assert reference() is None


def test_a_new_process_finds_the_solve_in_the_persistent_cache(tmp_path):
    code = """
import sys, numpy as np, smdb_jax
data = np.random.default_rng(int(sys.argv[1])).normal(size=7)
assert abs(smdb_jax.minimize(lambda x: abs(x - data).sum(), 0.0).x - np.median(data)) < 1e-3
"""
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    python("-c", code, 0, **cache)
    stored = {path.name for path in tmp_path.iterdir()}
    python("-c", code, 1, **cache)
    assert any("derivatives" in name for name in stored)
    assert {path.name for path in tmp_path.iterdir()} == stored
