"""Total-variation denoising of a photograph. It writes denoising.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

import smdb_jax

WEIGHT = 0.06


def energy(image: jax.Array, noisy: np.ndarray) -> jax.Array:
    edges = sum(jnp.sum(jnp.abs(jnp.diff(image, axis=axis))) for axis in (0, 1))
    return jnp.sum((image - noisy) ** 2) / 2 + WEIGHT * edges


def lower_bound(noisy: np.ndarray) -> float:
    """The dual problem is smooth, so projected gradient ascent gives an independent check."""
    flows, image = [np.zeros_like(np.diff(noisy, axis=axis)) for axis in (0, 1)], noisy
    for _ in range(1000):
        flows = [np.clip(flows[a] + np.diff(image, axis=a) / 4, -WEIGHT, WEIGHT) for a in (0, 1)]
        image = noisy + sum(np.diff(flows[a], axis=a, prepend=0, append=0) for a in (0, 1))
    return float(np.sum(noisy**2 - image**2) / 2)


def main() -> dict[str, float]:
    clean = load_sample_image("china.jpg").mean(axis=2)[40:360:2, 40:360:2] / 255
    noisy = clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)
    result = smdb_jax.minimize(energy, noisy, noisy, max_evals=2000, progress=True)

    figure, axes = plt.subplots(1, 2, figsize=(8, 4.2), layout="constrained")
    for ax, image, title in zip(axes, (noisy, result.x), ("before", "after"), strict=True):
        ax.imshow(image, cmap="gray", vmin=0, vmax=1)
        ax.set_title(f"{title}: error {np.std(np.asarray(image) - clean):.3f}")
        ax.axis("off")
    figure.savefig("denoising.png", dpi=80)
    plt.close(figure)

    figures = {"energy": float(result.fun), "lower bound": lower_bound(noisy)}
    print(", ".join(f"{name} {value:.2f}" for name, value in figures.items()))
    return figures


if __name__ == "__main__":
    main()
