"""The nets of the minibatch benchmark, and their losses. Parameters are lists of layers."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Layers = list[tuple[Array, Array]]  # weights and a bias


class Net(NamedTuple):
    """The shapes of the weights, each with its outputs last, and the function that they make."""

    shapes: list[tuple[int, ...]]
    predict: Callable[[Layers, Array], Array]

    def start(self, key: Array) -> Layers:
        """LeCun's normal weights, and zero biases."""

        def layer(key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
            weights = jax.random.normal(key, shape, jnp.float32)
            return weights * (shape[-1] / weights.size) ** 0.5, jnp.zeros(shape[-1], jnp.float32)

        return list(map(layer, jax.random.split(key, len(self.shapes)), self.shapes))


def dense(*widths: int) -> Net:
    """A ReLU net with layers of these widths, the inputs and outputs among them."""
    return Net(list(itertools.pairwise(widths)), _perceptron)


def convolutional() -> Net:
    """Two convolutions of stride 2 and two dense layers, for images of 28 by 28."""

    def predict(layers: Layers, inputs: Array) -> Array:
        images = inputs.reshape(-1, 28, 28, 1)
        for kernel, bias in layers[:2]:
            images = jax.lax.conv_general_dilated(
                images, kernel, (2, 2), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC")
            )
            images = jax.nn.relu(images + bias[None, None, None])
        return _perceptron(layers[2:], images.reshape(len(inputs), -1))

    return Net([(3, 3, 1, 8), (3, 3, 8, 16), (784, 128), (128, 10)], predict)


def transformer(width: int = 64, heads: int = 4) -> Net:
    """Two blocks of attention over the 16 patches of an image of 28 by 28."""

    def predict(layers: Layers, inputs: Array) -> Array:
        patches = inputs.reshape(-1, 4, 7, 4, 7).swapaxes(2, 3).reshape(-1, 49)
        places = jnp.tile(jnp.eye(16, dtype=inputs.dtype), (len(inputs), 1))
        tokens = _affine(layers[0], jnp.hstack([patches, places]))
        for mixing, merging, *perceptron in (layers[1:5], layers[5:9]):
            mixed = _affine(mixing, jax.nn.standardize(tokens)).reshape(
                len(inputs), 16, 3, heads, -1
            )
            attended = jax.nn.dot_product_attention(*jnp.unstack(mixed, axis=2))
            tokens += _affine(merging, attended.reshape(tokens.shape))
            tokens += _perceptron(perceptron, jax.nn.standardize(tokens))
        return _affine(layers[9], jax.nn.standardize(tokens.reshape(-1, 16, width).mean(axis=1)))

    block = [(width, 3 * width), (width, width), (width, 4 * width), (4 * width, width)]
    return Net([(49 + 16, width), *block, *block, (width, 10)], predict)


def _affine(layer: tuple[Array, Array], inputs: Array) -> Array:
    return inputs @ layer[0] + layer[1][None]


def _perceptron(layers: Layers, inputs: Array) -> Array:
    for layer in layers[:-1]:
        inputs = jax.nn.relu(_affine(layer, inputs))
    return _affine(layers[-1], inputs)


def hinge(outputs: Array, targets: Array) -> Array:
    """The hinge loss for targets of -1 and 1."""
    return jnp.mean(jax.nn.relu(1 - outputs * targets))


def multiclass_hinge(outputs: Array, targets: Array) -> Array:
    """Crammer and Singer's hinge loss for one-hot targets."""
    return jnp.mean(jnp.max(outputs + 1 - targets, axis=1) - jnp.sum(outputs * targets, axis=1))


def absolute(outputs: Array, targets: Array) -> Array:
    """The mean absolute error."""
    return jnp.mean(jnp.abs(outputs - targets))


def pinball(outputs: Array, targets: Array) -> Array:
    """The loss whose minimum is the 0.9 quantile."""
    return jnp.mean(jnp.maximum(0.9 * (targets - outputs), 0.1 * (outputs - targets)))
