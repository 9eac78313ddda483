"""Run a program again, so that its new trace has all data at the top and no code of the user's.

A first trace leaves out the arrays of a nested `jit`. It also holds each derivative rule as a
Python function, which can refer to anything, and is run only later.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from smdb_jax._problem import fingerprint
from smdb_jax._problem.fingerprint import Holds, Print
from smdb_jax._program import jaxprs

ORDERS = 2  # of the derivatives that a solve takes of the function


def hides_data(program: Any) -> bool:
    return any(_to_enter(program.jaxpr))


@dataclasses.dataclass
class Replay:
    rules: list[Print] = dataclasses.field(default_factory=list)  # those in the new trace

    def run(self, program: Any, inputs: Sequence[Any], orders: int) -> list[Any]:
        """So many `orders` of derivatives follow the rules. One that cannot be copied raises."""
        jaxpr, constants = jaxprs.opened(program)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, jax.extend.core.Literal) else values[atom]

        for equation, is_entered in zip(jaxpr.eqns, _to_enter(jaxpr), strict=True):
            operands = [*map(read, equation.invars)]
            if is_entered:
                with equation.ctx.manager:
                    outputs = self._enter(equation, operands, orders)
            else:
                outputs = jaxprs.bind(equation, *operands)
            values.update(zip(equation.outvars, outputs, strict=True))
        return [*map(read, jaxpr.outvars)]

    def _enter(self, equation: Any, operands: list[Any], orders: int) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params

        def runner(program: Any, fixed: Sequence[Any] = ()) -> Callable[[Any], list[Any]]:
            return lambda inputs: self.run(program, [*fixed, *inputs], orders)

        if name in jaxprs.CALLS:
            return runner(params[jaxprs.CALLS[name]])(operands)
        if name in jaxprs.CHECKPOINTS:
            options = {name: params[name] for name in ("policy", "prevent_cse")}
            return jax.checkpoint(runner(params["jaxpr"]), **options)(operands)
        if name == "cond" and params.get("branches_platforms") is None:
            return lax.switch(operands[0], [*map(runner, params["branches"])], operands[1:])
        if name == "while":
            first = params["cond_nconsts"]
            second = first + params["body_nconsts"]
            goes_on = runner(params["cond_jaxpr"], operands[:first])
            body = runner(params["body_jaxpr"], operands[first:second])
            return lax.while_loop(lambda carry: goes_on(carry)[0], body, operands[second:])
        if name == "scan":
            first, carried = jaxprs.scan_counts(params)

            def turn(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
                outputs = runner(params["jaxpr"], operands[:first])([*carry, *slices])
                return outputs[:carried], outputs[carried:]

            start, stacked = operands[first : first + carried], operands[first + carried :]
            carry, outputs = lax.scan(turn, start, stacked, **jaxprs.scan_options(params))
            return [*carry, *outputs]
        if fingerprint.has_own_rule(equation) and not orders:
            return runner(params["call_jaxpr"])(operands)
        if name == "custom_jvp_call" and not params["symbolic_zeros"]:
            return self._with_copied_rule(equation, operands, orders)
        if Holds.RULES in fingerprint.held_by(equation):
            if orders:
                raise NotImplementedError(f"A derivative rule in {name} cannot be copied.")
            self.rules.append(Print(None, Holds.OBJECTS))  # it is never run, but stays alive
        return jaxprs.bind(equation, *operands)

    def _with_copied_rule(self, equation: Any, operands: list[Any], orders: int) -> list[Any]:
        """A `custom_jvp` whose rule has been traced, and takes its constants as operands."""
        closed_over, program = equation.params["num_consts"], equation.params["call_jaxpr"]
        hidden, own = operands[:closed_over], operands[closed_over:]
        moving = [i for i, x in enumerate(own) if is_inexact(x)]

        def by_rule(own: list[Any], tangents: list[Any]) -> tuple[list[Any], list[Any]]:
            def call(*moved: Any) -> list[Any]:
                return list(jaxprs.bind(equation, *hidden, *replaced(own, moving, moved)))

            return jax.jvp(call, [own[i] for i in moving], tangents)

        def copied(own: list[Any], tangents: list[Any]) -> list[Any]:
            return self.run(jax.make_jaxpr(by_rule)(own, tangents), [*own, *tangents], orders - 1)

        # Only what the function closes over is differentiated through its body.
        primal, primal_data = _apart(
            lambda x: self.run(program, x, bool(hidden) * orders), operands
        )
        rule, rule_data = _apart(copied, own, [own[i] for i in moving])
        self.rules.append(fingerprint.of_program(rule))
        joined = _joined(primal, rule, moving, jaxprs.name_of(program))
        return joined([*primal_data, *hidden], rule_data, own)


def replaced(items: Sequence[Any], positions: Sequence[int], news: Sequence[Any]) -> list[Any]:
    found = dict(zip(positions, news, strict=True))
    return [found.get(position, old) for position, old in enumerate(items)]


def is_inexact(array: Any) -> bool:
    return jnp.issubdtype(jax.typeof(array).dtype, jnp.inexact)


def is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0


def _to_enter(jaxpr: Any) -> list[bool]:
    """For each equation, whether it hides data. A `jit` of the user's may hide numbers."""
    called = [e.params.get(jaxprs.CALLS.get(e.primitive.name)) for e in jaxpr.eqns]
    calls = collections.Counter(map(id, called))

    def hides(equation: Any, program: Any) -> bool:
        if program is not None and calls[id(program)] == 1 and jaxprs.is_users(program):
            return True
        is_nested = next(jaxprs.inner_programs(equation.params), None) is not None
        return is_nested and bool(fingerprint.held_by(equation) & (Holds.ARRAYS | Holds.RULES))

    return [*map(hides, jaxpr.eqns, called)]


def _apart(function: Callable[..., list[Any]], *inputs: Any) -> tuple[Any, list[Any]]:
    """The program of a function, and its constants, which it takes as its first inputs."""
    closed = jax.make_jaxpr(function)(*inputs)
    jaxpr = closed.jaxpr
    return jaxprs.with_inputs(jaxpr, [*jaxpr.constvars, *jaxpr.invars]), list(closed.consts)


def _joined(primal_program: Any, rule_program: Any, moving: list[int], name: str) -> Any:
    """This stands apart so that its closures hold nothing of the user's."""
    primal, rule = map(jax.extend.core.jaxpr_as_fun, (primal_program, rule_program))

    def body(hidden: list[Any], _: list[Any], own: list[Any]) -> list[Any]:
        return primal(*hidden, *own)

    body.__name__ = name  # for messages
    copy = jax.custom_jvp(body)

    @functools.partial(copy.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        hidden, data, own = primals
        pairs = ((own[i], tangents[2][i]) for i in moving)
        both = rule(*data, *own, *(dx if is_moving(dx) else jnp.zeros_like(x) for x, dx in pairs))
        outputs, changes = both[: len(both) // 2], both[len(both) // 2 :]
        # The rule says nothing of what the function closes over, and JAX would take that for zero.
        if stirred := [i for i, move in enumerate(tangents[0]) if is_moving(move)]:
            more = jax.jvp(
                lambda *moved: primal(*replaced(hidden, stirred, moved), *own),
                [hidden[i] for i in stirred],
                [tangents[0][i] for i in stirred],
            )[1]
            changes = [a + b if is_moving(b) else a for a, b in zip(changes, more, strict=True)]
        return outputs, changes

    return copy
