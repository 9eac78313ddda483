"""`minibatch_smdb` against Adam and Muon in equal CPU time, on nets with nonsmooth losses."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from smdb_jax._drivers.optax_minibatch import minibatch_smdb
from smdb_jax.benchmark import markdown, timing
from smdb_jax.benchmark.nets import Layers
from smdb_jax.benchmark.training_tasks import SIZES, Task

ADVISED_RATE = 0.1
OTHER_RATES = (0.01, 1.0)
ADAM_RATES = (0.001, 0.003, 0.01, 0.03)
MUON_RATES = (0.003, 0.01, 0.03, 0.1)
SECONDS = {"large": 4.0, "small": 1.0}  # of CPU time, for one run
TIMINGS = 9
NUM_BATCHES = 10_000  # drawn beforehand, as drawing one costs as much as a small net's step


class Outcome(NamedTuple):
    """Of the trained net."""

    loss: float  # on all rows that it was trained on
    error: float  # on the others
    zeros: float  # the share of its weights


class Trainer:
    """One optimizer on one task, compiled once for any rate, seed and number of steps."""

    def __init__(self, task: Task, factory: Callable[..., Any], shows_loss: bool = False) -> None:
        self._task = task
        self._seen, self._held_out = task.split()
        train = functools.partial(_train, task, factory, shows_loss)
        self.compile_seconds, self._train = timing.compiled(
            train, *self._start(0), self._seen, 0.0, 0
        )

    def step_seconds(self, rate: float, steps: int) -> float:
        """The CPU time of a step, in a run of this length."""
        start = jax.block_until_ready(self._start(0))
        return timing.on_cpu(lambda: self._train(*start, self._seen, rate, steps))[0] / steps

    def outcome(self, rate: float, steps: int, seeds: int) -> Outcome:
        """The mean over the seeds."""
        runs = []
        for seed in range(seeds):
            layers = self._train(*self._start(seed), self._seen, rate, steps)
            weights = np.concatenate([np.ravel(own) for own, _ in layers])
            loss = self._task.loss(layers, *self._seen)
            runs.append([loss, self._task.error(layers, *self._held_out), np.mean(weights == 0)])
        return Outcome(*np.mean(np.array(runs, float), axis=0))

    def best(self, rates: Sequence[float], steps: int, seeds: int) -> Outcome:
        """The outcome at the rate that gives the least loss."""
        outcomes = [self.outcome(rate, steps, seeds) for rate in rates]
        return min(outcomes, key=lambda outcome: np.nan_to_num(outcome.loss, nan=np.inf))

    def _start(self, seed: int) -> tuple[Layers, Array]:
        shape = NUM_BATCHES, self._task.batch_size
        batches = np.random.default_rng(seed).integers(len(self._seen[0]), size=shape)
        return self._task.net.start(jax.random.key(seed)), jnp.asarray(batches, jnp.int32)


def _train(
    task: Task,
    factory: Callable[..., Any],
    shows_loss: bool,
    layers: Layers,
    batches: Array,
    seen: tuple[Array, Array],
    rate: float,
    steps: int,
) -> Layers:
    optimizer = factory(lambda count: rate * (1 + jnp.cos(jnp.pi * count / steps)) / 2)

    def step(count: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        layers, state = carry
        inputs, targets = (part[batches[count % NUM_BATCHES]] for part in seen)
        loss = functools.partial(task.loss, inputs=inputs, targets=targets)
        value, grad = jax.value_and_grad(loss)(layers)
        keywords = {"value": value, "value_fn": loss} if shows_loss else {}
        updates, state = optimizer.update(grad, state, layers, **keywords)
        return optax.apply_updates(layers, updates), state

    return jax.lax.fori_loop(0, steps, step, (layers, optimizer.init(layers)))[0]


def _step_seconds(
    trainers: Sequence[Trainer], rates: Sequence[float], seconds: float
) -> np.ndarray:
    """They are timed in turns, as the machine's speed drifts."""
    lengths, turns = [10] * len(trainers), []
    for _ in range(2 + TIMINGS):  # the first two only find a length
        turns.append(list(map(Trainer.step_seconds, trainers, rates, lengths)))
        lengths = [math.ceil(seconds / TIMINGS / own) for own in turns[-1]]
    times = np.array(turns[2:])
    return np.median(times / times[:, :1], axis=0) * np.median(times[:, 0])


def _rows(task: Task, seconds: float, steps: int | None, seeds: int) -> tuple[list[str], list[str]]:
    trainers = adam, muon, ours, plain = (
        Trainer(task, optax.adam),
        Trainer(task, optax.contrib.muon),
        Trainer(task, minibatch_smdb, shows_loss=True),
        Trainer(task, minibatch_smdb),
    )
    rates = ADAM_RATES[1], MUON_RATES[1], ADVISED_RATE, ADVISED_RATE
    times = _step_seconds(trainers, rates, seconds)
    costs = times / times[0]
    allowed = [math.ceil((2 * steps if steps else seconds / times[0]) / cost) for cost in costs]
    outcomes = [
        adam.best(ADAM_RATES, allowed[0], seeds),
        muon.best(MUON_RATES, allowed[1], seeds),
        ours.outcome(ADVISED_RATE, allowed[2], seeds),
    ]
    others = [ours.outcome(rate, allowed[2], seeds) for rate in OTHER_RATES]
    others.append(plain.outcome(ADVISED_RATE, allowed[3], seeds))
    least = outcomes[0].loss
    return [
        task.name,
        " / ".join(f"{own.loss:#.3g}" for own in outcomes),
        f"{outcomes[2].loss / least:.2f}",
        " / ".join(f"{own.error:.3f}" for own in outcomes),
        f"{outcomes[2].zeros:.0%}",
    ], [
        task.name,
        f"{allowed[0]:,}",
        *(f"{own.loss / least:.2f}" for own in others),
        f"{costs[1]:.1f} / {costs[2]:.1f} / {costs[3]:.1f}",
        " / ".join(f"{own.compile_seconds:.1f}" for own in trainers[:3]),
    ]


def run(seeds: int = 3, steps: int | None = None, sizes: Sequence[str] = tuple(SIZES)) -> None:
    """Print Markdown tables. With `steps`, a run has the time of twice as many of Adam's."""
    if seeds < 1 or (steps is not None and steps < 1):
        raise ValueError(f"`seeds` and `steps` must be at least 1, not {seeds} and {steps}.")
    three = "Adam / Muon / ours"
    names = ["task", f"loss: {three}", "ours / Adam's", f"held out: {three}", "our zeros"]
    print(markdown.head(names))
    later = []
    for size in sizes:
        for task in SIZES[size]():
            first, second = _rows(task, SECONDS[size], steps, seeds)
            print(markdown.row(first), flush=True)
            later.append(second)
    names = ["task", "Adam's steps", *(f"rate {rate:g}" for rate in OTHER_RATES), "no `value_fn`"]
    names += ["a step: Muon / ours / no `value_fn`", f"seconds to compile: {three}"]
    print("\n" + markdown.table(names, later))
