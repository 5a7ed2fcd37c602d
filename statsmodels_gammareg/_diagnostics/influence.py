"""How much each row moves the fit."""

from __future__ import annotations

from functools import reduce

import numpy as np
import pandas as pd
from scipy import stats

from .._caching import cached_property
from .._features import Feature
from .._fit.estimators.all_zero_groups import zero_level_counts
from .._fit.estimators.choice import estimators_of
from .._fit.record import Fit
from .._messages import listing
from .._numerics.algebra.factorizations import multiplicity
from .._numerics.algebra.operations import as_coded
from .._numerics.covariance import Covariance, LowRankCovariance
from .._numerics.likelihood import MEAN, SHAPE, Weights
from .._numerics.pearson import ShapeCovariance, needs_credibility
from .._numerics.resources import check_memory
from .._numerics.rows import Rows
from .._numerics.sandwich import Sandwich
from .._typing import Array
from .residuals import residuals

# One Newton step is not trusted beyond this squared distance, in standard errors.
_FAR = 0.25
# Refits are limited in number and in the rows that they pass over, to about a second in all.
_MOST_REFITS, _REFIT_ROWS = 50, 10**6
# The information counts as singular if deleting a row leaves this fraction of its determinant.
_SINGULAR = 1e-8


class Influence:
    """Leverage and deletion diagnostics, as returned by ``get_influence``.

    A row is deleted whole, with all its frequency. The change is one Newton step in all
    coefficients, and an exact refit for the rows that move the fit most.

    Attributes
    ----------
    hat_matrix_diag, hat_matrix_diag_shape : ndarray
        The leverages in the mean's and in the shape's weighted design.
    d_params, dfbetas : ndarray
        The estimate minus the estimate without the row; the same in standard errors. A row without
        which the model has no estimate gives NaN.
    cooks_distance : tuple of ndarray
        The squared length of `d_params` in the metric of the information, divided by the number of
        coefficients; and, as in statsmodels, its tail probability under an F distribution. With
        ``family=GammaQL()`` it uses the mean's coefficients alone.
    resid_studentized : ndarray
        The Pearson residual over ``sqrt(1 - hat_matrix_diag)``.
    refitted : ndarray
        The positions of the rows that were refitted: those that move the estimate by more than
        half a standard error, up to 50 of them (fewer beyond 20,000 rows).

    Examples
    --------
    >>> influence = gammareg("foodexp ~ np.log(income)", engel).fit().get_influence()
    >>> influence.summary_frame().cooks_d.nlargest(2).round(2).to_dict()
    {104: 0.2, 137: 0.14}
    """

    def __init__(self, fit: Fit) -> None:
        fit.require(Feature.INFLUENCE)
        if not fit.converged:
            raise ValueError(
                "The fit has not converged, so there is no estimate whose influence to measure."
            )
        empty = zero_level_counts(fit)
        if empty and needs_credibility(fit.family):
            raise ValueError(
                f"{listing(empty)} has levels of only zeros, whose credibility estimates have no "
                "deletion diagnostics. Leave those levels out to see the influence of the others."
            )
        self._fit, self._counts, self._problem = fit, fit.sample.counts, fit.spec.all_rows
        self._observed, self._fisher = fit.inverse_information("observed"), fit.family.fisher
        is_quasi = fit.family.is_quasi
        self._expected = fit.inverse_information("expected") if is_quasi else fit.model_covariance
        # A quasi-likelihood measures distance in the mean alone, as a GLM does.
        self._measured = [MEAN] if is_quasi else range(len(fit.layout.parts))
        self._metric = self._in_expected_metric()
        self._exact: dict[int, Array] = {}
        leverages, self._steps, self._distances = self._problem.rows.head.by_row(self._by_row)
        self.hat_matrix_diag, self.hat_matrix_diag_shape = leverages[MEAN], leverages[SHAPE]
        self.refitted = self._refit_far_rows()

    def _in_expected_metric(self) -> Covariance:
        """V·I·V, with V the inverse of the observed information and I the expected one."""
        if not isinstance(self._expected, LowRankCovariance):
            root = self._observed.root
            return Covariance(root @ np.linalg.solve(self._expected.root, root).T)
        sandwich = Sandwich(self._fit.problem, self._fit.params, self._observed)
        return sandwich.around(self._fit.problem.evaluate(sandwich.theta, self._fisher).information)

    def _by_row(self, block: Rows) -> list[Array]:
        """The leverages, the deletion step as multiples of V·x and V·z, and its squared length."""
        terms = self._problem.terms(self._fit.params, block)
        designs, parts = block.designs, self._problem.parts

        def by_row_covariance(covariance: Covariance, i: int, j: int) -> Array:
            return covariance.of_rows(designs[i], parts[i], designs[j], parts[j])

        expected, observed = terms.weights(self._fisher), terms.weights("observed")
        leverages = [
            expected[k, k] * by_row_covariance(self._expected, k, k) for k in (MEAN, SHAPE)
        ]
        covariances_by_pair = {pair: by_row_covariance(self._observed, *pair) for pair in observed}
        weights = {pair: block.weigh(values) for pair, values in observed.items()}
        steps = _deletion_steps([*map(block.weigh, terms.scores())], weights, covariances_by_pair)
        products = {
            (i, j): multiplicity(i, j) * steps[i] * steps[j]
            for i, j in observed
            if j in self._measured
        }
        length = sum(
            product * by_row_covariance(self._metric, *pair) for pair, product in products.items()
        )
        found = block.weigh(np.array(leverages)), steps, length
        return [np.where(block.counts > 0, values, 0) for values in found]

    def _refit_far_rows(self) -> Array:
        distances = np.nan_to_num(self._distances, nan=np.inf)
        problem, params = self._fit.problem, self._fit.params
        far = np.flatnonzero(distances > _FAR)
        budget = _REFIT_ROWS // (5 if problem.is_coded else 1)
        far = far[np.argsort(-distances[far])][: min(_MOST_REFITS, budget // len(distances))]
        if not len(far):
            return far
        counted = np.flatnonzero(self._counts)
        estimate = estimators_of(self._fit.family).on_some_rows
        information = problem.evaluate(problem.theta(params), self._fisher).information
        for row in far.tolist():
            others = problem.subset(counted != row)
            change = params - estimate(others, params, self._fit.reml)
            self._exact[row], moved = change, problem.theta(change)
            moved = moved * (np.arange(problem.size) < problem.parts[self._measured[-1]].stop)
            self._distances[row] = moved @ (information @ moved)
        return np.sort(far)

    def _changes(self, columns: Array) -> Array:
        """The change in some coefficients when each row is deleted."""
        check_memory((len(self._counts), 2 * len(columns)), "A table of changes")
        covariances = self._observed.block(np.arange(self._problem.size), columns)
        if self._fit.family.is_quasi:  # The other rows' residuals move with the mean.
            (mean, shape), fit = self._problem.parts, self._fit
            moves = ShapeCovariance(fit.problem, fit.params, self._observed).by_mean_score
            of_shape = columns >= shape.start
            covariances[mean, of_shape] += moves[:, columns[of_shape] - shape.start]
        pieces = zip(self._problem.rows.head.designs, self._problem.parts, self._steps, strict=True)
        shares = ((x @ covariances[part]) * step[:, None] for x, part, step in pieces)
        changes = reduce(np.add, shares)
        for row, change in self._exact.items():
            changes[row] = change[columns]
        return changes

    @cached_property
    def d_params(self) -> Array:
        return self._changes(np.arange(self._problem.size))

    @cached_property
    def dfbetas(self) -> Array:
        return self.d_params / np.sqrt(self._fit.covariance.variances)

    @cached_property
    def cooks_distance(self) -> tuple[Array, Array]:
        df = self._fit.spec.wnobs - self._fit.df_resid
        return self._distances / df, stats.f.sf(self._distances / df, df, self._fit.df_resid)

    @cached_property
    def resid_studentized(self) -> Array:
        rest = 1 - self.hat_matrix_diag
        return residuals(self._fit, "pearson") / np.sqrt(np.where(rest > 1e-10, rest, np.nan))

    def summary_frame(self) -> pd.DataFrame:
        """The measures for each row of the data, under statsmodels' column names.

        Past ten million entries, the columns of factors get no dfbetas here.
        """
        problem, columns = self._problem, np.arange(self._problem.size)
        if problem.n_rows * problem.size > 10**7:
            pairs = zip(problem.parts, problem.rows.head.designs, strict=True)
            columns = np.concatenate([at.start + as_coded(x).numbers.columns for at, x in pairs])
        names = [f"dfb_{self._fit.layout.names[j]}" for j in columns]
        dfbetas = self._changes(columns) / np.sqrt(self._fit.covariance.variances[columns])
        return pd.DataFrame(dfbetas, self._fit.sample.index, names).assign(
            cooks_d=self.cooks_distance[0],
            standard_resid=self.resid_studentized,
            hat_diag=self.hat_matrix_diag,
            hat_diag_shape=self.hat_matrix_diag_shape,
        )


def _deletion_steps(
    scores: list[Array], weights: Weights, covariances_by_pair: Weights
) -> list[Array]:
    """The Newton step for deleting each row, as multiples of V·x for each predictor's row x.

    With W the row's information and C the covariance of its predictors, Woodbury's identity gives
    the multiples (I − WC)⁻¹·score. Only the mean and the shape are coupled, so that is 2 × 2.
    """
    pairs = (MEAN, MEAN), (MEAN, SHAPE), (SHAPE, SHAPE)
    a, b, c = (weights.get(pair, 0.0) for pair in pairs)
    uu, uv, vv = (covariances_by_pair.get(pair, 0.0) for pair in pairs)
    m11, m12 = 1 - a * uu - b * uv, -a * uv - b * vv
    m21, m22 = -b * uu - c * uv, 1 - b * uv - c * vv
    det = np.asarray(m11 * m22 - m12 * m21)
    det[(det < _SINGULAR) | (m11 + m22 < 0)] = np.nan  # Without the row there is no maximum here.
    s, t = scores[MEAN], scores[SHAPE]
    alone = range(SHAPE + 1, len(scores))
    others = [scores[k] / (1 - weights[k, k] * covariances_by_pair[k, k]) for k in alone]
    return [(m22 * s - m12 * t) / det, (m11 * t - m21 * s) / det, *others]
