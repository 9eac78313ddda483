"""`minibatch_smdb` against Adam with twice the steps, on ReLU nets with nonsmooth losses."""

import functools
import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

from smdb_jax._drivers.optax_minibatch import minibatch_smdb

LEARNING_RATES = (0.001, 0.01, 0.1, 1.0)

Layers = list[tuple[jax.Array, jax.Array]]


class Task(NamedTuple):
    """A net to train. `penalty` weighs the L1 norm of its weight matrices."""

    name: str
    inputs: np.ndarray
    targets: np.ndarray
    hidden: tuple[int, ...]
    misfit: Callable[[jax.Array, jax.Array], jax.Array]
    penalty: float
    batch_size: int


class Measurement(NamedTuple):
    """One optimizer's results on one task."""

    losses: np.ndarray  # for each learning rate, the mean over seeds of the final loss
    seconds: float  # the median over runs, which leaves out the one that compiles


def hinge(outputs: jax.Array, targets: jax.Array) -> jax.Array:
    """The hinge loss for targets of -1 and 1."""
    return jnp.mean(jax.nn.relu(1 - outputs * targets))


def multiclass_hinge(outputs: jax.Array, targets: jax.Array) -> jax.Array:
    """Crammer and Singer's hinge loss for one-hot targets."""
    return jnp.mean(jnp.max(outputs + 1 - targets, axis=1) - jnp.sum(outputs * targets, axis=1))


def absolute(outputs: jax.Array, targets: jax.Array) -> jax.Array:
    """The mean absolute error."""
    return jnp.mean(jnp.abs(outputs - targets))


def pinball(outputs: jax.Array, targets: jax.Array) -> jax.Array:
    """The loss whose minimum is the 0.9 quantile."""
    return jnp.mean(jnp.maximum(0.9 * (targets - outputs), 0.1 * (outputs - targets)))


def load_tasks() -> list[Task]:
    """Return the tasks. Those with a star played no part in choosing the method's constants."""

    def standardize(columns: np.ndarray) -> np.ndarray:
        return (columns - columns.mean(axis=0)) / columns.std(axis=0)

    pixels, digits = datasets.load_digits(return_X_y=True)
    pixels, digits = pixels / 16, np.eye(10)[digits]
    patients, progress = datasets.load_diabetes(return_X_y=True)
    patients, progress = standardize(patients), standardize(progress[:, None])
    cells, benign = datasets.load_breast_cancer(return_X_y=True)
    cells, benign = standardize(cells), 2.0 * benign[:, None] - 1
    wines, growers = datasets.load_wine(return_X_y=True)
    wines, growers = standardize(wines), np.eye(3)[growers]
    flowers = datasets.load_iris().data
    top, bottom = pixels[:, :32], pixels[:, 32:]
    return [
        Task("digits, hinge", pixels, digits, (32,), multiclass_hinge, 1e-4, 64),
        Task("digits autoencoder, L1", pixels, pixels, (24,), absolute, 0, 32),
        Task("diabetes, L1", patients, progress, (32, 32), absolute, 0, 32),
        Task("diabetes, pinball", patients, progress, (64,), pinball, 1e-4, 64),
        Task("cancer, hinge", cells, benign, (32,), hinge, 1e-3, 32),
        Task("wine, hinge *", wines, growers, (16, 16), multiclass_hinge, 1e-3, 16),
        Task("digits deep, hinge *", pixels, digits, (48, 48, 48), multiclass_hinge, 1e-4, 32),
        Task("digits lower half, L1 *", top, bottom, (64, 64), absolute, 0, 64),
        Task("cancer columns, pinball *", cells[:, :10], cells[:, 20:], (48,), pinball, 0, 128),
        Task("iris unscaled, L1 *", flowers[:, :3], flowers[:, 3:], (32, 32), absolute, 0, 16),
        Task("digits batch of 4, hinge *", pixels, digits, (32,), multiclass_hinge, 1e-4, 4),
    ]


