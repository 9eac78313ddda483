"""Train a Flax net on minibatches of digits with a hinge loss, beside Adam with twice the steps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from sklearn.datasets import load_digits

from smdb_jax import minibatch_smdb

STEPS = 600
BATCH_SIZE = 64


def loss(model: nnx.Sequential, images: jax.Array, labels: jax.Array) -> jax.Array:
    """The multiclass hinge loss, with an L1 penalty on the weights."""
    scores = model(images)
    targets = jax.nn.one_hot(labels, 10, dtype=scores.dtype)
    hinge = jnp.max(scores + 1 - targets, axis=1) - jnp.sum(scores * targets, axis=1)
    weights = jax.tree.leaves(nnx.state(model, nnx.Param))
    return jnp.mean(hinge) + 1e-4 * sum(jnp.sum(jnp.abs(leaf)) for leaf in weights)


@nnx.jit
def train_step(
    model: nnx.Sequential, optimizer: nnx.Optimizer, images: jax.Array, labels: jax.Array
) -> None:
    """One update. Adam ignores the keywords, so the same step serves both optimizers."""
    graph, _, rest = nnx.split(model, nnx.Param, ...)

    def value_fn(params: Any) -> jax.Array:
        return loss(nnx.merge(graph, params, rest), images, labels)

    value, grad = nnx.value_and_grad(loss)(model, images, labels)
    optimizer.update(model, grad, value=value, grad=grad, value_fn=value_fn)


def main() -> dict[str, float]:
    """Print and return each optimizer's training loss and test accuracy."""
    images, labels = load_digits(return_X_y=True)
    images = (images / 16).astype(np.float32)
    train, test = np.split(np.random.default_rng(0).permutation(len(images)), [1400])
    figures = {}
    for name, factory, rate, steps in [
        ("adam", optax.adam, 0.01, 2 * STEPS),
        ("minibatch_smdb", minibatch_smdb, 0.1, STEPS),
    ]:
        rngs = nnx.Rngs(0)
        model = nnx.Sequential(
            nnx.Linear(64, 32, rngs=rngs), nnx.relu, nnx.Linear(32, 10, rngs=rngs)
        )
        schedule = optax.cosine_decay_schedule(rate, steps)
        optimizer = nnx.Optimizer(model, factory(schedule), wrt=nnx.Param)
        for rows in np.random.default_rng(1).choice(train, (steps, BATCH_SIZE)):
            train_step(model, optimizer, images[rows], labels[rows])

        final = float(loss(model, images[train], labels[train]))
        accuracy = float(np.mean(np.asarray(model(images[test])).argmax(axis=1) == labels[test]))
        print(f"{name:>14}: {steps:4} steps, loss {final:.4f}, test accuracy {accuracy:.1%}")
        figures |= {f"{name}_loss": final, f"{name}_accuracy": accuracy}
    return figures


if __name__ == "__main__":
    main()
