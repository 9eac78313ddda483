"""Nine quantile regressions in one `vmap`, checked against scikit-learn's linear programs."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import QuantileRegressor

import smdb_jax

columns, progression = load_diabetes(return_X_y=True, scaled=False)
body_mass = columns[:, 2]


def pinball(line: dict, level: jax.Array) -> jax.Array:
    residual = progression - line["slope"] * body_mass - line["intercept"]
    return jnp.mean(jnp.maximum(level * residual, (level - 1) * residual))


def fit(level: jax.Array) -> smdb_jax.Result:
    return smdb_jax.minimize(pinball, {"slope": 0.0, "intercept": 0.0}, level)


def main() -> dict[str, np.ndarray]:
    levels = jnp.arange(1.0, 10.0) / 10
    result = jax.jit(jax.vmap(fit))(levels)
    exact = []
    for level, slope, value in zip(levels, result.x["slope"], result.fun, strict=True):
        model = QuantileRegressor(quantile=float(level), alpha=0).fit(
            body_mass[:, None], progression
        )
        exact.append(pinball({"slope": model.coef_[0], "intercept": model.intercept_}, level))
        print(f"quantile {level:.1f}: slope {slope:5.2f}, loss {value:.4f}, exact {exact[-1]:.4f}")
    return {"ours": np.asarray(result.fun), "exact": np.array(exact)}


if __name__ == "__main__":
    main()
