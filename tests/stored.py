"""Solves that are stopped, stored and resumed. `test_checkpoints.py` also runs this as a script.

python tests/stored.py write FOLDER [orbax]    store each state, with Orbax too if asked
python tests/stored.py resume FOLDER           load each, go on, and print the final losses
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
import orbax.checkpoint
from support import update

import smdb_jax

X0 = {"w": np.zeros(2, np.float32), "b": np.zeros((), np.float32)}


def loss(x):
    """Its least value is 0."""
    return jnp.abs(x["w"][0] - 1) + 2 * jnp.abs(x["w"][1] + x["b"]) + (x["b"] - 0.3) ** 2


def solver(method):
    def advance(state, count):
        result = smdb_jax.minimize(loss, X0, method=method, state=state, max_evals=count)
        return result.state, [float(result.fun), int(result.nfev)]

    return advance


def trainer(optimizer):
    step = jax.jit(functools.partial(update, optimizer, loss))

    def advance(carry, count):
        carry = carry or (X0, optimizer.init(X0))
        for _ in range(count):
            carry = step(*carry)
        return carry, [float(loss(carry[0]))]

    return advance


KINDS = {name: solver(name) for name in ("adaptive", "smdb", "dbundle", "lmbm")} | {
    "optax": trainer(smdb_jax.smdb()),
    "minibatch": trainer(smdb_jax.minibatch_smdb(0.1)),
}
BEFORE, AFTER = 5, 100


def write(folder, containers):
    outcomes = {}
    for name, advance in KINDS.items():
        state, _ = advance(None, BEFORE)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(jax.device_get(state)))
        (folder / f"{name}.msgpack").write_bytes(flax.serialization.to_bytes(state))
        if "orbax" in containers:
            with orbax.checkpoint.StandardCheckpointer() as checkpointer:
                checkpointer.save(folder / f"{name}.orbax", state)
        outcomes[name] = advance(state, AFTER)[1]
    return outcomes


def load(path, target):
    if path.suffix == ".pickle":
        return pickle.loads(path.read_bytes())
    if path.suffix == ".msgpack":
        return flax.serialization.from_bytes(target, path.read_bytes())
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(path, target)


def resume(folder):
    outcomes = {}
    for name, advance in KINDS.items():
        target, _ = advance(None, 1)
        for path in folder.glob(f"{name}.*"):
            outcomes[path.name] = advance(load(path, target), AFTER)[1]
    return outcomes


if __name__ == "__main__":
    folder = pathlib.Path(sys.argv[2]).resolve()
    print(json.dumps(write(folder, sys.argv[3:]) if sys.argv[1] == "write" else resume(folder)))
