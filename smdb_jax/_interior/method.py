"""The interior-point method as a solver, and when it suits a problem."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from smdb_jax._core import precision
from smdb_jax._core.contract import Fit, Solver, Stepper
from smdb_jax._core.setting import Box
from smdb_jax._core.state import SolverState
from smdb_jax._core.vectors import Vector
from smdb_jax._interior import cost, iterate, machine, problem_class
from smdb_jax._interior.model import Model
from smdb_jax._interior.problem_class import ProblemClass
from smdb_jax._interior.program import Program
from smdb_jax._problem.problem import Problem, StaticProblem


@dataclasses.dataclass(frozen=True, kw_only=True)
class Interior(Solver):
    """Interior-point steps, for smooth functions with convex kinks, and for constraints.

    Outside a trace they run in NumPy, and "auto" falls back on another method if they fail. If
    named, it falls back only on a loss that "auto" would not give it. One that it cannot read goes
    to "auto".
    """

    _tag = "interior"
    _is_automatic = _takes_bounds = _takes_rows = _needs_program = _is_eager = True

    def _fit(self, problem: StaticProblem) -> Fit:
        if problem.is_stepwise or problem.penalties or not _is_uniform(problem):
            return Fit.UNABLE
        if (kind := _class_of(problem)) is None:
            return Fit.UNABLE
        if not problem.objective.derived(cost.is_worthwhile, kind):
            return Fit.COSTLY
        if kind.constraint_rows:  # the other methods then take far longer to compile
            return Fit.PREFERRED if _is_plain(kind) else Fit.TENTATIVE
        # A root may hide a kink.
        return Fit.PREFERRED if _is_plain(kind) and not kind.reading.is_doubtful else Fit.ABLE

    def _start(self, problem: Problem, point: Vector) -> iterate.Memory:
        return iterate.allocate(_model(problem).kind, problem.setting.box is not None, point[0])

    def _stepper(self, problem: Problem, like: Vector) -> Stepper:
        return functools.partial(machine.step, Program(problem, _model(problem).kind, like[0]))

    def _reopen(self, problem: Problem, state: SolverState) -> SolverState:
        return state

    def _multipliers(self, problem: Problem, state: SolverState) -> list[Array]:
        kind = _model(problem).kind
        first = kind.unknowns + kind.kink_rows
        flat = 0 - state.memory.solution[first : first + kind.constraint_rows]
        return problem.objective.output[1].shaped(flat)

    def _sensitivity(self, problem: Problem, state: SolverState) -> Vector:
        model = _model(problem)
        ends = [model.kind.unknowns, model.kind.unknowns + model.kind.rows]
        point, multipliers, _ = jnp.split(state.memory.solution, ends)
        return problem.sensitivity(lambda own: model.lagrangian(own.operands, point, multipliers))

    def _bound_multipliers(self, problem: Problem, state: SolverState) -> Box:
        model = _model(problem)
        (forces,) = model.blocks(-state.memory.solution[-model.kind.variables :])
        return (jnp.maximum(forces, 0),), (jnp.minimum(forces, 0),)


def _is_plain(kind: ProblemClass) -> bool:
    """Whether its kinks look convex, or at least are those of affine functions alone.

    Where `abs` of a curved function makes a narrow valley, or has poles, the short steps of the
    multipliers find the minimum near the start more often than Newton's do.
    """
    is_nested = any(own.is_nested for own in kind.kinks.values())
    return kind.looks_convex or (kind.is_quadratic and not is_nested)


def _is_uniform(problem: StaticProblem) -> bool:
    """The matrices are dense, in one precision, and on one device that has float64."""
    objective, layout = problem.objective, problem.layout
    if objective.graph is None or layout.block_dtypes != (layout.dtype,):
        return False
    meshes = [own.sharding.mesh for own in objective.jaxpr.in_avals]
    is_local = all(mesh.size <= 1 for mesh in [jax.sharding.get_abstract_mesh(), *meshes])
    return is_local and objective.value_dtype == layout.dtype and precision.has_float64()


def _class_of(problem: StaticProblem) -> ProblemClass | None:
    return problem.objective.derived(problem_class.read, problem.objective.graph)


def _model(problem: StaticProblem) -> Model:
    kind = _class_of(problem)
    assert kind is not None
    return Model(kind, problem.layout)
