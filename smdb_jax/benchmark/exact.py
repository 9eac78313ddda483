"""Exact answers to piecewise linear fits, from SciPy's HiGHS."""

from typing import Any

import numpy as np
from scipy.optimize import linprog


def quantile_fit(A: np.ndarray, b: np.ndarray, level: float = 0.5, bounds: Any = None) -> Any:
    """Minimize the mean pinball loss of b - Ax. At level 0.5 that is half the mean |b - Ax|."""
    rows, n = A.shape
    cost = np.r_[np.zeros(n), np.full(rows, level), np.full(rows, 1 - level)] / rows
    limits = [bounds or (None, None)] * n + [(0, None)] * (2 * rows)
    return linprog(cost, A_eq=np.c_[A, np.eye(rows), -np.eye(rows)], b_eq=b, bounds=limits)


def minimax_fit(A: np.ndarray, b: np.ndarray, bounds: Any = None) -> Any:
    """Minimize max |Ax - b|."""
    rows, n = A.shape
    ones, limits = np.ones((rows, 1)), [bounds or (None, None)] * n + [(None, None)]
    matrix = np.block([[A, -ones], [-A, -ones]])
    return linprog(np.r_[np.zeros(n), 1], matrix, np.r_[b, -b], bounds=limits)
