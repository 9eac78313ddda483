"""Newton's matrix for sparse rows, as the quasi-definite [[P + B' W B, C'], [C, -1 / weights]].

The factorization does not pivot, so it needs a floor under both diagonals. Each solve is then
refined against the matrix without those, and with B' W B not multiplied out.
"""

from typing import Any

import numpy as np
from jax import Array

from smdb_jax._interior import factor
from smdb_jax._interior.position import Position
from smdb_jax._interior.sparse_rows import Split
from smdb_jax._linalg.conjugate_residuals import refined
from smdb_jax._linalg.ldl import SymmetricSum

# Shares of the metric, and of what an elimination adds to a pivot. The second pair is taken if the
# first gives pivots of the wrong signs, or solves that cannot be refined.
_FLOORS = (1e-9, 1e-15), (1e-8, 1e-13)
_ROW_WEIGHT = 100  # in the residual; a row is held to fewer roundings than the gradient is
_RIGID = 1e30  # the weight of an intermediate's equality, and the softness of a row without weight
_ACCURATE, _ROUGH, _USABLE = 1e-11, 1e-7, 1e-4  # residuals: of a step, of an estimate, and at most


class SparseFactor:
    """It holds until `ldl` factorizes another. The last arguments are as for `factor.factorize`."""

    def __init__(
        self, split: Split, matrix: SymmetricSum, ldl: Any, at: Position, *given: Any
    ) -> None:
        of_sides, self._least, metric, last_shift = given
        self._split, self._matrix, self._ldl, rows = split, matrix, ldl, split.rows
        self._first_side, more = at.local.kind.kink_rows, np.zeros(rows.size - len(metric))
        rests = [own.rest for own in at.kinks if own.levers is not None]
        self._diagonal = _joined(self._least, np.zeros(rows.links), *rests)
        self._metric = _joined(metric, more)

        # How far a unit of force moves each unknown, and each row.
        reaches, weights = 1 / metric, np.concatenate([*(k.curvature for k in at.kinks), of_sides])
        if more.size:
            of_rows = _positive(rows.squares @ np.concatenate([reaches, more]))
            weights = np.concatenate([weights, _RIGID / of_rows[rows.height :]])
            whole = (weights @ rows.squares)[len(metric) :]
            mean = ((weights * of_rows) @ rows.pattern)[len(metric) :] / _positive(whole)
            reaches = np.concatenate([reaches, _positive(mean)])
            self._diagonal[len(metric) :] += whole == 0
        of_apart = _positive(split.squares @ reaches)
        self._weights, self._softness = (
            weights,
            np.minimum(1 / weights[split.apart], _RIGID * of_apart),
        )
        self._scales = np.sqrt(_joined(reaches, _ROW_WEIGHT**2 / of_apart))

        matrix.assign(split.terms(weights))
        self._folded = matrix.upper.data[matrix.diagonal_places[: rows.size]]
        self.shift, self.is_wary = at.xp.zeros(()), False
        while not self._is_factorized() and self.shift <= factor.LARGEST_SHIFT:
            if self.is_wary and rows.curvature is None:
                break
            self.shift = factor.next_shift(self.shift, last_shift) if self.is_wary else self.shift
            self.is_wary = True

    def solve(self, gradient: Array, multipliers: Any, is_rough: bool) -> tuple[Array, Array]:
        rows, apart = self._split.rows, self._split.apart
        # A stiff row's multiplier is huge, and in one sum with it the gradient would be lost.
        multipliers = np.concatenate([multipliers, np.zeros(rows.links)])
        own = np.where(apart >= self._first_side, multipliers[apart], 0)
        multipliers[apart] -= own
        target = _joined(rows.transposed @ multipliers, own * self._softness)
        target[: rows.unknowns] += gradient
        target[rows.first_output : rows.size] = 0
        (found, moves), _ = self._solved(
            np.negative(target, out=target), _ROUGH if is_rough else _ACCURATE
        )
        moves[apart] = (found[rows.size :] - own) * self._softness
        moves = moves[: rows.height]
        if rows.outputs is not None:
            moves -= rows.outputs @ found[rows.first_output : rows.size]
        return found[: rows.unknowns], moves

    def norm(self, vector: Any) -> Array:
        """What refinement leaves of the vector counts at the least curvature, so this errs high."""
        n = len(vector)
        (found, _), left = self._solved(_joined(vector, np.zeros(len(self._scales) - n)), _ROUGH)
        return abs(vector @ found[:n]) + (left[:n] / self._scales[:n]) ** 2 @ (1 / self._least)

    def _is_factorized(self) -> bool:
        matrix, size = self._matrix, self._split.rows.size
        of_metric, of_pivot = _FLOORS[self.is_wary]
        self._shifted = self._diagonal + self.shift * self._metric if self.shift else self._diagonal
        pivots = self._folded + self._shifted
        pivots += of_pivot * abs(pivots)
        if self._split.apart.size or self.is_wary:  # a positive definite matrix needs no more
            pivots += of_metric / self._scales[:size] ** 2
        # Other eliminations may cancel all that the folded rows give to a pivot.
        least = pivots - self._folded if self.is_wary else abs(pivots)
        softness = self._softness + of_pivot * (self._split.squares @ (1 / least))
        matrix.upper.data[matrix.diagonal_places] = _joined(pivots, -softness)
        self._ldl.factorize(matrix.upper)
        return self._ldl.positive_pivots() == size

    def _solved(self, target: np.ndarray, accuracy: float) -> tuple[list[Any], np.ndarray]:
        scaled = target * self._scales
        found, left = refined(self._way, scaled, accuracy)
        if self.is_wary or left @ left <= _USABLE**2 * (scaled @ scaled):
            return found, left
        self.is_wary = True
        self._is_factorized()
        return refined(self._way, scaled, accuracy)

    def _way(self, scaled: np.ndarray) -> tuple[np.ndarray, ...]:
        """The augmented matrix times the factors' solution, scaled; that; and the rows' moves."""
        rows, apart = self._split.rows, self._split.apart
        found = self._ldl.solve(scaled / self._scales)
        point, forces = found[: rows.size], found[rows.size :]
        moves = rows.matrix @ point
        multipliers = self._weights * moves
        multipliers[apart] = forces
        image = rows.transposed @ multipliers
        image += self._shifted * point
        if rows.curvature is not None:
            image += rows.curvature @ point
        image = _joined(image, moves[apart] - self._softness * forces)
        image *= self._scales
        return image, found, moves


def _joined(first: np.ndarray, *others: Any) -> np.ndarray:
    return np.concatenate([first, *others]) if any(map(len, others)) else first


def _positive(array: np.ndarray) -> np.ndarray:
    return np.where(array > 0, array, 1)
