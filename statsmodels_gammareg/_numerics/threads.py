"""Who gets the cores: our blocks of rows do, and BLAS stays on one thread meanwhile.

Threads inside BLAS slow such narrow products down, and change the order of their sums.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ContextDecorator
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

# Beyond this, threads mostly wait for the interpreter.
_MOST_WORKERS = 4


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas(ContextDecorator):
    """Holds BLAS to one thread until the last user, in any thread, has left."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._allowed: list[int] = []

    def __enter__(self) -> int:
        """Return how many threads BLAS had, which is how the user limits ours."""
        with self._lock:
            if not self._users:
                self._allowed = [library.num_threads for library in _blas().lib_controllers]
                self._set([1] * len(self._allowed))
            self._users += 1
            return min(self._allowed, default=1)

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._set(self._allowed)

    def _set(self, counts: list[int]) -> None:
        for library, count in zip(_blas().lib_controllers, counts, strict=True):
            library.set_num_threads(count)


serial_blas = _SerialBlas()


def in_order(function: Callable[[Any], Any], items: Sequence[Any]) -> Generator[Any, None, None]:
    """Map over threads, and yield the results in the order of `items`."""
    with serial_blas as allowed:
        workers = min(allowed, _MOST_WORKERS, len(items) // 2)
        if workers < 2:
            yield from map(function, items)
            return
        pool = ThreadPoolExecutor(workers)
        try:
            yield from pool.map(function, items)
        finally:
            # After Ctrl-C, only the blocks that have begun are finished.
            pool.shutdown(cancel_futures=True)
