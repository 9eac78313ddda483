"""Bundle methods for nonsmooth minimization, in pure JAX."""

from smdb_jax import methods, problems
from smdb_jax._core.status import Status, Step
from smdb_jax._drivers.minimize import minimize
from smdb_jax._drivers.optax_full_batch import best_params, smdb
from smdb_jax._drivers.optax_minibatch import minibatch_smdb
from smdb_jax._drivers.plot import plot
from smdb_jax._drivers.result import Result
from smdb_jax._drivers.scipy_method import scipy_method
from smdb_jax._problem.constraints import Constraint
from smdb_jax._stored import old_pickles as _old_pickles
from smdb_jax._stored.records import unpickle as _unpickle  # noqa: F401  pickles name it
from smdb_jax._stored.upgrade import upgrade_state

__version__ = "0.1.0"

__all__ = [
    "Constraint",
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
    "upgrade_state",
]

# A pickle names a class by its module, and only the public ones are sure to stay.
Constraint.__module__ = Result.__module__ = Status.__module__ = Step.__module__ = __name__
_old_pickles.install()
