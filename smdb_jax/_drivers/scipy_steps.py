"""One evaluation and one step for `scipy_method`, of a NumPy function or of one in JAX."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from smdb_jax._core import machine
from smdb_jax._core.contract import Method, Options
from smdb_jax._core.setting import Setting
from smdb_jax._core.state import SolverState
from smdb_jax._drivers import choice, engines
from smdb_jax._problem import tracing
from smdb_jax._problem.layout import Layout

Oracle = Callable[[np.ndarray], tuple[Any, Any]]
Advance = Callable[[SolverState], tuple[SolverState, Any]]  # it gives f at the trial point too

_init = jax.jit(machine.init, static_argnums=1)


def prepare(
    asked: Options | None,
    fun: Callable[..., Any],
    jac: Any,
    args: tuple[Any, ...],
    x0: np.ndarray,
    setting: Setting,
) -> tuple[Options, SolverState, Advance]:
    """The method, its first state, and what advances a state."""
    layout = Layout.of(x0)
    if jac is True:
        return _by_oracle(asked, lambda x: fun(x, *args), x0, setting)
    if callable(jac):
        return _by_oracle(asked, lambda x: (fun(x.copy(), *args), jac(x, *args)), x0, setting)
    with _differentiating():
        objective, operands = tracing.trace(lambda x: fun(x, *args), x0, (), {})
        operands = jax.device_put(operands)
        rule = choice.choose(asked, objective, layout)
        if isinstance(rule, Method):
            program = jax.jit(objective.evaluate).lower(operands, x0).compile()
            return _by_oracle(rule, lambda x: program(operands, x)[::2], x0, setting)

    engine = functools.partial(engines.make, objective, layout, rule)

    @functools.partial(jax.jit, static_argnums=0)
    def step(stage: int, state: SolverState, *inputs: Any) -> tuple[SolverState, Any]:
        return engine(*inputs).step(state, stage)[:2]

    def advance(state: SolverState) -> tuple[SolverState, Any]:
        return step(int(engine(operands, setting).stage_of(state)), state, operands, setting)

    return (
        rule,
        jax.jit(lambda *inputs: engine(*inputs).init(layout.pack(x0)))(operands, setting),
        advance,
    )


def _by_oracle(
    asked: Options | None, oracle: Oracle, x0: np.ndarray, setting: Setting
) -> tuple[Options, SolverState, Advance]:
    rule = choice.choose(asked, None, Layout.of(x0))

    def advance(state: SolverState) -> tuple[SolverState, Any]:
        value, gradient = _checked(*oracle(np.array(state.trial[0])), x0.shape)
        return machine.step(state, value, (gradient,), rule, setting), value

    return rule, _init((x0,), rule, setting), advance


@contextlib.contextmanager
def _differentiating() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise TypeError(
            "scipy_method needs a subgradient, and JAX could not differentiate `fun`. Pass "
            "`jac=` a function, or `jac=True` with `fun` returning (value, subgradient), or write "
            "`fun` with jax.numpy. Finite differences are wrong at a kink."
        ) from error


def _checked(value: Any, gradient: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(value, tuple) or np.size(value) != 1:
        raise ValueError(
            "`fun` must return one real number. Sum a vector; for (value, subgradient), pass "
            "`jac=True`."
        )
    if np.size(gradient) != np.prod(shape):
        raise ValueError(f"`jac` must give an array of shape {shape}, not {np.shape(gradient)}.")
    return np.array(value, float).reshape(()), np.array(gradient, float).reshape(shape)
