"""The options of the method of multipliers."""

import dataclasses
from typing import Any

import jax

from smdb_jax._core import rings, vectors
from smdb_jax._core.contract import Options
from smdb_jax._core.options import check_count


@dataclasses.dataclass(frozen=True, kw_only=True)
class Multipliers(Options):
    """Reads the kinks from the traced program, and gives each a multiplier.

    A program that cannot be read goes to `Adaptive`, and so does the last word where a kink may
    have been missed.

    Attributes:
        pairs: The size of the ring buffer of convex correction pairs (S+, U+).
        concave_pairs: The size of the one of concave pairs (S-, U-).
        dense_limit: Up to this many variables the state holds an n x n matrix, for badly
            conditioned problems. Lower it to save memory, as in a large `vmap` batch.
    """

    pairs: int = 10
    concave_pairs: int = 2
    dense_limit: int = 2000

    _takes_bounds = True

    @classmethod
    def _that_made(cls, memory: Any) -> "Multipliers | None":
        if not hasattr(memory, "rounding"):
            return None
        own = memory.search.metric
        convex, concave = (rings.length(ring) for ring in (own.convex_pairs, own.concave_pairs))
        n = vectors.size(tuple(jax.tree.leaves(own.moves)))
        limit = (
            max(n, cls.dense_limit)
            if memory.search.curvature.is_dense
            else min(n - 1, cls.dense_limit)
        )
        return cls(pairs=convex, concave_pairs=concave, dense_limit=limit)

    def __post_init__(self) -> None:
        check_count("pairs", self.pairs, 1)
        check_count("concave_pairs", self.concave_pairs, 1)
        check_count("dense_limit", self.dense_limit, 0)
