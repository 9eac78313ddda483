"""The program as a quadratic q(x) plus kinks of z = A x + b.

A kink is the largest y z for a share y from 0 to 1; those of a maximum over an axis have shares
with a fixed sum. With the shares held, f becomes the Lagrangian q(x) + y . z, which lies below it.
That is computed by the user's own program, so its gradient has no more rounding than f's.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdb_jax._interior import problem_class
from smdb_jax._interior.problem_class import Kinks, ProblemClass
from smdb_jax._linalg.cholesky import identity
from smdb_jax._program import walk
from smdb_jax._program.graph import Node
from smdb_jax._program.relaxation import Relaxation
from smdb_jax._program.sets import Simplex
from smdb_jax._program.sites import Pair, Read, Site


class Seen(NamedTuple):
    """The Lagrangian at one point."""

    value: Array
    gradient: Array
    inputs: Array  # z, with each kink's weight in f


class Matrices(NamedTuple):
    slopes: Array  # A', with a row for each variable
    curvature: Array | None  # the Hessian of q
    is_convex: Array  # as far as the kinks go


@dataclasses.dataclass(frozen=True)
class Model:
    kind: ProblemClass
    relaxation: Relaxation
    like: Array  # the variables, which are one block

    def lagrangian(self, point: Array, shares: Array, is_exact: Array) -> Array:
        """Where `is_exact`, a kink takes the share that it has in f."""
        return self._run(point, tuple(shares), self._offsets(), self._split(is_exact))[0]

    def look(self, point: Array, shares: Array) -> Seen:
        """`shares` has y in its first row, and 1 - y in its second."""
        return self._look(point, shares)[0]

    def matrices(self) -> Matrices:
        dtype, n = self.like.dtype, self.like.size
        # Irregular numbers lie on no kink, so that each `where` shows what it picks.
        point, shares = np.sin(np.arange(1, n + 1)).astype(dtype), self.centre()

        def linear(point: Array) -> tuple[Any, Array]:
            seen, is_convex = self._look(point, shares)
            return (seen.inputs, seen.gradient if self.kind.is_quadratic else None), is_convex

        def column(unit: Array) -> Any:
            return jax.jvp(linear, (point,), (unit,), has_aux=True)[1:]

        (slopes, curvature), is_convex = jax.vmap(column, out_axes=(0, None))(identity(n, dtype))
        return Matrices(slopes, curvature, is_convex)

    def centre(self) -> Array:
        """The shares in the middle of their sets."""

        def of_site(own: Kinks) -> Array:
            share = own.total / own.shape[-1] if own.total else 0.5
            both = np.array([[share], [1 - share]], self.like.dtype)
            return jnp.broadcast_to(both, (2, own.size))

        return lax.concatenate([*map(of_site, self.kind.kinks.values())], 1)

    def centred(self, values: Array, weights: Array) -> Array:
        """Less their weighted mean among tied kinks, where a common shift changes no share."""

        def of_site(own: Kinks, values: Array, weights: Array) -> Array:
            if not own.total:
                return values
            groups = values.reshape(*values.shape[:-1], -1, own.shape[-1])
            weights = lax.expand_dims(weights.reshape(groups.shape[-2:]), range(values.ndim - 1))
            mean = jnp.sum(weights * groups, -1, keepdims=True) / jnp.sum(
                weights, -1, keepdims=True
            )
            return (groups - mean).reshape(values.shape)

        return self._by_site(of_site, values, weights)

    def balanced(self, change: Array, shares: Array, weights: Array) -> Array:
        """A change of the shares, mended so that it gives those that are tied their sum."""

        def of_site(own: Kinks, *arrays: Array) -> Array:
            if not own.total:
                return arrays[0]
            change, shares, weights = (array.reshape(-1, own.shape[-1]) for array in arrays)
            excess = jnp.sum(shares + change, 1, keepdims=True) - own.total
            return (change - excess * weights / jnp.sum(weights, 1, keepdims=True)).ravel()

        return self._by_site(of_site, change, shares, weights)

    def makes_zeros(self) -> Array:
        """True for the kinks that lie where a variable is zero."""
        sites = self.kind.kinks.values()
        return jnp.concatenate([jnp.full(own.size, own.makes_zeros) for own in sites])

    def _by_site(self, function: Callable[..., Array], *arrays: Array) -> Array:
        sites = self.kind.kinks.values()
        if not any(own.total for own in sites):
            return arrays[0]
        parts = map(function, sites, *map(self._split, arrays))
        return lax.concatenate([*parts], arrays[0].ndim - 1)

    def _split(self, array: Array) -> list[Array]:
        sizes = [own.size for own in self.kind.kinks.values()]
        return [*lax.split(array, sizes, array.ndim - 1)] if len(sizes) > 1 else [array]

    def _offsets(self) -> list[Array]:
        """Zeros that are added to the sites' outputs. The gradient in them is the weights."""
        shapes = (own.shape[: -1 if own.total else None] for own in self.kind.kinks.values())
        return [jnp.zeros(shape, self.like.dtype) for shape in shapes]

    def _look(self, point: Array, shares: Array) -> tuple[Seen, Array]:
        differentiated = jax.value_and_grad(self._run, (0, 1, 2), has_aux=True)
        (value, senses), (gradient, both, weights) = differentiated(
            point, tuple(shares), self._offsets()
        )
        signs = [
            jnp.all(jnp.sign(w) * sense >= 0) for w, sense in zip(weights, senses, strict=True)
        ]
        return Seen(value, gradient, both[0] - both[1]), jnp.all(jnp.stack(signs))

    def _run(
        self,
        point: Array,
        shares: tuple[Array, ...],
        offsets: list[Array],
        exact: list[Array] | None = None,
    ) -> tuple[Array, list[Array]]:
        reading, kinks = self.kind.reading, self.kind.kinks

        def visit(_: int, node: Node, read: Read, given: Any) -> tuple[Any, Any]:
            if node in kinks:
                output, sense = _held(node, reading.sites[node], read, *given)
                return [output], sense
            if same := problem_class.above_idle_floor(reading, node):
                return [read(same)], ()
            return node.apply(*map(read, node.inputs)), ()

        given: dict[Node, tuple[Array, ...]] = {
            node: (share.reshape(own.shape), rest.reshape(own.shape), offset)
            for (node, own), share, rest, offset in zip(
                kinks.items(), *map(self._split, shares), offsets, strict=True
            )
        }
        for (node, own), is_exact in zip(kinks.items(), exact or (), strict=False):
            given[node] += (is_exact.reshape(own.shape),)
        visitor = walk.Visitor(visit, is_exact=False)
        inputs = self.relaxation.inputs((point.reshape(self.like.shape),))
        value, senses = walk.run(reading, visitor, inputs, [*map(given.get, reading.sites)])
        return value, [
            own for node, own in zip(reading.sites, senses, strict=True) if node in kinks
        ]


