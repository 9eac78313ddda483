"""What XLA is told about a solve that is not part of a larger program."""

import math
from typing import Any

import jax

from smdb_jax._problem.problem import StaticProblem
from smdb_jax._program import jaxprs

# On a CPU the older emitters compile in half the time. Their code is about as fast, but for
# scatters, which take twice as long. The gradient of a gather is one too.
_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_INDEXING = ("gather", "scatter")
# Up to these sizes a step's time goes to launching kernels, so optimizing them is not worth a wait.
_FEW_VARIABLES, _FEW_ENTRIES = 16, 5000


def options(problem: StaticProblem) -> dict[str, Any]:
    """For `jax.jit`. They follow from the program alone, so that results never depend on timing."""
    objective = problem.objective
    if jax.default_backend() != "cpu" or objective.jaxpr is None:
        return {}

    def has_few(prefixes: tuple[str, ...]) -> bool:
        return objective.derived(_entries, objective.jaxpr, prefixes) <= _FEW_ENTRIES

    if problem.layout.size <= _FEW_VARIABLES and has_few(("",)):
        return _EMITTERS | {"xla_backend_optimization_level": 0}
    return _EMITTERS if has_few(_INDEXING) else {}


def _entries(program: Any, prefixes: tuple[str, ...]) -> float:
    """How many numbers one evaluation reads, in the operations whose names begin so."""

    def of_equation(equation: Any) -> float:
        name, params = equation.primitive.name, equation.params
        if inner := sum(_entries(own, prefixes) for own in jaxprs.inner_programs(params)):
            return inner * (math.inf if name == "while" else params.get("length", 1))
        sizes = (getattr(operand.aval, "size", 0) for operand in equation.invars)
        return sum(sizes) if name.startswith(prefixes) else 0

    return sum(map(of_equation, jaxprs.opened(program)[0].eqns))
