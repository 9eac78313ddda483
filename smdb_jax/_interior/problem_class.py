"""Whether a program is smooth but for kinks that have a cone, and how those depend on each other.

This is read from the program's text alone. Each kink's output becomes a variable that bounds it
from above. Mostly that variable enters f linearly and at most one other row, and so can be
eliminated from Newton's system. Otherwise it is explicit: it stays among the unknowns.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

from smdb_jax._interior import lifting
from smdb_jax._interior.lifting import Cone
from smdb_jax._program import graph, norms, operations, zeros
from smdb_jax._program.flow import Flow, Lookup
from smdb_jax._program.graph import Node, Value
from smdb_jax._program.reading import Reading
from smdb_jax._program.sites import Pair

# Linear operations that send no entry of an input to two places.
_ONE_TO_ONE = (
    *("reduce_sum", "slice", "dynamic_slice", "transpose", "rev", "pad", "concatenate", "stack"),
    *("scatter-add", "scatter_add", "split", "unstack"),
)
_BY_ENTRY = ("add", "add_any", "sub", "neg", "mul", "div", "select_n", *graph.RESHAPES)


class Kinks(NamedTuple):
    """Those of one site."""

    cone: Cone
    turns: tuple[int, ...]  # the lengths of the scans around it
    depth: int  # 1 more than that of the deepest kinks in its input
    is_explicit: bool
    is_nested: bool  # its outputs enter other rows
    holds_entries: bool  # of x, each at a given value such as zero

    @property
    def rows(self) -> int:
        return math.prod(self.turns) * self.cone.rows

    @property
    def outputs(self) -> int:
        return math.prod(self.turns) * self.cone.outputs


class Block(NamedTuple):
    """Sites with one kind of cone, none of which depends on another. They are computed as one."""

    sites: tuple[Kinks, ...]
    rows: slice
    outputs: slice

    @property
    def is_nested(self) -> bool:
        return any(own.is_nested for own in self.sites)


@dataclasses.dataclass(frozen=True, eq=False)
class ProblemClass:
    """The rows are those of the kinks, then the constraints, then one for each explicit output.

    The unknowns are x, then a threshold for each sum of largest entries, then the explicit outputs.
    """

    reading: Reading
    kinks: dict[Node, Kinks]  # in the order of their rows, which is by depth
    degree: float  # of f, without its kinks; inf unless it is a polynomial of degree 2 or less
    has_curved_rows: bool
    has_curved_kinks: bool  # some input of a kink is not affine in the unknowns and other kinks
    looks_convex: bool  # each kink does, and f rises with it if all fixed factors are positive

    @property
    def is_quadratic(self) -> bool:
        return self.degree <= 2 and not self.has_curved_rows

    @functools.cached_property
    def blocks(self) -> tuple[Block, ...]:
        found, row, output = [], 0, 0
        for _, group in itertools.groupby(self.kinks.values(), _block_key):
            sites = tuple(group)
            rows, outputs = sum(own.rows for own in sites), sum(own.outputs for own in sites)
            found.append(Block(sites, slice(row, row + rows), slice(output, output + outputs)))
            row, output = row + rows, output + outputs
        return tuple(found)

    @functools.cached_property
    def variables(self) -> int:
        return sum(
            value.aval.size * (2 if value.aval.dtype.kind == "c" else 1)
            for value in self.reading.block.inputs
            if value.is_moving
        )

    @functools.cached_property
    def kink_rows(self) -> int:
        return sum(own.rows for own in self.kinks.values())

    @functools.cached_property
    def outputs(self) -> int:
        return sum(own.outputs for own in self.kinks.values())

    @functools.cached_property
    def constraint_rows(self) -> int:
        return sum(value.aval.size for value in self.reading.constraints)

    @functools.cached_property
    def thresholds(self) -> dict[Node, tuple[int, ...]]:
        return {
            n: (*own.turns, own.cone.groups) for n, own in self.kinks.items() if own.cone.largest
        }

    @functools.cached_property
    def explicit(self) -> dict[Node, tuple[int, ...]]:
        sites = self.kinks.items()
        return {n: (*own.turns, n.outputs[0].aval.size) for n, own in sites if own.is_explicit}

    @functools.cached_property
    def rows(self) -> int:
        links = sum(map(math.prod, self.explicit.values()))
        return self.kink_rows + self.constraint_rows + links

    @functools.cached_property
    def unknowns(self) -> int:
        shapes = (*self.thresholds.values(), *self.explicit.values())
        return self.variables + sum(map(math.prod, shapes))


class _Form(NamedTuple):
    """A polynomial in the unknowns, plus multiples of the outputs of some sites."""

    degree: float  # inf for anything else
    rising: frozenset[Node] = frozenset()  # the sites that it rises with
    falling: frozenset[Node] = frozenset()
    shared: frozenset[Node] = frozenset()  # those of which one output may reach several entries

    @property
    def sites(self) -> frozenset[Node]:
        return self.rising | self.falling

    def negated(self) -> "_Form":
        return self._replace(rising=self.falling, falling=self.rising)


def read(reading: Reading) -> ProblemClass | None:
    if not all(map(operations.is_root, reading.unread)):
        return None
    if not all(lifting.has_cone(node, site) for node, site in reading.sites.items()):
        return None
    tracer = _Dependence(reading)
    flow = Flow(reading, _Form(0), tracer.form, _either)
    objective, *outputs = flow.of_outputs(_Form(1))
    for value, form in zip(reading.constraints, outputs, strict=False):
        tracer.enter(value, value.aval.size, form)
    if any(form.degree for form in outputs[len(reading.constraints) :]):
        return None  # a side depends on x
    kinks = tracer.kinks()
    if not all(own.rows for own in kinks.values()):
        return None
    looks_convex = tracer.looks_convex and not objective.falling
    curves = (tracer.has_curved_rows, tracer.has_curved_kinks)
    return ProblemClass(reading, kinks, objective.degree, *curves, looks_convex)


class _Dependence:
    """Notes which rows the output of each site enters."""

    def __init__(self, reading: Reading) -> None:
        self.reading, self.turns = reading, graph.all_nodes([reading.block])
        self.parents: dict[Node, set[Node | Value]] = {node: set() for node in reading.sites}
        self.explicit: set[Node] = set()
        self.has_curved_rows, self.has_curved_kinks, self.looks_convex = False, False, True

    def form(self, node: Node, form_of: Lookup[_Form]) -> _Form:
        if node not in self.reading.needed:
            return _Form(math.inf)
        if same := self.reading.shortcuts.get(node):
            return form_of(same)
        if node in self.reading.sites:
            return self._of_site(node, form_of)
        forms = [self._reaching(node, value, form_of) for value in node.inputs]
        if not operations.is_linear(node):
            self.explicit.update(*(form.sites for form in forms))
            degree = max(form.degree for form in forms)
            is_product = operations.is_product(node) or norms.power(node) == 2
            return _Form(2 if is_product and degree <= 1 else math.inf)
        if node.name in ("neg", "sub"):
            forms[-1] = forms[-1].negated()
        return _sum(forms)

    def enter(self, parent: Node | Value, size: int, form: _Form) -> None:
        """Note that `form` is the input of so many rows."""
        self.has_curved_rows |= form.degree > 1
        self.explicit |= form.shared if size > 1 else set()
        for child in form.sites:
            self.parents[child].add(parent)

    def kinks(self) -> dict[Node, Kinks]:
        self.explicit |= {node for node, parents in self.parents.items() if len(parents) > 1}
        sparse = zeros.entry_sites(self.reading)
        found: dict[Node, Kinks] = {}
        for node, site in self.reading.sites.items():
            children = [found[own] for own in self._children(node)]
            is_explicit = node in self.explicit
            found[node] = Kinks(
                lifting.cone_of(node, site, bool(children)),
                self.turns[node],
                1 + max((child.depth for child in children), default=0),
                is_explicit,
                is_explicit or bool(self.parents[node]),
                node in sparse,
            )
        return dict(sorted(found.items(), key=lambda item: _block_key(item[1])))

    def _children(self, node: Node) -> list[Node]:
        return [own for own in self.parents.keys() - self.explicit if node in self.parents[own]]

    def _of_site(self, node: Node, form_of: Lookup[_Form]) -> _Form:
        site = self.reading.sites[node]
        is_pair, sign = isinstance(site, Pair), lifting.sign_of(site)
        form = _sum(
            self._reaching(node if is_pair else None, value, form_of, self.turns[node])
            for value in site.needs
        )
        if not site.is_polyhedral or node.name == "mul":
            self.explicit |= form.sites
        self.enter(node, math.inf, form)  # type: ignore[arg-type]
        wrong = (form.falling if sign > 0 else form.rising) if lifting.rises(site) else form.sites
        self.looks_convex &= not wrong and (lifting.rises(site) or form.degree <= 1)
        self.has_curved_kinks |= form.degree > 1
        self.has_curved_rows |= bool(wrong)  # such kinks may be held, and then bend the row
        own = _Form(max(form.degree, 1), frozenset([node]))
        return own if sign > 0 else own.negated()

    def _reaching(
        self, node: Node | None, value: Value, form_of: Lookup[_Form], turns: tuple = ()
    ) -> _Form:
        """The form of an input, with what the node or a scan around it spreads marked as shared."""
        form, turns = form_of(value), self.turns[node] if node else turns
        if not form.sites:
            return form
        if node and not _keeps_entries_apart(node, value, node in self.reading.sites):
            return form._replace(shared=form.sites)
        # Inside a scan, only a site of the same block is sure to differ from turn to turn.
        outer = {own for own in form.sites if turns and not self._is_beside(own, value)}
        return form._replace(shared=form.shared | outer)

    def _is_beside(self, site: Node, value: Value) -> bool:
        return value.node is not None and self.turns[value.node] == self.turns[site]


def _keeps_entries_apart(node: Node, value: Value, is_site: bool) -> bool:
    if node.name == "dot_general":
        (summed, batch), other = node.params["dimension_numbers"], int(node.inputs[0] is value)
        return node.inputs[other].aval.ndim == len(summed[other]) + len(batch[other])
    is_by_entry = is_site or node.name in _BY_ENTRY
    return value.aval.size == node.outputs[0].aval.size if is_by_entry else node.name in _ONE_TO_ONE


def _sum(forms: Iterable[_Form]) -> _Form:
    total = _Form(0)
    for form in forms:
        shared = total.shared | form.shared | (total.sites & form.sites)
        degree = max(total.degree, form.degree)
        total = _Form(degree, total.rising | form.rising, total.falling | form.falling, shared)
    return total


def _either(forms: Iterable[_Form]) -> _Form:
    """Of the carry of a scan, or the result of a `cond`."""
    total = _sum(forms)
    return total._replace(shared=total.sites)


def _block_key(own: Kinks) -> tuple[int, str, int, int]:
    return own.depth, own.cone.name, own.cone.length, own.cone.largest
