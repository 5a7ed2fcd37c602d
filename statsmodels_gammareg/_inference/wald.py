"""Wald tests by term, for both predictors and in any units."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np

from .._design.formula.coding import contrast_table
from .._fit.record import Fit
from .._messages import warn
from .._numerics.resources.memory import check_memory
from .._typing import Array


def _whitening(root: Array) -> Array:
    """As columns, as many uncorrelated combinations of unit variance as root · root′ has."""
    # Each constraint gets unit variance, so that none looks negligible for its units.
    errors = np.linalg.norm(root, axis=1, keepdims=True)
    errors[errors == 0] = 1.0
    vectors, lengths, _ = np.linalg.svd(root / errors, full_matrices=False)
    kept = lengths > 3e-8 * lengths[0]
    return vectors[:, kept] / lengths[kept] / errors


def precision(root: Array, df: int | None) -> tuple[Array, int]:
    """The inverse of root · root′, and the degrees of freedom of the test."""
    if not np.isfinite(root).all():
        raise ValueError("This fit has no standard errors, so it has no Wald tests.")
    inverse = _whitening(root)
    if (rank := inverse.shape[1]) < len(root):
        warn(
            f"The covariance of the {len(root)} constraints has rank {rank}, so only that many are "
            "tested."
        )
    return inverse @ inverse.T, rank if df is None else df


def contrast_variances(fit: Fit, matrix: Array) -> Array:
    return np.sum(fit.root_of_contrasts(matrix) ** 2, axis=1)


def denominator_df(fit: Fit, matrix: Array) -> float:
    """Of the F test of the rows of `matrix`; with Satterthwaite's, by Fai and Cornelius (1996).

    The statistic is the mean of q squared t statistics of uncorrelated contrasts. With νⱼ degrees
    of freedom their sum has the mean E = Σ νⱼ/(νⱼ − 2), as q·F has with 2E/(E − q). Any rotation of
    such contrasts is uncorrelated too. This one goes by how their covariance changes with the
    variances, so it does not depend on units or coding, and keeps contrasts between groups apart
    from those within.
    """
    if not fit.errors.nearby:
        return fit.df_of_tests
    centre, *moved = fit.nearby
    white = _whitening(centre.root_of_contrasts(matrix)).T @ matrix
    roots, count = [other.root_of_contrasts(white) for other in moved], len(white)
    changes = [root @ root.T - np.eye(count) for root in roots]
    turn = np.linalg.eigh(sum(change @ change for change in changes))[1]
    df = np.asarray(fit.df_of(partial(contrast_variances, matrix=turn.T @ white)))
    if not count or df.min() <= 2:  # E is then infinite, and the heaviest tail decides.
        return float(df.min(initial=fit.df_of_tests))
    mean = np.sum(df / (df - 2))
    return float(2 * mean / (mean - count))


def term_constraints(
    fit: Fit, skip_single: bool, combine: list[str], joint: bool
) -> list[tuple[str, Array]]:
    """The hypotheses of ``wald_test_terms``."""
    check_memory((len(fit.params),) * 2, "A table of constraints")
    identity = np.eye(len(fit.params))
    terms: dict[str, list[int]] = defaultdict(list)
    for name, term in fit.layout.terms.items():
        terms[name.removeprefix(fit.family.prefix(term.part)) if joint else name] += term.at
    tests = [(name, identity[at]) for name, at in terms.items() if len(at) > 1 or not skip_single]
    for fragment in combine:
        matching = [j for name, at in terms.items() if fragment in name for j in at]
        if not matching:
            raise ValueError(f"combine_terms has {fragment!r}, which is in no term's name.")
        tests.append((fragment, identity[matching]))
    return tests


def pair_contrasts(
    fit: Fit, name: str, labels: Sequence[object] | None
) -> tuple[Array, list[str], Array]:
    """The differences between the levels of a factor, their names, and the factor's coding."""
    layout, factors = fit.layout, {}
    for k, recipe in enumerate(layout.recipes):
        for product in recipe.coding.products:
            for code, contrast in product.items():
                label = fit.family.prefix(k) + code
                if len(product) == 1 and contrast is not None and label in layout.terms:
                    factors[label] = recipe.levels[code], contrast, code
    if name not in factors:
        raise ValueError(f"{name!r} is not a categorical main effect. Those are {list(factors)}.")
    levels, contrast, code = factors[name]
    aliasing = layout.parts[layout.terms[name].part].aliasing
    if aliasing is not None and aliasing.dependencies(code):
        raise ValueError(
            f"The coefficients of {name!r} depend on which columns were dropped, so its levels do "
            "not compare by them. Use get_margeff(by='variable'), or compare predictions."
        )
    if labels is not None and len(labels) != len(levels):
        raise ValueError(f"factor_labels must have {len(levels)} entries, one for each level.")
    labels = levels if labels is None else labels
    check_memory((len(levels) ** 2 // 2, len(fit.params)), "A table of pairs")
    pairs = list(itertools.combinations(range(len(levels)), 2))
    contrast = contrast_table(contrast, len(levels))
    matrix = np.zeros((len(pairs), len(fit.params)))
    matrix[:, layout.terms[name].at] = [contrast[j] - contrast[i] for i, j in pairs]
    return matrix, [f"{labels[j]}-{labels[i]}" for i, j in pairs], contrast
