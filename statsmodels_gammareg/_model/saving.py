"""The version of the saved state of models and results."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

FORMAT_VERSION = 1
# For each past version, the function that turns its state into the next version's.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}


def stamped(state: dict[str, Any]) -> dict[str, Any]:
    """The state to save."""
    return {"format_version": FORMAT_VERSION, **state}


def current(state: dict[str, Any]) -> dict[str, Any]:
    """A saved state, brought up to this version."""
    state = dict(state)
    version = state.pop("format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This file has format version {version}, but this release of statsmodels_gammareg "
            f"reads up to {FORMAT_VERSION}. Upgrade the package."
        )
    for past in range(version, FORMAT_VERSION):
        state = _MIGRATIONS[past](state)
    return state
