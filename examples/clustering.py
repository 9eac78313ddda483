"""Clustering is nonconvex, so `vmap` over starts and keep the best. Checked against k-means."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_iris

import smdb_jax

flowers = load_iris().data


def scatter(centres: jax.Array) -> jax.Array:
    squared_distances = jnp.sum((flowers[:, None] - centres[None]) ** 2, axis=2)
    return jnp.sum(jnp.min(squared_distances, axis=1))


def main() -> dict[str, float]:
    starts = np.random.default_rng(0).choice(flowers, (32, 3))
    results = jax.jit(jax.vmap(lambda start: smdb_jax.minimize(scatter, start)))(starts)
    best = jnp.argmin(results.fun)
    k_means = KMeans(3, n_init=32, random_state=0).fit(flowers).inertia_
    print("local minima:", np.unique(np.round(results.fun, 1)))
    print(f"best {results.fun[best]:.3f}, k-means {k_means:.3f}, centres:\n{results.x[best]}")
    return {"ours": float(results.fun[best]), "k-means": k_means}


if __name__ == "__main__":
    main()
