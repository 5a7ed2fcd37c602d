"""How much memory there is, so that what cannot fit is refused and not attempted."""

from __future__ import annotations

import math
import os
from contextlib import suppress

_FEWER = "This feature needs it, so use fewer levels or fewer rows."


def memory_bytes() -> float:
    """The memory that this process may have; 16 GiB where the system does not tell."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError), open("/sys/fs/cgroup/memory.max") as file:
        limits.append(int(file.read()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((limit for limit in limits if limit > 0), default=2**34)


def check_memory(shape: tuple[int, ...], what: str, way_out: str = _FEWER, copies: int = 1) -> None:
    """Refuse to make a float array, or some `copies` of it, that would take most of the memory."""
    needed = 8 * copies * math.prod(map(int, shape))
    if needed > 2**28 and needed > 0.4 * memory_bytes():
        raise ValueError(
            f"{what} of {shape[0]:,} × {shape[1]:,} would take {needed / 1e9:.1f} GB, too much "
            f"for this process. {way_out}"
        )
