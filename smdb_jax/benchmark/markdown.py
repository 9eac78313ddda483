"""Markdown tables."""

from collections.abc import Iterable, Sequence


def row(cells: Iterable[object]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def head(names: Sequence[str]) -> str:
    return row(names) + "\n" + row(["---"] * len(names))


def table(names: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    return "\n".join([head(names), *map(row, rows)])


def duration(seconds: float) -> str:
    unit, scale = ("s", 1.0) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{seconds * scale:.{0 if seconds * scale >= 10 else 1}f} {unit}"