def _loss(task: Task, layers: Layers, inputs: jax.Array, targets: jax.Array) -> jax.Array:
    for weights, bias in layers[:-1]:
        inputs = jax.nn.relu(inputs @ weights + bias[None])
    weights, bias = layers[-1]
    norm = sum(jnp.sum(jnp.abs(weights)) for weights, _ in layers)
    return task.misfit(inputs @ weights + bias[None], targets) + task.penalty * norm


def _train(
    task: Task, factory: Callable[..., Any], steps: int, rate: jax.Array, seed: jax.Array
) -> jax.Array:
    """Return the loss on all data after `steps` steps with cosine decay, in float32."""
    inputs, targets = jnp.asarray(task.inputs, jnp.float32), jnp.asarray(task.targets, jnp.float32)
    widths = (inputs.shape[1], *task.hidden, targets.shape[1])
    batch_key, *keys = jax.random.split(jax.random.key(seed), len(widths))
    layers = [
        (jax.random.normal(key, (m, n), jnp.float32) / m**0.5, jnp.zeros(n, jnp.float32))
        for key, (m, n) in zip(keys, itertools.pairwise(widths), strict=True)
    ]
    decay = optax.cosine_decay_schedule(1.0, steps)
    optimizer = optax.with_extra_args_support(factory(lambda count: rate * decay(count)))

    def step(carry: tuple[Layers, Any], rows: jax.Array) -> tuple[tuple[Layers, Any], None]:
        layers, state = carry
        loss = functools.partial(_loss, task, inputs=inputs[rows], targets=targets[rows])
        value, grad = jax.value_and_grad(loss)(layers)
        updates, state = optimizer.update(
            grad, state, layers, value=value, grad=grad, value_fn=loss
        )
        return (optax.apply_updates(layers, updates), state), None  # type: ignore[return-value]

    batches = jax.random.randint(batch_key, (steps, task.batch_size), 0, len(inputs))
    (layers, _), _ = jax.lax.scan(step, (layers, optimizer.init(layers)), batches)
    return _loss(task, layers, inputs, targets)


def measure(task: Task, factory: Callable[..., Any], steps: int, seeds: int) -> Measurement:
    """Train from each seed at each learning rate."""
    train = jax.jit(functools.partial(_train, task, factory, steps))
    losses, seconds = [], []
    for rate, seed in itertools.product(LEARNING_RATES, range(seeds)):
        start = time.perf_counter()
        losses.append(float(train(rate, seed)))
        seconds.append(time.perf_counter() - start)
    return Measurement(np.reshape(losses, (-1, seeds)).mean(axis=1), float(np.median(seconds)))


def run(seeds: int = 3, steps: int = 1000) -> None:
    """Print a Markdown table of final losses. Adam takes `2 * steps` steps."""
    if seeds < 1 or steps < 1:
        raise ValueError(f"`seeds` and `steps` must be at least 1, not {seeds} and {steps}.")
    rates = (f"{rate:g} |" for rate in LEARNING_RATES)
    print("| task | optimizer |", *rates, "best / Adam's | time / Adam's |")
    print("| --- " * (len(LEARNING_RATES) + 4) + "|")
    for task in load_tasks():
        adam = measure(task, optax.adam, 2 * steps, seeds)
        ours = measure(task, minibatch_smdb, steps, seeds)
        loss_ratio = np.nanmin(ours.losses) / np.nanmin(adam.losses)
        ratios = f"{loss_ratio:.2f} | {ours.seconds / adam.seconds:.1f} |"
        print(f"| {task.name} | Adam |", *_cells(adam.losses), "| |")
        print("| | minibatch_smdb |", *_cells(ours.losses), ratios, flush=True)


def _cells(losses: np.ndarray) -> list[str]:
    best = np.nanmin(losses)
    return [f"**{loss:#.3g}** |" if loss == best else f"{loss:#.3g} |" for loss in losses]
