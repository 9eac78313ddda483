"""The matrices of products with dense and sparse arrays, of convolutions and of moving sums."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from smdb_jax._program.graph import Node
from smdb_jax._program.sites import Read
from smdb_jax._program.sparsity.entries import Entries, Rule, check_size, numbered


def of(node: Node) -> Rule | None:
    if node.name == "dot_general":
        return Rule(_dense, _fixed)
    if node.name in ("bcoo_dot_general", "bcsr_dot_general"):
        return Rule(_sparse, _fixed)
    if node.name == "conv_general_dilated" and node.params["batch_group_count"] == 1:
        return Rule(_convolved, _fixed)
    return Rule(_moving_sum) if node.name == "reduce_window_sum" else None


def _fixed(node: Node, _: int, read: Read) -> list[Any]:
    return [None if value.is_moving else read(value) for value in node.inputs]


def _dense(node: Node, position: int, fixed: list[Any], most: float) -> list[Entries]:
    side, array = 1 - position, fixed[1 - position]
    is_entry = array != 0
    check_size(int(np.count_nonzero(is_entry)), most)
    places = np.flatnonzero(is_entry)
    turns, *coordinates = np.unravel_index(places, array.shape)
    shapes = [value.aval.shape for value in node.inputs]
    rows, columns = _contracted(node, shapes, side, coordinates, len(places), most)
    return [Entries(array.ravel()[places, None], rows, columns, turns[:, None])]


def _sparse(node: Node, position: int, fixed: list[Any], most: float) -> list[Entries]:
    """The inputs are the sparse array's data and indices, and last the dense array."""
    shape, indices = node.params["lhs_spinfo"].shape, fixed[1]
    if node.name == "bcsr_dot_general":
        places = np.arange(indices.shape[-1])
        starts = np.apply_along_axis(np.searchsorted, -1, fixed[2], places, side="right") - 1
        indices = np.stack(np.broadcast_arrays(starts, indices), -1)
    batch, sparse = indices.ndim - 3, indices.shape[-1]
    # Along turns, the batch, the stored entries, and their dense axes.
    grid = (len(indices), *shape[:batch], indices.shape[-2], *shape[batch + sparse :])
    axes, dense = np.indices(grid, sparse=True), (1,) * (len(shape) - batch - sparse)
    stored = [own.reshape(own.shape + dense) for own in np.moveaxis(indices, -1, 0)]
    stored = [np.where(own < 0, own + shape[batch + k], own) for k, own in enumerate(stored)]
    coordinates = [*axes[1 : batch + 1], *stored, *axes[batch + 2 :]]
    is_entry = np.ones(grid, bool)
    for own, length in zip(coordinates, shape, strict=True):
        is_entry &= own < length  # padding lies outside
    turns, data, *coordinates = (
        np.broadcast_to(own, grid)[is_entry]
        for own in (axes[0], numbered(node.inputs[0].aval.shape), *coordinates)
    )
    shapes = [shape, node.inputs[-1].aval.shape]
    rows, others = _contracted(node, shapes, 0, coordinates, len(turns), most)
    turns, data = turns[:, None], data[:, None]
    array, places, columns = (fixed[0], data, others) if position else (fixed[-1], others, data)
    return [Entries(array.reshape(len(array), -1)[turns, places], rows, columns, turns)]


def _contracted(
    node: Node, shapes: list[Any], side: int, coordinates: list[Any], count: int, most: float
) -> tuple[np.ndarray, np.ndarray]:
    """For so many entries of one factor: the outputs that they enter, and the other's entries."""
    summed, batch = node.params["dimension_numbers"]
    free = [
        [axis for axis in range(len(shapes[k])) if axis not in (*summed[k], *batch[k])]
        for k in (0, 1)
    ]

    def lengths(k: int) -> list[int]:
        return [math.prod(shapes[k][axis] for axis in axes[k]) for axes in (batch, summed, free)]

    def place(axes: Sequence[int]) -> np.ndarray:
        found = np.zeros(count, np.int32)
        for axis in axes:
            found = found * shapes[side][axis] + coordinates[axis]
        return found

    other = 1 - side
    check_size(count * lengths(other)[2], most)
    others = numbered(shapes[other]).transpose(*batch[other], *summed[other], *free[other])
    outputs = numbered((lengths(0)[0], lengths(0)[2], lengths(1)[2]))
    outputs = outputs.swapaxes(1, 2) if side else outputs
    member = place(batch[side])
    others = others.reshape(lengths(other))[member, place(summed[side])]
    return outputs[member, place(free[side])], others


def _convolved(node: Node, position: int, fixed: list[Any], most: float) -> list[Entries]:
    p, arrays = node.params, (*node.inputs, *node.outputs)
    # Each has the batch or the output features first, then features, and then space.
    image, kernel, output = (
        numbered(value.aval.shape).transpose(order)
        for value, order in zip(arrays, p["dimension_numbers"], strict=True)
    )
    array = fixed[1 - position]
    check_size(len(array) * output.size * kernel[0].size, most)
    options = (p["window_strides"], p["padding"], p["lhs_dilation"], p["rhs_dilation"])
    windows = _windows(image.shape[2:], kernel.shape[2:], output.shape[2:], *options)
    features, channels = kernel.shape[:2]
    groups = np.arange(features) // (features // p["feature_group_count"])
    seen = image.reshape(*image.shape[:2], -1)[:, groups[:, None] * channels + np.arange(channels)]
    # Along the batch, the output's features, the kernel's channels, places, and the window.
    seen = np.where(windows < 0, -1, seen[..., windows])
    weights = kernel.reshape(1, features, channels, 1, -1)
    rows = np.where(seen < 0, -1, output.reshape(len(output), features, 1, -1, 1))
    places, columns = (seen, weights) if position else (weights, seen)
    return [Entries(array.reshape(len(array), -1)[:, places], rows[None], columns)]


def _moving_sum(node: Node, _: int, __: None, most: float) -> list[Entries]:
    p, output = node.params, node.outputs[0].aval
    check_size(output.size * math.prod(p["window_dimensions"]), most)
    options = (p["window_strides"], p["padding"], p["base_dilation"], p["window_dilation"])
    windows = _windows(node.inputs[0].aval.shape, p["window_dimensions"], output.shape, *options)
    return [Entries(1.0, numbered((1, output.size, 1)), windows)]


def _windows(shape: Sequence[int], *by_axis: Sequence[Any]) -> np.ndarray:
    """For each output and each place in its window, the entry of the input there, or -1."""
    found = np.zeros((1, 1), np.int32)
    for size, width, length, stride, (low, _), spread, dilation in zip(
        shape, *by_axis, strict=True
    ):
        places = np.arange(length)[:, None] * stride + np.arange(width) * dilation - low
        index, offset = (own[None, :, None] for own in np.divmod(places, spread))
        earlier = found[:, None, :, None]
        is_inside = (offset == 0) & (index >= 0) & (index < size) & (earlier >= 0)
        found = np.where(is_inside, earlier * size + index, -1).reshape(len(found) * length, -1)
    return found
