"""Bounds and models, as people who come from other libraries pass them."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from scipy.optimize import Bounds
from support import approx, update

from smdb_jax import minibatch_smdb, minimize, smdb
from smdb_jax._problem import bounds, box, start, tracing

INF = np.inf


def sides(given, x0):
    found = box.match(bounds.two_sides(bounds.settled(given), x0), x0)
    return [np.broadcast_to(side[0], x0.shape).ravel().tolist() for side in found]


@pytest.mark.parametrize(
    ("given", "shape", "expected"),
    [
        (Bounds([0, 1, 2], 5), 3, [[0, 1, 2], [5, 5, 5]]),
        (Bounds(0, 1), (), [[0], [1]]),
        (Bounds([0, 1, 2, 3]), (2, 2), [[0, 1, 2, 3], [INF] * 4]),
        ([(0, 1), (None, 2), (3, None)], 3, [[0, -INF, 3], [1, 2, INF]]),
        (np.array([[0, 1], [5, 10]]), 2, [[0, 5], [1, 10]]),
        (zip([0, 1, 2], [3, 4, 5], strict=True), 3, [[0, 1, 2], [3, 4, 5]]),
        ([(0, 1)], 3, [[0, 0, 0], [1, 1, 1]]),
        ([(np.zeros(1), np.ones(1))], 1, [[0], [1]]),
        # For two variables: only one reading is a box, or the form leaves no doubt.
        ([(0, 5), (-1, 1)], 2, [[0, -1], [5, 1]]),
        ([(3, 0), (4, 9)], 2, [[3, 0], [4, 9]]),
        (([0, 0], [1, 1]), 2, [[0, 0], [1, 1]]),
        ((np.array([0, 1]), np.array([5, 10])), 2, [[0, 1], [5, 10]]),
    ],
)
def test_forms_of_bounds(given, shape, expected):
    assert sides(given, np.zeros(shape)) == expected


def test_bounds_that_can_be_read_both_ways_are_two_sides_with_a_warning():
    def fun(x):
        return jnp.sum(jnp.abs(x - 20))

    with pytest.warns(UserWarning, match=r"\(lower, upper\).*Bounds") as caught:
        result = minimize(fun, [0, 0], bounds=[(0, 1), (5, 10)])
    assert caught[0].filename == __file__
    np.testing.assert_allclose(result.x, [5, 10])
    np.testing.assert_allclose(minimize(fun, [0, 0], bounds=Bounds([0, 5], [1, 10])).x, [1, 10])


class Line(eqx.Module):
    slope: jax.Array
    power: int
    activation: Callable
    index: jax.Array

    def __call__(self, t):
        return self.activation(self.slope[self.index] * t**self.power)


def test_a_whole_equinox_model(third_party):
    t, seen = jnp.arange(1.0, 5), []
    model = Line(jnp.ones(2), 2, jax.nn.relu, jnp.array(1))
    result = minimize(
        lambda m: jnp.sum(jnp.abs(m(t) - 3 * t**2)),
        model,
        bounds=(eqx.tree_at(lambda m: m.slope, model, jnp.array([2.0, 0.0])), None),
        callback=lambda snapshot: seen.append(snapshot.x),
    )
    assert result.success
    np.testing.assert_allclose(result.x.slope, [2, 3], atol=1e-4)
    for found in (result.x, seen[-1]):
        assert (found.power, found.activation, found.index) == (2, jax.nn.relu, model.index)
        assert type(found.power) is int


def variables_of(x0, fun, stored_size=0):
    def trace(own):
        return tracing.trace(lambda x: fun(own.whole(x)), own.variables, (), {})

    return sum(
        x.size for x in jax.tree.leaves(start.trace_start(x0, trace, stored_size)[0].variables)
    )


def test_the_variables_of_models_from_libraries(third_party, float32):
    key, data = jax.random.key(0), jnp.ones((3, 2), "float32")
    mlp = eqx.nn.Sequential([eqx.nn.MLP(2, 1, 3, 1, key=key), eqx.nn.Dropout(0.5)])
    assert variables_of(mlp, lambda m: m(data[0], key=key).sum()) == 13
    assert variables_of({"net": mlp, "shift": [0, 1]}, lambda x: x["shift"].sum()) == 15

    rngs = nnx.Rngs(0)
    layers = [nnx.Linear(2, 3, rngs=rngs), nnx.BatchNorm(3, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)]
    net = nnx.Sequential(*layers)
    assert variables_of(net, lambda m: m(data).sum()) == 15  # not the running means, nor the keys


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Record:
    first: object
    second: object


def test_a_declared_integer_leaves_a_python_float_a_variable():
    kind = dataclasses.make_dataclass("Fit", [("w", object), ("b", float), ("steps", int)])
    x0 = jax.tree_util.register_dataclass(kind)(jnp.zeros(3), 0.0, 2)
    assert variables_of(x0, lambda x: x.steps * jnp.sum(x.w + x.b)) == 4


def test_integers_in_a_class_of_the_users():
    def total(x):
        return jnp.sum(x.first) + x.second

    assert variables_of(Record(0, 0), total) == 2
    assert variables_of(Record(jnp.zeros(3), 2), lambda x: jnp.sum(x.first[: x.second])) == 3
    assert variables_of(Record(jnp.zeros(3), 2), lambda x: jnp.sum(x.first)) == 3
    assert variables_of(Record(jnp.zeros(3), 2), lambda x: jnp.sum(x.first), stored_size=4) == 4
    with pytest.warns(UserWarning, match=r"`x0.second` is taken as a variable"):
        assert variables_of(Record(jnp.zeros(3), 0), total) == 4


@pytest.mark.parametrize(
    "make",
    [
        lambda: optax.inject_hyperparams(smdb)("smdba", tol=1e-6),
        lambda: optax.inject_hyperparams(minibatch_smdb)(0.1),
    ],
)
def test_injected_hyperparameters_beside_complex_parameters(make):
    def loss(z):
        return jnp.abs(z - (1 + 2j))

    optimizer, z = make(), jnp.zeros((), complex)
    z, _ = jax.jit(lambda z: update(optimizer, loss, z, optimizer.init(z)))(z)
    assert loss(z) < loss(0j)


def test_a_callback_runs_though_the_result_is_unused():
    seen = []

    @jax.jit
    def run(a):
        minimize(lambda x: jnp.abs(x - a), 0.0, method="smdb", max_evals=5, callback=seen.append)

    run(1.0)
    jax.effects_barrier()
    assert [snapshot.nfev for snapshot in seen] == approx([1, 2, 3, 4, 5])
