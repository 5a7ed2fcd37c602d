"""Whether two fits are nested and can be compared, and what the comparison tests."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._design.checks import spans_constant
from ..._features import Feature, refusal
from ..._fit.estimators.identifiability import group_designs, informative_rows
from ..._fit.record import Fit
from ..._fit.summaries.fit_statistics import variance_advice, variance_ratio
from ..._messages import UnavailableError, listing, variance_note, warn
from ..._numerics.algebra.operations import Matrix, column_lengths, generic, row_keys
from ..._numerics.algebra.rank import outside_span
from ..._numerics.gamma_functions import TINY
from ..._numerics.likelihood import MEAN, SHAPE
from ..._numerics.mixed.covariance_span import TOLERANCE, CovarianceSpan, random_probes
from ..._numerics.problem import Problem
from ..._numerics.rows import PartitionedRows, Rows
from ..._typing import Array, Index
from .submodel import Submodel

# --- Nested random effects, and the distribution of their test ------------------------------------

# A variance below this fraction of the others is zero, up to rounding error.
_NO_VARIANCE = 1e-10


def added_random_effects(reduced: Fit, full: Fit) -> tuple[list[str], int]:
    """The random terms that the full fit adds to or widens, and how many variances are new.

    Nesting is judged by the covariances that the terms give the rows, and not by their names.
    """
    names, variances = [], 0
    for k in sorted({term.part for fit in (reduced, full) for term in fit.layout.groups.values()}):
        small, large = (
            group_designs(f.spec, k, informative_rows(f.spec, k)) for f in (reduced, full)
        )
        probes = random_probes([*small.values(), *large.values()])
        inner, outer = (CovarianceSpan(list(terms.values()), probes) for terms in (small, large))
        # If several Σ give the same model, a positive definite one may be among them.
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
    """The number of zero variances in the outer model when it equals a nonsingular inner one."""
    identity = np.array([float(i == j) for _, i, j in inner.entries])
    embedded = _coefficients(outer.matrix, inner.matrix @ identity)
    assert embedded is not None
    return int(np.count_nonzero(_variances(outer, embedded) < _NO_VARIANCE))


def boundary_mixture(variances: int, covariances: int) -> tuple[float, ...]:
    """The weights of χ² distributions with df, df − 1, … degrees of freedom (Self and Liang 1987).

    With several variances and covariances the exact mixture depends on the design, and this one is
    conservative.
    """
    count = min(variances, 1) if covariances else variances
    return tuple(math.comb(count, j) / 2**count for j in range(count + 1))


# --- Nested fits ----------------------------------------------------------------------------------


class Pair(NamedTuple):
    """A reduced fit nested in a full one, and the terms of the full one that it restricts."""

    reduced: Submodel
    full: Submodel
    terms: list[str]
    variances: int = 0  # how many of the restrictions put a variance at zero

    @property
    def df(self) -> int:
        return self.full.size - self.reduced.size


def warn_if_robust(*fits: Submodel) -> None:
    """Warn that these tests use the model's variance, whatever covariance the fit reports."""
    for cov_type in {fit.fit.errors.cov_type for fit in fits} - {"nonrobust"}:
        warn(
            f"This test ignores the robust covariance ({cov_type}) of the fit, and assumes "
            "independent rows with the model's variance. Use wald_test for a robust test.",
            SpecificationWarning,
        )


def warn_of_variance(fit: Submodel) -> tuple[str, ...]:
    """Warn if the data contradict the variance that a likelihood ratio assumes. Return the note."""
    if fit.fit.family.is_quasi or fit.scale_method is not None:
        return ()
    return warn_of_wrong_variance(fit.fit, "Likelihood-ratio tests")


def warn_of_wrong_variance(fit: Fit, tests: str) -> tuple[str, ...]:
    """The same for any `tests` that take the maximum-likelihood shape as true."""
    ratio = variance_ratio(fit)
    if ratio == 1:
        return ()
    advice = f"{tests} do not keep their significance level then. {variance_advice(fit)}"
    note = variance_note(ratio, advice)
    warn(note, SpecificationWarning)
    return (note,)


