"""Whether one fit's random effects are among another's, and the law of the test of that."""

from __future__ import annotations

import math

import numpy as np

from ..._fit.estimators.identifiability import group_designs, telling_rows
from ..._fit.record import Fit
from ..._messages import listing
from ..._numerics.gamma_functions import TINY
from ..._numerics.mixed.covariance_span import TOLERANCE, CovarianceSpan, random_probes
from ..._typing import Array

# A variance below this share of the others' is zero but for rounding.
_NO_VARIANCE = 1e-10


def added_random_effects(reduced: Fit, full: Fit) -> tuple[list[str], int]:
    """The random terms that the full fit adds to or widens, and how many variances are new.

    Nesting is judged by the covariances that the terms give the rows, and not by their names.
    """
    names, variances = [], 0
    for k in sorted({term.part for fit in (reduced, full) for term in fit.layout.groups.values()}):
        small, large = (group_designs(f.spec, k, telling_rows(f.spec, k)) for f in (reduced, full))
        probes = random_probes([*small.values(), *large.values()])
        inner, outer = (CovarianceSpan(list(terms.values()), probes) for terms in (small, large))
        # Where many Σ give the same model, one that is positive definite may be among them.
        unique = not any(name in full.undetermined for name in large)
        for theta in inner.edges():
            embedded = _coefficients(outer.matrix, inner.matrix @ theta)
            if embedded is None or (unique and _variances(outer, embedded).min() < -TOLERANCE):
                term = list(small)[inner.entries[np.flatnonzero(theta)[0]][0]]
                raise ValueError(
                    "The models are not nested: the larger one lacks the random effects of "
                    f"{listing([term])}. Compare such models by AIC, or on held-out rows."
                )
        pairs = zip(outer.entries, outer.matrix.T, strict=True)
        new = {t for (t, _, _), column in pairs if _coefficients(inner.matrix, column) is None}
        names += [f"random effects of {name}" for t, name in enumerate(large) if t in new]
        if unique:
            variances += _variances_at_zero(inner, outer)
    return names, variances


def _coefficients(span: Array, vector: Array) -> Array | None:
    """Those of a vector in the columns of `span`; None if it lies outside."""
    found = lengths = np.linalg.norm(span, axis=0) + TINY
    if span.size:
        found = np.linalg.lstsq(span / lengths, vector, rcond=None)[0] / lengths
    inside = np.linalg.norm(span @ found - vector) <= TOLERANCE * np.linalg.norm(vector)
    return found if inside else None


def _variances(span: CovarianceSpan, theta: Array) -> Array:
    """The eigenvalues of all the terms' Σ."""
    return np.concatenate([np.linalg.eigvalsh(cov) for cov in span.covariances(theta)])


def _variances_at_zero(inner: CovarianceSpan, outer: CovarianceSpan) -> int:
    """How many the outer model has when it equals an inner one whose own are all positive."""
    identity = np.array([float(i == j) for _, i, j in inner.entries])
    embedded = _coefficients(outer.matrix, inner.matrix @ identity)
    assert embedded is not None
    return int(np.count_nonzero(_variances(outer, embedded) < _NO_VARIANCE))


def boundary_mixture(variances: int, covariances: int) -> tuple[float, ...]:
    """The weights of χ² laws with df, df − 1, … degrees of freedom (Self and Liang 1987).

    With several variances and covariances the law depends on the design, and this one is safe.
    """
    count = min(variances, 1) if covariances else variances
    return tuple(math.comb(count, j) / 2**count for j in range(count + 1))
