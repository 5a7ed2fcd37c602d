"""What is known of responses that are censored or truncated."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from .._typing import Array, Index

# The arguments that give them.
FLAGS, TRUNCATIONS = ("right_censored", "left_censored"), ("truncated_below", "truncated_above")
LIMITS = (*FLAGS, "upper", *TRUNCATIONS)


def matched_to_responses(y: Array, given: Mapping[str, Array]) -> dict[str, Array]:
    """The `given` limits, with each that is its response in another precision set equal to it.

    In float32, 0.7 is 0.69999999. It would else lie below a limit of 0.7, or start an interval.
    """
    matched = dict(given)
    with np.errstate(over="ignore"):
        for name in given.keys() & {"upper", *TRUNCATIONS}:
            limit = given[name]
            is_same = (limit.astype(np.float32) == y) | (y.astype(np.float32) == limit)
            matched[name] = np.where(is_same & (y > 0) & (limit > 0), y, limit)
    return matched


@dataclass(frozen=True)
class Limits:
    """The truth lies from `low` to `high`, and a row is seen only from `floor` to `ceiling`.

    An exact response has `low` equal to `high`.
    """

    low: Array
    high: Array
    floor: Array
    ceiling: Array

    @classmethod
    def of(cls, y: Array, given: Mapping[str, Array]) -> Limits | None:
        """From any of the `LIMITS` among the `given` arguments."""
        if not given.keys() & LIMITS:
            return None
        given = matched_to_responses(y, given)
        low, high = y, given.get("upper", y)
        if "left_censored" in given:
            low = np.where(given["left_censored"] == 1, 0.0, low)
        if "right_censored" in given:
            high = np.where(given["right_censored"] == 1, np.inf, high)
        # Limits are those of the positive values, and leave a hurdle's zeros alone.
        floor, ceiling = (
            np.where(high > 0, given[name], end) if name in given else np.broadcast_to(end, len(y))
            for name, end in zip(TRUNCATIONS, (0.0, np.inf), strict=True)
        )
        return cls(low, high, floor, ceiling)

    @classmethod
    def exact(cls, y: Array) -> Limits:
        """Those of responses that are seen whole."""
        return cls(y, y, np.zeros(len(y)), np.full(len(y), np.inf))

    def __iter__(self) -> Iterator[Array]:
        return iter((self.low, self.high, self.floor, self.ceiling))

    def __getitem__(self, which: Index) -> Limits:
        return Limits(*(values[which] for values in self))

    @property
    def is_censored(self) -> Array:
        return self.low < self.high

    @property
    def is_truncated(self) -> Array:
        return (self.floor > 0) | (self.ceiling < np.inf)

    @property
    def interval(self) -> tuple[Array, Array]:
        """Where the truth lies, given also that the row was seen."""
        return np.maximum(self.low, self.floor), np.minimum(self.high, self.ceiling)

    @property
    def censoring(self) -> dict[str, Array]:
        """A mask for each kind of censored row."""
        right, from_zero = self.high == np.inf, (self.low == 0) & self.is_censored
        return {
            "right-censored": right,
            "left-censored": from_zero & ~right,
            "interval-censored": self.is_censored & ~right & ~from_zero,
        }

    @property
    def shown(self) -> Array:
        """One value for each row: its own, the one end of its interval, or the middle of two."""
        one_sided = np.where(self.low == 0, self.high, self.low)
        found = np.where(self.censoring["interval-censored"], (self.low + self.high) / 2, one_sided)
        return np.where(found == np.inf, 0.0, found)