def nested_pair(first: Fit, second: Fit) -> Pair:
    """Take two fits, in either order, and refuse them unless one is nested in the other."""
    fits = _on_the_same_rows(*(Submodel.of(f.require(Feature.LR_TEST)) for f in (first, second)))
    _check_same_data(*(fit.problem.rows.head for fit in fits))
    fits = _of_one_kind(fits)
    reduced, full = sorted(fits, key=lambda fit: fit.size)
    _check_powers(reduced.fit, full.fit)
    if full.ties:
        raise ValueError(
            "The larger fit has a constraint across predictors. Compare each with the "
            "unconstrained fit."
        )
    for k in [MEAN] if full.is_glm else range(len(full.problem.parts)):
        _check_nested(reduced.problem, full.problem, k)
    groups, variances = added_random_effects(reduced.fit, full.fit)
    if reduced.size == full.size:
        raise ValueError("The fits are the same model, not nested ones: there is nothing to test.")
    if full.fit.reml and reduced.problem.sizes[MEAN] != full.problem.sizes[MEAN]:
        wald = "" if full.fit.random is None else ", or anova() or wald_test() of the larger fit"
        raise ValueError(
            f"REML fits with different mean models cannot be compared. Use reml=False{wald}."
        )
    if reduced.scale_method == "fixed" and reduced.dispersion("fixed") != full.dispersion("fixed"):
        warn(
            "The scale of the smaller fit is ignored, and that of the larger fit is used.",
            SpecificationWarning,
        )
    warn_if_robust(*fits)
    terms = _tested_terms(reduced, full) + groups
    if full.fit.family.estimates_power and not reduced.fit.family.estimates_power:
        terms.append("var_power")
    return Pair(reduced.compared_with(full.fit), full.compared_with(full.fit), terms, variances)


def _of_one_kind(fits: list[Submodel]) -> list[Submodel]:
    """The two fits in a form in which they can be compared. Refuse them if there is none."""
    first, second = (fit.fit for fit in fits)
    glms = sum(fit.glm is not None for fit in (first, second))
    has_random_terms = first.random is not None or second.random is not None
    kinds = [" ".join(c for c in f.family.cases if c != "estimated power") for f in (first, second)]
    if kinds[0] != kinds[1] and glms < 2:
        raise ValueError(
            f"The fits are of different families ({kinds[0]} and {kinds[1]}), so they are not "
            "nested. Fit both by gammareg(), with the same one."
        )
    if glms == 1 and first.family.is_quasi and has_random_terms:
        raise ValueError(
            "A GLM with family=GammaQL() cannot be compared with a fit that has random terms. Fit "
            "both by gammareg()."
        )
    if fits[0].fit.reml != fits[1].fit.reml:
        raise ValueError("One fit is by REML and one by ML. Refit both with reml=False.")
    if fits[0].is_glm != fits[1].is_glm:
        fits = [fit.with_free_shape() for fit in fits]
    if first.family.is_quasi:
        _check_same_shape_model(first, second)
    return fits


def _check_powers(reduced: Fit, full: Fit) -> None:
    """A fixed variance power is nested only in the same power, or in an estimated one."""
    powers = [fit.family.variance_function.power for fit in (reduced, full)]
    if not full.family.estimates_power and (
        reduced.family.estimates_power or powers[0] != powers[1]
    ):
        raise ValueError(
            f"The fits have different variance powers ({powers[0]:.4g} and {powers[1]:.4g}), so "
            "they are not nested. Give both the same var_power, or let both Tweedie fits estimate "
            "it."
        )


def _on_the_same_rows(first: Submodel, second: Submodel) -> list[Submodel]:
    """On Dask, designs are compared on a few rows, which must be the same in both fits."""
    ours, theirs = first.fit.spec.partitions, second.fit.spec.partitions
    if ours is None and theirs is None:
        return [first, second]
    if ours is None or theirs is None:
        raise ValueError("Only one of the fits is on Dask. Fit both to the same frame.")
    found = []
    for fit, common in zip((first, second), ours.common_rows(theirs), strict=True):
        rows = fit.problem.rows
        assert isinstance(rows, PartitionedRows)
        rows = replace(rows, head=rows.changed(common))
        found.append(replace(fit, problem=replace(fit.problem, rows=rows)))
    return found


