"""The keywords of an optax `update`: their checks, and how they reach `value_fn`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

RIGHT_CALL = "optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)"


def require(optimizer: str, **arguments: Any) -> None:
    """Raise an error that shows the right call if one of `arguments` is None."""
    for name, argument in arguments.items():
        if argument is None:
            raise TypeError(
                f"{optimizer} needs `{name}` in every update. Call\n    {RIGHT_CALL}\n"
                "Flax's TrainState.apply_gradients passes no keywords: call state.tx.update "
                "as above, then state.replace(params=..., opt_state=...)."
            )


def bind_extra(value_fn: Callable[..., Any], extra: dict[str, Any]) -> Callable[[Any], Any]:
    """Return `value_fn` as a function of the parameters alone.

    Every member of an `optax.chain` receives every keyword, so only those that `value_fn`
    accepts are meant for it.
    """
    try:
        parameters = inspect.signature(value_fn).parameters
    except (TypeError, ValueError):  # some compiled callables have no signature
        return functools.partial(value_fn, **extra)
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        extra = {name: argument for name, argument in extra.items() if name in parameters}
    return functools.partial(value_fn, **extra)
