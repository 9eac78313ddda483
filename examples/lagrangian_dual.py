"""How few wines can represent all? A bound on that set cover, from its dual with prices >= 0."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog
from scipy.spatial.distance import cdist
from sklearn.datasets import load_wine
from sklearn.preprocessing import scale

import smdb_jax

wines = scale(load_wine().data)
covers = 1.0 * (cdist(wines, wines) < 3)  # wine j represents wine i


def negated_dual(prices: jax.Array) -> jax.Array:
    """Given a price for covering each wine, pick the wines that earn more than their cost of 1."""
    return jnp.sum(jax.nn.relu(prices @ covers - 1)) - jnp.sum(prices)


def main() -> dict[str, float]:
    ones = np.ones(len(wines))
    result = smdb_jax.minimize(negated_dual, 0 * ones, bounds=(0, None))
    relaxation = linprog(ones, -covers, -ones, bounds=(0, 1)).fun
    print(f"at least {-result.fun:.3f} wines; the linear relaxation gives {relaxation:.3f}")
    return {"ours": -float(result.fun), "HiGHS": relaxation}


if __name__ == "__main__":
    main()
