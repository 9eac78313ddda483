"""The small constrained problems of CUTEst, as sif2jax has them, and Ipopt on those."""

import importlib
import importlib.util
import inspect
import pathlib
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from smdb_jax import Constraint
from smdb_jax._drivers.extras import load
from smdb_jax.benchmark.hock_schittkowski import Problem

_FOLDER = "sif2jax.cutest._constrained_minimisation"
_MOST_VARIABLES, _MOST_ROWS, _LONGEST_SOURCE = 50, 100, 12_000
_MOST_OPERATIONS = 1000  # a few are unrolled loops, whose Hessians take minutes to compile


def small() -> Iterator[tuple[str, Problem]]:
    """Each has a nonlinear function. Its optimum is not filled in."""
    for path in sorted(_open_package().glob("[a-z]*.py")):
        source = path.read_text(encoding="utf-8")
        if len(source) > _LONGEST_SOURCE or "np.load" in source:
            continue
        module = importlib.import_module(f"{_FOLDER}.{path.stem}")
        kind = getattr(module, path.stem.upper(), None)
        if kind is None or inspect.isabstract(kind):
            continue
        try:
            if jax.eval_shape(lambda kind=kind: kind().y0).size <= _MOST_VARIABLES:
                yield from _if_small(path.stem.upper(), kind())
        except (TypeError, ValueError, IndexError, NotImplementedError):  # some are unfinished
            continue


def ipopt(problem: Problem) -> tuple[np.ndarray, bool]:
    """Its answer with exact derivatives from JAX, and whether it claims success."""
    ipyopt, (row,), n = load("ipyopt", "cutest"), problem.constraints, problem.x0.size
    m, below = len(row.lower), np.tril_indices(n)

    def into(function: Any) -> Any:
        compiled = jax.jit(function)

        def fill(*arguments: Any) -> np.ndarray:
            arguments[-1][:] = np.ravel(compiled(*arguments[:-1]))
            return arguments[-1]

        return fill

    def curvature(x: Any, multipliers: Any, weight: Any) -> Any:
        return jax.hessian(lambda x: weight * problem.fun(x) + multipliers @ row.fun(x))(x)[below]

    value = jax.jit(problem.fun)
    solver = ipyopt.Problem(
        *(n, *problem.bounds, m, row.lower, row.upper),
        *(tuple(np.indices((m, n)).reshape(2, -1)), below),
        *(lambda x: float(value(x)), into(jax.grad(problem.fun))),
        *map(into, (row.fun, jax.jacfwd(row.fun), curvature)),
        ipopt_options={"print_level": 0, "sb": "yes", "max_iter": 1000, "bound_relax_factor": 0.0},
    )
    x, _, status = solver.solve(problem.x0.copy())
    return x, status == 0


def _open_package() -> pathlib.Path:
    """Importing all of sif2jax takes many minutes, so its packages are left empty."""
    if "sif2jax" not in sys.modules:
        spec: Any = importlib.util.find_spec("sif2jax") or load("sif2jax", "cutest").__spec__
        root = pathlib.Path(spec.origin).parent
        for name in ("sif2jax", "sif2jax.cutest", _FOLDER):
            package = sys.modules[name] = types.ModuleType(name)
            package.__path__ = [str(root.joinpath(*name.split(".")[1:]))]
    return pathlib.Path(sys.modules["sif2jax"].__path__[0], *_FOLDER.split(".")[1:])


def _if_small(name: str, given: Any) -> Iterator[tuple[str, Problem]]:
    x0, arguments = np.array(given.y0, float), given.args
    zero, positive = (
        sum(own.size for own in jax.tree.leaves(part))
        for part in jax.eval_shape(given.constraint, x0)
    )
    if not 0 < zero + positive <= _MOST_ROWS or x0.ndim != 1:
        return
    upper = np.r_[np.zeros(zero), np.full(positive, np.inf)]
    row = Constraint(lambda x: ravel_pytree(given.constraint(x))[0], np.zeros(len(upper)), upper)
    sides = given.bounds or (-np.inf, np.inf)
    bounds = tuple(np.array(np.broadcast_to(side, x0.shape), float) for side in sides)

    def fun(x: Any) -> Any:
        return jnp.asarray(given.objective(x, arguments), float)

    if len(jax.make_jaxpr(lambda x: (fun(x), row.fun(x)))(x0).eqns) <= _MOST_OPERATIONS:
        yield name, Problem(fun, x0, [row], np.nan, bounds)
