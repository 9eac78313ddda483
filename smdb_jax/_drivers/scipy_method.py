"""The driver for `scipy.optimize.minimize`: a Python loop over the compiled step."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from smdb_jax._core.contract import Options
from smdb_jax._core.status import Status, Step
from smdb_jax._drivers import scipy_steps
from smdb_jax._drivers.extras import load
from smdb_jax._drivers.result import MESSAGES
from smdb_jax._problem import box, checks
from smdb_jax._problem.layout import Layout


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    maxfun: int = 10_000,
    method: str | Options = "auto",
    disp: bool = False,
    **unused: Any,
) -> Any:
    """Pass this as the `method` of `scipy.optimize.minimize`, for plain NumPy functions.

    It computes in float64, whatever JAX's own setting. The last four arguments go in SciPy's
    `options`.

    Args:
        fun: As in SciPy.
        x0: As in SciPy.
        args: As in SciPy.
        jac: True, or a function that returns a subgradient. Without it, `fun` must be written
            with `jax.numpy`.
        bounds: A `scipy.optimize.Bounds`, or a `(low, high)` pair for each variable.
        constraints: Not supported.
        callback: `callback(x)` or `callback(intermediate_result)`, called after each serious
            step. It stops the solve by raising `StopIteration`.
        tol: As in `minimize`.
        maxiter: The most serious steps.
        maxfun: The most evaluations.
        method: As in `minimize`. Kinks can be read only if there is no `jac`.
        disp: Whether to print the outcome.
        **unused: Ignored with a warning, as SciPy's own methods do.

    Returns:
        An `OptimizeResult` whose `status` is a `Status`.

    Examples:
        >>> import numpy as np, scipy.optimize
        >>> from smdb_jax import scipy_method
        >>> def fun(x):
        ...     return np.abs(x - 1).sum(), np.sign(x - 1)
        >>> result = scipy.optimize.minimize(fun, [0, 3], jac=True, method=scipy_method)
        >>> print(result.success, result.x.round(4))
        True [1. 1.]
    """
    optimize = load("scipy.optimize", "scipy")
    if constraints is not None and (not isinstance(constraints, tuple | list) or constraints):
        raise ValueError(
            "scipy_method takes `bounds` but no general `constraints`. Use an exact penalty: for "
            "c(x) >= 0 add weight * max(0, -c(x)) to `fun`, and for c(x) == 0 add "
            "weight * abs(c(x)), with a weight above the Lagrange multiplier."
        )
    if ignored := [name for name, option in unused.items() if option is not None]:
        message = f"scipy_method ignores {', '.join(ignored)}."
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)
    asked, x0 = checks.as_method(method), np.array(x0, float, ndmin=1)
    checks.check_tol(tol)
    if maxiter is not None:
        checks.check_size("maxiter", maxiter, "1000")
    most_evaluations = checks.as_budget("maxfun", maxfun)
    bounds = _two_sides(bounds, x0, optimize)
    box.check_supported(bounds, asked)

    with jax.enable_x64(True):
        setting = box.make_setting(Layout.of(x0), box.match(bounds, x0), tol, np.float64)
        rule, state, step = scipy_steps.prepare(asked, fun, jac, args, x0, setting)
        status, first_value = Status.RUNNING, None

        def report(**more: Any) -> Any:
            best = float(state.best_height)
            return optimize.OptimizeResult(
                x=np.array(state.best[0]),
                fun=best if np.isfinite(best) else first_value,
                stationarity=float(state.gain),
                nit=int(state.iterations),
                nfev=int(state.evaluations),
                njev=int(state.evaluations),
                method=rule._name,
                **more,
            )

        while status == Status.RUNNING:
            state, value = step(state)
            first_value = float(value) if first_value is None else first_value
            status = Status(int(state.status))
            is_spent = int(state.evaluations) >= most_evaluations
            is_spent |= maxiter is not None and int(state.iterations) >= maxiter
            is_serious = int(state.last_step) == Step.SERIOUS
            is_stopped = is_serious and callback is not None and _stops(callback, report())
            if status == Status.RUNNING and (is_stopped or is_spent):
                status = Status.CALLBACK if is_stopped else Status.MAX_EVALS

    message = _MESSAGES[status]
    result = report(success=status == Status.CONVERGED, status=status, message=message)
    if disp:
        print(f"{message}\nf = {result.fun:.10g} after {result.nfev} evaluations")
    return result


_MESSAGES = MESSAGES | {
    Status.MAX_EVALS: "Out of evaluations or iterations. Raise `maxfun` or `maxiter`.",
    Status.CALLBACK: "Stopped by the callback.",
}


def _two_sides(bounds: Any, x0: np.ndarray, optimize: Any) -> tuple[Any, Any] | None:
    if bounds is None:
        return None
    if isinstance(bounds, optimize.Bounds):
        return bounds.lb, bounds.ub
    pairs = np.array(list(bounds), object)
    if pairs.shape not in ((len(x0), 2), (1, 2)):
        raise ValueError(
            f"`bounds` must be a scipy.optimize.Bounds or {len(x0)} pairs (low, high), one for "
            "each variable."
        )
    return pairs[:, 0], pairs[:, 1]


def _stops(callback: Callable[..., Any], progress: Any) -> bool:
    try:
        is_modern = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-in functions have no signature
        is_modern = False
    try:
        callback(intermediate_result=progress) if is_modern else callback(progress.x)
    except StopIteration:
        return True
    return False
