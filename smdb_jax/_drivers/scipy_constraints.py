"""`scipy_method` with constraints: `minimize`, which calls back for what JAX cannot trace."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdb_jax._core.status import Status
from smdb_jax._drivers import scipy_steps
from smdb_jax._drivers.minimize import minimize
from smdb_jax._drivers.result import Snapshot
from smdb_jax._drivers.scipy_steps import Figures, Problem, Watch
from smdb_jax._problem import constraints as conditions

_DIFFERENCE = np.finfo(float).eps ** (1 / 3)  # balances the two errors of a central difference


def solve(
    problem: Problem, x0: np.ndarray, constraints: list[Any], most_evaluations: Any, watch: Watch
) -> tuple[Figures, Status]:
    host = _Host(x0, is_double=jnp.result_type(float) == np.float64)
    reason, moves = Status.RUNNING, 0

    def figures(seen: Any) -> Figures:
        counts = {"nit": int(seen.nit), "nfev": int(seen.nfev), "njev": int(seen.nfev)}
        own = {"fun": float(seen.fun), "stationarity": float(seen.stationarity)}
        return {"x": scipy_steps.inside(seen.x, problem), **own, **counts}

    def callback(seen: Snapshot) -> bool:
        nonlocal reason, moves
        if host.errors:
            raise host.errors[0]
        with jax.enable_x64(host.is_double):
            reason = watch(figures(seen), moves < (moves := int(seen.nit)))
        return reason != Status.RUNNING

    is_double = problem.has_gradient or scipy_steps.runs_in_double(problem, x0)
    with jax.enable_x64(is_double):
        rows = [conditions.own_form(own, host.constraint) for own in constraints]
        if not problem.has_gradient:
            scipy_steps.trace(problem, x0)  # for its error, which names `jac`
        result = minimize(
            host.objective(problem) if problem.has_gradient else problem.fun,
            x0,
            problem.args,
            method=problem.asked or "auto",
            bounds=problem.sides and tuple(side[0] for side in problem.sides),
            constraints=rows,
            tol=problem.tol,
            max_evals=most_evaluations,
            value_and_grad=problem.has_gradient,
            callback=callback,
        )
        more: Figures = {"maxcv": float(result.violation), "method": result.method}
        more["multipliers"] = [np.array(own, float) for own in result.multipliers]
        status = Status(int(result.status))
    if host.errors:
        raise host.errors[0]
    return figures(result) | more, reason if status == Status.CALLBACK else status


@dataclasses.dataclass
class _Host:
    """Makes NumPy functions callable from a compiled solve."""

    x0: np.ndarray
    is_double: bool  # JAX's precision for the caller
    errors: list[Exception] = dataclasses.field(default_factory=list)

    def objective(self, problem: Problem) -> Callable[..., Any]:
        def joined(x: np.ndarray) -> np.ndarray:
            return np.append(*scipy_steps.checked(problem.evaluate(x), x.shape))

        def fun(x: Array, *_: Any) -> tuple[Array, Array]:
            both = self._call(joined, x, (1 + x.size,))
            return both[0], both[1:]

        return fun

    def constraint(self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...]) -> Any:
        """`fun` itself if JAX can trace it, so that its kinks can be read."""

        def values(x: np.ndarray) -> np.ndarray:
            return np.asarray(fun(x, *args), float)

        try:
            jax.eval_shape(lambda x: jnp.asarray(fun(x, *args)), self.x0)
        except Exception:  # NumPy refuses a tracer in many ways
            shape = values(self.x0.copy()).shape
        else:
            return fun

        def jacobian(x: np.ndarray) -> np.ndarray:
            if callable(jac):
                found = jac(x, *args)
                return found.toarray() if hasattr(found, "toarray") else found
            steps = np.diag(_DIFFERENCE * np.maximum(np.abs(x), 1))
            return np.stack([(values(x + h) - values(x - h)) / (2 * h.sum()) for h in steps], -1)

        @jax.custom_jvp
        def called(x: Array) -> Array:
            return self._call(values, x, shape)

        called.defjvps(lambda dx, _, x: self._call(jacobian, x, (*shape, x.size)) @ dx)
        return lambda x, *_: called(x)

    def _call(self, function: Callable[..., Any], x: Array, shape: tuple[int, ...]) -> Array:
        """Numbers cross as bytes, since the callback's thread may not have float64 enabled."""
        dtype = x.dtype

        def on_host(raw: Any) -> np.ndarray:
            try:
                with jax.enable_x64(self.is_double):
                    found = function(np.array(raw).view(dtype).ravel().astype(float))
                found = np.array(found, dtype).reshape(*shape, 1)
            except Exception as error:  # XLA would bury it in an error of its own
                self.errors.append(error)
                found = np.full((*shape, 1), np.nan, dtype)
            return np.ascontiguousarray(found).view(np.uint8)

        kind = jax.ShapeDtypeStruct((*shape, dtype.itemsize), np.uint8)
        raw = lax.bitcast_convert_type(lax.stop_gradient(x), np.uint8)
        return lax.bitcast_convert_type(jax.pure_callback(on_host, kind, raw), dtype)
