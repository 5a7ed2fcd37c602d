"""Levels of a random term that have only zeros.

A zero's quasi-likelihood, −a·log μ, rises without limit as μ falls. A level of them, with A = Σ a
and an effect of variance σ², adds σ²A²/2 to the marginal quasi-likelihood. That overstates σ, and
often leaves it no maximum at all.

Such a level gets Bühlmann's credibility estimate instead, which needs only the two moments that the
family assumes: its mean is multiplied by 1 − Z = 1/(1 + t), with t = σ²A. For a small t both
estimates of the effect are −t. The solver is steered there by standing in a share c of the mean
without the effect for each zero. The mode b solves A(c·e⁻ᵇ − 1) = b/σ², so b = −log(1 + t) takes

    c = (1 − log(1 + t)/t) / (1 + t),

which is at most 0.16, and vanishes with σ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._typing import Array
from ..likelihood import MEAN
from ..mixed.effects import RandomDesign
from ..problem import Problem
from .fitted_mean import GroupEffects


def has_only_zeros(design: RandomDesign, y: Array) -> Array:
    """For each row, whether its level has only zeros where the term acts."""
    acts = design.values.any(axis=1)
    return acts & (np.bincount(design.codes, acts & (y > 0)) == 0)[design.codes]


class ZeroLevels:
    """The `rows` that lie in such a level of any of the terms."""

    def __init__(self, designs: Sequence[RandomDesign], y: Array) -> None:
        masks = [has_only_zeros(design, y) for design in designs]
        self.rows = np.flatnonzero(np.any(masks, axis=0)) if masks else np.arange(0)
        # A term has no values in the rows of its other levels.
        self._designs = [
            replace(design, values=design.values * mask[:, None]).rows(self.rows)
            for design, mask in zip(designs, masks, strict=True)
        ]

    def means(self, problem: Problem, params: Array) -> Array:
        """The fitted means of the rows, or the average response where the link gives none."""
        means = problem.subset(self.rows).unconditioned().terms(params).inverse_links[MEAN].value
        return np.where(means > 0, means, problem.rows.in_memory().y.mean())

    def stand_ins(self, problem: Problem, params: Array, effects: GroupEffects) -> Array:
        """The responses that give those estimates. `problem` has all effects in its predictor."""
        own = problem.subset(self.rows).unconditioned()
        rows = own.rows.in_memory()
        weights = rows.weigh(own.terms(params).weights("expected")[MEAN, MEAN])
        eta, t = own.linear(rows, params)[MEAN], np.zeros(rows.n_rows)
        for design, (by_level, cov) in zip(self._designs, effects, strict=True):
            z, codes = design.values, design.codes
            eta = eta - np.einsum("ij,ij->i", z, by_level[codes])
            t += z.any(axis=1) * np.bincount(codes, weights * np.sum(z @ cov * z, axis=1))[codes]
        share = (1 - np.log1p(t) / t) / (1 + t)
        return np.nan_to_num(share * own.links[MEAN].inverse(eta).value)

    def filled(self, problem: Problem, stand_ins: Array) -> Problem:
        """The problem with these responses in the rows."""
        y = problem.rows.in_memory().y.copy()
        y[self.rows] = stand_ins
        return problem.with_responses(y)


NO_ZERO_LEVELS = ZeroLevels([], np.empty(0))
