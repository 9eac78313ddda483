"""The methods' options objects. Pass one as `method=` to change a parameter.

Examples:
    >>> import jax.numpy as jnp
    >>> from smdb_jax import methods, minimize
    >>> convex = methods.SMDBA(distance_weight=0.0)
    >>> result = minimize(lambda x: jnp.sum(jnp.abs(x - 2)), jnp.zeros(3), method=convex)
    >>> print(f"{result.fun:.3f}")
    0.000
"""

from smdb_jax._methods.adaptive import Adaptive
from smdb_jax._methods.dbundle import DBundle
from smdb_jax._methods.lmbm import LMBM
from smdb_jax._methods.smdb import SMDB, SMDBA, SMDBNM

__all__ = ["LMBM", "SMDB", "SMDBA", "SMDBNM", "Adaptive", "DBundle"]
