"""What `minimize` returns."""

import collections
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from smdb_jax._core.status import Status
from smdb_jax._drivers.no_derivative import forbid_derivative, refuse
from smdb_jax._problem.checks import is_traced
from smdb_jax._stored import records

MESSAGES = {
    Status.CONVERGED: (
        "Converged: the method's model and its checks of that show no decrease beyond `tol`."
    ),
    Status.MAX_EVALS: (
        "Out of evaluations. Raise `max_evals`, or go on with `state=result.state`."
    ),
    Status.STALLED: (
        "Stalled before `tol` was met: the precision of the dtype is spent, or the method cannot "
        "resolve this kink. Try float64, centring and scaling the data, a larger `tol`, or "
        "method='auto'."
    ),
    Status.NOT_FINITE: (
        "The value or the gradient is not finite. Check the data and `x0` for NaN and inf, and "
        "give `bounds` if the domain has an edge. An unguarded `where` makes the gradient NaN if "
        "its unused branch is: write where(ok, f(where(ok, x, 1)), 0)."
    ),
    Status.UNBOUNDED: (
        "The objective seems unbounded below. Check its signs, or add `bounds` or a penalty."
    ),
    Status.WRONG_GRADIENT: (
        "The gradient does not match the values: along a short line, f changes at another rate "
        "than the gradient says. Check a hand-written gradient or a custom derivative rule for a "
        "wrong sign or a missing term, and look for a stop_gradient."
    ),
    Status.INFEASIBLE: (
        "No point that meets the constraints was found, and `x` is the one that violates them "
        "least. Check their signs and sides, and the bounds. If they are not convex, try another "
        "start."
    ),
    Status.CALLBACK: "Stopped by the callback. Go on with `state=result.state`.",
}


@records.stored
class History(NamedTuple):
    """One entry for each evaluation of a call, padded to `max_evals`.

    Attributes:
        value: f at the point evaluated; inf if that was not finite, and in the padding.
        stationarity: `Result.stationarity` after the evaluation.
        step: A `Step`; `Step.UNUSED` in the padding.
    """

    value: Array
    stationarity: Array
    step: Array


@records.stored
class Snapshot(NamedTuple):
    """What a callback sees: the fields of `Result` that have these names."""

    x: Any
    fun: Array
    stationarity: Array
    nit: Array
    nfev: Array


class _Guarded:
    """A field that refuses a derivative when it is read, but not when JAX flattens the result."""

    def __init__(self, has_default: bool = False) -> None:
        self._has_default = has_default

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, result: "Result | None", _: type) -> Any:
        if result is None and not self._has_default:  # a dataclass asks for that in this way
            raise AttributeError(self._name)
        return result and result._guarded(vars(result)[self._name], self._name, result.fun)

    def __set__(self, result: "Result", value: Any) -> None:
        vars(result)[self._name] = value


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `minimize`. It is a pytree, so `jit` and `vmap` can return it.

    Attributes:
        fun: The objective at `x`, whatever the status.
        success: Whether the status is `Status.CONVERGED`.
        status: A `Status`, as an integer array.
        nit: The serious steps so far.
        nfev: The evaluations so far, those of resumed calls included.
        stationarity: The further decrease in f that the last model predicted, or that the
            multipliers leave open.
        history: A `History` if `history=True`, and otherwise None.
        state: Pass it as `state=` to go on. Its contents are private.
        method: The name of the method that ran. A result pickled before it had one says "unknown".
        violation: The largest violation of a constraint at `x`, in its own units.
        multipliers: For each constraint, an array shaped like it: the rate at which the minimum
            rises as that row's active side is raised.
    """

    _x: Any
    fun: Array
    success: Array
    status: Array
    nit: Array
    nfev: Array
    stationarity: Array = _Guarded()  # type: ignore[assignment]
    _aux: Any  # type: ignore[misc]
    history: History | None = _Guarded()  # type: ignore[assignment]
    state: Any  # type: ignore[misc]
    method: str = "unknown"
    violation: Array = _Guarded(True)  # type: ignore[assignment]
    multipliers: list[Array] = _Guarded(True)  # type: ignore[assignment]
    _doubt: Any = None  # a zero, which has a tangent only if those of x and aux are not known

    @property
    def x(self) -> Any:
        """The best point seen. It can be differentiated if the kinks can be read."""
        return self._guarded(self._x, "x", self._doubt)

    @property
    def aux(self) -> Any:
        """The auxiliary result at `x` if `has_aux=True`, and otherwise None."""
        return self._guarded(self._aux, "aux", self._doubt)

    @property
    def message(self) -> str:
        """The status in words, with what to try next. It needs concrete values."""
        if is_traced(self.status):
            raise TypeError("Read `result.message` outside jit and vmap; inside, use `status`.")
        if np.ndim(self.status) == 0:
            return MESSAGES[Status(int(self.status))]
        return "\n".join(f"{number} x {MESSAGES[status]}" for status, number in self._tally())

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], str]:
        return [(jax.tree_util.GetAttrKey(name), vars(self)[name]) for name in _LEAVES], self.method

    @classmethod
    def tree_unflatten(cls, method: str, leaves: Any) -> "Result":
        return cls(**dict(zip(_LEAVES, leaves, strict=True)), method=method)

    def _with(self, **changes: Any) -> "Result":
        return Result(**vars(self) | changes)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        zero = np.zeros_like(fields["stationarity"])  # for a pickle from before constraints
        vars(self).update({"violation": zero, "multipliers": [], "_doubt": zero} | fields)

    def _guarded(self, tree: Any, name: str, cause: Any) -> Any:
        is_tangent = getattr(self.status, "dtype", None) == jax.dtypes.float0
        if is_tangent and jax.tree.leaves(tree):
            is_known = cause is self._doubt and (is_traced(cause) or np.all(np.isfinite(cause)))
            return tree if is_known else refuse(name=f"`result.{name}`")
        return forbid_derivative(tree, cause, f"`result.{name}`")

    def _tally(self) -> list[tuple[Status, int]]:
        return sorted(collections.Counter(map(Status, np.ravel(self.status).tolist())).items())

    def __repr__(self) -> str:
        if is_traced(self.status) or not isinstance(self.status, Array | np.ndarray | np.generic):
            return f"Result(fun={self.fun!r}, ...)"
        names = ", ".join(
            f"{number} {status.name}" if np.ndim(self.status) else status.name
            for status, number in self._tally()
        )
        with np.printoptions(threshold=6, edgeitems=2, precision=6):
            x = " ".join(str(jax.tree.map(_Brief, self._x)).split())
            return (
                f"Result(status={names}, fun={self.fun!s}, nfev={self.nfev!s}, nit={self.nit!s},\n"
                f"       x={x if len(x) <= 85 else x[:82] + '...'})"
            )


_LEAVES = [field.name for field in dataclasses.fields(Result) if field.name != "method"]


class _Brief:
    """Shows an array as `str` does, inside a container."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __repr__(self) -> str:
        return str(self.array)
