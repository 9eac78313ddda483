"""One thread for BLAS on the host, while the matrices are small.

NumPy and SciPy each bring a pool of threads, which spin between calls and crowd each other out.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

_WORTH_THREADS = 2e9  # multiplications in a step


class _Limit:
    """The limit is the whole process's, so the last solve to leave must lift it."""

    lock, users, undo = threading.Lock(), 0, contextlib.ExitStack()


@contextlib.contextmanager
def suited_to(multiplications: float) -> Iterator[None]:
    if multiplications >= _WORTH_THREADS:
        yield
        return
    with _Limit.lock:
        if not _Limit.users:
            _Limit.undo.enter_context(_pools().limit(limits=1))
        _Limit.users += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.users -= 1
            if not _Limit.users:
                _Limit.undo.close()


@functools.cache
def _pools() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401  only a library that is loaded can be found

    return threadpoolctl.ThreadpoolController().select(user_api="blas")
