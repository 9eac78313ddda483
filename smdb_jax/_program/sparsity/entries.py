"""The matrix of one linear operation, and what a rule for it consists of."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from smdb_jax._program.graph import Node
from smdb_jax._program.sites import Read


class TooDense(Exception):
    """A matrix would have more entries than it is worth, or than there is room for."""


class Entries(NamedTuple):
    """Arrays that broadcast. Rows and columns count within a turn, and are -1 for no entry.

    Unless `turns` says otherwise, the first axis is that of the turns of the scans around the node.
    """

    values: Any
    rows: Any
    columns: Any
    turns: Any = None
    part: Callable[[Any], Any] | None = None  # of a complex input, the one that they multiply
    output: int = 0


class Rule(NamedTuple):
    """For one input of a node, which is given by its position."""

    # On the host. It takes the coefficients, with a first axis of turns, and the most entries.
    entries: Callable[[Node, int, Any, float], list[Entries]]
    # Under a trace: the coefficients, from the inputs that are not tangents. None if it has none.
    coefficients: Callable[[Node, int, Read], Any] | None = None


def numbered(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def check_size(entries: float, most: float) -> None:
    if entries > most:
        raise TooDense
