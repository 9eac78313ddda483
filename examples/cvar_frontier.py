"""The least CVaR for each mean return: constraints under `vmap`, checked against HiGHS."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linprog

from smdb_jax import Constraint, Result, minimize

DAYS, ASSETS, TAIL = 400, 30, 20
rng = np.random.default_rng(0)
risks = np.linspace(0.5, 3, ASSETS)
# Simulated daily returns in percent, with a market that all assets follow.
returns = risks * (0.05 + rng.standard_t(4, (DAYS, 1)) / 3 + rng.normal(size=(DAYS, ASSETS)) / 2)
means = returns.mean(axis=0)


def cvar(weights: jax.Array) -> jax.Array:
    """The mean loss on the worst days."""
    return jnp.mean(jax.lax.top_k(-returns @ weights, TAIL)[0])


def portfolio(target: jax.Array) -> Result:
    constraints = [Constraint(jnp.sum, 1, 1), Constraint(lambda w: means @ w, lower=target)]
    return minimize(cvar, jnp.full(ASSETS, 1 / ASSETS), bounds=(0, 1), constraints=constraints)


def linear_program(target: float) -> float:
    """Rockafellar and Uryasev's form, with a threshold and an excess loss for each day."""
    return linprog(
        np.r_[np.zeros(ASSETS), 1, np.full(DAYS, 1 / TAIL)],
        np.r_[np.c_[-returns, -np.ones(DAYS), -np.eye(DAYS)], [np.r_[-means, np.zeros(DAYS + 1)]]],
        np.r_[np.zeros(DAYS), -target],
        [np.r_[np.ones(ASSETS), np.zeros(DAYS + 1)]],
        [1],
        [(0, 1)] * ASSETS + [(None, None)] + [(0, None)] * DAYS,
    ).fun


def main() -> dict[str, float]:
    targets = np.linspace(0.2, 0.95, 8) * means.max()
    results = jax.jit(jax.vmap(portfolio))(targets)
    exact = np.array([linear_program(target) for target in targets])
    error = float(np.max(np.abs(results.fun / exact - 1)))
    print(f"{results.message}\nlargest error against HiGHS: {error:.0e}")

    _, axes = plt.subplots(figsize=(5, 3.5), layout="constrained")
    axes.plot(exact, targets, color="grey", label="HiGHS")
    axes.plot(results.fun, targets, "o", label="smdb_jax")
    axes.set(xlabel="CVaR at 95%, in percent", ylabel="mean daily return, in percent")
    axes.legend()
    plt.savefig("cvar_frontier.png", dpi=100)
    return {"error": error, "violation": float(results.violation.max())}


if __name__ == "__main__":
    main()
