"""Whether a problem's matrices are sparse, and what a step would cost, before any is factorized.

The pattern is that of the derivatives at an irregular point. Under a trace, irregular numbers also
stand in for the data that are not known yet.
"""

import contextlib
import dataclasses
import traceback
import zlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smdb_jax._core.control import is_key
from smdb_jax._core.probe import irregular
from smdb_jax._core.vectors import Vector
from smdb_jax._interior import cost
from smdb_jax._interior.evaluator import Evaluator
from smdb_jax._interior.model import Derivatives, Model
from smdb_jax._problem.checks import is_concrete, is_traced
from smdb_jax._problem.objective import Objective
from smdb_jax._program import graph
from smdb_jax._program.sparsity.entries import TooDense, check_size

_ASIDE = 1e-2  # from the start, where a slope may be zero by chance
_SAMPLE = 4096  # entries of a matrix that tell how dense it is


@dataclasses.dataclass(frozen=True)
class Analysis:
    """Of a problem that is best solved with sparse matrices."""

    is_worthwhile: bool
    # If the pattern depends on indices that are traced, what a step may cost when they are known.
    limit: cost.Limit | None
    # What the solve that follows need not compute again. It takes this out, since a plan is kept.
    prepared: list[Any] = dataclasses.field(default_factory=list, compare=False)


def analysed(
    objective: Objective, model: Model, operands: list[Any], x: Any, is_named: bool
) -> Analysis | None:
    """None for dense matrices, or for another method. `model` is the dense one."""
    kind, is_plain_call = model.kind, is_concrete((operands, x))
    is_too_long = objective.derived(cost.is_too_long, kind)
    if cost.of_matrix(kind) <= cost.SMALL or (is_too_long and not is_named):
        return None
    is_due = objective.derived(cost.is_dense_worthwhile, kind)  # so a cheaper step surely is
    if not is_plain_call and (is_due or not _may_call_host()):
        return None
    most = cost.of_dense(kind) if cost.dense_bytes(kind) <= cost.memory() else np.inf
    limit = cost.limit(most if is_named or is_due else min(most, cost.sparse_allowance(kind)), kind)

    def attempt() -> Analysis | None:
        with contextlib.suppress(TooDense):
            algebra, constant = _prepared(objective, model, operands, x, limit)
            is_cheap = algebra.step_cost <= cost.sparse_allowance(kind, algebra.fill)
            if (is_worthwhile := is_due or (is_cheap and not is_too_long)) or is_named:
                unknown = [own for own in operands if is_traced(own) and own.ndim]
                later = None if is_named or all(map(_is_float, unknown)) else limit
                return Analysis(is_worthwhile, later, [(algebra, constant)] * is_plain_call)
        return None

    if cost.of_sparse(_dense_products(model, operands), 0, 0) > limit.cost:
        return None
    return objective.derived(_Refusals, limit, is_named).unless_known(attempt, operands)


class _Refusals:
    """The pattern of the latest data that were not sparse enough, to spare the next call."""

    def __init__(self, *_: Any) -> None:
        self._latest: list[int | None] | None = None

    def unless_known(self, attempt: Callable[[], Any], operands: list[Any]) -> Analysis | None:
        if self._latest is not None and self._latest == [*map(_pattern, operands)]:
            return None
        if (found := attempt()) is None:
            self._latest = [*map(_pattern, operands)]
        return found


def sparse_model(objective: Objective, model: Model) -> Model:
    types = tuple(map(graph.type_of, model.kind.reading.block.inputs[: -objective.variables]))
    return objective.derived(Model.sparse, model, types)


def sparse_algebra(model: Model, derivatives: Derivatives, limit: cost.Limit) -> Any:
    # Only a large problem should wait for SciPy's sparse matrices to be imported.
    from smdb_jax._interior.sparse_algebra import SparseAlgebra

    return SparseAlgebra(model, derivatives, limit)


def prepared(evaluator: Evaluator, x: Vector, limit: cost.Limit) -> tuple[Any, Derivatives | None]:
    """The algebra for a solve on the host, and the derivatives if they are constant."""
    model, constant = evaluator.model, evaluator.constant()
    if constant is not None:
        return sparse_algebra(model, constant, limit), constant
    point = evaluator.extended(x)
    point = point + _ASIDE * abs(irregular(len(point), np))
    given: Any = (point, np.ones(()), irregular(model.kind.rows, np))
    around = evaluator.around(*(own.astype(model.layout.dtype) for own in given))
    return sparse_algebra(model, around, limit), None


def _prepared(
    objective: Objective, model: Model, operands: list[Any], x: Any, limit: cost.Limit
) -> tuple[Any, Derivatives | None]:
    with jax.core.eval_context():
        model = sparse_model(objective, model)
        assert model.linearization is not None
        check_size(model.linearization.size, limit.entries + sum(map(np.size, operands)))
        operands, x = jax.tree.map(_stand_in, (operands, x))
        x = model.layout.pack(jax.tree.map(np.asarray, x), np)
        return prepared(Evaluator(objective, operands, model, np), x, limit)


def _may_call_host() -> bool:
    """`jax.export` cannot keep a callback, and only the stack shows that it is tracing."""
    modules = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return jax.default_backend() == "cpu" and jax.export.export.__module__ not in modules


def _dense_products(model: Model, operands: list[Any]) -> float:
    """The multiplications in A'A, for the data that f multiplies by. It spares compiling."""
    block, found = model.kind.reading.block, 0.0
    known = dict(zip(block.inputs, operands, strict=False))
    for node in block.nodes:
        if node.name == "dot_general" and sum(own.is_moving for own in node.inputs) == 1:
            side = int(node.inputs[0].is_moving)
            array = known.get(graph.unshaped(node.inputs[side]))
            if array is not None and array.size:
                share = 1.0
                if not is_traced(array):
                    places = np.random.default_rng(0).integers(array.size, size=_SAMPLE)
                    share = np.count_nonzero(np.asarray(array).flat[places]) / _SAMPLE
                shape, summed = node.inputs[side].aval.shape, node.params["dimension_numbers"][0]
                length = np.prod([shape[axis] for axis in summed[side]])
                outputs = node.outputs[0].aval.size
                found += outputs * share * length * min(share * length, outputs)
    return found


def _pattern(operand: Any) -> int | None:
    """A hash of its indices, or of where its zeros are."""
    if is_traced(operand) or is_key(operand):
        return None
    array = np.asarray(operand)
    return zlib.crc32((array != 0 if _is_float(array) else array).tobytes())


def _stand_in(leaf: Any) -> Any:
    if not is_traced(leaf):
        return leaf
    if is_key(leaf):
        return jnp.broadcast_to(jax.random.key(0, impl=jax.random.key_impl(leaf)), leaf.shape)
    if not _is_float(leaf):
        return np.ones(leaf.shape, leaf.dtype)
    return abs(irregular(leaf.size, np)).reshape(leaf.shape).astype(leaf.dtype)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)
