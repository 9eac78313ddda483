"""The resting level under a neuron's spikes, in 12,000 samples. It writes baseline.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from matplotlib.cbook import get_sample_data
from scipy.optimize import linprog

import smdb_jax

QUANTILE, WEIGHT = 0.1, 300.0


def loss(level: jax.Array, signal: np.ndarray) -> jax.Array:
    """A low quantile that bends in few places."""
    above = signal - level
    pinball = jnp.maximum(QUANTILE * above, (QUANTILE - 1) * above)
    return jnp.sum(pinball) + WEIGHT * jnp.sum(jnp.abs(jnp.diff(level, 2)))


def by_highs(signal: np.ndarray) -> float:
    """The dual problem has a multiplier for each kink, and their pulls must cancel."""
    n = len(signal)
    bends = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    dual = linprog(
        np.r_[-signal, np.zeros(n - 2)],
        A_eq=sp.hstack([sp.eye_array(n), bends.T]),
        b_eq=np.zeros(n),
        bounds=[(QUANTILE - 1, QUANTILE)] * n + [(-WEIGHT, WEIGHT)] * (n - 2),
        method="highs-ipm",
    )
    return -dual.fun


def main() -> dict[str, float]:
    signal = np.fromfile(get_sample_data("membrane.dat", asfileobj=False), np.float32).astype(float)
    with jax.enable_x64(True):  # in float32, the rounding of the level would count as bends
        result = smdb_jax.minimize(loss, signal, signal)
        print(result.message, f"It took {result.nfev} steps.")

    figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
    ax.plot(signal, color="0.6", linewidth=0.5, label="membrane potential")
    ax.plot(np.asarray(result.x), color="C3", label="baseline")
    ax.set(xlabel="sample", xlim=(0, len(signal)))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig("baseline.png", dpi=90)
    plt.close(figure)

    figures = {"ours": float(result.fun), "HiGHS": by_highs(signal)}
    print(", ".join(f"{name} {value:.5f}" for name, value in figures.items()))
    return figures


if __name__ == "__main__":
    main()
