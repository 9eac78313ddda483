"""Imports run down the list of folders, and no family of methods uses another."""

import ast

import pytest
from support import ROOT

PACKAGE = ROOT / "smdb_jax"
# Any other private folder is a family of methods, so that a new one needs no entry here.
ORDER = ("_stored", "_core", "_linalg", "_program", "_problem", "family", "_drivers", "public")
FLOORS = {room: floor for floor, room in enumerate(ORDER)}


def room_of(module):
    name = [*module.split("."), ""][1]
    return name if name.startswith("_") and not name.startswith("__") else "public"


def may_import(importer, imported):
    own, other = room_of(importer), room_of(imported)
    return own == other or FLOORS.get(own, FLOORS["family"]) > FLOORS.get(other, FLOORS["family"])


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    pairs = [
        (".".join(path.relative_to(ROOT).with_suffix("").parts), imported)
        for path in PACKAGE.rglob("*.py")
        for imported in imports_of(path)
        if imported.split(".")[0] == "smdb_jax"
    ]
    assert {room_of(importer) for importer, _ in pairs} >= FLOORS.keys() - {"family"}
    assert [pair for pair in pairs if not may_import(*pair)] == []


@pytest.mark.parametrize(
    ("importer", "imported"),
    [("_core", "_bundle"), ("_interior", "_bundle"), ("_drivers", "methods"), ("_stored", "_core")],
)
def test_the_rule_forbids(importer, imported):
    assert not may_import(f"smdb_jax.{importer}.a", f"smdb_jax.{imported}.b")


def test_only_public_modules_lie_at_the_top():
    assert {path.stem for path in PACKAGE.glob("*.py")} == {"__init__", "methods", "problems"}
