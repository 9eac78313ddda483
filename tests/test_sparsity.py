"""Sparse Jacobians and Hessians equal JAX's dense ones, and stay sparse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qdldl
import scipy.sparse as sp
from jax import lax
from jax.experimental.sparse import BCOO, BCSR

from smdb_jax._linalg import fill
from smdb_jax._linalg.ldl import SparseLDL, SymmetricSum
from smdb_jax._program.sparsity.assembly import Assembly
from smdb_jax._program.sparsity.entries import TooDense
from smdb_jax._program.sparsity.linearization import Linearization

RNG = np.random.default_rng(0)
INDEX = RNG.integers(0, 24, 30)
DENSE = RNG.normal(size=(7, 24)) * (RNG.random((7, 24)) < 0.3)
CUBE = RNG.normal(size=(2, 5, 4)) * (RNG.random((2, 5, 4)) < 0.5)
TURN = RNG.normal(size=(4, 4)) / 3
KERNEL = RNG.normal(size=(4, 1, 2, 2))


def recurrence(x, reverse=False):
    def turn(carry, row):
        state, count, total = carry
        state = TURN @ jnp.sin(state) + count * row + x[:4]
        return (state, count + 1, total + state @ row), (state, count)

    carry, (states, counts) = lax.scan(turn, (x[4:8], 1.0, 0.0), x.reshape(6, 4), reverse=reverse)
    return jnp.r_[carry[0], carry[2], (states * counts[:, None]).ravel()]


def nested(x):
    def outer(level, rows):
        inner = lambda last, own: (own[0] * level, last - own[1] * x[0])  # noqa: E731
        last, found = lax.scan(inner, level, rows, reverse=True)
        return last, found + lax.scan(lambda _, own: (None, own**2), None, x[:4])[1]

    return lax.scan(outer, x[1], x.reshape(3, 4, 2))[1]


def branches(x):
    def turn(last, own):
        return own, lax.cond(own > 0, lambda: jnp.log(own) * last, lambda: last - x[3])

    return lax.scan(turn, 0.0, x)[1]


def convolution(x):
    options = {"lhs_dilation": (2, 1), "rhs_dilation": (1, 2), "feature_group_count": 2}
    image = x.reshape(1, 2, 3, 4)
    return lax.conv_general_dilated(image, KERNEL, (1, 2), ((1, -1), (2, 1)), **options)


def sparse_weights(x):
    places = np.c_[INDEX[:24] % 5, INDEX[6:] % 7]
    return BCOO((x, places), shape=(5, 7)) @ DENSE[:, :3]


PROGRAMS = {
    "slices": lambda x: jnp.diff(x, 2)[::3] * x[::-3] / x[1:9],
    "shapes": lambda x: lax.reshape(x.reshape(2, 3, 4).swapaxes(0, 2), (6, 4), (1, 0, 2)).sum(0),
    "joins": lambda x: jnp.stack(
        [*jnp.split(x, 2), jnp.tile(x[:3], 4), *jnp.unstack(x.reshape(2, 12))]
    ),
    "pad": lambda x: lax.pad(x.reshape(4, 6), x[0], ((-1, 2, 1), (1, -2, 0))),
    "roll": lambda x: jnp.roll(x, 5) * jnp.roll(x, jnp.sum(INDEX > 9)) + jnp.pad(x, 1, "edge")[2:],
    "indexing": lambda x: x[INDEX] * jnp.take(x, INDEX + 5, fill_value=1.0),
    "segments": lambda x: jax.ops.segment_sum(x[INDEX] ** 2, INDEX % 9, 7),
    "updates": lambda x: x.at[INDEX[:9]].set(x[:9] ** 2).at[2].add(x[1]).at[INDEX].subtract(x[3]),
    "dynamic": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, [22], [4]) ** 2, [3]),
    "where": lambda x: jnp.where(x > 0, jnp.exp(x), x[::-1]) + jnp.triu(x.reshape(4, 6)).sum(),
    "dense": lambda x: (DENSE @ x) @ DENSE * x,
    "einsum": lambda x: jnp.einsum("bij,jkb->kbi", CUBE, x.reshape(4, 3, 2)),
    "bilinear": lambda x: x.reshape(4, 6).T @ x.reshape(4, 6),
    "bcoo": lambda x: BCOO.fromdense(DENSE, nse=70) @ x + x @ BCOO.fromdense(DENSE.T, nse=70),
    "bcoo batch": lambda x: BCOO.fromdense(CUBE, n_batch=1, nse=20) @ x.reshape(2, 4, 3),
    "bcoo data": sparse_weights,
    "bcsr": lambda x: BCSR.from_scipy_sparse(sp.csr_array(DENSE[:, :12])) @ x.reshape(12, 2),
    "convolve": lambda x: jnp.convolve(x, TURN[0], "same") + jnp.convolve(DENSE[0], x[:3], "same"),
    "convolution": convolution,
    "moving sum": lambda x: lax.reduce_window(
        x.reshape(4, 6), 0.0, lax.add, (2, 3), (1, 2), "SAME"
    ),
    "vmap": lambda x: jax.vmap(lambda row, i: row[i] * jnp.diff(row))(
        x.reshape(4, 6), INDEX[:4] % 6
    ),
    "scan": recurrence,
    "reverse scan": lambda x: recurrence(x, True),
    "nested scans": nested,
    "indexed loop": lambda x: lax.fori_loop(1, 24, lambda i, total: total + x[i] * x[i - 1], 0.0),
    "cond": branches,
    "checkpoint": lambda x: jax.checkpoint(lambda x: jnp.tanh(x[1:]) * x[:-1])(x),
    "cumsum": lambda x: jnp.cumsum(x.reshape(4, 6), 0) * lax.cumsum(x, reverse=True)[:6],
    "fft": lambda x: jnp.fft.irfft(jnp.fft.rfft(x.reshape(3, 8)).conj() ** 2),
    "complex": lambda x: ((x[:12] + 1j * x[12:])[INDEX % 12] * (2 + 1j)).imag,
    "solve": lambda x: jax.scipy.linalg.solve_triangular(TURN + x[:4], x.reshape(4, 6)),
    "softmax": lambda x: jax.nn.softmax(x.reshape(4, 6)) + jax.nn.softplus(x[:6]),
    "constant": lambda x: jnp.ones(3) + x[:0].sum(),
}


def slopes_of(function, x, most=np.inf):
    linearization = Linearization.of(function, x)
    (found,) = Assembly(linearization, most).slopes(jax.jit(linearization.coefficients)(x))
    return found


def as_array(slopes):
    return np.array([unit @ slopes for unit in np.eye(slopes.unknowns)]).T


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.usefixtures("third_party")
def test_derivatives_equal_dense_ones(name):
    x = np.random.default_rng(1).normal(size=24)

    def both(x):
        rows, pull = jax.vjp(lambda x: jnp.ravel(PROGRAMS[name](x)), x)
        return jnp.r_[rows, pull(jnp.cos(rows))[0]]

    expected = jax.jit(jax.jacfwd(both))(x)
    np.testing.assert_allclose(as_array(slopes_of(both, x)), expected, rtol=1e-9, atol=1e-9)


def test_a_running_total_in_a_long_scan_stays_sparse():
    def loss(x):
        def turn(carry, own):
            return (own, carry[1] + jnp.cosh(own - carry[0])), None

        return lax.scan(turn, (x[0], 0.0), x[1:])[0][1]

    n = 30_000
    found = slopes_of(jax.grad(loss), np.zeros(n), most=20 * n)
    steps = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    assert abs(found.matrix - steps.T @ steps).max() < 1e-12


def test_a_mean_that_enters_every_row_fills_none():
    def gradient(x):
        return jax.grad(lambda x: jnp.sum((x - x.mean()) ** 4) + jax.nn.logsumexp(x))(x)

    x = np.random.default_rng(2).normal(size=300)
    found, expected = slopes_of(gradient, x, most=20 * len(x)), jax.jacfwd(gradient)(x)
    np.testing.assert_allclose(as_array(found), expected, atol=1e-10)
    np.testing.assert_allclose(found @ x, expected @ x, atol=1e-9)
    np.testing.assert_allclose(found.diagonal(), np.diag(expected), atol=1e-10)


def test_a_dense_matrix_is_given_up_before_it_is_formed():
    with pytest.raises(TooDense):
        slopes_of(lambda x: lax.scan(lambda a, b: (a + b,) * 2, 0.0, x)[1], np.ones(10**5), 1e6)


@pytest.mark.parametrize("density", [0, 0.002, 0.01, 0.1])
def test_fill_is_counted_without_a_factorization(density):
    noise = sp.random_array((400, 400), density=density, random_state=0)
    upper = sp.csc_array(sp.triu(noise, 1) + 400 * sp.eye_array(400))
    lower, _, order = qdldl.Solver(upper, upper=True).factors()
    np.testing.assert_array_equal(fill.column_counts(upper), np.diff(lower.indptr))
    assert (order != np.arange(400)).any() or not density


def test_a_sum_follows_a_pattern_that_grows():
    total, ldl = SymmetricSum(4), SparseLDL()
    for matrix in (np.eye(4), TURN @ TURN.T * (np.eye(4, k=1) + np.eye(4, k=-1)), TURN @ TURN.T):
        total.assign([sp.csr_array(matrix), sp.eye_array(4, format="csr")])
        ldl.factorize(total.upper)
        assert ldl.positive_pivots() == 4
        np.testing.assert_allclose((matrix + np.eye(4)) @ ldl.solve(TURN[0]), TURN[0])


def test_a_zero_pivot_is_told():
    total, ldl = SymmetricSum(2), SparseLDL()
    total.assign([sp.csr_array(np.ones((2, 2)))])
    ldl.factorize(total.upper)
    assert ldl.positive_pivots() == -1
