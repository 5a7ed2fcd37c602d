"""The comparison of two sets of terms as a linear hypothesis about the whole fit's coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._caching import cached_property
from ..._design.formula.coding import Term
from ..._design.layout import Part
from ..._fit.record import Fit
from ..._numerics.covariance import Covariance, inverse_information
from ..._numerics.smoothing.criterion import penalised
from ..._numerics.solvers.solution import Solution
from ..._typing import Array

# By predictor, the ordinary terms that a model keeps. It keeps all of the other predictors'.
Terms = dict[int, list[Term]]


def spanning(part: Part, terms: list[Term]) -> tuple[Array, Array]:
    """A basis for the terms' columns: some of the design's own, and mixtures of its others."""
    own = np.array(sorted(j for term in terms for j in term.columns), int)
    return (own, np.empty((0, 0))) if part.aliasing is None else part.aliasing.spanning(own)


def _restrictions(fit: Fit, terms: Terms) -> Array:
    """Orthonormal rows that are zero on the coefficients of a model with only these terms."""
    rows = []
    for k, in_part in terms.items():
        part = fit.layout.parts[k]
        kept, mixed = spanning(part, in_part)
        dropped = np.setdiff1d([j for term in part.terms for j in term.columns], kept).astype(int)
        own = linalg.null_space(mixed[dropped].T).T if mixed.size else np.eye(len(dropped))
        rows.append(np.zeros((len(own), len(fit.params))))
        rows[-1][:, fit.layout.slices[k].start + dropped] = own
    return np.vstack(rows)


@dataclass(frozen=True)
class TermContrasts:
    """The hypotheses that compare sets of a fit's terms."""

    fit: Fit

    @cached_property
    def _as_independent(self) -> Covariance:
        """The covariance that the coefficients would have if the effects were known."""
        fit, problem = self.fit, self.fit.conditional
        problem = problem if fit.smoothing is None else penalised(problem, fit.smoothing.penalty)
        return inverse_information(Solution.given(problem, fit.params), fit.family.fisher)

    def between(self, reduced: Terms, full: Terms) -> Array:
        """What the `reduced` model sets to zero beyond the `full` one, weighted by the design.

        That is what is left after regressing on the restrictions that both have, as in lmerTest.
        The fit's own covariance would give weights that follow the estimated variances, and a test
        that rejects too often.
        """
        tested, given = _restrictions(self.fit, reduced), _restrictions(self.fit, full)
        if not len(given) or len(given) == len(tested):
            return tested[len(given) :]
        tested = np.linalg.svd(given @ tested.T)[2][len(given) :] @ tested
        spread, of_tested = (self._as_independent.root_of(rows) for rows in (given, tested))
        errors = np.linalg.norm(spread, axis=1, keepdims=True)
        shares = np.linalg.lstsq((spread / errors).T, of_tested.T, rcond=None)[0]
        return tested - shares.T @ (given / errors)
