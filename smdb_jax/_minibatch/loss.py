"""A batch's loss, split into the penalty that its program shows, and the misfit: all the rest."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from smdb_jax._minibatch.arithmetic import Leaves, like, widen
from smdb_jax._minibatch.proximal import NO_PENALTY, Norms, Penalty, Some
from smdb_jax._program import jaxprs
from smdb_jax._program.graph import Unreadable, Value
from smdb_jax._program.penalties import Kind, Penalties


class Loss:
    """Its methods take leaves, and round them to the dtypes of the parameters."""

    def __init__(self, function: Callable[[Any], Array], params: Any) -> None:
        self._x = [jnp.asarray(leaf) for leaf in jax.tree.leaves(params)]
        self._function = lambda x: function(like(params, list(x)))
        self._jaxpr, self._read, self.penalty = None, None, NO_PENALTY
        try:
            self._jaxpr = jax.make_jaxpr(self._function)(self._x)
            read = Penalties(self._jaxpr)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, Unreadable):
            return  # outside of `jit`, a loss may branch on its numbers
        if read.terms:
            self._read, self.penalty = read, _penalty(read, dict(enumerate(self._x)))

    def value(self, x: Leaves) -> Array:
        return self._function(self._rounded(x))

    def fixed_value(self, x: Leaves) -> Array:
        """The value without a derivative, which a `while_loop` could not pass on."""
        if self._jaxpr is None:
            return self.value(x)
        jaxpr, constants = jaxprs.opened(self._jaxpr)
        fixed = lax.stop_gradient((list(constants), self._rounded(x)))
        return jax.core.eval_jaxpr(jaxpr, fixed[0], *fixed[1])[0]

    def gradient(self) -> Leaves:
        return [leaf.conj() for leaf in jax.grad(self._function)(self._x)]

    def penalty_value(self, x: Leaves) -> Array:
        if self._read is None:
            return jnp.zeros(())
        return _sum_of(self._read, dict(enumerate(x)), [*self._read.terms]) - self._read.total(
            [], []
        )

    def misfit_slopes(self, slopes: Leaves) -> Leaves:
        """Take the penalty out of the loss's subgradient at the parameters."""
        if (read := self._read) is None:
            return slopes
        x = dict(enumerate(self._x))
        own = _gradient(lambda x: _sum_of(read, x, [*read.terms]), x, self.penalty.positions)
        slopes = [leaf - own[i] if i in own else leaf for i, leaf in enumerate(slopes)]
        if any(term.radicand is not None for term in read.terms.values()):
            # The gradient of a norm is NaN at zero, and hides what would bring a group back.
            # Under `jit` this gradient shares its work with the one that was given.
            direct = jax.grad(read.rest)(x)
            slopes = [
                jnp.where(jnp.isfinite(leaf), leaf, direct[i].conj().astype(leaf.dtype))
                for i, leaf in enumerate(slopes)
            ]
        # A term that was not read may have no slope at a zero that the proximal map has made.
        for i in self.penalty.positions:
            slopes[i] = jnp.where(jnp.isfinite(slopes[i]) | (x[i] != 0), slopes[i], 0)
        return slopes

    def _rounded(self, x: Leaves) -> Leaves:
        return [leaf.astype(model.dtype) for leaf, model in zip(x, self._x, strict=True)]


def _penalty(read: Penalties, x: Some) -> Penalty:
    ones = {i: jnp.ones_like(leaf) for i, leaf in x.items()}

    def of_kind(kind: Kind) -> list[Value]:
        return [value for value, term in read.terms.items() if term.kind is kind]

    def weights(terms: list[Value]) -> Some:
        """At 1, the slope of w |x| is w, and so is that of w x^2 / 2."""
        positions = {i for term in terms for i in read.terms[term].leaves}
        return _gradient(lambda x: _sum_of(read, x, terms), ones, positions) if terms else {}

    def norms(term: Value, weight: Array) -> Norms:
        own = {i: widen(ones[i]) for i in read.terms[term].leaves}
        squares, pull = jax.vjp(lambda z: widen(read.radicand(term, z)), own)

        def spread(numbers: Array) -> Some:
            return pull(numbers / 2)[0]

        return Norms(
            weight.astype(squares.dtype),
            spread(jnp.ones_like(squares)),
            lambda z: widen(read.radicand(term, z)),
            spread,
        )

    groups = of_kind(Kind.NORM)
    by_group = jax.grad(lambda own: read.total(groups, own))(read.arrays(ones, groups))
    return Penalty(
        weights(of_kind(Kind.ABSOLUTE)),
        weights(of_kind(Kind.SQUARE)),
        [*map(norms, groups, by_group)],
    )


def _sum_of(read: Penalties, x: Some, terms: Sequence[Value]) -> Array:
    return read.total(terms, read.arrays(x, terms))


def _gradient(function: Callable[[Some], Array], x: Some, positions: set[int]) -> Some:
    return jax.grad(lambda own: function(x | own))({i: widen(x[i]) for i in positions})
