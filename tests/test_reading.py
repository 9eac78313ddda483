"""Kinks are found however they are spelled, and what cannot be read is known to be unread.

Nothing here solves, so it is quick, and `.ci/run` repeats it on the lowest JAX that is allowed.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

from smdb_jax._drivers.plan import Plan
from smdb_jax._problem import tracing
from smdb_jax._problem.layout import Layout
from smdb_jax._program import counting

pytestmark = pytest.mark.usefixtures("third_party")

rng = np.random.default_rng(0)
X, DIRECTION = rng.normal(size=(2, 4, 3))
W, SIGNS = rng.uniform(1, 2, (4, 3)), np.sign(rng.normal(size=(4, 3)))
TIED = 0 * X  # here every kink below is met


def symmetric(x):
    return x[:3] + x[:3].T


def guarded_norm(x):
    squares = jnp.sum(x**2, 1)
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


def in_scan(x):
    def turn(carry, row):
        return carry / 2 + jnp.abs(carry + row), jnp.max(row)

    return sum(map(jnp.sum, lax.scan(turn, jnp.zeros(3), x, reverse=True)))


def in_two_scans(x):
    return lax.map(lambda row: lax.fori_loop(0, 3, lambda i, s: s + jnp.abs(row[i]), 0.0), x)


READ = {
    "abs": lambda x: W * abs(x),
    "1-norm": lambda x: jnp.linalg.norm(x.ravel(), 1),
    "sign times itself": lambda x: jnp.sign(x * W) * (x * W),
    "root of a square": lambda x: jnp.sqrt(x**2),
    "maximum": lambda x: jnp.maximum(0.8 * x, -0.2 * x),
    "minimum": lambda x: -jnp.minimum(x, x[::-1]),
    "fmax": lambda x: jnp.fmax(x, 0),
    "clip": lambda x: jnp.clip(x, 0, 0.5),
    "clip with an open side": lambda x: jnp.clip(x, 0, jnp.inf),
    "clamp": lambda x: lax.clamp(0.0, x, 1.0),
    "relu": jax.nn.relu,
    "relu6": jax.nn.relu6,
    "relu of both signs": lambda x: jax.nn.relu(x) + 3 * jax.nn.relu(-x),
    "leaky_relu": jax.nn.leaky_relu,
    "hard_tanh": lambda x: jax.nn.hard_tanh(x + 1),
    "hard_sigmoid": lambda x: jax.nn.hard_sigmoid(x - 3),
    "where, the larger": lambda x: jnp.where(x > 0, 0.8 * x, -0.2 * x),
    "where, the smaller": lambda x: -jnp.where(x <= 0, x, 0),
    "a mask": lambda x: (x > 0) * x,
    "a level less a mask": lambda x: x * (0.3 - (x < 0)),
    "a where of slopes": lambda x: jnp.where(x > 0, 0.3, -0.7) * x,
    "optax's hinge": lambda x: optax.hinge_loss(x + SIGNS, SIGNS),
    "optax's perceptron": lambda x: optax.losses.perceptron_loss(x, SIGNS),
    "optax's multiclass hinge": lambda x: optax.losses.multiclass_hinge_loss(
        x + np.eye(3)[0], np.zeros(4, int)
    ),
    "max": jnp.max,
    "min over an axis": lambda x: -jnp.min(x, 0, keepdims=True),
    "max with a mask": lambda x: jnp.max(x, 1, where=W > 1.2, initial=-jnp.inf),
    "nanmax": jnp.nanmax,
    "ptp": jnp.ptp,
    "inf-norm": lambda x: jnp.linalg.norm(x, jnp.inf, axis=1),
    "norm": jnp.linalg.norm,
    "norms of rows": lambda x: jnp.linalg.norm(x, axis=1, keepdims=True),
    "total variation": lambda x: jnp.sqrt(
        jnp.diff(x, axis=0)[:, 1:] ** 2 + jnp.square(jnp.diff(x)[1:])
    ),
    "slices of squares": lambda x: jnp.sqrt((x * x)[0] + (x * x)[1]),
    "a weighted mean to the half": lambda x: jnp.mean(W * x * x, 0) ** 0.5,
    "an inner product": lambda x: jnp.sqrt((2 * x[0]) @ (2 * x[0])),
    "einsum": lambda x: jnp.sqrt(jnp.einsum("ij,ij->i", x, x)),
    "a tiny constant under the root": lambda x: jnp.sqrt(jnp.sum(x**2, 1) + 1e-30),
    "a floor under the root": lambda x: jnp.sqrt(jnp.maximum(jnp.sum(x**2, 1), 1e-30)),
    "a guarded root": guarded_norm,
    "optax's safe_norm": lambda x: optax.safe_norm(x, 0.0, axis=1),
    "optax's tree norm": lambda x: optax.tree.norm({"a": x[0], "b": x[1:]}),
    "std": jnp.std,
    "hypot": lambda x: jnp.hypot(x[0], x[1]),
    "complex abs": lambda x: jnp.abs(jnp.fft.fft(x)),
    "complex norm": lambda x: jnp.linalg.norm(x[0] + 1j * x[1]),
    "top_k": lambda x: jnp.mean(lax.top_k(x.ravel(), 5)[0]),
    "top_k of rows": lambda x: lax.top_k(x, 2)[0].sum(),
    "the end of a sort": lambda x: jnp.sort(x, axis=None)[-4:].sum(),
    "the start of a sort": lambda x: -jnp.sort(x, axis=0)[:2].mean(0),
    "a descending sort": lambda x: jnp.sort(x.ravel(), descending=True)[:3].sum(),
    "a reversed sort": lambda x: jnp.sort(x.ravel())[::-1][:3].sum(),
    "the last of a sort": lambda x: jnp.sort(x.ravel())[-1],
    "nuclear norm": lambda x: jnp.linalg.norm(x, "nuc"),
    "nuclear norm, wide": lambda x: jnp.linalg.svd(x.T, full_matrices=False)[1].sum(),
    "nuclear norms of a stack": lambda x: jnp.linalg.svdvals(x.reshape(2, 2, 3)),
    "spectral norm": lambda x: jnp.linalg.norm(x, 2),
    "two singular values": lambda x: jnp.linalg.svdvals(x)[:2].sum(),
    "last eigenvalue": lambda x: jnp.linalg.eigvalsh(symmetric(x))[-1],
    "first eigenvalue": lambda x: -jnp.linalg.eigh(symmetric(x))[0][0],
    "largest eigenvalue": lambda x: jnp.linalg.eigvalsh(symmetric(x)).max(),
    "two eigenvalues": lambda x: jnp.linalg.eigvalsh(symmetric(x))[-2:].sum(),
    "jit": jax.jit(lambda x: jnp.sqrt(jax.jit(jnp.square)(x).sum(1))),
    "vmap": jax.vmap(jnp.linalg.norm),
    "checkpoint": jax.checkpoint(lambda x: jnp.abs(x) * W),
    "cond": lambda x: lax.cond(jnp.sum(W) > 0, jnp.abs, jax.nn.relu, x),
    "scan": in_scan,
    "two scans": in_two_scans,
}


def traced(fun, x=X):
    objective, operands = tracing.trace(lambda x: jnp.sum(fun(x)), x, (), {})
    return objective, operands, Layout.of(x)


@pytest.mark.parametrize("name", READ)
def test_a_kink_is_read_and_smoothed(name):
    objective, operands, layout = traced(READ[name])
    assert not objective.reading.unread
    relaxation = Plan(objective=objective, layout=layout).given(operands, None).relaxation()

    @jax.jit
    def smooth(x, parameter):
        smoothing = relaxation.first_smoothing((jnp.asarray(X),))
        smoothing = smoothing._replace(parameters=0 * smoothing.parameters + parameter)
        found = relaxation.evaluate((x,), smoothing)
        return found.smoothed, found.gradient[0], objective.evaluate(operands, x)[::2]

    # With narrow bands it is the function itself.
    smoothed, gradient, (value, exact) = smooth(X, 1e-7)
    np.testing.assert_allclose(smoothed, value, atol=1e-5)
    np.testing.assert_allclose(gradient, exact, atol=1e-6)

    # With wide ones, its gradient has no jump where that of the function has.
    (_, left, (_, exact_left)), (_, right, (_, exact_right)) = (
        smooth(TIED + side * 1e-7 * DIRECTION, 1.0) for side in (-1, 1)
    )
    assert np.max(np.abs(exact_left - exact_right)) > 1e-2
    assert np.max(np.abs(left - right)) < 1e-4


def huber(r):
    return jnp.where(jnp.abs(r) < 1, r**2 / 2, jnp.abs(r) - 0.5)


def logistic(z):
    return jnp.maximum(z, 0) - z / 3 + jnp.log1p(jnp.exp(-jnp.abs(z)))


@jax.custom_jvp
def own_rule(x):
    return jnp.sin(x) + jnp.abs(x)


own_rule.defjvps(lambda dx, _, x: dx * (jnp.cos(x) + jnp.sign(x)))


@jax.custom_vjp
def own_reverse_rule(x):
    return x**2


own_reverse_rule.defvjp(lambda x: (x**2, x), lambda x, g: (2 * x * g,))

UNREAD = {
    "median": jnp.median,
    "the middle of a sort": lambda x: jnp.sort(x.ravel())[2:-2].sum(),
    "weights on a sort": lambda x: W * jnp.sort(x),
    "argmax": lambda x: x.ravel()[jnp.argmax(x)],
    "cummax": lax.cummax,
    "pooling": lambda x: lax.reduce_window(x, -jnp.inf, lax.max, (2, 1), (2, 1), "VALID"),
    "floor": lambda x: x - jnp.floor(x),
    "a root of abs": lambda x: jnp.sqrt(jnp.abs(x + 1)),
    "a root of a quadratic form": lambda x: jnp.sqrt(x[0] @ (W.T @ W) @ x[0]),
    "a guard under a logarithm": lambda x: jnp.log(jnp.maximum(x, 1e-3)),
    "a middle eigenvalue": lambda x: jnp.linalg.eigvalsh(symmetric(x))[1],
    "a cond on the variables": lambda x: lax.cond(x[0, 0] > 0, jnp.sin, jnp.negative, x),
    "a rule of the user's": own_rule,
    "stop_gradient": lambda x: x * lax.stop_gradient(x),
    "inside a scan": lambda x: lax.map(jnp.median, x),
}
SMOOTH = {
    "a squared norm": lambda x: jnp.linalg.norm(x) ** 2,
    "a squared hinge": lambda x: jax.nn.relu(1 - x) ** 2,
    "a power of abs": lambda x: jnp.abs(x + 1) ** 1.5,
    "softplus": jax.nn.softplus,
    "gelu": jax.nn.gelu,
    "logsumexp": jax.nn.logsumexp,
    "softmax": lambda x: W * jax.nn.softmax(x),
    "optax's cross entropy": lambda x: optax.softmax_cross_entropy(x, W),
    "with integer labels": lambda x: optax.softmax_cross_entropy_with_integer_labels(
        x, np.arange(4) % 3
    ),
    "optax's binary cross entropy": lambda x: optax.sigmoid_binary_cross_entropy(x, W / 2),
    "kinks in the data": lambda x: x * jnp.sort(jnp.abs(W)),
}


def with_l1(fun):
    return traced(lambda x: jnp.sum(fun(x)) + jnp.sum(jnp.abs(3 * x)))[0].reading


@pytest.mark.parametrize("name", UNREAD)
def test_what_may_hide_a_kink_is_noticed(name):
    assert with_l1(UNREAD[name]).unread


@pytest.mark.parametrize("name", SMOOTH)
def test_what_is_smooth_raises_no_doubt(name):
    reading = with_l1(SMOOTH[name])
    assert len(reading.sites) == 1
    assert not reading.is_doubtful


def test_programs_that_cannot_be_read():
    assert with_l1(own_reverse_rule) is None
    assert with_l1(lambda x: jnp.abs(x.astype(jnp.bfloat16)).astype(x.dtype)) is None
    assert traced(jnp.median)[0].reading is None


@pytest.mark.parametrize(
    ("fun", "kinks"),
    [
        (jnp.abs, 12),
        (jnp.max, 12),
        (jnp.linalg.norm, 1),
        (in_two_scans, 12),
        (READ["where, the larger"], 12),
        (huber, 0),
        (optax.huber_loss, 0),
        (lambda r: jnp.minimum(abs(r), 1) ** 2 / 2 + jnp.maximum(abs(r) - 1, 0), 0),
        (logistic, 0),
        (lambda x: jnp.max(jnp.log1p(jnp.abs(x))), 0),
        (lambda x: (jax.nn.relu(x) @ x[0]) ** 2, 0),
        (lambda x: optax.huber_loss(x @ W.T).sum() + jnp.abs(x).sum(), 12),
    ],
)
def test_kinks_that_may_cancel_are_not_counted(fun, kinks):
    assert counting.sure_kinks(traced(fun)[0].reading) == kinks


@pytest.mark.parametrize(
    ("fun", "n", "name"),
    [
        (jnp.abs, 201, "multipliers"),
        (jnp.abs, 200, "adaptive"),
        (lambda x: x @ x + jnp.abs(x[:16]).sum(), 201, "adaptive"),
        (jnp.cosh, 201, "adaptive"),
        (optax.huber_loss, 201, "adaptive"),
        (jnp.median, 201, "adaptive"),
        (lambda x: jnp.abs(x @ x - 1), 2, "multipliers"),
        (lambda x: jnp.maximum(jnp.linalg.norm(x - 1), x[0]), 2, "multipliers"),
        (
            lambda x: jax.lax.scan(lambda c, a: (jnp.tanh(c + a), abs(c)), x[0], x)[1],
            2,
            "multipliers",
        ),
        (lambda x: jax.lax.scan(lambda c, a: (c + a * a, abs(a)), x[0], x)[1], 2, "adaptive"),
        (lambda x: jnp.linalg.norm(x - 1) + jnp.max(abs(x - 2)) + jnp.cosh(x), 2, "adaptive"),
        (lambda x: optax.huber_loss(jnp.exp(x)), 2, "adaptive"),
        (lambda x: abs(jax.nn.relu(x[0] - 1) * x[1] - 1), 2, "adaptive"),
    ],
)
def test_the_rule_of_auto(fun, n, name):
    objective, _, layout = traced(fun, np.zeros(n))
    plan = Plan(objective=objective, layout=layout, is_stepwise=True).choosing(None)
    assert plan.solvers[0]._name == name
