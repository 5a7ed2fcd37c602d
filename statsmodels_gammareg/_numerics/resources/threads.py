"""Who gets the cores: our blocks of rows do, and BLAS stays on one thread meanwhile.

Threads inside BLAS slow such narrow products down, and change the order of their sums.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ContextDecorator
from functools import cache

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
import threadpoolctl
from threadpoolctl import LibController

from ..._typing import Summands

# Beyond this, threads mostly wait for the interpreter.
_MOST_WORKERS = 4

_Limits = list[tuple[LibController, int]]


@cache
def _libraries(per_thread: bool) -> list[LibController]:
    """The BLAS libraries whose limit holds for the calling thread, or for the process."""
    # The releases of threadpoolctl that know a limit's scope set it per thread where they can.
    scoped = hasattr(threadpoolctl, "_determine_thread_limit_scope")
    found = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers

    def is_per_thread(library: LibController) -> bool:
        openmp = library.internal_api == "openblas" and library.threading_layer == "openmp"
        return scoped and (openmp or library.internal_api == "mkl")

    return [library for library in found if is_per_thread(library) == per_thread]


def _set(library: LibController, count: int) -> None:
    # The public setter makes the calling thread the only one that may ever set a limit.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


def _lower(per_thread: bool) -> _Limits:
    limits = [(library, library.num_threads) for library in _libraries(per_thread)]
    for library, count in limits:
        if count != 1:
            _set(library, 1)
    return limits


def _restore(limits: _Limits) -> None:
    for library, count in limits:
        if count != 1 and library.num_threads == 1:  # Else the user has set a limit meanwhile.
            _set(library, count)


class _ThreadState(threading.local):
    depth = 0
    limits: _Limits


class _SerialBlas(ContextDecorator):
    """Holds BLAS to one thread until the last user, in any thread, has left."""

    def __init__(self) -> None:
        self._lock, self._users, self._own = threading.RLock(), 0, _ThreadState()
        self._shared: _Limits = []
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=lambda: self._lock.acquire(),
                after_in_parent=lambda: self._lock.release(),
                after_in_child=self._forget_other_threads,
            )

    def __enter__(self) -> int:
        """Return how many threads BLAS had, which is how the user limits ours."""
        if not self._own.depth:
            with self._lock:
                if not self._users:
                    self._shared = _lower(per_thread=False)
                self._users += 1
            self._own.limits = _lower(per_thread=True)
        self._own.depth += 1
        return min((count for _, count in self._shared + self._own.limits), default=1)

    def __exit__(self, *exception: object) -> None:
        self._own.depth -= 1
        if not self._own.depth:
            _restore(self._own.limits)
            with self._lock:
                self._users -= 1
                if not self._users:
                    _restore(self._shared)

    def _forget_other_threads(self) -> None:
        held, self._lock, self._users = self._users, threading.RLock(), min(self._own.depth, 1)
        if held and not self._users:
            _restore(self._shared)


serial_blas = _SerialBlas()


def in_order(
    function: Callable[[slice], Summands], items: Sequence[slice]
) -> Generator[Summands, None, None]:
    """Map over threads, and yield the results in the order of `items`."""
    with serial_blas as allowed:
        workers = min(allowed, _MOST_WORKERS, len(items) // 2)
        if workers < 2:
            yield from map(function, items)
            return
        pool = ThreadPoolExecutor(workers)
        try:
            yield from pool.map(serial_blas(function), items)
        finally:
            # After Ctrl-C, only the blocks that have begun are finished.
            pool.shutdown(cancel_futures=True)
