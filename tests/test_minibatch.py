"""`minibatch_smdb`: its arithmetic, its results, and the optax contract."""

import itertools
import os
import pickle
import subprocess
import sys

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest
import scipy.optimize
import sklearn.datasets
from flax.training.train_state import TrainState
from support import regression, slow

from smdb_jax import minibatch_smdb
from smdb_jax._minibatch import damping
from smdb_jax._minibatch.means import METRIC_FLOOR
from smdb_jax._minibatch.state import FIRST_TRUST
from smdb_jax.benchmark import exact
from smdb_jax.benchmark.nets import multiclass_hinge

RATES = np.array([0.001, 0.01, 0.1, 1])
FIRST_STEP = FIRST_TRUST / (1 + METRIC_FLOOR**2) ** 0.5  # at a rate of 1


def step(optimizer, loss, params, state, **batch):
    value, grad = jax.value_and_grad(loss)(params, **batch)
    updates, state = optimizer.update(
        grad, state, params, value=value, grad=grad, value_fn=loss, **batch
    )
    return optax.apply_updates(params, updates), state


def train(optimizer, loss, params, steps=None, **batches):
    def body(carry, batch):
        return step(optimizer, loss, *carry, **batch), None

    def run(params):
        return jax.lax.scan(body, (params, optimizer.init(params)), batches, length=steps)[0]

    return jax.jit(run)(params)


def first_step(rate, x):
    return train(minibatch_smdb(rate), lambda x: distance(x) + 1, x, 1)


def decaying(rate, steps):
    return minibatch_smdb(lambda count: rate * (1 - count.astype(float) / steps))


def distance(x):
    return jnp.sum(jnp.abs(x - 1))


def test_the_first_step_has_its_set_length():
    ends, _ = jax.jit(jax.vmap(lambda x: first_step(0.03 / FIRST_STEP, x)))(np.array([2.0, -5.0]))
    np.testing.assert_allclose(ends, [1.97, -4.97], atol=1e-12)


def test_damping_matches_the_singular_value_decomposition():
    slope = np.random.default_rng(0).normal(size=(5, 3)) + 2

    @jax.jit
    def damp(slope):
        directions = jax.lax.fori_loop(
            0, 500, lambda i, old: damping.tracked(old, [slope], jnp.float64(i + 1)), jnp.zeros(8)
        )
        return damping.damp(directions, [slope])

    (damped,), (gain,) = damp(slope)
    left, values, right = np.linalg.svd(slope)
    rest = np.sum(values[1:] ** 2) / values[0] ** 2
    values[0] *= (rest / 4 * rest / 2) ** damping.DAMPING_POWER
    np.testing.assert_allclose(damped, (left[:, :3] * values) @ right, atol=1e-12)
    assert gain == pytest.approx(np.linalg.norm(slope) / np.linalg.norm(values))


def test_a_null_step_stays_put_and_shortens_the_next_step():
    end, state = first_step(1000.0, np.array(2.0))
    assert float(end) == 2
    assert float(state.trust) < FIRST_TRUST / 3


def test_regression_matches_linear_programming_at_every_learning_rate():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(200, 5))
    targets = inputs @ random.normal(size=5) + random.laplace(size=200)
    dual = scipy.optimize.linprog(-targets, A_eq=inputs.T, b_eq=np.zeros(5), bounds=(-1, 1))
    rows = random.integers(200, size=(2000, 32))

    def loss(x, inputs, targets):
        return jnp.mean(jnp.abs(inputs @ x - targets))

    def fit(rate):
        batches = {"inputs": inputs[rows], "targets": targets[rows]}
        return loss(train(decaying(rate, 2000), loss, jnp.zeros(5), **batches)[0], inputs, targets)

    losses = jax.jit(jax.vmap(fit))(RATES)
    np.testing.assert_allclose(losses, -dual.fun / 200, rtol=1e-2)


