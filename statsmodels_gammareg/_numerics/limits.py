"""The censoring intervals and truncation limits of the responses."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from .._typing import Array, Index

# The names of the arguments that state censoring and truncation.
FLAGS, TRUNCATIONS = ("right_censored", "left_censored"), ("truncated_below", "truncated_above")
LIMITS = (*FLAGS, "upper", *TRUNCATIONS)


def matched_to_responses(y: Array, given: Mapping[str, Array]) -> dict[str, Array]:
    """The `given` limits, with a limit set equal to its response if only their precision differs.

    In float32, 0.7 is 0.69999999. Such a response would otherwise lie below a limit of 0.7, or be
    the start of an interval.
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
    """The true response lies in [`low`, `high`], and is observed only within [`floor`, `ceiling`].

    An exact response has `low` equal to `high`.
    """

    low: Array
    high: Array
    floor: Array
    ceiling: Array

    @classmethod
    def of(cls, y: Array, given: Mapping[str, Array]) -> Limits | None:
        """Read the `LIMITS` among the `given` arguments. Return None if there are none."""
        if not given.keys() & LIMITS:
            return None
        given = matched_to_responses(y, given)
        low, high = y, given.get("upper", y)
        if "left_censored" in given:
            low = np.where(given["left_censored"] == 1, 0.0, low)
        if "right_censored" in given:
            high = np.where(given["right_censored"] == 1, np.inf, high)
        # Truncation applies to the positive values, and does not affect the zeros of a hurdle.
        floor, ceiling = (
            np.where(high > 0, given[name], end) if name in given else np.broadcast_to(end, len(y))
            for name, end in zip(TRUNCATIONS, (0.0, np.inf), strict=True)
        )
        return cls(low, high, floor, ceiling)

    @classmethod
    def exact(cls, y: Array) -> Limits:
        """The limits of responses that are neither censored nor truncated."""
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
        """The interval that contains the true response, given that the row was observed."""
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
        """A value for each row: the response, its one finite limit, or the midpoint of two."""
        one_sided = np.where(self.low == 0, self.high, self.low)
        found = np.where(self.censoring["interval-censored"], (self.low + self.high) / 2, one_sided)
        return np.where(found == np.inf, 0.0, found)
