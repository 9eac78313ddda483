"""What XLA is told about a solve that is not part of a larger program."""

import math
from typing import Any

import jax

from smdb_jax._problem.problem import StaticProblem
from smdb_jax._program import jaxprs

# On a CPU the older emitters compile in half the time, and their code is as fast.
_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
# Up to these sizes a step's time goes to launching kernels, so optimizing them is not worth a wait.
_FEW_VARIABLES, _FEW_ENTRIES = 16, 5000


def options(problem: StaticProblem) -> dict[str, Any]:
    """For `jax.jit`. They follow from the program alone, so that results never depend on timing."""
    if jax.default_backend() != "cpu":
        return {}
    program = problem.objective.jaxpr
    is_tiny = problem.layout.size <= _FEW_VARIABLES and program is not None
    if is_tiny and problem.objective.derived(_entries, program) <= _FEW_ENTRIES:
        return _EMITTERS | {"xla_backend_optimization_level": 0}
    return _EMITTERS


def _entries(program: Any) -> float:
    """How many numbers one evaluation reads."""

    def of_equation(equation: Any) -> float:
        inner = sum(map(_entries, jaxprs.inner_programs(equation.params)))
        turns = math.inf if equation.primitive.name == "while" else equation.params.get("length", 1)
        return inner * turns if inner else sum(getattr(v.aval, "size", 0) for v in equation.invars)

    return sum(map(of_equation, jaxprs.opened(program)[0].eqns))
