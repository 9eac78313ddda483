"""The saddle point that a derivative needs: in NumPy, inside XLA, or by calls of the host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._core import precision
from smdb_jax._core.contract import Saddle
from smdb_jax._core.control import loop_of
from smdb_jax._interior import machine, settling
from smdb_jax._interior.active_set import ActiveSet
from smdb_jax._interior.callbacks import Host
from smdb_jax._interior.evaluator import Evaluator
from smdb_jax._interior.model import Model
from smdb_jax._interior.program import Program
from smdb_jax._interior.settling import Progress, Unknowns


def near(evaluator: Evaluator, program: Program, host: Host | None, numbers: Array) -> Saddle:
    """From the iterate that these numbers hold. With a `host`, that has the matrices."""
    xp = program.xp

    def run(function: Callable[..., Any], like: Any, around: Any, *arguments: Any) -> Any:
        if host is not None:
            return host.call(function, like, around, *arguments)
        return machine.computed(program, lambda: function(program, around, *arguments))

    def around(numbers: Array) -> Any:
        def arguments() -> Any:
            return settling.origin(program, numbers).arguments(program)

        return evaluator.around(*(arguments() if xp is np else precision.in_float64(arguments)))

    def turn(own: Progress) -> Progress:
        return run(settling.step, own, around(own.numbers), own)

    settled = loop_of(xp)(lambda own: own.goes_on, turn, settling.begin(program, numbers)).best
    last = around(settled.numbers)
    # On the host, all the columns of a Jacobian share one factorization.
    factorized = functools.cache(lambda: ActiveSet(program, last, settled))

    def response(own: Program, around: Any, settled: Any, push: Unknowns) -> Any:
        return (factorized() if xp is np else ActiveSet(own, around, settled)).response(push)

    def respond(push: Unknowns) -> tuple[Unknowns, Array]:
        return run(response, (push, settled.is_known), last, settled, push)

    unknowns = settled.unknowns
    is_upper = [
        own > 0 for own in (unknowns.multipliers[program.kind.kink_rows :], unknowns.forces)
    ]
    return Saddle(unknowns, is_upper, settled.is_known, respond)


def lagrangian(model: Model, problem: Any, is_upper: list[Array], unknowns: Unknowns) -> Array:
    found = model.lagrangian(problem.operands, *unknowns[:3], is_upper[0])
    if problem.setting.box is None:
        return found
    lower, upper = (side.ravel() for side in jax.tree.leaves(problem.setting.box))
    bound = jnp.where(is_upper[1], upper, lower)
    x = unknowns.point[: model.kind.variables]
    return found + jnp.sum(unknowns.forces * (x - jnp.where(jnp.isinf(bound), 0, bound)))
