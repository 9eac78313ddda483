"""Run a linearization with a sparse matrix in place of each tangent: a row for each of its entries.

That takes no colouring, so a dense row or column does no harm. But a long row that is spread over
many others, as in `x - mean(x)`, would fill them all. It becomes an intermediate: a column of its
own. All turns of a scan are run at once, and the carries between them are then substituted.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from smdb_jax._linalg.sparse import Slopes, csr, widened, with_data
from smdb_jax._program import jaxprs
from smdb_jax._program.graph import Block, Node
from smdb_jax._program.sparsity import rules
from smdb_jax._program.sparsity.entries import Entries, check_size, numbered
from smdb_jax._program.sparsity.linearization import Coefficients, Linearization

_LONG = 200  # entries of an intermediate, and rows that it enters
_MOST_INTERMEDIATES = 200


class _Tangent(NamedTuple):
    matrix: Any
    turns: int  # for which it has rows; it is the same in all turns of the scans further in


class Assembly:
    """It remembers the matrices that have no coefficients."""

    def __init__(self, linearization: Linearization, most: float) -> None:
        """`most` limits the entries of a matrix, and the multiplications that make one."""
        self.block, self.most = linearization.block, most
        self.unknowns = self.block.inputs[-1].aval.size
        self.multiplications = 0.0  # of the latest run
        self._fixed: dict[tuple[Node, int], list[tuple[Entries, Any]]] = {}
        self._intermediates: Any = None  # a row for each

    def slopes(self, coefficients: Coefficients) -> list[Slopes]:
        """For each output."""
        n, width = self.unknowns, self.unknowns + _MOST_INTERMEDIATES
        self.multiplications, self._intermediates = 0.0, sp.csr_array((0, n))
        inputs = [*[None] * (len(self.block.inputs) - 1), _Tangent(_identity(n, 0, width), 1)]
        with np.errstate(all="ignore"):
            found = self._run(self.block, inputs, jax.tree.map(_in_one_turn, coefficients), 1)
        width, pairs = n + self._intermediates.shape[0], zip(self.block.outputs, found, strict=True)
        matrices = [own.matrix if own else sp.csr_array((v.aval.size, n)) for v, own in pairs]
        for own in (*matrices, self._intermediates):
            own.sum_duplicates()  # or SciPy might sort the indices later, when others share them
        return [Slopes(widened(own, width), self._intermediates) for own in matrices]

    def _run(self, block: Block, inputs: Sequence[Any], found: Coefficients, turns: int) -> list:
        """None is a tangent of zeros, or no tangent."""
        values = dict(zip(block.inputs, inputs, strict=True))
        nodes = [node for node in block.nodes if node.is_moving]
        last_use = {value: node for node in nodes for value in node.inputs}
        for node, own in zip(nodes, found, strict=True):
            given = outputs = [values.get(value) for value in node.inputs]
            if not any(given):
                outputs = []
            elif node.blocks:
                enter = self._scan if node.name == "scan" else self._branches
                outputs = enter(node, given, own, turns)
            elif own is not None:
                outputs = self._apply(node, given, own, turns)
            for value in node.inputs:
                if last_use[value] is node and value not in block.outputs:
                    values.pop(value, None)
            values.update(zip(node.outputs, outputs, strict=False))
        return [values.get(value) for value in block.outputs]

    def _apply(self, node: Node, given: list[Any], found: Coefficients, turns: int) -> list[Any]:
        check_size(turns * sum(value.aval.size for value in node.outputs), self.most)
        outputs: list[Any] = [None] * len(node.outputs)
        for position, tangent in enumerate(given):
            if tangent is None or not tangent.matrix.nnz:
                continue
            if (pieces := self._fixed.get((node, position))) is None:
                rule = rules.of(node, position)
                pieces = [
                    (own._replace(values=0, rows=0, columns=0), _matrix(own, turns, node, tangent))
                    for own in rule.entries(node, position, found[position], self.most)
                ]
                if rule.coefficients is None:
                    self._fixed[node, position] = pieces
            for own, local in pieces:
                matrix = tangent.matrix
                if own.part:
                    matrix = with_data(matrix, own.part(matrix.data).copy())
                outputs[own.output] = _sum(outputs[own.output], self._product(local, matrix))
        return [None if own is None else _Tangent(own, turns) for own in outputs]

    def _product(self, left: Any, right: Any) -> Any:
        lengths = np.diff(right.indptr)
        if left.nnz >= _LONG and lengths.max(initial=0) >= _LONG:
            uses = np.bincount(left.indices, minlength=len(lengths))
            right = self._shortened(right, np.flatnonzero(np.minimum(lengths, uses) >= _LONG))
        return self._plain_product(left, right)

    def _shortened(self, matrix: Any, rows: np.ndarray) -> Any:
        """With these rows as intermediates, unless there is no room or they hold a scan's carry."""
        n, known = self.unknowns, self._intermediates
        first, width = n + known.shape[0], n + _MOST_INTERMEDIATES
        if not 0 < len(rows) <= width - first or matrix.shape[1] > width or matrix.dtype != float:
            return matrix
        long = matrix[rows]
        self._intermediates = sp.vstack([known, long[:, :n] + long[:, n:first] @ known], "csr")
        order = np.arange(matrix.shape[0])
        order[rows] = len(order) + np.arange(len(rows))
        return sp.vstack([matrix, _identity(len(rows), first, width)], "csr")[order]

    def _branches(self, node: Node, given: list[Any], found: Any, turns: int) -> list[Any]:
        outputs: list[Any] = [None] * len(node.outputs)
        for number, (block, own) in enumerate(zip(node.blocks, found[1], strict=True)):
            tangents = self._run(block, given[len(given) - len(block.inputs) :], own, turns)
            for k, (value, tangent) in enumerate(zip(node.outputs, tangents, strict=True)):
                if tangent is not None:
                    rows = numbered((1, value.aval.size))
                    taken = Entries((found[0] == number)[:, None], rows, rows, output=k)
                    outputs[k] = _sum(
                        outputs[k], _matrix(taken, turns, node, tangent) @ tangent.matrix
                    )
        return [None if own is None else _Tangent(own, turns) for own in outputs]

    def _scan(self, node: Node, given: list[Any], found: Coefficients, outer: int) -> list[Any]:
        (first, carried), (block,) = jaxprs.scan_counts(node.params), node.blocks
        length, width = node.params["length"], next(own.matrix.shape[1] for own in given if own)
        turns, carries = outer * length, block.inputs[first : first + carried]
        if not turns:
            return given[first : first + carried]
        # What a turn is handed gets columns of its own.
        sizes = [value.aval.size * value.is_moving for value in carries]
        starts = np.cumsum([0, *sizes]) * turns
        check_size(starts[-1], self.most)
        wide = width + int(starts[-1])
        inputs = [own and own._replace(matrix=widened(own.matrix, wide)) for own in given]
        for k, size in enumerate(sizes):
            own = _identity(turns * size, width + starts[k], wide)
            inputs[first + k] = _Tangent(own, turns) if size else None
        for k in range(first + carried, len(inputs)):
            inputs[k] = inputs[k] and _Tangent(_in_all(inputs[k], outer), turns)
        found = jax.tree.map(lambda own: own.reshape(turns, *own.shape[2:]), found)
        results = [
            _in_all(own, turns) if own else sp.csr_array((turns * value.aval.size, wide))
            for value, own in zip(
                block.outputs, self._run(block, inputs, found, turns), strict=True
            )
        ]

        handed = [sp.csr_array((0, wide))]
        for k, size in enumerate(sizes):
            if size:
                start = given[first + k] or _Tangent(sp.csr_array((size, width)), 1)
                both = sp.vstack([widened(_in_all(start, outer), wide), results[k]], "csr")
                rows = outer * size + numbered((outer, length, size))
                rows = rows[:, ::-1] if node.params["reverse"] else rows
                before = np.concatenate([numbered((outer, 1, size)), rows[:, :-1]], 1)
                handed.append(both[(before[:, ::-1] if node.params["reverse"] else before).ravel()])
                results[k] = both[rows[:, -1].ravel()]
        recurrence, pairs = sp.vstack(handed, "csr"), zip(node.outputs, results, strict=True)
        return [
            _Tangent(self._substituted(own, recurrence, width), outer) if value.is_moving else None
            for value, own in pairs
        ]

    def _substituted(self, matrix: Any, recurrence: Any, width: int) -> Any:
        """With c = X + A c, the carries are (I + A)(I + A^2)(I + A^4)... X, and A is nilpotent.

        From the left, a running total costs one row, and not one for each turn.
        """
        weights, power = matrix[:, width:], recurrence[:, width:]
        while (more := self._plain_product(weights, power)).nnz:
            weights, power = weights + more, self._plain_product(power, power)
        return matrix[:, :width] + self._plain_product(weights, recurrence[:, :width])

    def _plain_product(self, left: Any, right: Any) -> Any:
        self.multiplications += (count := np.diff(right.indptr).take(left.indices).sum(dtype=float))
        check_size(count, self.most)
        return left @ right


