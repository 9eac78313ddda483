"""Learn the weight of total variation by differentiating through the denoising itself."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from scipy.optimize import lsq_linear, minimize_scalar

from smdb_jax import minimize

rng = np.random.default_rng(0)
clean = np.repeat(rng.normal(size=6), 20)
noisy = clean + 0.3 * rng.normal(size=clean.size)


def denoise(weight: jax.Array) -> jax.Array:
    def loss(x: jax.Array) -> jax.Array:
        return jnp.sum((x - noisy) ** 2) / 2 + weight * jnp.sum(jnp.abs(jnp.diff(x)))

    return minimize(loss, noisy, method="multipliers").x


@jax.jit
@jax.value_and_grad
def error(log_weight: jax.Array) -> jax.Array:
    return jnp.mean((denoise(jnp.exp(log_weight)) - clean) ** 2)


def exact_denoising(weight: float) -> np.ndarray:
    """By its dual, which is a least-squares problem with bounds."""
    transposed = np.diff(np.eye(clean.size), axis=0).T
    return noisy - transposed @ lsq_linear(transposed, noisy, (-weight, weight), "bvls").x


def exact_error(weight: float) -> float:
    return np.mean((exact_denoising(weight) - clean) ** 2)


def main() -> dict[str, float]:
    optimizer, log_weight = optax.adam(optax.cosine_decay_schedule(0.4, 40), 0.5), jnp.log(0.05)
    state = optimizer.init(log_weight)
    for _ in range(40):
        updates, state = optimizer.update(error(log_weight)[1], state)
        log_weight = optax.apply_updates(log_weight, updates)
    weight = float(jnp.exp(log_weight))
    best = minimize_scalar(exact_error, bounds=(0.05, 5))
    print(f"learned weight {weight:.3f}; a search over exact solutions finds {best.x:.3f}")

    _, axes = plt.subplots(figsize=(6, 3), layout="constrained")
    axes.plot(noisy, ".", color="silver", label="noisy")
    axes.plot(clean, color="black", linewidth=1, label="clean")
    axes.plot(exact_denoising(weight), label=f"denoised with the learned weight, {weight:.2f}")
    axes.legend()
    plt.savefig("learned_weight.png", dpi=100)
    return {"learned": float(error(log_weight)[0]), "best": best.fun}


if __name__ == "__main__":
    main()
