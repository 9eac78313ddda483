"""Sets of matrices, for kinks in eigenvalues and singular values.

A projection acts on the spectrum alone. Its Jacobian is written with divided differences, since
that of the decomposition is infinite just where values meet.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from smdb_jax._core.control import divide
from smdb_jax._program.sets import Fade, Form, Parts, Set, Simplex


@dataclasses.dataclass(frozen=True)
class _Matrices(Set):
    count: int  # of the largest values that are summed

    def total(self, parts: Parts) -> Array:
        return jnp.sum(parts[0], (-2, -1))[..., None]

    @property
    def _spectra(self) -> Simplex:
        return Simplex((-1,), self.count)

    def mass(self, multiplier: Parts) -> Array | float:
        return float(self.count)


class Eigenvalues(_Matrices):
    """For a count of 1, the spectraplex."""

    def project(self, multiplier: Parts, z: Parts, smoothing: Array) -> tuple[Parts, Form]:
        values, basis = jnp.linalg.eigh(multiplier[0] + z[0] / smoothing)
        excess = self._spectra.above_threshold(values)

        def form(dz: Parts, fade: Fade) -> Array:
            turned = _product(basis.mT, dz[0], basis)
            mixed = self.total((_mixing(excess, fade) * ((turned + turned.mT) / 2) ** 2,))
            return mixed + self._spectra.form(excess, jnp.diagonal(turned, 0, -2, -1), fade)

        return (_product(basis * jnp.clip(excess, 0, 1)[..., None, :], basis.mT),), form

    def centre(self, zeros: Parts) -> Parts:
        return (zeros[0] + _identity(zeros[0]) * self.count / zeros[0].shape[-1],)

    def spread(self, z: Parts) -> Array:
        mean = self.total((z[0] * _identity(z[0]),))[..., None] / z[0].shape[-1]
        return super().spread((z[0] - mean * _identity(z[0]),))


class SingularValues(_Matrices):
    """For all values, the spectral ball of the nuclear norm; for one, the nuclear ball."""

    def project(self, multiplier: Parts, z: Parts, smoothing: Array) -> tuple[Parts, Form]:
        v = multiplier[0] + z[0] / smoothing
        left, values, right = jnp.linalg.svd(v, full_matrices=False)
        is_slack = self._spectra.total((jnp.minimum(values, 1),)) <= self.count
        excess = values
        if self.count < values.shape[-1]:
            excess = jnp.where(is_slack, values, self._spectra.above_threshold(values))
        p = jnp.clip(excess, 0, 1)

        def form(dz: Parts, fade: Fade) -> Array:
            turned = _product(left.mT, dz[0], right.mT)
            diagonal = jnp.diagonal(turned, 0, -2, -1)
            apart = self._spectra.total((fade(excess - p) * diagonal**2,))
            own = jnp.where(is_slack, apart, self._spectra.form(excess, diagonal, fade))
            even, odd = (turned + turned.mT) / 2, (turned - turned.mT) / 2
            turning = _ratio(_pairs(jnp.add, p), _pairs(jnp.add, values))
            # What lies outside the square part.
            if v.shape[-2] >= v.shape[-1]:
                lengths = jnp.sum(_product(dz[0], right.mT) ** 2, -2) - jnp.sum(turned**2, -2)
            else:
                lengths = jnp.sum(_product(left.mT, dz[0]) ** 2, -1) - jnp.sum(turned**2, -1)
            beyond = self._spectra.total((_ratio(p, values) * lengths,))
            return own + beyond + self.total((_mixing(excess, fade) * even**2 + turning * odd**2,))

        return (_product(left * p[..., None, :], right),), form


def _mixing(excess: Array, fade: Fade) -> Array:
    """The divided differences of the clipped spectrum, with zeros on the diagonal."""
    p = jnp.clip(excess, 0, 1)
    slopes = divide(_pairs(jnp.subtract, p), _pairs(jnp.subtract, excess))
    least = _pairs(jnp.minimum, fade(excess - p))
    return jnp.clip(slopes, least, 1) * (1 - _identity(slopes))


def _pairs(function: Callable[[Array, Array], Array], values: Array) -> Array:
    return function(values[..., :, None], values[..., None, :])


def _ratio(clipped: Array, whole: Array) -> Array:
    return jnp.where(whole > 0, divide(clipped, whole), 1)


def _identity(like: Array) -> Array:
    return jnp.eye(like.shape[-1], dtype=like.dtype)[(None,) * (like.ndim - 2)]


def _product(first: Array, *others: Array) -> Array:
    for other in others:
        first = jnp.matmul(first, other, precision="highest")
    return first
