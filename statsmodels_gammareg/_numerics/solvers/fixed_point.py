"""Anderson's (1965) acceleration of the iteration x ← g(x). In one dimension it is the secant."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._typing import Array

# How far a step may go past the plain one. Further out, the last few steps say little of g.
_LONGEST_LEAP = 0.5
# Directions in which the last gaps differ by less than this share are rounding.
_NEGLIGIBLE = 1e-6


class Anderson:
    """`measure` maps a point to a vector on a log scale, which is NaN if the point is not valid."""

    def __init__(self, measure: Callable[[Array], Array], memory: int) -> None:
        self._measure, self._memory = measure, memory
        self._images: list[Array] = []
        self._gaps: list[Array] = []

    def step(self, point: Array, image: Array) -> tuple[Array, float]:
        """The next point, and the length of this one's gap g(x) − x.

        It is the mixture of the last images whose gaps come nearest to cancelling.
        """
        here, there = self._measure(point), self._measure(image)
        gap = there - here
        self._images = [*self._images[-self._memory :], image]
        self._gaps = [*self._gaps[-self._memory :], gap]
        if len(self._gaps) > 1 and np.isfinite(self._gaps).all():
            shares = np.linalg.lstsq(np.diff(self._gaps, axis=0).T, gap, rcond=_NEGLIGIBLE)[0]
            leap = -shares @ np.diff(self._images, axis=0)
            moves = self._measure(image + leap) - there
            share = min(1.0, _LONGEST_LEAP / np.linalg.norm(moves))
            # A step against the plain one heads for a fixed point that the iteration leaves.
            if (gap + share * moves) @ gap > 0:
                image = image + share * leap
            else:
                del self._images[:-1], self._gaps[:-1]
        return image, float(np.linalg.norm(gap))
