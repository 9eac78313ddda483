"""The classes that states are made of, known by their fields and not by where they live.

A stored state is nested dicts from field names to arrays, whichever container holds it. So a
class can move or be renamed freely, and only a change of its fields needs a migration.
"""

import dataclasses
import sys
from typing import Any, TypeVar

from smdb_jax._stored import migrations

Kind = TypeVar("Kind", bound=type)

_CLASSES: dict[frozenset[str], type] = {}
_VERSIONED: list[type] = []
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
    return unpickle, (migrations.FORMAT, self._asdict())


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


def _tell_flax() -> None:
    register = getattr(sys.modules.get("flax.serialization"), "register_serialization_state", None)
    if register is not None:
        for kind in set(_VERSIONED) - _TOLD_FLAX:
            register(kind, plain, lambda _, tree: build_solver(tree), override=True)
            _TOLD_FLAX.add(kind)
