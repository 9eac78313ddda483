"""Solves that are stopped, stored and resumed. `test_checkpoints.py` also runs this as a script.

python tests/stored.py write FOLDER     store each state in each container, and how it goes on
python tests/stored.py resume FOLDER    load each with a target, go on, and print the outcomes
"""

import functools
import json
import pathlib
import pickle
import sys

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
from support import update

import smdb_jax

X0 = {"w": np.zeros(2, np.float32), "b": np.zeros((), np.float32)}
LARGE = np.zeros(700, np.float32)
BOX = (-0.5, 1.5)
BUDGET = smdb_jax.Constraint(lambda x: x["w"].sum() + x["b"], upper=1.0)
BEFORE, AFTER = 5, 100


def loss(x):
    """Its least value is 0."""
    return jnp.abs(x["w"][0] - 1) + 2 * jnp.abs(x["w"][1] + x["b"]) + (x["b"] - 0.3) ** 2


def with_aux(x):
    return loss(x), {"twice": 2 * x["w"]}


def with_where(x):
    return loss(x) + jnp.where(x["b"] > 1, x["b"] - 1, 0)


def not_convex(x):
    """Its least value is 0."""
    return jnp.sum(jnp.abs(x["w"] - 1)) + x["b"] ** 2 - jnp.maximum(x["b"] + 1, -x["b"]) + 1.25


def on_a_clock(x):
    """In float32 its second column is all but constant, so the interior-point method falls back."""
    steps = np.arange(30, dtype=np.float32)
    return jnp.mean(jnp.abs(x[0] + x[1] * (1.7e9 + 128 * steps) - steps - np.sin(steps)))


def large_loss(x):
    """Its least value is 0."""
    return jnp.mean(jnp.abs(x - jnp.arange(x.size).reshape(x.shape) % 4 / 3))


def solver(fun=loss, x0=X0, is_batch=False, **options):
    def solve(x0, state, count):
        return smdb_jax.minimize(fun, x0, state=state, max_evals=count, **options)

    if is_batch:
        solve = jax.jit(jax.vmap(solve, (0, 0, None)))
        x0 = jax.tree.map(lambda leaf: np.stack([leaf, leaf + 2]), x0)

    def advance(state, count):
        result = solve(x0, state, count)
        return result.state, [float(np.max(result.fun)), int(np.max(result.nfev))]

    return advance


def trainer(optimizer, fun=loss, x0=X0):
    step = jax.jit(functools.partial(update, optimizer, fun))

    def advance(carry, count):
        carry = carry or (x0, optimizer.init(x0))
        for _ in range(count):
            carry = step(*carry)
        counts = [optax.tree.get(carry[1], name, 0) for name in ("evaluations", "count")]
        return carry, [float(fun(carry[0])), int(sum(counts))]

    return advance


# Each takes a state or None and a number of steps, and returns the state with [loss, count].
KINDS = {
    name: solver(method=name) for name in ("adaptive", "smdb", "smdba", "smdbnm", "dbundle", "lmbm")
} | {
    "adaptive-bounds-aux": solver(with_aux, method="adaptive", bounds=BOX, has_aux=True),
    "adaptive-batch": solver(is_batch=True, method="adaptive"),
    "adaptive-large": solver(large_loss, LARGE, method="adaptive"),
    "adaptive-large-bounds": solver(large_loss, LARGE, method="adaptive", bounds=BOX),
    "smdb-large": solver(large_loss, LARGE, method="smdb"),
    "optax": trainer(smdb_jax.smdb("adaptive")),
    "optax-chain-bounds": trainer(optax.chain(optax.clip(1), smdb_jax.smdb(bounds=BOX))),
    "multipliers": solver(with_aux, method="multipliers", bounds=BOX, has_aux=True),
    "multipliers-where": solver(with_where, method=smdb_jax.methods.Multipliers(dense_limit=0)),
    "interior": solver(with_aux, bounds=BOX, has_aux=True),
    "interior-batch": solver(is_batch=True, method="interior"),
    "interior-handed-over": solver(not_convex),
    "rows-interior": solver(with_aux, constraints=BUDGET, has_aux=True),
    "rows-multipliers": solver(constraints=BUDGET, method="multipliers"),
    "rows-penalty": solver(constraints=BUDGET, method="adaptive"),
    "optax-multipliers": trainer(smdb_jax.smdb("multipliers", value_fn=loss)),
    "minibatch": trainer(smdb_jax.minibatch_smdb(0.1)),
    "minibatch-large": trainer(smdb_jax.minibatch_smdb(0.1), large_loss, LARGE.reshape(20, 35)),
}


def write(folder, names=KINDS):
    outcomes = {}
    for name in names:
        state, now = KINDS[name](None, BEFORE)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(jax.device_get(state)))
        (folder / f"{name}.msgpack").write_bytes(flax.serialization.to_bytes(state))
        with orbax.checkpoint.StandardCheckpointer() as checkpointer:
            checkpointer.save(folder / f"{name}.orbax", state)
        for note in folder.glob(f"{name}.orbax/commit_success.txt"):
            note.write_text("")  # it holds the folder's path, and only has to exist
        outcomes[name] = {"stored": now, "next": KINDS[name](state, 1)[1]}
        outcomes[name]["end"] = KINDS[name](state, AFTER)[1]
    (folder / "outcomes.json").write_text(json.dumps(outcomes))
    return outcomes


def load(path, target=None):
    if path.suffix == ".pickle":
        return pickle.loads(path.read_bytes())
    if path.suffix == ".orbax":
        with orbax.checkpoint.StandardCheckpointer() as checkpointer:
            return checkpointer.restore(path, target)
    if target is None:
        return flax.serialization.msgpack_restore(path.read_bytes())
    return flax.serialization.from_bytes(target, path.read_bytes())


def resume(folder):
    outcomes = {}
    for name, advance in KINDS.items():
        for path in folder.glob(f"{name}.*"):
            outcomes[path.name] = advance(load(path, advance(None, 1)[0]), AFTER)[1]
    return outcomes


if __name__ == "__main__":
    action = {"write": write, "resume": resume}[sys.argv[1]]
    print(json.dumps(action(pathlib.Path(sys.argv[2]).resolve())))
