"""Maros and Meszaros's convex quadratic programs with no option set, beside PIQP."""

import pathlib
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.io
import scipy.sparse as sp

from smdb_jax import Constraint, Status, minimize
from smdb_jax._drivers.extras import load
from smdb_jax.benchmark import markdown
from smdb_jax.problems import relative_error

_ERROR = 1e-5
_OPEN = 9e19  # a side beyond this stands for none
_VERDICTS = (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED)


class Program(NamedTuple):
    """Minimize x P x / 2 + q x + r, with the `rows` of A x and x itself between their sides."""

    P: Any
    q: np.ndarray
    r: float
    A: Any
    rows: np.ndarray
    bounds: np.ndarray

    def value(self, x: Any, P: Any) -> Any:
        return x @ (P @ x) / 2 + self.q @ x + self.r


def read(path: pathlib.Path) -> Program:
    """A file as qpsolvers' benchmark has them, in which the last rows of A are the identity."""
    data = scipy.io.loadmat(path)
    P, A = (sp.csr_array(data[key].astype(float)) for key in "PA")
    q, r, *sides = (data[key].astype(float).ravel() for key in "qrlu")
    both, split = np.where(np.abs(sides) > _OPEN, np.copysign(np.inf, sides), sides), -len(q)
    return Program(P, q, r.item(), A[:split], both[:, :split], both[:, split:])


def by_piqp(own: Program) -> float | None:
    piqp, is_equal = load("piqp", "maros"), own.rows[0] == own.rows[1]
    solver, (P, A) = piqp.SparseSolver(), map(sp.csc_matrix, (own.P, own.A))
    equalities, others = (A[is_equal], own.rows[0, is_equal]), own.rows[:, ~is_equal]
    solver.setup(P, own.q, *equalities, A[~is_equal], *others, *own.bounds)
    return own.value(solver.result.x, own.P) if solver.solve() == piqp.PIQP_SOLVED else None


def run(folder: pathlib.Path) -> None:
    """Print a row for each program that PIQP solves and we do not, and then the count."""
    print(markdown.head(["", "n", "status", "above PIQP", "violation"]), flush=True)
    solved, false, steps = [], 0, []
    for path in sorted(folder.glob("*.mat")):
        try:
            own = read(path)
        except Exception as failure:  # SciPy refuses a damaged file in many ways
            raise SystemExit(
                f"error: {path} holds no program P, q, r, A, l, u: {failure!r}"
            ) from None
        if (least := by_piqp(own)) is None:
            continue
        rows = Constraint(own.A, *own.rows)
        start, bounds = np.zeros(len(own.q)), tuple(own.bounds)
        result = minimize(own.value, start, own.P, bounds=bounds, constraints=rows)
        error = relative_error(own.value(np.asarray(result.x), own.P), least)
        solved.append(bool(result.success) and abs(error) <= _ERROR)
        steps.append(int(result.nfev))
        if not solved[-1]:
            status = Status(int(result.status))
            false += status in _VERDICTS
            cells = [status.name, f"{error:.0e}", f"{result.violation:.0e}"]
            print(markdown.row([path.stem, len(start), *cells]), flush=True)
        jax.clear_caches()  # a process may map only so many kernels
    if not solved:
        raise SystemExit(f"error: {folder} has no .mat file that PIQP solves.")
    counts = f"{sum(solved)} of {len(solved)}, in a median of {np.median(steps):.0f} steps"
    print(f"\nSolved {counts}. False verdicts: {false}.")
