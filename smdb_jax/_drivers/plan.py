"""Which solvers run, and all else that a compiled solve is specialized to."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from smdb_jax._core.chain import Chain
from smdb_jax._core.contract import METHODS, Fit, Solver
from smdb_jax._core.setting import Setting
from smdb_jax._penalty.chain import PenaltyChain
from smdb_jax._problem.problem import StaticProblem


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan(StaticProblem):
    solvers: tuple[Solver, ...] = ()
    history_length: int = 0  # zero for no history
    stage: int | None = None  # the one stage of the chain to run; None for all

    def choosing(self, asked: Solver | None, memories: Mapping[str, Any] = {}) -> "Plan":
        """`asked` is None for "auto". `memories` are those of the state to go on from."""
        chain = [
            kind._sized_like(memories[tag]) for tag, kind in METHODS.items() if tag in memories
        ]
        if any(solver._fit(self) == Fit.UNABLE for solver in chain):
            chain = []
        if asked is not None and asked._fit(self) != Fit.UNABLE:
            chain = [asked, *chain[1:]] if chain and chain[0]._tag == asked._tag else [asked]
        is_named, names = bool(chain), list(METHODS)
        chain = chain or [self._preferred(names)]
        while chain[-1]._needs_fallback(self, is_named):
            chain.append(self._preferred(names[names.index(chain[-1]._tag) + 1 :]))
        return dataclasses.replace(self, solvers=tuple(chain))

    def _preferred(self, names: list[str]) -> Solver:
        candidates = (METHODS[name]() for name in names if METHODS[name]._is_automatic)
        return next(solver for solver in candidates if solver._fit(self) == Fit.PREFERRED)

    def at_stage(self, stage: Any) -> "Plan":
        return dataclasses.replace(self, stage=int(stage))

    def compiled(self, function: Callable[..., Any], **options: Any) -> Any:
        """`function(self, ...)`, jitted."""
        return self.objective.compiled(function, self, **options)

    def chain(self, operands: list[Any], setting: Setting) -> Chain:
        kind = PenaltyChain if self.constraints else Chain
        return kind(self.given(operands, setting), self.solvers)

    @property
    def is_eager(self) -> bool:
        return any(solver._is_eager for solver in self.solvers[self.stage :][:1])

    @property
    def polishes(self) -> bool:
        """Whether the answer is more than the best point. The penalty polishes by itself."""
        reached = self.solvers if self.stage is None else self.solvers[: self.stage + 1]
        return not self.constraints and any(solver._polishes(self) for solver in reached)
