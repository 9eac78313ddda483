"""The classes that states are made of, known by their fields and not by where they live.

A stored state is nested dicts from field names to arrays, whichever container holds it. So a
class can move or be renamed freely, and only a change of its fields needs a migration.
"""

import dataclasses
import sys
from typing import Any, TypeVar

import jax
import numpy as np

from smdb_jax._stored import migrations

Kind = TypeVar("Kind", bound=type)

_CLASSES: dict[frozenset[str], type] = {}
_VERSIONED: list[type] = []
_REPLACEABLE: list[type] = []
_TOLD_FLAX: set[type] = set()


def stored(kind: Kind) -> Kind:
    """Declare a named tuple or a dataclass as a part of a state."""
    if _CLASSES.setdefault(frozenset(_field_names(kind)), kind) is not kind:
        raise TypeError(f"{kind.__name__} has the fields of another stored class. Rename one.")
    kind.__reduce__ = _reduce  # type: ignore[assignment]
    return kind


def versioned(kind: Kind) -> Kind:
    """Declare the class that holds a format number, and that the migrations rewrite."""
    _VERSIONED.append(kind)
    return stored(kind)


def replaceable(kind: Kind) -> Kind:
    """Declare a dataclass in whose place Flax may find other fields, which it leaves as a dict."""
    _REPLACEABLE.append(kind)
    return stored(kind)


def holds_solver(kind: Kind) -> Kind:
    """Declare a named tuple that users hold, and whose field `solver` is versioned."""
    field = kind.solver  # type: ignore[attr-defined]

    def solver(self: Any) -> Any:
        # Flax is optional and slow to import, and may be imported after a state is made. It
        # reads this attribute just before it asks how to store the value.
        _tell_flax()
        return field.__get__(self)

    kind.solver = property(solver)  # type: ignore[attr-defined]
    kind.format = property(lambda self: self.solver.format)  # type: ignore[attr-defined]
    return stored(kind)


def plain(tree: Any) -> Any:
    """`tree` as Flax would store it: every container of Python's, and of ours, a dict."""
    if hasattr(tree, "_asdict"):
        tree = tree._asdict()
    elif isinstance(tree, tuple(_REPLACEABLE)):
        tree = _fields(tree)
    elif isinstance(tree, list | tuple):
        tree = dict(enumerate(tree))
    if isinstance(tree, dict):
        return {str(key): plain(value) for key, value in tree.items()}
    return tree


def build_solver(tree: Any) -> Any:
    """Today's solver state, from the dicts or named tuples of one in any format."""
    solver = migrations.to_today(plain(tree))
    memory = {tag: _build(own) for tag, own in solver["memory"].items()}
    return _build(solver | {"memory": ()})._replace(memory=memory)


def with_memories(solver: Any, like: Any) -> Any:
    """A migration leaves a memory empty if only the problem tells its shapes. Zeros fill it."""
    memory = dict(solver.memory)
    for tag in memory.keys() & like.memory.keys():
        if not jax.tree.leaves(memory[tag]):
            memory[tag] = jax.tree.map(lambda own: np.zeros(own.shape, own.dtype), like.memory[tag])
    return solver._replace(memory=memory)


def unpickle(number: int, fields: dict[str, Any]) -> Any:
    """Undo `_reduce`. Pickles call this as `smdb_jax._unpickle`, so both must stay."""
    migrations.check_format(number)
    if migrations.is_solver(fields):
        return build_solver(fields)
    return _CLASSES[frozenset(fields)](**fields)


unpickle.__module__, unpickle.__qualname__ = "smdb_jax", "_unpickle"


def _reduce(self: Any) -> tuple[Any, ...]:
    if isinstance(self, tuple(_VERSIONED)):
        return unpickle, (migrations.FORMAT, plain(self))
    return unpickle, (migrations.FORMAT, _fields(self))


def _build(tree: Any) -> Any:
    if not isinstance(tree, dict):
        return tree
    if all(key.isdigit() for key in tree):
        return tuple(_build(tree[str(index)]) for index in range(len(tree)))
    if frozenset(tree) not in _CLASSES:
        raise ValueError(
            f"The stored state has a part with the fields {sorted(tree)}, which no method has. "
            "It is damaged, or was not made by smdb_jax."
        )
    return _CLASSES[frozenset(tree)](**{name: _build(part) for name, part in tree.items()})


def _field_names(kind: Any) -> tuple[str, ...]:
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return kind._fields


def _fields(record: Any) -> dict[str, Any]:
    return {name: getattr(record, name) for name in _field_names(type(record))}


def _tell_flax() -> None:
    flax: Any = sys.modules.get("flax.serialization")
    if not hasattr(flax, "register_serialization_state"):
        return

    def restored(like: Any, tree: Any) -> Any:
        if isinstance(like, tuple(_VERSIONED)):
            return with_memories(build_solver(tree), like)
        if tree.keys() != _fields(like).keys():
            return tree
        return type(like)(**flax.from_state_dict(_fields(like), tree))

    for kind in {*_VERSIONED, *_REPLACEABLE} - _TOLD_FLAX:
        store = plain if kind in _VERSIONED else lambda own: flax.to_state_dict(_fields(own))
        flax.register_serialization_state(kind, store, restored, override=True)
        _TOLD_FLAX.add(kind)
