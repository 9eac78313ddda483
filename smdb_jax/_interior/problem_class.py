"""Whether a program is a quadratic plus kinks of affine functions, and how large.

This is read from the program's text alone. Whether it is convex depends on the data, and is found
out by `model.py`.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

from smdb_jax._program import graph, norms, operations, zeros
from smdb_jax._program.flow import Flow, Lookup
from smdb_jax._program.graph import Node, Value
from smdb_jax._program.reading import Reading
from smdb_jax._program.sets import Interval, Simplex
from smdb_jax._program.sites import Pair, Site, Support

_COMPARISONS = ("gt", "ge", "lt", "le")


class Kinks(NamedTuple):
    """Those of one site. Each has a share from 0 to 1, which is its multiplier."""

    shape: tuple[int, ...]  # with an axis for each `scan` around it
    total: int  # of the shares along the last axis; 0 if they are not tied
    makes_zeros: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class ProblemClass:
    reading: Reading
    kinks: dict[Node, Kinks]  # in the order of the program; other sites are part of one of these
    is_quadratic: bool

    @property
    def size(self) -> int:
        return sum(own.size for own in self.kinks.values())

    @property
    def is_even(self) -> bool:
        """Whether every kink is an `abs`."""
        sites = (self.reading.sites[node] for node in self.kinks)
        return all(isinstance(own, Support) and isinstance(own.set, Interval) for own in sites)


class _Form(NamedTuple):
    """A polynomial in the variables, plus multiples of the outputs of some sites."""

    degree: float  # inf for anything else
    sites: frozenset[Node] = frozenset()

    @property
    def is_affine(self) -> bool:
        return self.degree <= 1 and not self.sites


_FIXED, _OTHER = _Form(0), _Form(math.inf)


def read(reading: Reading) -> ProblemClass | None:
    if reading.is_doubtful or any(node.name == "select_n" for node in reading.shortcuts):
        return None
    form = Flow(reading, _FIXED, functools.partial(_form, reading), _joined).of_output(_Form(1))
    if form.degree > 2:
        return None
    sparse = zeros.sparse_sites(reading)
    kinks = {
        node: _kinks(node, reading.sites[node], turns, node in sparse)
        for node, turns in graph.all_nodes([reading.block]).items()
        if node in form.sites
    }
    is_sound = all(own.size and own.total < own.shape[-1] for own in kinks.values())
    return ProblemClass(reading, kinks, form.degree == 2) if kinks and is_sound else None


def under_absolute(site: Site) -> Value | None:
    """r, if the site takes the largest of |r|. That is the largest of r and -r."""
    if not isinstance(site, Support) or not isinstance(site.set, Simplex) or site.sign < 0:
        return None
    value = site.needs[0]
    while copy := value.made_by("copy"):
        value = copy.inputs[0]
    node = value.made_by("abs")
    return node.inputs[0] if node and node.inputs[0].aval.dtype == value.aval.dtype else None


def above_idle_floor(reading: Reading, node: Node) -> Value | None:
    """v, if the node is max(v, 0) of a largest |r|, as in `linalg.norm` of order inf."""
    if node.name == "max" and 0 in map(graph.number, node.inputs):
        for value in node.inputs:
            source = graph.unshaped(value).node
            is_whole = value.aval.shape == node.outputs[0].aval.shape
            if is_whole and source in reading.sites and under_absolute(reading.sites[source]):
                return value
    return None


def _kinks(node: Node, site: Site, turns: tuple[int, ...], makes_zeros: bool) -> Kinks:
    if isinstance(site, Pair) or not isinstance(site.set, Simplex):
        return Kinks((*turns, node.outputs[0].aval.size), 0, makes_zeros)
    source = site.needs[0].aval
    length = math.prod(source.shape[axis] for axis in site.set.axes)
    sides = 2 if under_absolute(site) else 1
    return Kinks((*turns, source.size // length, sides * length), site.set.count, False)


def _form(reading: Reading, node: Node, form_of: Lookup[_Form]) -> _Form:
    if same := reading.shortcuts.get(node) or above_idle_floor(reading, node):
        return form_of(same)
    if (site := reading.sites.get(node)) is not None:
        needs = [inner] if (inner := under_absolute(site)) else site.needs
        is_affine = all(form_of(value).is_affine for value in needs)
        return _Form(1, frozenset([node])) if is_affine and _is_polyhedral(node, site) else _OTHER
    own = [form_of(value) for value in node.inputs]
    if operations.is_linear(node):
        return _joined(own)
    is_product = operations.is_product(node) or norms.power(node) == 2
    return _Form(2) if is_product and _joined(own).is_affine else _OTHER


def _joined(forms: Iterable[_Form]) -> _Form:
    degrees, sites = zip(*forms, strict=True)
    return _Form(max(degrees), frozenset().union(*sites))


def _is_polyhedral(node: Node, site: Site) -> bool:
    if isinstance(site, Support) or not site.is_guess:
        return site.is_polyhedral
    # A `where` is a maximum or a minimum only if its test turns where its options meet.
    if (test := graph.unshaped(site.tested[0]).made_by(*_COMPARISONS)) is None:
        return False
    options = site.needs[:1] if node.name == "mul" else site.needs  # a mask times r
    compared = _not_zero(test.inputs)

    def is_multiple(option: Value) -> bool:
        base = graph.unscaled(option)
        difference = base.made_by("sub")
        return {base} == compared or bool(difference and _not_zero(difference.inputs) == compared)

    return _not_zero(options) == compared or all(map(is_multiple, _not_zero(options)))


def _not_zero(values: Iterable[Value]) -> set[Value]:
    return {value for value in values if graph.number(value) != 0}
