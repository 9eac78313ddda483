"""The methods' options objects. Pass one as `method=` to change a parameter.

Examples:
    >>> import jax.numpy as jnp
    >>> from smdb_jax import methods, minimize
    >>> convex = methods.SMDBA(distance_weight=0.0)
    >>> result = minimize(lambda x: jnp.sum(jnp.abs(x - 2)), jnp.zeros(3), method=convex)
    >>> print(f"{result.fun:.3f}")
    0.000
"""

# The one list of methods. A line here gives a method its name in every driver and benchmark.
# "auto" takes the first that prefers a problem, and a fallback comes from further down.
# ruff: noqa: I001
from smdb_jax._interior.method import Interior as Interior
from smdb_jax._multipliers.method import Multipliers as Multipliers
from smdb_jax._bundle.adaptive.method import Adaptive as Adaptive
from smdb_jax._bundle.paper.smdb import SMDB as SMDB, SMDBA as SMDBA, SMDBNM as SMDBNM
from smdb_jax._bundle.paper.lmbm import LMBM as LMBM
from smdb_jax._bundle.paper.dbundle import DBundle as DBundle

from smdb_jax._core import contract as _contract

__all__ = _contract.publish(globals())
