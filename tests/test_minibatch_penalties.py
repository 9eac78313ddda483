"""Penalties that `minibatch_smdb` reads from the loss, and the exact zeros that they give."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import sklearn.linear_model
from support import slow, train

from smdb_jax import minibatch_smdb
from smdb_jax._minibatch.loss import Loss

TARGET = np.array([[3.0, -0.2, 1.5], [0.1, -0.3, 0.2], [-2.0, 0.4, 0.1], [0.3, 0.1, -0.9]])
WEIGHTS = np.array([[1.0], [0.0], [0.25], [2.0]])


def soft(threshold):
    return np.sign(TARGET) * np.maximum(np.abs(TARGET) - threshold, 0)


def shrunk(x, threshold, axis):
    norms = np.linalg.norm(x, axis=axis, keepdims=True)
    return x * np.maximum(1 - threshold / np.maximum(norms, 1e-300), 0)


def squares(x):
    return jnp.sum(x * x, axis=1)


def guarded_root(x):
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


ROWS = shrunk(TARGET, 0.6, 1)
# Each penalty, with its proximal map at TARGET.
READ = {
    "L1": (lambda x: 0.5 * jnp.abs(x).sum(), soft(0.5)),
    "mean": (lambda x: 6 * jnp.mean(abs(x)), soft(0.5)),
    "1-norm": (lambda x: jnp.linalg.norm(x.ravel(), 1) / 2, soft(0.5)),
    "optax's": (lambda x: optax.tree.norm([x[:2], x[2:]], ord=1) / 2, soft(0.5)),
    "jitted": (jax.jit(lambda x: jnp.abs(0.5 * x.T).sum()), soft(0.5)),
    "weighted": (lambda x: jnp.sum(WEIGHTS * jnp.abs(x)), soft(WEIGHTS)),
    "slice": (lambda x: jnp.abs(x[1:]).sum(), soft(np.array([[0], [1], [1], [1]]))),
    "twice": (lambda x: jnp.abs(x).sum() - jnp.abs(x).sum() / 2, soft(0.5)),
    "elastic net": (lambda x: jnp.sum(0.5 * jnp.abs(x) + x**2), soft(0.5) / 3),
    "squared norm": (lambda x: 0.5 * jnp.abs(x).sum() + jnp.linalg.norm(x) ** 2, soft(0.5) / 3),
    "inner product": (lambda x: 0.5 * jnp.abs(x).sum() + jnp.vdot(x, x), soft(0.5) / 3),
    "rows": (lambda x: 0.6 * jnp.linalg.norm(x, axis=1).sum(), ROWS),
    "columns": (lambda x: 0.7 * jnp.linalg.norm(x, axis=0).sum(), shrunk(TARGET, 0.7, 0)),
    "leaf": (lambda x: 5 * jnp.linalg.norm(x), 0 * TARGET),
    "tiny addend": (lambda x: 0.6 * jnp.sqrt(squares(x) + 1e-12).sum(), ROWS),
    "where": (lambda x: 0.6 * guarded_root(squares(x)).sum(), ROWS),
    "safe_norm": (lambda x: 0.6 * optax.safe_norm(x, 0.0, axis=1).sum(), ROWS),
    "sparse groups": (
        lambda x: 0.15 * jnp.abs(x).sum() + 0.6 * jnp.linalg.norm(x, axis=1).sum(),
        shrunk(soft(0.15), 0.6, 1),
    ),
}
UNREAD = {
    "differences": lambda x: jnp.abs(jnp.diff(x)).sum(),
    "shifted": lambda x: jnp.abs(x - 1).sum(),
    "inside a logarithm": lambda x: jnp.log1p(jnp.abs(x)).sum(),
    "largest": lambda x: jnp.abs(x).max(),
    "times a variable": lambda x: x[0, 0] * jnp.abs(x).sum(),
    "smoothed": lambda x: jnp.sqrt(squares(x) + 0.01).sum(),
    "steered": lambda x: jnp.where(x > 1, 0, jnp.abs(x)).sum(),
    "groups that overlap": lambda x: jnp.sqrt(squares(x[1:]) + squares(x[:-1])).sum(),
}


def fit(loss, start, steps=1000):
    optimizer = minibatch_smdb(lambda count: 0.1 * (1 - count.astype(float) / steps))
    return train(optimizer, loss, start, steps)[0]


def misfit(x):
    return jnp.sum((x - TARGET) ** 2) / 2


@pytest.mark.usefixtures("third_party")
@pytest.mark.parametrize("name", READ)
def test_the_proximal_map_is_read_however_it_is_spelt(name):
    penalty, expected = READ[name]

    @jax.jit
    def mapped(x):
        read = Loss(lambda x: misfit(x) + penalty(x), x).penalty
        return read.step([x], [0 * x], [0 * x], [jnp.ones_like(x)])[0]

    found = mapped(TARGET)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    np.testing.assert_array_equal(found == 0, expected == 0)


@pytest.mark.parametrize("name", UNREAD)
def test_other_terms_are_left_to_their_subgradients(name):
    assert not Loss(lambda x: misfit(x) + UNREAD[name](x), TARGET).penalty.positions


@pytest.mark.usefixtures("third_party")
@pytest.mark.parametrize(
    "name", [name if name in ("elastic net", "sparse groups") else slow(name) for name in READ]
)
def test_training_ends_at_the_minimum_with_its_zeros(name):
    """From zero too, where the gradient of a norm is NaN and every group must come back."""
    penalty, expected = READ[name]
    starts = np.stack([np.ones_like(TARGET), np.zeros_like(TARGET)])
    for found in jax.vmap(lambda x: fit(lambda x: misfit(x) + penalty(x), x))(starts):
        np.testing.assert_allclose(found, expected, atol=1e-3)
        np.testing.assert_array_equal(found == 0, expected == 0)


def test_a_group_may_hold_the_weights_and_the_bias_of_a_unit():
    def loss(x):
        return misfit(jnp.column_stack(x)) + 0.6 * jnp.sqrt(squares(x[0]) + x[1] ** 2).sum()

    found = np.column_stack(fit(loss, [jnp.ones((4, 2)), jnp.ones(4)]))
    np.testing.assert_allclose(found, ROWS, atol=1e-3)
    np.testing.assert_array_equal(found == 0, ROWS == 0)


def test_a_misfit_may_pass_zero_and_a_weight_may_be_negative_or_traced():
    def ends(offset, weight):
        return fit(lambda x: misfit(x) + offset + weight * jnp.abs(x).sum(), TARGET)

    found = jax.vmap(ends)(np.array([-0.3, -100, 100, 0]), np.array([0.5, 0.5, 0.5, -0.5]))
    np.testing.assert_allclose(found, [*[soft(0.5)] * 3, soft(-0.5)], atol=1e-3)


@pytest.mark.usefixtures("float32")
def test_a_lasso_on_minibatches_finds_the_zeros_of_coordinate_descent():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(400, 30))
    targets = inputs[:, :4] @ [2, -1, 1, 3] + 0.3 * random.normal(size=400)
    expected = sklearn.linear_model.Lasso(0.2, fit_intercept=False).fit(inputs, targets).coef_
    optimizer = minibatch_smdb(optax.cosine_decay_schedule(0.1, 1000))

    def loss(x, inputs, targets):
        return jnp.mean((inputs @ x - targets) ** 2) / 2 + 0.2 * jnp.abs(x).sum()

    def body(carry, batch):
        x, state = carry
        value, grad = jax.value_and_grad(loss)(x, **batch)
        updates, state = optimizer.update(grad, state, x, value=value, value_fn=loss, **batch)
        return (optax.apply_updates(x, updates), state), None

    rows, x = random.integers(400, size=(1000, 64)), jnp.ones(30)
    batches = {"inputs": inputs[rows], "targets": targets[rows]}
    with jax.numpy_dtype_promotion("standard"):  # for optax's schedule
        (x, _), _ = jax.lax.scan(body, (x, optimizer.init(x)), batches)
    np.testing.assert_allclose(x, expected, atol=2e-2)
    np.testing.assert_array_equal(x == 0, expected == 0)
