"""What holds for every pytree, dtype, scale and budget."""

import chex
import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st

from smdb_jax import minimize
from smdb_jax._problem.layout import Layout

DTYPES = ["bfloat16", "float16", "float32", "float64", "complex64"]


def templates(dtypes):
    shapes = st.lists(st.integers(0, 3), max_size=2).map(tuple)
    return st.recursive(
        st.builds(jax.ShapeDtypeStruct, shapes, st.sampled_from(dtypes)) | st.none(),
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("abc"), inner),
        max_leaves=5,
    ).filter(lambda tree: any(leaf.size for leaf in jax.tree.leaves(tree)))


scales = st.integers(-8, 8).map(lambda power: 10.0**power)
runs = st.tuples(scales, st.sampled_from([0, 1e-3, 1, 1e3]), st.integers(1, 80))


def settings(examples):
    return hypothesis.settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[hypothesis.Phase.generate],
    )


def fill(template, scale):
    rng = np.random.default_rng(0)

    def draw(leaf):
        imaginary = 1j * rng.normal(size=leaf.shape) if leaf.dtype == np.complex64 else 0
        return np.asarray(scale * (rng.normal(size=leaf.shape) + imaginary)).astype(leaf.dtype)

    return jax.tree.map(draw, template)


def fun(x, scale):
    parts = [
        part(leaf).astype(float).ravel()
        for leaf in jax.tree.leaves(x)
        for part in (jnp.real, jnp.imag)
    ]
    flat = jnp.concatenate(parts)
    return scale * (jnp.sum(jnp.abs(flat - 0.5)) + jnp.max(flat) + flat @ flat)


@pytest.mark.parametrize(
    ("method", "dtypes"),
    [(name, DTYPES) for name in ("auto", "adaptive", "smdb", "smdbnm", "lmbm")]
    + [("multipliers", DTYPES[2:]), ("interior", ["float64"])],
)
@settings(3)
@hypothesis.given(data=st.data(), runs=st.lists(runs, min_size=10, max_size=10))
def test_results_are_truthful(method, dtypes, data, runs):
    template, first, value = data.draw(templates(dtypes)), None, jax.jit(fun)
    for f_scale, x_scale, budget in runs:
        x0 = fill(template, x_scale)
        result = minimize(fun, x0, f_scale, method=method, max_evals=budget)
        first = first or result
        assert method in ("auto", result.method)
        np.testing.assert_allclose(result.fun, value(result.x, f_scale), 1e-13)
        assert result.fun <= value(x0, f_scale) + 1e-13 * abs(result.fun)
        assert result.nfev <= budget
        chex.assert_trees_all_equal_shapes_and_dtypes(result.x, x0)
        chex.assert_trees_all_equal_shapes_and_dtypes(result.state, first.state)
        for path, leaf in jax.tree.leaves_with_path(result.state):
            has_open_bounds = "numbers" in jax.tree_util.keystr(path)  # of the interior method
            assert (~np.isnan(leaf) if has_open_bounds else np.isfinite(leaf)).all()


@settings(30)
@hypothesis.given(templates(DTYPES))
def test_packing_loses_nothing(template):
    tree = fill(template, 1)
    layout = Layout.of(tree)
    chex.assert_trees_all_equal(jax.jit(lambda x: layout.unpack(layout.pack(x)))(tree), tree)