@pytest.mark.usefixtures("without_leak_check")
def test_relu_net_keeps_up_with_adam_and_needs_less_tuning():
    images, labels = sklearn.datasets.load_digits(return_X_y=True)
    random = np.random.default_rng(0)
    start = [np.float32(random.normal(size=(m, n)) / m**0.5) for m, n in [(64, 32), (32, 10)]]

    def loss(weights, rows):
        hidden = jax.nn.relu(jnp.float32(images / 16)[rows] @ weights[0])
        hinge = multiclass_hinge(hidden @ weights[1], jax.nn.one_hot(labels, 10)[rows])
        return hinge + 1e-4 * sum(jnp.sum(jnp.abs(leaf)) for leaf in weights)

    def final_losses(factory, steps):
        rows = random.integers(len(images), size=(steps, 64))

        @jax.jit
        def fit(rate):
            optimizer = factory(lambda count: rate * (1 - count.astype(float) / steps))
            return loss(train(optimizer, loss, start, rows=rows)[0], ...)

        return np.array([fit(rate) for rate in RATES])

    with jax.enable_x64(False):
        ours = final_losses(minibatch_smdb, 1750)  # with its reviews, as many evaluations
        with jax.numpy_dtype_promotion("standard"):  # for Adam's bias correction
            adam = final_losses(optax.adam, 2000)
    assert ours.min() < 1.1 * adam.min()
    assert ours.max() < 0.5 * np.sort(adam)[1]


def test_units_and_sign_of_the_loss_do_not_matter():
    def fit(scale, offset):
        def loss(x):
            return scale * (jnp.abs(x[0] - 1) + 2 * jnp.abs(x[1] + 1) + offset)

        return train(decaying(0.1, 1000), loss, jnp.zeros(2), 1000)[0]

    # The offsets put the zero of the loss at the start, on the way, and far below.
    scales, offsets = np.array([[1e-6, 1, 1e7, 1, 1, 1], [0, 0, 0, -3, -1, 100]])
    ends = jax.jit(jax.vmap(fit))(scales, offsets)
    np.testing.assert_allclose(ends, np.tile([1, -1], (6, 1)), atol=1e-3)


def test_float32_state_stays_finite_at_a_kink():
    with jax.enable_x64(False):
        start = jnp.array([1, 1e-20, 5])
        x, state = train(minibatch_smdb(0.1), lambda x: jnp.abs(x[0]) + x[1] ** 2, start, 500)
    chex.assert_tree_all_finite(state)
    assert abs(x[0]) < 1e-2
    assert x[2] == 5


@pytest.mark.parametrize("conjugate", [False, True])
def test_complex_parameters_with_either_convention(conjugate):
    def loss(z):
        return jnp.sum(jnp.abs(z - (1 + 2j)) ** 2 + jnp.abs(z.real))

    def body(_, carry):
        z, state = carry
        value, grad = jax.value_and_grad(loss)(z)
        grad = grad.conj() if conjugate else grad
        updates, state = optimizer.update(grad, state, z, value=value, value_fn=loss)
        return z + updates, state

    optimizer, z = decaying(0.1, 500), jnp.zeros((2, 2) if conjugate else (), complex)
    z, _ = jax.jit(lambda z: jax.lax.fori_loop(0, 500, body, (z, optimizer.init(z))))(z)
    np.testing.assert_allclose(z, 0.5 + 2j, atol=1e-3)


def test_mixed_leaves_keep_their_dtypes_and_all_converge():
    params = {
        "half": jnp.zeros((2, 2), jnp.bfloat16),
        "single": jnp.zeros(2, jnp.float32),
        "double": jnp.zeros(()),
        "empty": jnp.zeros((0, 3), jnp.float32),
        "none": None,
    }

    def loss(params):
        return sum(distance(leaf.astype(jnp.float32)) for leaf in jax.tree.leaves(params))

    optimizer = decaying(0.1, 300)
    end, state = train(optimizer, loss, params, 300)
    updates, _ = jax.eval_shape(
        lambda: optimizer.update(params, state, params, value=1.0, value_fn=loss)
    )
    chex.assert_trees_all_equal_dtypes(updates, params)
    assert state.aggregate["half"].dtype == jnp.float32
    assert state.count.dtype == jnp.int32
    assert loss(end) < 0.05


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32])
def test_a_float64_loss_does_not_widen_the_state(dtype):
    x = jnp.zeros((2, 2), dtype)
    _, state = jax.eval_shape(
        lambda: train(minibatch_smdb(0.1), lambda x: distance(x.astype(float)), x, 1)
    )
    assert {leaf.dtype.name for leaf in state} == {"int32", "float32"}


@pytest.mark.usefixtures("without_leak_check")
def test_python_float_start_and_value_of_shape_one():
    optimizer = minibatch_smdb(0.1)
    updates, _ = optimizer.update(
        1.0, optimizer.init(2.0), 2.0, value=np.ones(1), value_fn=lambda x: distance(x)[None]
    )
    assert updates == pytest.approx(-0.1 * FIRST_STEP)


