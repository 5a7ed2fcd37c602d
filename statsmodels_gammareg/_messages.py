"""Warnings, progress bars, and the checks and error messages for options."""

from __future__ import annotations

import difflib
import inspect
import sys
import threading
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ._typing import Names

# A warning skips the frames of these modules, to point at the user's own line.
_INNER = ("statsmodels_gammareg.", "statsmodels.", "functools", "contextlib")

_HINTS = {
    "zero_formula": "It makes a hurdle model. Use gammareg() or GammaHurdle.from_formula.",
    "linear": "Use which='linear'.",
    "weights": "Use sampling_weights for the weights of a survey, var_weights for rows that are "
    "averages, or freq_weights for repeated rows.",
    "scale": "The shape, 1/scale, is estimated. Fix it by shape_formula='~ 0' and offset_shape=.",
}

# After this many seconds, a computation shows a progress bar by default.
_PATIENCE = 2.0
# The largest number of refits, draws, bands or lags. A larger one is a mistake, and would take
# hours.
MOST_REPEATS = 10_000_000

Tick = Callable[[int], object]


class UnavailableError(ValueError, TypeError, AttributeError):
    """A feature that this kind of fit does not offer.

    It is an AttributeError, so that ``hasattr`` and tab completion skip such attributes.
    """


def warn(message: str, category: type[Warning] = ValueWarning) -> None:
    """Warn, pointing at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INNER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class _ThisThread:
    """Takes the place of a warning filter's pattern, and matches the warnings of one thread."""

    def __init__(self) -> None:
        self.thread = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread


@contextmanager
def silenced() -> Iterator[None]:
    """Hide this thread's warnings, during trial runs of code."""
    # warnings.catch_warnings would hide other threads' too, and can leave its filter behind.
    filters: Any = warnings.filters
    entry = ("ignore", _ThisThread(), Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(entry)


def no_tick(count: int) -> None:
    """Do nothing. This replaces a progress bar that is not shown."""


@contextmanager
def progress_bar(show: bool | None, label: str, total: int | None = None) -> Iterator[Tick]:
    """Yield a function that advances a bar.

    None shows it in a terminal or notebook only, and only for work that has taken a while.
    """
    unasked = {"delay": _PATIENCE, "leave": False} if show is None else {}
    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not show:
        yield no_tick
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, miniters=0, **unasked) as bar, _every_second(bar.update):
        yield bar.update


@contextmanager
def _every_second(tick: Tick) -> Iterator[None]:
    """Keep a bar's clock running, since one step of a large fit can take half a minute."""
    done = threading.Event()

    def run() -> None:
        while not done.wait(1.0):
            tick(0)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items for a message."""
    quoted = [repr(item.item() if hasattr(item, "item") else item) for item in items]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def as_text(value: object, digits: int = 10) -> str:
    """A level or a value, as a label."""
    if isinstance(value, pd.Interval) and value.closed == "both" and isinstance(value.left, float):
        return f"{value.left:.4g} to {value.right:.4g}"
    return f"{value:.{digits}g}" if isinstance(value, float | np.floating) else str(value)


def row_names(frame: pd.DataFrame, separator: str = ":") -> list[str]:
    """A label for each row, from its levels or values."""
    return [separator.join(map(as_text, row)) for row in frame.itertuples(index=False)]


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse an option that is not one of its choices."""
    choices = list(choices)
    if value not in choices:
        raise ValueError(f"{name}={value!r} is not known. Use one of {listing(choices, 20)}.")


def check_count(name: str, value: object, least: int = 1, most: float = np.inf) -> None:
    """Refuse an option that is not a whole number from `least` to `most`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if value.__index__() > most:
        raise ValueError(f"{name}={value:,} is too large: the limit is {most:,}. Use fewer.")


def check_alpha(alpha: float) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 gives 95%), not {alpha!r}.")


def variance_note(ratio: float, advice: str) -> str:
    """The warning that the variance of the responses differs from the fitted one."""
    size = "small" if ratio > 1 else "large"
    return (
        f"The Pearson statistic is {ratio:.2g} times its expected value, so the variance is not "
        "that of the fitted distribution, and the mean's standard errors are about "
        f"{max(ratio, 1 / ratio) ** 0.5:.1f} times too {size}. {advice}"
    )


def refuse_unknown(
    keywords: Iterable[str], known: Iterable[str], hints: Mapping[str, str] | None = None
) -> None:
    """Refuse a keyword, and suggest the one that was meant, or say what `hints` has for it."""
    known, hints = list(known), {**_HINTS, **(hints or {})}
    for keyword in keywords:
        if keyword not in known:
            close = difflib.get_close_matches(keyword, known, n=2)
            hint = f"Did you mean {listing(close)}?" if close else f"Use {listing(known, 20)}."
            raise TypeError(f"Unexpected keyword argument {keyword!r}. {hints.get(keyword, hint)}")


def as_names(names: Names) -> list[str]:
    """One name or several as a list, which is empty for None."""
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)


def chosen_names(what: str, names: Names, known: Collection[str]) -> list[str]:
    """The names that were asked for, which must be `known`; all of those for None."""
    chosen = list(known) if names is None else as_names(names)
    for name in chosen:
        check_choice(what, name, known)
    return chosen


def chosen_positions(cols: Any, names: list[str]) -> list[int]:
    """Positions of coefficients given by name or position; all of them for None."""
    if cols is None:
        return list(range(len(names)))
    found = []
    for col in [cols] if np.ndim(cols) == 0 else cols:
        check_choice("cols", col, names if isinstance(col, str) else range(len(names)))
        found.append(names.index(col) if isinstance(col, str) else int(col))
    return found


def refuse_positional(extra: tuple[object, ...], last: str) -> None:
    """Refuse what ``*args`` has caught. Two released signatures have it, so it stays in them."""
    if extra:
        raise TypeError(f"The arguments after {last} are taken by keyword only.")
