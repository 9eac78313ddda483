"""The results file: JSON Lines, one finished run a line, so that a study can go on after a stop.

Format 1. Each line is an object with `format`, `run` (what was asked) and `outcome`.
"""

import codecs
import json
import os
import pathlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

from smdb_jax._drivers.extras import load

FORMAT = 1

Record = dict[str, Any]


class ResultsError(Exception):
    """A results file that cannot be used."""


class Results:
    """The finished runs in one file. Each must have all the `fields` in its outcome."""

    def __init__(self, path: pathlib.Path, fields: dict[str, Any]) -> None:
        self._path, self._fields = path, fields
        self._outcomes: dict[str, Record] = {}
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
            content = path.read_bytes()
        except OSError as error:
            raise ResultsError(
                f"Cannot open {path}: {error.strerror}. Choose another --out."
            ) from error
        self._encoding = _encoding(content)
        self._read(content)

    def complete(self, runs: Sequence[Record], perform: Callable[[Record], Record]) -> list[Record]:
        """Perform and save the runs that the file lacks. Return each run with its outcome."""
        missing = [run for run in runs if _key(run) not in self._outcomes]
        tqdm = load("tqdm", "benchmark").tqdm
        with tqdm(missing, total=len(runs), initial=len(runs) - len(missing), unit=" runs") as bar:
            for run in bar:
                bar.set_postfix_str(f"{run['problem']} {run['solver']}")
                self._outcomes[_key(run)] = outcome = perform(run)
                self._append(json.dumps({"format": FORMAT, "run": run, "outcome": outcome}) + "\n")
        return [run | self._outcomes[_key(run)] for run in runs]

    def _read(self, content: bytes) -> None:
        text = content.decode(self._encoding, "replace")
        *lines, rest = (
            text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n").split("\n")
        )
        for number, line in enumerate(lines, 1):
            if line.strip():
                self._take(line, number)
        if not rest.strip():
            return
        if rest.startswith('{"format"'[: len(rest)]) and not _is_json(rest):
            print(
                f"The last line of {self._path} was cut short; that run is repeated.",
                file=sys.stderr,
            )
            os.truncate(self._path, len(content) - len(rest.encode(self._encoding)))
        else:
            self._take(rest, len(lines) + 1)
            self._append("\n")

    def _take(self, line: str, number: int) -> None:
        try:
            record = json.loads(line)
            if record["format"] != FORMAT:
                raise ResultsError(
                    f"Line {number} of {self._path} has format {record['format']!r}, and this "
                    f"release reads {FORMAT}. Upgrade smdb_jax, or choose another --out."
                )
            run, outcome = dict(record["run"]), record["outcome"]
            if not all(isinstance(outcome[name], kind) for name, kind in self._fields.items()):
                raise TypeError
        except (ValueError, KeyError, TypeError) as error:
            raise ResultsError(
                f"Line {number} of {self._path} is damaged. Delete that line to keep the other "
                "runs, or choose another --out. The file is unchanged."
            ) from error
        self._outcomes[_key(run)] = outcome

    def _append(self, text: str) -> None:
        with self._path.open("ab") as file:
            file.write(text.encode(self._encoding))


def _key(run: Record) -> str:
    return json.dumps(run, sort_keys=True)


def _encoding(content: bytes) -> str:
    """Editors and shells on Windows may have saved the file as UTF-16."""
    marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
    return marks.get(content[:2], "utf-8")


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except ValueError:
        return False
    return True
