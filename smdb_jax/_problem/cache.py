"""The objectives seen lately, each with its compiled solves, found by what they compute."""

import collections
import functools
import gc
import operator
import threading
from collections.abc import Sequence
from typing import Any

import jax

from smdb_jax._problem import fingerprint
from smdb_jax._problem.fingerprint import Holds, Print
from smdb_jax._problem.objective import Objective

# Programs, of which a solve takes two. It maps some 800 regions of memory, and Linux allows a
# process 65,530.
_CAPACITY = 64

_objectives: collections.OrderedDict[Any, Objective] = collections.OrderedDict()
# Those that hold a Python object, such as a callback. They last until the next full collection of
# garbage, so that they keep nothing alive through one.
_fleeting: collections.OrderedDict[Any, Objective] = collections.OrderedDict()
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
    outline = (jax.tree.structure(objective.output), objective.variables, objective.refusal)
    key = (program, *outline, *(rule.key for rule in rules))
    with _lock:
        try:
            found = shelf.pop(key, objective)
        except TypeError:  # the structure of `aux` has no hash
            return objective
        if holds and fingerprint.of_program(found.jaxpr).key != program:  # its closures changed
            found = objective
        if found is objective:
            _make_room(shelf)
        shelf[key] = found
    return found


def _make_room(shelf: collections.OrderedDict[Any, Objective]) -> None:
    sizes = [(key, max(len(objective.programs), 1)) for key, objective in shelf.copy().items()]
    excess = sum(size for _, size in sizes) - _CAPACITY
    for key, size in sizes:
        if excess >= 0 and (old := shelf.pop(key, None)):
            old.programs.clear()  # they refer back to it, and would wait for the collector
        excess -= size


def _before_collection(phase: str, info: dict[str, int]) -> None:
    if phase == "start" and info["generation"] == 2 and _fleeting and not _lock.locked():
        _fleeting.clear()


gc.callbacks.append(_before_collection)
