"""The interior-point method as a solver, and when it suits a problem."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdb_jax._core import precision
from smdb_jax._core.contract import Fit, Solver, Stepper
from smdb_jax._core.control import library, varying_axes
from smdb_jax._core.setting import Box
from smdb_jax._core.state import SolverState
from smdb_jax._core.vectors import Vector
from smdb_jax._interior import analysis, callbacks, cost, iterate, machine, problem_class
from smdb_jax._interior.analysis import Analysis
from smdb_jax._interior.evaluator import Evaluator
from smdb_jax._interior.model import Model
from smdb_jax._interior.problem_class import ProblemClass
from smdb_jax._interior.program import DenseAlgebra, Program
from smdb_jax._problem.problem import Problem, StaticProblem

_LONG = 2000  # variables; beyond, the multipliers have no Hessian and fail on chains of kinks


@dataclasses.dataclass(frozen=True, kw_only=True)
class Interior(Solver):
    """Interior-point steps, for smooth functions with convex kinks, and for constraints.

    Outside a trace they run in NumPy, and "auto" falls back on another method if they fail. If
    named, it falls back only on a loss that "auto" would not give it. One that it cannot read goes
    to "auto".
    """

    _tag = "interior"
    _is_automatic = _takes_bounds = _takes_rows = _needs_program = _is_eager = True

    def _analyse(self, problem: StaticProblem, operands: list[Any], x: Any, is_named: bool) -> Any:
        if self._fit(problem) == Fit.UNABLE:
            return None
        if not is_named and _by_kinks(_model(problem).kind) == Fit.ABLE:
            return None
        return analysis.analysed(problem.objective, _model(problem), operands, x, is_named)

    def _fit(self, problem: StaticProblem) -> Fit:
        if problem.is_stepwise or problem.penalties or not _is_uniform(problem):
            return Fit.UNABLE
        if (kind := _class_of(problem)) is None:
            return Fit.UNABLE
        if sparse := _analysis(problem):
            return _by_kinks(kind) if sparse.is_worthwhile else Fit.COSTLY
        is_worthwhile = problem.objective.derived(cost.is_dense_worthwhile, kind)
        return _by_kinks(kind) if is_worthwhile else Fit.COSTLY

    def _needs_fallback(self, problem: StaticProblem) -> bool:
        sparse = _analysis(problem)
        return sparse is not None and sparse.limit is not None

    def _start(self, problem: Problem, point: Vector) -> iterate.Memory:
        return iterate.allocate(_model(problem).kind, problem.setting.box is not None, point[0])

    def _stepper(self, problem: Problem, like: Vector) -> Stepper:
        model, sparse, xp = _model(problem), _analysis(problem), library(like[0])
        model = analysis.sparse_model(problem.objective, model) if sparse else model
        evaluator = Evaluator(problem.objective, problem.operands, model, xp)
        if sparse is None:
            algebra, constant = DenseAlgebra(model), evaluator.constant()
        elif xp is not np:
            limit = sparse.limit or cost.limit(np.inf, model.kind)
            return callbacks.stepper(evaluator, problem.setting, limit)
        elif sparse.prepared:
            algebra, constant = sparse.prepared.pop()
        else:
            algebra, constant = analysis.prepared(evaluator, like, cost.Limit(np.inf, np.inf))
        program = Program(model, problem.setting, algebra, constant)
        return functools.partial(machine.step, evaluator, program)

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


def _analysis(problem: StaticProblem) -> Analysis | None:
    return dict(problem.analyses).get(Interior._tag)


def _by_kinks(kind: ProblemClass) -> Fit:
    if kind.constraint_rows:  # the other methods then take far longer to compile
        return Fit.PREFERRED if _is_plain(kind) else Fit.TENTATIVE
    # A root may hide a kink.
    if _is_plain(kind) and not kind.reading.is_doubtful:
        return Fit.PREFERRED
    is_piecewise_quadratic = kind.degree <= 2 and not (kind.has_curved_kinks or kind.reading.unread)
    return Fit.TENTATIVE if is_piecewise_quadratic and kind.variables > _LONG else Fit.ABLE


def _is_plain(kind: ProblemClass) -> bool:
    """Whether its kinks look convex, or at least are those of affine functions alone.

    Where `abs` of a curved function makes a narrow valley, or has poles, the short steps of the
    multipliers find the minimum near the start more often than Newton's do.
    """
    is_nested = any(own.is_nested for own in kind.kinks.values())
    return kind.looks_convex or (kind.is_quadratic and not is_nested)


def _is_uniform(problem: StaticProblem) -> bool:
    """The matrices are in one precision, and on one device that has float64."""
    objective, layout = problem.objective, problem.layout
    if objective.graph is None or layout.block_dtypes != (layout.dtype,):
        return False
    meshes = [own.sharding.mesh for own in objective.jaxpr.in_avals]
    is_local = all(mesh.size <= 1 for mesh in [jax.sharding.get_abstract_mesh(), *meshes])
    is_local &= not varying_axes(objective.jaxpr.in_avals)  # in a `shard_map` over one device
    return is_local and objective.value_dtype == layout.dtype and precision.has_float64()


def _class_of(problem: StaticProblem) -> ProblemClass | None:
    return problem.objective.derived(problem_class.read, problem.objective.graph)


def _model(problem: StaticProblem) -> Model:
    kind = _class_of(problem)
    assert kind is not None
    return Model(kind, problem.layout)
