"""Clocks for a noisy machine."""

import time
from collections.abc import Callable
from typing import Any

import jax


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that `work` takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def on_cpu(work: Callable[[], Any]) -> tuple[float, Any]:
    """Likewise, with the CPU time of all threads."""
    start = time.process_time()
    result = jax.block_until_ready(work())
    return time.process_time() - start, result


def fastest(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The least time of several runs: noise only ever adds."""
    runs = (once(work) for _ in range(repeats))
    return min(runs, key=lambda run: run[0])


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[float, Callable[..., Any]]:
    """The seconds that tracing and compiling take, and the program."""
    return once(lambda: jax.jit(function).lower(*arguments).compile())
