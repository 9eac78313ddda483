"""One problem across two processes with `jax.distributed`, each holding half of the variables.

Run it with no arguments: it starts both workers on this machine, and solves alone to compare.
"""

import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import smdb_jax

SIZE = 16_384
signal = np.random.default_rng(0).normal(size=SIZE)


def loss(x: jax.Array, signal: jax.Array) -> jax.Array:
    """The max couples all the variables."""
    return jnp.sum((x - signal) ** 2) + jnp.max(jnp.abs(x))


def work(port: str, rank: int) -> None:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    mesh = jax.make_mesh((2,), ("variables",), (jax.sharding.AxisType.Auto,))
    sharding = jax.NamedSharding(mesh, jax.P("variables"))
    shared = jax.make_array_from_callback((SIZE,), sharding, lambda index: signal[index])
    result = smdb_jax.minimize(loss, shared / 2, shared)
    print(result.x.addressable_shards[0].data.size, result.fun)


def main() -> dict[str, float]:
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    workers = [
        subprocess.Popen(
            [sys.executable, __file__, port, rank], stdout=subprocess.PIPE, env=environment
        )
        for rank in "01"
    ]
    try:
        first, _ = (worker.communicate(timeout=300)[0] for worker in workers)
    finally:
        for worker in workers:
            worker.kill()
    held, value = first.split()[-2:]
    alone = float(smdb_jax.minimize(loss, signal / 2, signal).fun)
    print(
        f"two processes, {int(held)} variables each: {float(value):.6f}; one process: {alone:.6f}"
    )
    return {"held": int(held), "together": float(value), "alone": alone}


if __name__ == "__main__":
    work(sys.argv[1], int(sys.argv[2])) if len(sys.argv) == 3 else main()