@pytest.fixture(scope="module")
def under_way():
    """An optimizer, with its parameters and state after a few steps."""
    optimizer = minibatch_smdb(0.1)
    return optimizer, *train(optimizer, distance, np.arange(6.0).reshape(2, 3), 5)


@pytest.fixture
def without_leak_check():
    """The leak check turns off JAX's caches, so that eager code recompiles at every call."""
    with jax.check_tracer_leaks(False):
        yield


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("place", ["value", "grad"])
@pytest.mark.usefixtures("without_leak_check")
def test_a_batch_that_is_not_finite_is_skipped(under_way, place, bad):
    optimizer, params, state = under_way
    value, grad = jax.value_and_grad(distance)(params)
    value, grad = (value * bad, grad) if place == "value" else (value, grad.at[0, 0].set(bad))
    updates, after = optimizer.update(grad, state, params, value=value, value_fn=distance)
    np.testing.assert_array_equal(updates, 0)
    expected = state._replace(count=state.count + 1, num_skipped=state.num_skipped + 1)
    chex.assert_trees_all_equal(after, expected)


@pytest.mark.usefixtures("without_leak_check")
def test_a_trial_point_that_is_not_finite_is_a_null_step(under_way):
    def spoiled(x):
        return distance(x) + jnp.nan

    optimizer, params, state = under_way
    value, grad = jax.value_and_grad(distance)(params)
    updates, after = optimizer.update(grad, state, params, value=value, value_fn=spoiled)
    np.testing.assert_array_equal(updates, 0)
    chex.assert_tree_all_finite(after)
    assert after.trust == state.trust / 2


@pytest.mark.parametrize("scale", [0.0, 1.0])
@pytest.mark.usefixtures("without_leak_check")
def test_a_clean_objective_makes_no_nan_on_the_way(under_way, scale):
    optimizer, params, _ = under_way
    with jax.debug_nans(True), jax.disable_jit():
        end, _ = step(optimizer, lambda x: scale * distance(x), params, optimizer.init(params))
    assert (distance(end) < distance(params)) == (scale > 0)


@pytest.mark.parametrize(
    "wrapped",
    [
        optax.chain(optax.clip(1e-3), minibatch_smdb(0.1)),
        optax.inject_hyperparams(minibatch_smdb)(learning_rate=0.1),
        optax.apply_if_finite(minibatch_smdb(0.1), 3),
        minibatch_smdb(optax.constant_schedule(0.1)),
    ],
    ids=["clip", "inject_hyperparams", "apply_if_finite", "schedule"],
)
def test_wrappers_change_nothing_and_trace_once(wrapped):
    def loss(x, target):
        return jnp.sum(jnp.abs(x - target) ** 1.5)

    traces = []

    @jax.jit
    def jitted(x, state, target):
        traces.append(None)
        return step(wrapped, loss, x, state, target=target)

    plain = minibatch_smdb(0.1)
    x = expected = jnp.zeros(2)
    state, plain_state = jax.jit(wrapped.init)(x), jax.jit(plain.init)(x)
    for target in np.arange(10.0).reshape(5, 2) + 1:
        x, state = jitted(x, state, target)
        with jax.check_tracer_leaks(False):
            expected, plain_state = step(plain, loss, expected, plain_state, target=target)
    np.testing.assert_allclose(x, expected, rtol=1e-10)
    assert len(traces) == 1


def test_map_params_finds_the_vectors(under_way):
    optimizer, _, state = under_way
    mapped = optax.tree.map_params(optimizer, lambda _: "mapped", state)
    found = [name for name, field in mapped._asdict().items() if isinstance(field, str)]
    assert found == ["aggregate", "squares"]


@pytest.mark.usefixtures("without_leak_check")
def test_state_survives_checkpoints(under_way, tmp_path):
    optimizer, params, state = under_way
    blank = optimizer.init(params)
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        # Without a matrix there are no directions, and Orbax refuses empty arrays.
        checkpointer.save(tmp_path / "vector", optimizer.init(jnp.ones(2)))
        checkpointer.save(tmp_path / "matrix", state)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "matrix", blank)
    from_flax = flax.serialization.from_bytes(blank, flax.serialization.to_bytes(state))
    expected = step(optimizer, distance, params, state)
    for restored in [from_orbax, from_flax, pickle.loads(pickle.dumps(state))]:
        chex.assert_trees_all_equal(step(optimizer, distance, params, restored), expected)


