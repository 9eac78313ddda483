"""The derivative of the solution, by the implicit function theorem. It serves every solver.

A Lagrangian L is stationary in its unknowns u, which are x and the multipliers. When the data
move, the gradient of L in u is pushed, and u responds so that it stays zero. The response is
symmetric, so reverse mode takes the same one. A solver gives only u, L and that response.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._core import vectors
from smdb_jax._core.contract import METHODS, Saddle, Solver
from smdb_jax._core.control import to_numpy
from smdb_jax._core.state import SolverState, best_levels
from smdb_jax._drivers import deferred, no_derivative, solve_loop
from smdb_jax._drivers.plan import Plan
from smdb_jax._drivers.solve_loop import Inputs
from smdb_jax._problem.checks import is_concrete
from smdb_jax._problem.problem import Problem
from smdb_jax._problem.replay import is_inexact, is_moving, replaced

_SAME_MINIMUM = 1000  # small gains; a point whose f differs by more is at another one


def differentiator(plan: Plan) -> Solver | None:
    """The first solver that has the optimality conditions of this problem, whichever one ran."""
    first = plan.solvers[0]
    solvers = (first if kind is type(first) else kind() for kind in METHODS.values())
    return next((own for own in solvers if own._has_saddle(plan, own is first)), None)


def float_leaves(tree: Any) -> list[Array]:
    return list(filter(is_inexact, jax.tree.leaves(tree)))


def positions_of(moves: Inputs) -> tuple[int, ...]:
    """Of those that move, among the leaves of the operands and the bounds."""
    return tuple(i for i, move in enumerate(jax.tree.leaves(moves[:2])) if is_moving(move))


def tangents(
    plan: Plan,
    state: Any,
    like: list[Array],
    inputs: Inputs,
    moves: Inputs,
    of_gradient: tuple[int, ...] | None = None,
) -> list[Array]:
    """Of `like`: the float leaves of x, aux, the multipliers, and those of the bounds.

    With `of_gradient`, it is instead the gradient of the minimum in the leaves at those positions.
    """
    solver = differentiator(plan)
    assert solver is not None
    if plan.penalties:
        weights = solve_loop.chain_of(plan, inputs).at(state).problem.operands
        inputs = inputs._replace(operands=weights)
    # A fallback may not have begun.
    memory = {tag: state.solver.memory[tag] for tag in {solver._tag} & {plan.solvers[0]._tag}}
    fixed, structure = jax.tree.flatten((state.solver._replace(memory=memory), inputs))
    question = _Question(plan, solver, structure, positions_of(moves), of_gradient)
    modes = (functools.partial(_answer, question, is_reverse) for is_reverse in (False, True))
    linear = deferred.Linear(next(modes), next(modes), no_derivative.of_higher_order())
    return deferred.apply(linear, like, fixed, no_derivative.moving_leaves(moves[:2]))


@dataclasses.dataclass(frozen=True)
class _Question:
    """All that the compiled parts of a derivative are specialized to."""

    plan: Plan
    solver: Solver
    structure: Any  # of the state and the inputs
    moving: tuple[int, ...]
    of_gradient: tuple[int, ...] | None

    def compiled(self, function: Callable[..., Any], *static: Any) -> Any:
        return self.plan.objective.compiled(function, self, *static)


class _Conditions:
    """Functions of the unknowns and of the data that move."""

    def __init__(self, question: _Question, fixed: list[Any], constants: Any) -> None:
        self._question, self._constants, self.plan = question, constants, question.plan
        self.state, self._inputs = jax.tree.unflatten(question.structure, fixed)
        self._leaves, self._arrangement = jax.tree.flatten(self._inputs[:2])
        self.given = [jnp.asarray(self._leaves[position]) for position in question.moving]

    def gradient(self, unknowns: Any, moved: list[Any]) -> Any:
        return jax.grad(self._lagrangian)(unknowns, self._data(moved))

    def outputs(self, unknowns: Any, moved: list[Any]) -> list[Array]:
        plan, data, wanted = self.plan, self._data(moved), self._question.of_gradient
        if wanted is not None:
            return self._slopes(unknowns, data, wanted)
        problem = self._problem(data)
        point, multipliers, forces = self._question.solver._parts(problem, unknowns)
        if plan.penalties:  # the multipliers are the slopes of the minimum in the rows' shifts
            last = len(problem.operands)
            multipliers = self._slopes(unknowns, data, tuple(range(last - plan.penalties, last)))
        aux = problem.measure(point)[1]
        aux = aux.aux if plan.has_constraints else aux
        unpack = plan.layout.unpack
        return float_leaves((unpack(point), aux, multipliers, forces and unpack(forces)))

    def is_at_best(self, unknowns: Any) -> Array:
        """Whether f is level from the solve's best point to that of the unknowns."""
        problem, state = self._problem(self._leaves), self.state
        point = problem.setting.project(self._question.solver._parts(problem, unknowns)[0])
        ends = vectors.each(lambda a, b: jnp.stack([a, (a + b) / 2]), point, state.best)
        values = jax.lax.map(lambda own: problem.measure(own)[0], ends).astype(state.gain.dtype)
        small = best_levels(state, problem.setting).loose
        small += problem.setting.tol * abs(state.best_value)
        return jnp.all(abs(values - state.best_value) <= _SAME_MINIMUM * small)

    def _data(self, moved: list[Any]) -> list[Any]:
        return replaced(self._leaves, self._question.moving, moved)

    def _problem(self, data: list[Any]) -> Problem:
        operands, sides = jax.tree.unflatten(self._arrangement, data)
        return _problem_of(self.plan, self._inputs._replace(operands=operands, sides=sides))

    def _lagrangian(self, unknowns: Any, data: list[Any]) -> Array:
        return self._question.solver._lagrangian(self._problem(data), self._constants, unknowns)

    def _slopes(self, unknowns: Any, data: list[Any], positions: tuple[int, ...]) -> list[Array]:
        def of_those(own: list[Any]) -> Array:
            return self._lagrangian(unknowns, replaced(data, positions, own))

        return jax.grad(of_those)([jnp.asarray(data[position]) for position in positions])


