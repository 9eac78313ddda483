"""A linear support vector machine, checked against LIBSVM, with the derivative in its penalty."""

import jax
import jax.numpy as jnp
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale
from sklearn.svm import SVC

import smdb_jax

cells, benign = load_breast_cancer(return_X_y=True)
cells, labels = scale(cells), 2.0 * benign - 1


def hinge(model: tuple, penalty: float) -> jax.Array:
    weights, bias = model
    margins = labels * (cells @ weights + bias)
    return jnp.mean(jax.nn.relu(1 - margins)) + penalty * weights @ weights


def least_loss(penalty: float) -> jax.Array:
    return smdb_jax.minimize(hinge, (jnp.zeros(30), 0.0), penalty).fun


def main() -> dict[str, tuple[float, float]]:
    penalty = 0.01
    value, derivative = jax.value_and_grad(least_loss)(penalty)
    libsvm = SVC(kernel="linear", C=1 / (2 * penalty * len(labels)), tol=1e-8).fit(cells, labels)
    weights = libsvm.coef_[0]
    figures = {
        "least loss": (float(value), float(hinge((weights, libsvm.intercept_[0]), penalty))),
        "its derivative": (float(derivative), float(weights @ weights)),
    }
    for name, (ours, exact) in figures.items():
        print(f"{name:15} {ours:.5f}, from LIBSVM {exact:.5f}")
    return figures


if __name__ == "__main__":
    main()