def _check_same_data(first: Rows, second: Rows) -> None:
    if first.n_rows != second.n_rows:
        raise ValueError(
            f"The fits use different rows ({first.n_rows} and {second.n_rows} observations), "
            "perhaps through missing values or zero weights. Fit both to the same rows."
        )
    if not np.allclose(first.y, second.y, rtol=1e-12, atol=0):
        raise ValueError("The fits have different responses, or other rows. Fit both to the same.")
    ends = zip(first.limits or (), second.limits or (), strict=False)
    if not all(np.allclose(ours, theirs, rtol=1e-12, atol=0) for ours, theirs in ends):
        raise ValueError("The fits are censored or truncated differently. Give both the same.")
    for name in ("var_weights", "freq_weights"):
        weights = getattr(first, name), getattr(second, name)
        values = [1.0 if own is None else own for own in weights]
        if not np.allclose(values[0], values[1], rtol=1e-12, atol=0):
            raise ValueError(f"The fits have different {name}. Give both the same weights.")


def _check_same_shape_model(first: Fit, second: Fit) -> None:
    """Refuse different shape models: quasi-likelihoods are compared at the full fit's shapes."""
    fits = first, second
    if all(fit.problem.has_one_shape for fit in fits) and first.shape_df == second.shape_df:
        return
    models = [(f.layout.parts[SHAPE].names, f.shape_df, f.problem.links[SHAPE]) for f in fits]
    same = models[0] == models[1]
    if same and first.spec.partitions is None:
        # Columns from arrays have default names, so their values are compared.
        rows = [fit.problem.rows.head for fit in fits]
        offsets = [0 if own.offsets[SHAPE] is None else own.offsets[SHAPE] for own in rows]
        keys = [row_keys(own.designs[SHAPE]) + o for own, o in zip(rows, offsets, strict=True)]
        same = np.allclose(keys[0], keys[1], rtol=1e-9)
    if not same:
        error = refusal(Feature.SHAPE_TESTS, "quasi")
        raise UnavailableError(f"The fits have different models for the shape. {error}")


def _probes(matrix: Matrix, groups: Sequence[Index]) -> Array:
    """A random combination of each group of columns: it lies in a span only if they all do."""
    lengths, probes = column_lengths(matrix), np.zeros((matrix.shape[1], len(groups)))
    mix = generic(len(lengths)) / np.where(lengths > 0, lengths, 1)
    for j, columns in enumerate(groups):
        probes[columns, j] = mix[columns]
    return matrix @ probes


def _check_nested(reduced: Problem, full: Problem, k: int) -> None:
    small, large, part = reduced.rows.head, full.rows.head, full.family.predictors[k]
    # A constant shape is the same model under any link.
    constant = k != MEAN and reduced.sizes[k] == 1 and small.offsets[k] is None
    if reduced.links[k] != full.links[k] and not (constant and spans_constant(small.designs[k])):
        raise ValueError(f"The fits have different links for the {part}, so they are not nested.")
    if outside_span(large.designs[k], _probes(small.designs[k], [slice(None)]))[0]:
        raise ValueError(
            f"The models are not nested: the {part} design of the smaller one has columns outside "
            "the span of the larger one's. Compare such models by AIC or on held-out rows."
        )
    given = small.offsets[k], large.offsets[k]
    offsets = [np.zeros(small.n_rows) if offset is None else offset for offset in given]
    difference = offsets[0] - offsets[1]
    differ = np.abs(difference).max() > 1e-12 * np.abs(offsets).max()
    if differ and outside_span(large.designs[k], difference[:, None])[0]:
        raise ValueError(
            f"The offsets or exposures of the {part} differ by more than the larger model can "
            "absorb, so the models are not nested. Give both the same offset."
        )


def _tested_terms(reduced: Submodel, full: Submodel) -> list[str]:
    if full.fit.constraints is not None:
        return []
    names, small, large = [], reduced.problem.rows.head.designs, full.problem.rows.head.designs
    for k, part in enumerate(full.fit.layout.parts):
        if large[k].shape[1] > small[k].shape[1]:
            new = outside_span(small[k], _probes(large[k], [term.columns for term in part.terms]))
            names += [full.fit.family.prefix(k) + t.name for t in compress(part.terms, new)]
    return names
