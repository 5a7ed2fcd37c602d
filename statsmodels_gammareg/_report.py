"""Warnings and progress bars: the two ways in which running code speaks to its user."""

from __future__ import annotations

import inspect
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

# Frames of these modules stand between a warning and the line that caused it.
_INNER = ("statsmodels_gammareg.", "statsmodels.", "functools")

Tick = Callable[[int], object]


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INNER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def no_tick(count: int) -> None:
    """Stand in for a progress bar that nobody asked for."""


@contextmanager
def progress_bar(show: bool | None, label: str, total: int | None = None) -> Iterator[Tick]:
    """Yield a function that advances a bar. None shows it in a terminal or notebook only."""
    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not show:
        yield no_tick
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label) as bar:
        yield bar.update


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items for a message."""
    quoted = [repr(item.item() if hasattr(item, "item") else item) for item in items]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse an option that is not one of its choices."""
    choices = list(choices)
    if value not in choices:
        raise ValueError(f"{name}={value!r} is not known. Use one of {listing(choices, 20)}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse an option that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_alpha(alpha: float) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 gives 95%), not {alpha!r}.")
