"""The arguments of an optax `init` and `update`, checked alike for both transformations."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from smdb_jax._core.contract import Solver
from smdb_jax._problem import tracing
from smdb_jax._problem.checks import shapes
from smdb_jax._problem.objective import Objective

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


def accepted(value_fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """The keywords meant for `value_fn`; every member of an `optax.chain` receives them all."""
    try:
        parameters = inspect.signature(value_fn).parameters
    except (TypeError, ValueError):  # some compiled callables have no signature
        return extra
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return extra
    return {name: argument for name, argument in extra.items() if name in parameters}


def trace(
    value_fn: Callable[..., Any] | None, params: Any, extra: dict[str, Any]
) -> tuple[Objective | None, list[Any]]:
    if value_fn is None:
        return None, []
    keywords = accepted(value_fn, extra)
    return tracing.trace(value_fn, params, (), keywords, name="value_fn")


def check_loss(method: Solver | None, value_fn: Any) -> None:
    """The loss that `smdb` itself is given."""
    if value_fn is None:
        if method is not None and method._needs_program:
            raise ValueError(
                f"The method {method._name!r} must see the loss before `init`. "
                "Pass it as smdb(value_fn=loss)."
            )
        return
    if not callable(value_fn):
        raise TypeError(
            f"`value_fn` must be a function of the parameters, not {type(value_fn).__name__}. "
            "With optax.inject_hyperparams, pass static_args='value_fn'."
        )
    try:
        inspect.signature(value_fn).bind(None)
    except ValueError:  # it has no signature
        return
    except TypeError as error:
        raise TypeError(
            f"`value_fn` must be callable with the parameters alone ({error}). Give the other "
            "arguments with functools.partial; the keywords of `update` then replace them."
        ) from error


def check_same_solve(stored: Any, fresh: Any) -> None:
    if shapes(stored) != shapes(fresh):
        raise ValueError(
            "`state` is for another method, or for a `value_fn` with other kinks or data of other "
            "shapes. Make a new one with optimizer.init(params), from smdb(value_fn=loss)."
        )


def check_params(params: Any) -> None:
    for path, leaf in jax.tree.leaves_with_path(params):
        if not jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.inexact):
            kind = getattr(leaf, "dtype", type(leaf).__name__)
            raise TypeError(
                f"`params{jax.tree_util.keystr(path)}` is {kind}, which has no gradient. "
                "Convert it to float, or keep it out of `params`."
            )


def is_masked(params: Any) -> bool:
    """Whether optax.masked or optax.partition has hidden some leaves."""

    def is_hidden(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    return any(map(is_hidden, jax.tree.leaves(params, is_leaf=is_hidden)))


def check_update(params: Any, grad: Any, stored: Any) -> None:
    """For `smdb`, which must see all that the loss depends on."""
    if is_masked(params):
        raise ValueError(
            "smdb cannot run inside optax.masked or optax.partition, which hide part of "
            "what the loss depends on. Pass only the trained leaves as `params`, and let "
            "`value_fn` close over the others."
        )
    check_shapes(params, grad, stored)


def check_shapes(params: Any, grad: Any, stored: Any) -> None:
    """`stored` is a part of the state that is shaped like the parameters."""
    for name, tree, mend in [
        ("grad", grad, "Differentiate the loss with respect to `params`."),
        ("state", stored, "Make a new one with optimizer.init(params)."),
    ]:
        if shapes(tree) != shapes(params):
            raise ValueError(
                f"`{name}` is for leaves of shapes {shapes(tree)}, but `params` has "
                f"{shapes(params)}. {mend}"
            )
