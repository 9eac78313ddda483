"""The steps that `state=` saves along a path of 20 weights, and in closed control loops."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smdb_jax import Constraint, Result, minimize
from smdb_jax.benchmark import large_suite, markdown, small_jobs

Solve = Callable[..., Result]  # it takes `state=`
Series = Iterator[tuple[Result, Result]]  # each problem, from the last x and from the last state
_LENGTH = 20


def path(loss: Callable[..., Any], x0: Any, weights: Sequence[float], **options: Any) -> Series:
    last = minimize(loss, x0, weights[0], **options)
    for weight in weights[1:]:
        solve = functools.partial(minimize, loss, last.x, weight, **options)
        last = solve(state=last.state)
        yield solve(), last


def fit(term: Callable[[Any, Any], Any], rng: np.random.Generator, group: int = 1) -> Series:
    """`term` takes predictions and responses. The weight falls a hundredfold."""
    A, b = large_suite.linear_data(rng, 200, 30)
    most = np.max(abs(A.T @ jax.grad(lambda z: jnp.mean(term(z, b)))(np.zeros(200))))

    def loss(w: Any, weight: Any) -> Any:
        sizes = jnp.abs(w) if group == 1 else jnp.linalg.norm(w.reshape(-1, group), axis=1)
        return jnp.mean(term(A @ w, b)) + weight * jnp.sum(sizes)

    return path(loss, np.zeros(30), (most * np.geomspace(0.9, 0.009, _LENGTH + 1)).tolist())


def frontier(rng: np.random.Generator) -> Series:
    returns = rng.normal(1e-3, 1e-2, (200, 40))
    covariance, mean = np.cov(returns.T), returns.mean(0)
    return path(
        lambda w, aversion: aversion * w @ covariance @ w - mean @ w,
        np.full(40, 1 / 40),
        np.geomspace(1, 100, _LENGTH + 1).tolist(),
        bounds=(0, 0.2),
        constraints=Constraint(lambda w, _: jnp.sum(w), 1, 1),
    )


def control(rng: np.random.Generator, drag: float = 0, fuel: float = 0) -> Series:
    """A cart is steered to rest below a speed, against small disturbances."""
    moved, states, options = small_jobs.cart(drag)

    def cost(pushes: Any, state: Any) -> Any:
        effort = fuel * jnp.abs(pushes) if fuel else 0.1 * pushes**2
        return jnp.sum(states(pushes, state) ** 2) + jnp.sum(effort)

    state = jnp.array([rng.uniform(1, 2), 0])
    last = minimize(cost, np.zeros(15), state, **options)
    for noise in rng.normal(0, 0.005, (_LENGTH, 2)):
        state = moved(state, last.x[0]) + noise
        solve = functools.partial(minimize, cost, last.x, state, **options)
        last = solve(state=last.state)
        yield solve(), last


def _squared(z: Any, b: Any) -> Any:
    return (z - b) ** 2 / 2


SERIES: dict[str, Callable[[np.random.Generator], Series]] = {
    "lasso": functools.partial(fit, _squared),
    "groups": functools.partial(fit, _squared, group=3),
    "logistic": functools.partial(fit, lambda z, b: jax.nn.softplus(-np.sign(b) * z)),
    "frontier": frontier,
    "control": control,
    "pendulum": functools.partial(control, drag=0.02),
    "fuel": functools.partial(control, fuel=0.1),
    "median": functools.partial(fit, lambda z, b: jnp.abs(z - b)),
}


def run(names: Sequence[str], seed: int) -> None:
    """Steps are the mean evaluations. The difference in f is the largest, and relative."""
    columns = ["successes", "steps from x", "from the state", "share", "difference in f"]
    print(markdown.head(["", *columns]), flush=True)
    for name in names:
        pairs = list(SERIES[name](np.random.default_rng(seed)))
        cold, warm = np.mean([[own.nfev for own in pair] for pair in pairs], 0)
        successes = f"{sum(bool(own.success) for _, own in pairs)} of {len(pairs)}"
        apart = max(abs(b.fun / a.fun - 1) for a, b in pairs)
        cells = [f"{cold:.1f}", f"{warm:.1f}", f"{warm / cold:.2f}", f"{apart:.0e}"]
        print(markdown.row([name, successes, *cells]), flush=True)
