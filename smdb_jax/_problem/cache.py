"""The objectives seen lately, each with its compiled solves, found by what they compute."""

import contextlib
import functools
import gc
import operator
import threading
import time
import weakref
from collections.abc import Sequence
from typing import Any

import jax

from smdb_jax._problem import fingerprint
from smdb_jax._problem.checks import is_traced
from smdb_jax._problem.fingerprint import Holds, Print
from smdb_jax._problem.objective import Converted, Objective

# Programs, of which a solve takes two. It maps some 800 regions of memory, and Linux allows a
# process 65,530.
_CAPACITY = 64
_IDLE_SECONDS = 60  # compiling sets off collections, which must not take what is in use

_objectives: dict[Any, Objective] = {}
# Those that hold a Python object, such as a callback. That may be the user's, so the garbage
# collector may take them.
_fleeting: dict[Any, Objective] = {}
_conversions: dict[Any, tuple[list[Any], list[Any], list[Any]]] = {}
_last_use: weakref.WeakKeyDictionary[Objective, float] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def share(objective: Objective, rules: Sequence[Print] = ()) -> Objective:
    """An earlier objective that computes the same, or else this one, which is then kept.

    `rules` stands for all the derivative rules in it that are not JAX's own.
    """
    program, holds = fingerprint.of_program(objective.jaxpr)
    holds = functools.reduce(operator.or_, (rule.holds for rule in rules), holds) & ~Holds.RULES
    if Holds.TRACERS in holds:
        return objective
    shelf = _fleeting if holds else _objectives
    signature = (jax.tree.structure(objective.output), objective.variables, objective.refusal)
    key = (program, *signature, *(rule.key for rule in rules))
    with _lock:
        try:
            found = shelf.pop(key, objective)
        except TypeError:  # the structure of `aux` has no hash
            return objective
        if holds and fingerprint.of_program(found.jaxpr).key != program:  # its closures changed
            found = objective
        if found is objective:
            _make_room(shelf)
        shelf[key], _last_use[found] = found, time.monotonic()
    return found


def remember(key: Any, jits: list[Any], found: Converted) -> None:
    """Spare the next call a conversion, while the jitted programs that `key` names live."""

    def forget(_: Any) -> None:
        _conversions.pop(key, None)

    with contextlib.suppress(TypeError):  # some structure has no hash
        if key is not None and not is_traced(found.constants):
            watchers = [weakref.ref(own, forget) for own in (*jits, found.objective)]
            _conversions[key] = (watchers, found.constants, found.numbers)
    for old in list(_conversions)[:-_CAPACITY]:
        _conversions.pop(old, None)


def recall(key: Any) -> Converted | None:
    try:
        watchers, constants, numbers = _conversions[key]
    except (KeyError, TypeError):
        return None
    if (objective := watchers[-1]()) is None:
        return None
    _last_use[objective] = time.monotonic()
    return Converted(objective, constants, numbers)


def _make_room(shelf: dict[Any, Objective]) -> None:
    by_age = sorted(shelf.copy().items(), key=lambda entry: _last_use[entry[1]])
    sizes = [(key, max(len(objective.programs), 1)) for key, objective in by_age]
    excess = sum(size for _, size in sizes) - (_CAPACITY // 4 if shelf is _fleeting else _CAPACITY)
    for key, size in sizes:
        if excess >= 0 and (old := shelf.pop(key, None)):
            old.programs.clear()  # they refer back to it, and would wait for the collector
        excess -= size


def _before_collection(phase: str, info: dict[str, int]) -> None:
    if phase != "start" or info["generation"] != 2 or not _fleeting or _lock.locked():
        return
    is_asked_for = not gc.isenabled() or gc.get_count()[0] <= gc.get_threshold()[0]  # gc.collect()
    for key, objective in _fleeting.copy().items():
        if is_asked_for or time.monotonic() - _last_use[objective] > _IDLE_SECONDS:
            _fleeting.pop(key, None)


gc.callbacks.append(_before_collection)