def _matrix(own: Entries, turns: int, node: Node, tangent: _Tangent) -> Any:
    """Of all turns, from the rows of the tangent to those of the output."""
    height, width = node.outputs[own.output].aval.size, tangent.matrix.shape[0] // tangent.turns
    turn = own.turns
    if turn is None:
        turn = np.arange(turns, dtype=np.int32).reshape(-1, *[1] * (np.ndim(own.rows) - 1))
    is_entry = (own.values != 0) & (own.rows >= 0) & (own.columns >= 0)
    rows, columns = own.rows, own.columns
    if turns > 1:
        rows, columns = rows + turn * height, columns + turn // (turns // tangent.turns) * width
    is_entry, *arrays = np.broadcast_arrays(is_entry, own.values, rows, columns)
    values, rows, columns = (
        (a.ravel() for a in arrays) if is_entry.all() else (a[is_entry] for a in arrays)
    )
    values = values.astype(complex if values.dtype.kind == "c" else float)
    return csr(values, rows, columns, (turns * height, tangent.matrix.shape[0]))


def _in_all(tangent: _Tangent, turns: int) -> Any:
    if tangent.turns == turns:
        return tangent.matrix
    rows = numbered((tangent.turns, tangent.matrix.shape[0] // tangent.turns))
    return tangent.matrix[np.repeat(rows, turns // tangent.turns, 0).ravel()]


def _identity(size: int, first: int, width: int) -> Any:
    places = np.arange(size + 1, dtype=np.int32)
    return sp.csr_array((np.ones(size), places[:-1] + np.int32(first), places), (size, width))


def _sum(total: Any, term: Any) -> Any:
    return term if total is None else total + term


def _in_one_turn(array: Any) -> np.ndarray:
    return np.asarray(array)[None]
