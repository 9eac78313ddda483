"""Train a sparse Flax net on minibatches of digits, and show what is left of it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from sklearn.datasets import load_digits

from smdb_jax import minibatch_smdb

STEPS = 1500
BATCH_SIZE = 64


class Net(nnx.Module):
    """One hidden layer of ReLU units."""

    def __init__(self, num_pixels: int, num_units: int) -> None:
        rngs = nnx.Rngs(0)
        self.hidden = nnx.Linear(num_pixels, num_units, rngs=rngs)
        self.output = nnx.Linear(num_units, 10, rngs=rngs)

    def __call__(self, images: jax.Array) -> jax.Array:
        """The score of each digit."""
        return self.output(nnx.relu(self.hidden(images)))


def loss(net: Net, images: jax.Array, labels: jax.Array) -> jax.Array:
    """The multiclass hinge loss, with penalties that remove weights, pixels and units."""
    scores = net(images)
    targets = jax.nn.one_hot(labels, 10, dtype=scores.dtype)
    hinge = jnp.max(scores + 1 - targets, axis=1) - jnp.sum(scores * targets, axis=1)
    kernels = net.hidden.kernel[...], net.output.kernel[...]
    # A row of a kernel holds all that leaves one pixel, or one unit.
    rows = sum(jnp.sum(jnp.linalg.norm(kernel, axis=1)) for kernel in kernels)
    weights = sum(jnp.sum(jnp.abs(kernel)) for kernel in kernels)
    return jnp.mean(hinge) + 2e-3 * rows + 3e-4 * weights


@nnx.jit
def train_step(net: Net, optimizer: nnx.Optimizer, images: jax.Array, labels: jax.Array) -> None:
    """One update. Adam ignores the keywords, so the same step serves both optimizers."""
    graph, _, rest = nnx.split(net, nnx.Param, ...)

    def value_fn(params: Any) -> jax.Array:
        return loss(nnx.merge(graph, params, rest), images, labels)

    value, grad = nnx.value_and_grad(loss)(net, images, labels)
    optimizer.update(net, grad, value=value, value_fn=value_fn)


def pruned(net: Net) -> tuple[Net, np.ndarray]:
    """The net without the pixels and units that have no effect, and which pixels it takes."""
    first, second = np.asarray(net.hidden.kernel[...]), np.asarray(net.output.kernel[...])
    units = second.any(axis=1)
    pixels = first[:, units].any(axis=1)
    small = Net(int(pixels.sum()), int(units.sum()))
    small.hidden.kernel[...] = first[pixels][:, units]
    small.hidden.bias[...] = net.hidden.bias[...][units]
    small.output.kernel[...] = second[units]
    small.output.bias[...] = net.output.bias[...]
    return small, pixels


def main() -> dict[str, float]:
    """Print and return the loss, the size and the test accuracy of each optimizer's pruned net."""
    images, labels = load_digits(return_X_y=True)
    images = (images / 16).astype(np.float32)
    train, test = np.split(np.random.default_rng(0).permutation(len(images)), [1400])
    figures = {}
    for name, factory, rate in [("adam", optax.adam, 0.01), ("smdb", minibatch_smdb, 0.1)]:
        net = Net(64, 128)
        schedule = optax.cosine_decay_schedule(rate, STEPS)
        optimizer = nnx.Optimizer(net, factory(schedule), wrt=nnx.Param)
        for rows in np.random.default_rng(1).choice(train, (STEPS, BATCH_SIZE)):
            train_step(net, optimizer, images[rows], labels[rows])

        small, pixels = pruned(net)
        guesses = np.asarray(small(images[test][:, pixels])).argmax(axis=1)
        own = {
            "loss": float(loss(net, images[train], labels[train])),
            "pixels": int(pixels.sum()),
            "units": small.hidden.out_features,
            "weights": sum(np.count_nonzero(a.kernel[...]) for a in (small.hidden, small.output)),
            "accuracy": float(np.mean(guesses == labels[test])),
        }
        print(f"{name}:", ", ".join(f"{key} {value:.4g}" for key, value in own.items()))
        figures |= {f"{name}_{key}": value for key, value in own.items()}
    print("The pixels that the sparse net looks at:")
    print("\n".join(" ".join(row) for row in np.where(pixels, "#", ".").reshape(8, 8)))
    return figures


if __name__ == "__main__":
    main()