def _problem_of(plan: Plan, inputs: Inputs) -> Problem:
    return plan.given(inputs.operands, solve_loop.setting_of(plan, inputs))


def _answer(
    question: _Question, is_reverse: bool, _: Any, fixed: list[Any], moves: list[Any], depth: int
) -> list[Array]:
    if not (question.solver._is_eager and is_concrete((fixed, moves))):
        return question.compiled(_whole, is_reverse, depth)(fixed, moves)
    state, inputs = jax.tree.unflatten(question.structure, fixed)
    state, rest = to_numpy((state, inputs[1:]))
    plan = dataclasses.replace(question.plan, is_on_host=True)
    with np.errstate(all="ignore"):
        saddle = question.solver._saddle(_problem_of(plan, Inputs(inputs.operands, *rest)), state)
        point = (fixed, saddle.constants, saddle.unknowns)
        pushes = to_numpy(question.compiled(_pushes, is_reverse, depth)(*point, moves))
        changes, is_solved = _in_turn(saddle.respond, pushes, depth)
    finish = question.compiled(_results, is_reverse, depth)
    return finish(*point, moves, changes, is_solved & saddle.is_known)


def _whole(
    question: _Question, is_reverse: bool, depth: int, fixed: list[Any], moves: list[Any]
) -> list[Array]:
    state: SolverState
    state, inputs = jax.tree.unflatten(question.structure, fixed)
    saddle: Saddle = question.solver._saddle(_problem_of(question.plan, inputs), state)
    given = (question, is_reverse, depth, fixed, saddle.constants, saddle.unknowns, moves)
    changes, is_solved = _mapped(saddle.respond, depth)(_pushes(*given))
    return _results(*given, changes, is_solved & saddle.is_known)


def _pushes(question: _Question, is_reverse: bool, depth: int, *given: Any) -> Any:
    fixed, constants, unknowns, moves = given
    own = _Conditions(question, fixed, constants)

    def push(moves: list[Any]) -> Any:
        if is_reverse:
            return jax.vjp(lambda u: own.outputs(u, own.given), unknowns)[1](moves)[0]
        return jax.jvp(functools.partial(own.gradient, unknowns), (own.given,), (moves,))[1]

    return _mapped(push, depth)(moves)


def _results(question: _Question, is_reverse: bool, depth: int, *given: Any) -> list[Array]:
    fixed, constants, unknowns, moves, changes, is_known = given
    own = _Conditions(question, fixed, constants)

    def both(moved: list[Any]) -> Any:
        return own.gradient(unknowns, moved), own.outputs(unknowns, moved)

    def result(changes: Any, moves: list[Any]) -> list[Array]:
        if is_reverse:
            return jax.vjp(both, own.given)[1]((changes, moves))[0]
        return jax.jvp(own.outputs, (unknowns, own.given), (changes, moves))[1]

    found = _mapped(result, depth)(changes, moves)
    return no_derivative.masked(found, moves, is_known & own.is_at_best(unknowns), depth)


def _mapped(function: Callable[..., Any], depth: int) -> Callable[..., Any]:
    return _mapped(jax.vmap(function), depth - 1) if depth else function


def _in_turn(function: Callable[[Any], Any], tree: Any, depth: int) -> Any:
    """`_mapped`, for a function in NumPy."""
    if not depth:
        return function(tree)
    leaves, structure = jax.tree.flatten(tree)
    parts = (jax.tree.unflatten(structure, own) for own in zip(*leaves, strict=True))
    found = [_in_turn(function, part, depth - 1) for part in parts]
    return jax.tree.map(lambda *own: np.stack(own), *found)