SHARDED = """
import jax, jax.numpy as jnp, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from smdb_jax import minibatch_smdb

optimizer = minibatch_smdb(1.0)
loss = lambda x: jnp.sum(jnp.abs(x - 1) ** 1.5)

def train(x, optimizer=optimizer, loss=loss, steps=5):
    def body(_, carry):
        x, state = carry
        value, grad = jax.value_and_grad(loss)(x)
        updates, state = optimizer.update(grad, state, x, value=value, value_fn=loss)
        return x + updates, state
    return jax.lax.fori_loop(0, steps, body, (x, optimizer.init(x)))

start = np.arange(12.0).reshape(4, 3)
expected, _ = jax.jit(train)(start)
for kind in [AxisType.Auto, AxisType.Explicit]:
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(kind,))
    sharding = NamedSharding(mesh, PartitionSpec("rows", None))
    with jax.set_mesh(mesh):
        x, state = jax.jit(train)(jax.device_put(start, sharding))
    np.testing.assert_allclose(x, expected, rtol=1e-9)
    for leaf in [x, state.aggregate, state.squares]:
        assert leaf.sharding.is_equivalent_to(sharding, 2), (kind, leaf.sharding)

# Each device has its own targets, whose mean the proximal maps shrink.
def fit(targets):
    def loss(x):
        penalty = jnp.abs(x).sum() + jnp.linalg.norm(x, axis=1).sum()
        return jax.lax.pmean(jnp.sum((x - targets[0]) ** 2) / 2 + penalty, "rows")
    optimizer = minibatch_smdb(lambda count: 0.1 * (1 - count / 1000))
    return train(jnp.zeros((2, 3)), optimizer, loss, 1000)[0]

mean = np.array([[4, -5, 0.5], [1.5, 0, -1.5]])
mesh = jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Auto,))
fit = jax.shard_map(fit, mesh=mesh, in_specs=PartitionSpec("rows"), out_specs=PartitionSpec())
x = jax.jit(fit)(np.stack([mean + 3, mean - 3]))
np.testing.assert_allclose(x, [[2.4, -3.2, 0], [0, 0, 0]], rtol=1e-3)
"""


def test_parameters_stay_sharded_and_devices_may_share_a_batch():
    # The number of devices is fixed once JAX has started, hence the second process.
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": "2",
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_X64": "1",
    }
    result = subprocess.run(
        [sys.executable, "-c", SHARDED], env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"params": None}, TypeError, r"(?s)`params`.*value_fn=loss"),
        ({"value": None}, TypeError, r"(?s)`value`.*value_fn=loss"),
        ({"value": np.ones(2)}, ValueError, "`value` must give one real number"),
        ({"value_fn": jnp.abs}, ValueError, "`value_fn` must give one real number"),
        ({"value_fn": lambda x: (distance(x), x)}, TypeError, "`value_fn` must give the loss"),
        ({"grad": np.ones(2)}, ValueError, "`grad` is for leaves of shapes"),
        ({"params": np.ones(2), "grad": np.ones(2)}, ValueError, "`state` is for leaves"),
    ],
)
@pytest.mark.usefixtures("without_leak_check")
def test_a_wrong_update_names_the_argument(under_way, changes, error, message):
    optimizer, params, state = under_way
    keywords = {"params": params, "value": distance(params), "value_fn": distance} | changes
    with pytest.raises(error, match=message):
        optimizer.update(params, state, **keywords)


@pytest.mark.parametrize("rate", [-0.1, np.nan, np.inf, np.array(-1.0), "0.1", None, np.ones(2)])
def test_a_wrong_learning_rate_is_refused(rate):
    with pytest.raises((TypeError, ValueError), match="`learning_rate` must be"):
        minibatch_smdb(rate)


@pytest.mark.parametrize("leaf", ["text", 1, np.arange(2)])
def test_a_leaf_without_a_gradient_is_named(leaf):
    with pytest.raises(TypeError, match=r"`params\['name'\]`"):
        minibatch_smdb(0.1).init({"name": leaf})


def test_multi_steps_takes_the_last_batch_for_the_trial():
    optimizer = optax.MultiSteps(minibatch_smdb(0.1), 2)
    with jax.numpy_dtype_promotion("standard"):  # for optax's running mean
        end, _ = train(optimizer, distance, np.array(2.0), 2)
    assert float(end) == pytest.approx(2 - 0.1 * FIRST_STEP)


