"""The interior-point method as a solver, and when it suits a problem."""

import dataclasses
import functools

import jax

from smdb_jax._core.contract import Fit, Solver, Stepper
from smdb_jax._core.setting import Box
from smdb_jax._core.state import SolverState
from smdb_jax._core.vectors import Vector
from smdb_jax._interior import cost, machine, problem_class
from smdb_jax._interior.model import Model
from smdb_jax._problem.problem import Problem, StaticProblem


@dataclasses.dataclass(frozen=True, kw_only=True)
class Interior(Solver):
    """Interior-point steps, for a convex quadratic plus kinks of affine functions.

    "auto" begins with these where it can, and falls back on another method if they fail. Named by
    itself it has no fallback, so under `jit` it compiles several times faster, and a loss that
    proves not to be convex ends `STALLED`. A program of another form goes to "auto".
    """

    _tag = "interior"
    _is_automatic = _takes_bounds = _needs_program = True

    def _fit(self, problem: StaticProblem) -> Fit:
        if problem.is_stepwise or problem.constraints or not _is_uniform(problem):
            return Fit.UNABLE
        if (kind := problem.objective.derived(problem_class.read, problem.reading)) is None:
            return Fit.UNABLE
        return Fit.PREFERRED if problem.objective.derived(cost.is_worthwhile, kind) else Fit.COSTLY

    def _needs_fallback(self, problem: StaticProblem, is_named: bool) -> bool:
        return not is_named

    def _start(self, problem: Problem, point: Vector) -> machine.Memory:
        return machine.allocate(_model(problem, point), problem.setting)

    def _stepper(self, problem: Problem, like: Vector) -> Stepper:
        own = machine.Precomputed.of(_model(problem, like), problem.setting)
        return functools.partial(machine.step, own, problem.measure)

    def _fallback_start(self, state: SolverState) -> Vector:
        """From close to heavy kinks, where this method fails, the others end less accurately."""
        return state.memory.start

    def _reopen(self, problem: Problem, state: SolverState) -> SolverState:
        return machine.reopen(state)

    def _sensitivity(self, problem: Problem, state: SolverState) -> Vector:
        is_idle = machine.idle_kinks(state, _model(problem, state.best), problem.setting)
        return problem.sensitivity(
            lambda own: machine.lagrangian(state, _model(own, state.best), is_idle)
        )

    def _bound_multipliers(self, problem: Problem, state: SolverState) -> Box:
        return machine.forces(state, _model(problem, state.best))


def _is_uniform(problem: StaticProblem) -> bool:
    """The matrices are dense, in one precision, and on one device."""
    objective, layout = problem.objective, problem.layout
    if problem.reading is None or layout.block_dtypes != (layout.dtype,):
        return False
    meshes = [own.sharding.mesh for own in objective.jaxpr.in_avals]
    is_local = all(mesh.size <= 1 for mesh in [jax.sharding.get_abstract_mesh(), *meshes])
    return is_local and objective.value_dtype == layout.dtype


def _model(problem: Problem, point: Vector) -> Model:
    kind = problem.objective.derived(problem_class.read, problem.reading)
    return Model(kind, problem.relaxation(), point[0])