def _held(
    node: Node,
    site: Site,
    read: Read,
    share: Array,
    rest: Array,
    offset: Array,
    is_exact: Array | None = None,
) -> tuple[Array, Array]:
    """A site's output at fixed shares, and the sign of the weight that would make it convex."""
    shape, dtype = node.outputs[0].aval.shape, node.outputs[0].aval.dtype
    sense, (share, rest, offset) = (
        jnp.ones_like(offset),
        (own.astype(dtype) for own in (share, rest, offset)),
    )

    def shares(is_picked: Callable[[], Array]) -> tuple[Array, Array]:
        if is_exact is None:
            return share, rest
        exact = is_picked().astype(dtype)
        return jnp.where(is_exact, exact, share), jnp.where(is_exact, 1 - exact, rest)

    if isinstance(site, Pair):
        first, second = (jnp.broadcast_to(own, shape).ravel() for own in site.options(read))
        if callable(site.picks):
            picks_first = jnp.broadcast_to(site.picks(read), shape).ravel()
            sense *= jnp.sign(jnp.where(picks_first, first - second, second - first)).astype(
                sense.dtype
            )
        else:
            sense *= site.picks
        share, rest = shares(lambda: sense.astype(dtype) * (first - second) > 0)
        return (share * first + rest * second + offset).reshape(shape), sense
    if not isinstance(site.set, Simplex):
        inputs = read(site.needs[0]).ravel()
        share, rest = shares(lambda: inputs > 0)
        return ((share - rest) * inputs + offset).reshape(shape), sense

    inner, axes = problem_class.under_absolute(site), site.set.axes
    values = site.sign * read(inner or site.needs[0])
    kept = [1 if axis in axes else length for axis, length in enumerate(values.shape)]
    values = jnp.moveaxis(values, axes, range(-len(axes), 0)).reshape(math.prod(kept), -1)
    if inner:
        values = lax.concatenate([values, -values], 1)
    count = site.set.count
    share, _ = shares(lambda: jnp.argsort(jnp.argsort(-values, 1), 1) < count)
    return site.finish((jnp.sum(share * values, 1) + offset).reshape(kept)), sense