@pytest.mark.usefixtures("third_party")
@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: optax.chain(optax.clip_by_global_norm(0.1), inner),
        slow(lambda inner: optax.MultiSteps(inner, 2)),
        slow(lambda inner: optax.masked(inner, {"w": True, "b": True})),
        lambda inner: optax.partition({0: inner, 1: optax.adam(2e-3)}, {"w": 0, "b": 1}),
    ],
)
def test_a_train_state_needs_no_loss(wrap):
    inputs, targets = regression(rows=100)
    least = 2 * exact.quantile_fit(np.c_[inputs, np.ones(100)], targets).fun

    def loss(x):
        return jnp.mean(jnp.abs(inputs @ x["w"] + x["b"] - targets))

    def body(_, state):
        return state.apply_gradients(grads=jax.grad(loss)(state.params))

    start = {"w": jnp.zeros(4), "b": jnp.zeros(())}
    optimizer = wrap(minibatch_smdb(optax.cosine_decay_schedule(0.1, 1000)))
    state = TrainState.create(apply_fn=None, params=start, tx=optimizer)
    state = jax.jit(lambda state: jax.lax.fori_loop(0, 2000, body, state))(state)
    assert loss(state.params) == pytest.approx(least, rel=1e-3)


def test_under_a_mask_the_keywords_of_the_whole_loss_do_no_harm():
    labels = {"trained": decaying(0.1, 300), "frozen": optax.set_to_zero()}
    optimizer = optax.partition(labels, ["trained", "frozen"])
    end, _ = train(optimizer, lambda x: distance(x[0] + x[1]), [jnp.zeros(2), -jnp.ones(2)], 300)
    np.testing.assert_allclose(end, [[2, 2], [-1, -1]], atol=1e-3)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("with_loss", [True, slow(False)])
def test_one_wild_batch_does_no_lasting_harm(with_loss):
    inputs, targets = regression(rows=300)
    least = 2 * exact.quantile_fit(inputs, targets).fun
    rows = np.random.default_rng(1).integers(300, size=(1000, 32))
    table = np.float32(np.c_[inputs, targets])
    # A feature or the target, in the first batch, in the second, or later.
    cases = list(itertools.product([0, 1, 8, 51], [0, 4], [1e4, 1e9, 1e15, 1e30]))
    batches = np.repeat(table[rows][None], len(cases), axis=0)
    for own, (when, column, size) in zip(batches, cases, strict=True):
        own[when, 0, column] = size

    def loss(x, batch):
        return jnp.mean(jnp.abs(batch[:, :4] @ x - batch[:, 4]))

    def fit(batches):
        optimizer = decaying(0.1, 1000)
        if not with_loss:
            optimizer = optax.with_extra_args_support(optax.GradientTransformation(*optimizer))
        return loss(train(optimizer, loss, jnp.zeros(4), batch=batches)[0], table)

    np.testing.assert_allclose(jax.jit(jax.vmap(fit))(batches), least, rtol=5e-3)


def test_it_comes_back_from_where_the_loss_is_not_finite():
    """The minimum is at 0.01, close to where the logarithm ends."""
    optimizer = decaying(0.1, 1000)
    fit = jax.vmap(lambda x: train(optimizer, lambda x: 10 + x - 0.01 * jnp.log(x), x, 1000))
    ends, state = fit(np.linspace(1, 3, 5))
    np.testing.assert_allclose(ends, 0.01, rtol=1e-2)
    assert state.num_skipped.max() > 0


@pytest.mark.usefixtures("without_leak_check")
def test_outside_of_jit_a_loss_may_branch_on_its_numbers():
    optimizer = minibatch_smdb(0.1)
    end, _ = step(optimizer, lambda x: x if x > 0 else -x, 2.0, optimizer.init(2.0))
    assert end == pytest.approx(2 - 0.1 * FIRST_STEP)


@pytest.mark.exhaustive
def test_the_derivative_of_a_run_matches_differences():
    def fit(weight):
        def loss(x):
            return jnp.sum((x - np.arange(6.0).reshape(2, 3)) ** 2) + weight * jnp.abs(x).sum()

        return train(minibatch_smdb(0.1), loss, jnp.ones((2, 3)), 12)[0].sum()

    fit = jax.jit(fit)
    np.testing.assert_allclose(jax.grad(fit)(0.3), (fit(0.3 + 1e-6) - fit(0.3 - 1e-6)) / 2e-6, 1e-4)
