"""Bundle methods for nonsmooth minimization, in pure JAX."""

from smdb_jax import methods, problems
from smdb_jax._core.status import Status, Step
from smdb_jax._minimize import minimize
from smdb_jax._optax.full_batch import best_params, smdb
from smdb_jax._optax.minibatch import minibatch_smdb
from smdb_jax._plot import plot
from smdb_jax._result import Result
from smdb_jax._scipy import scipy_method
from smdb_jax._version import __version__

__all__ = [
    "Result",
    "Status",
    "Step",
    "__version__",
    "best_params",
    "methods",
    "minibatch_smdb",
    "minimize",
    "plot",
    "problems",
    "scipy_method",
    "smdb",
]
