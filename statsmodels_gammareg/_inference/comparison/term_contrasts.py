"""The comparison of two sets of terms as a linear hypothesis about the whole fit's coefficients."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..._design.formula.coding import Term
from ..._design.layout import Part
from ..._fit.record import Fit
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


def term_contrasts(fit: Fit, reduced: Terms, full: Terms) -> Array:
    """What the `reduced` model sets to zero beyond the `full` one, estimated as the latter would.

    Those estimates are what is left after regressing on the restrictions that both have. With least
    squares, their Wald test is the F test of the two models.
    """
    tested, given = _restrictions(fit, reduced), _restrictions(fit, full)
    if not len(given) or len(given) == len(tested):
        return tested[len(given) :]
    tested = np.linalg.svd(given @ tested.T)[2][len(given) :] @ tested
    spread, of_tested = (fit.covariance.root_of(rows) for rows in (given, tested))
    errors = np.linalg.norm(spread, axis=1, keepdims=True)
    shares = np.linalg.lstsq((spread / errors).T, of_tested.T, rcond=None)[0]
    return tested - shares.T @ (given / errors)
