"""Sharded variables, data and batches, with automatic and explicit mesh axes."""

import jax
import jax.numpy as jnp
import pytest
from support import ROOT, approx, python, slow

from smdb_jax import minimize


@pytest.mark.parametrize("axes", [slow("Auto"), "Explicit"])
@pytest.mark.parametrize(
    "check",
    [
        "sharded_variables",
        slow("sharded_variables_in_the_papers_methods_and_optax"),
        slow("sharded_data_and_batches"),
    ],
)
def test_on_four_devices(axes, check):
    python(ROOT / "tests" / "sharded.py", axes, check, JAX_NUM_CPU_DEVICES="4")


def test_in_shard_map_over_one_device():
    def median(data):
        return minimize(lambda x: jnp.abs(x - data).sum(), 0.0).x[None]

    mesh = jax.sharding.Mesh(jax.devices()[:1], "i")
    solve = jax.shard_map(median, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    assert jax.jit(solve)(jnp.array([1.0, 2.0, 9.0]))[0] == approx(2, abs=1e-4)


def test_in_shard_map():
    python(ROOT / "tests" / "sharded.py", "Auto", "solves_in_shards", JAX_NUM_CPU_DEVICES="4")
