"""Which shortcuts through XLA a plain call takes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smdb_jax._drivers import compiling
from smdb_jax._problem import tracing
from smdb_jax._problem.layout import Layout
from smdb_jax._problem.problem import StaticProblem

INDICES = np.arange(10_000) % 4


def repeated(turns):
    return lambda x: jax.lax.scan(lambda y, _: (jnp.sin(y), None), x, length=turns)[0].sum()


@pytest.mark.parametrize(
    ("fun", "n", "is_optimized", "has_older_emitters"),
    [
        (repeated(10), 4, False, True),
        (repeated(10), 40, True, True),
        (repeated(10_000), 4, True, True),
        (lambda x: jnp.abs(np.ones((10_000, 4)) @ x).sum(), 4, True, True),
        (lambda x: jnp.abs(x[INDICES]).sum(), 4, True, False),
    ],
)
def test_only_work_that_is_small_takes_them(fun, n, is_optimized, has_older_emitters):
    x = jnp.ones(n)
    objective, _ = tracing.trace(fun, x, (), {})
    found = compiling.options(StaticProblem(objective=objective, layout=Layout.of(x)))
    assert ("xla_backend_optimization_level" not in found) == is_optimized
    if jax.__version_info__ < (0, 11):
        assert ("xla_cpu_use_fusion_emitters" in found) == has_older_emitters
