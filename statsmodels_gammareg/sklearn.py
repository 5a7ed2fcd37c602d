"""A scikit-learn estimator. It needs the extra ``statsmodels_gammareg[sklearn]``."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from statsmodels.tools.sm_exceptions import DomainWarning

from ._design.columns import as_frame, to_vector
from ._fit.prediction.distribution import Distribution
from ._fit.record import Fit
from ._messages import silenced, warn
from ._models.functions.conversion import fit_of
from ._models.glm.family import GammaQL
from ._models.public_classes import GammaMeanShape, gammareg
from ._models.tweedie import Tweedie
from ._numerics.likelihood import MEAN
from ._typing import Array, LinkLike, Table

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "This module needs scikit-learn 1.6 or later. Install statsmodels_gammareg[sklearn]."
    ) from error

__all__ = ["GammaMeanShapeRegressor"]

_RESPONSE = "_response"


class GammaMeanShapeRegressor(RegressorMixin, BaseEstimator):
    """Gamma regression of the mean and the shape, for pipelines and grid searches.

    Parameters
    ----------
    formula, shape_formula : str, optional
        Terms without a response, such as ``"~ x + s(z) + g"``. They read the columns of a frame,
        or ``x0``, ``x1``, … of an array, and may use ``np`` and ``pd``. By default the mean has
        an intercept and every column, and the shape is constant.
    alpha, l1_ratio : float
        The elastic net: `alpha` and `L1_wt` of ``fit_regularized``. Without a penalty, columns
        that others span are dropped with a warning.
    link : {"log", "identity", "inverse", "sqrt"} or statsmodels link, optional
        The link of the mean: by default that of `family`, or else the log.
    family : GammaQL or Tweedie, optional
        Both take zeros. `GammaQL` assumes only the mean and the variance, and gives no quantiles.

    Attributes
    ----------
    results_ : results
        The fit, without its rows.
    coef_, intercept_ : ndarray and float
        The mean's coefficients; without `formula`, in the order of the columns of X.

    Examples
    --------
    >>> from statsmodels_gammareg.sklearn import GammaMeanShapeRegressor
    >>> model = GammaMeanShapeRegressor("~ np.log(income)", "~ income")
    >>> model = model.fit(engel[["income"]], engel.foodexp)
    >>> model.predict_quantile(pd.DataFrame({"income": [1000]}), [0.1, 0.9]).round()
    array([[540., 758.]])
    """

    family: GammaQL | Tweedie | None = None  # for estimators that an earlier release saved

    def __init__(
        self,
        formula: str | None = None,
        shape_formula: str | None = None,
        alpha: float = 0.0,
        l1_ratio: float = 0.5,
        link: LinkLike | None = None,
        family: GammaQL | Tweedie | None = None,
    ) -> None:
        self.formula, self.shape_formula, self.link = formula, shape_formula, link
        self.alpha, self.l1_ratio, self.family = alpha, l1_ratio, family

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only, tags.input_tags.sparse = True, not self._has_formulas
        return tags

    @property
    def _has_formulas(self) -> bool:
        return self.formula is not None or self.shape_formula is not None

    def _frame(self, X: Table, reset: bool) -> pd.DataFrame:
        """The rows as a frame with the fit's column labels.

        Other columns are matched by position.
        """
        if hasattr(X, "columns"):
            frame = as_frame(validate_data(self, X, reset=reset, skip_check_array=True))
        else:  # The array of a frame that has text is one of objects.
            values = validate_data(self, X, reset=reset, dtype="numeric" if reset else None)
            frame = pd.DataFrame(values).infer_objects()
        frame = frame.rename(columns=lambda name: name if isinstance(name, str) else f"x{name}")
        if reset:
            self._labels = list(frame.columns)
        # An estimator that an earlier release saved knows only those labels that are text.
        labels = getattr(self, "_labels", getattr(self, "feature_names_in_", frame.columns))
        by_label = hasattr(X, "columns") and set(frame.columns) == set(labels)
        return frame if by_label else frame.set_axis(labels, axis=1)

    def fit(
        self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> GammaMeanShapeRegressor:
        """Fit the model. `sample_weight` holds variance weights; a row of weight 0 is left out."""
        options: dict[str, Any] = {"link": self.link, "family": self.family}
        options["collinear"] = "keep" if self.alpha else "drop"
        if self._has_formulas:
            frame = self._frame(X, reset=True)
            y = to_vector(np.asarray(y), "y", len(frame))
        else:
            checks = {"accept_sparse": "csr", "y_numeric": True, "ensure_min_samples": 2}
            X, y = validate_data(self, X, y, **checks)
        options |= _weights(sample_weight, np.size(y))
        if self._has_formulas:
            codes = [f"Q({name!r})" for name in frame.columns]
            terms = " + ".join(codes) if self.formula is None else self.formula
            formula = f"{_RESPONSE} ~ {terms.strip().removeprefix('~')}"
            options |= {"shape_formula": self.shape_formula or "~ 1", "missing": "raise"}
            options["eval_env"] = {"np": np, "pd": pd}
            model = gammareg(formula, frame.assign(**{_RESPONSE: y}), **options)
        else:
            model = _array_model(X, np.asarray(y), options)
        net = partial(model.fit_regularized, alpha=self.alpha, L1_wt=self.l1_ratio)
        self.results_ = net() if self.alpha else model.fit()
        order = codes if self._has_formulas and self.formula is None else None
        self.intercept_, self.coef_ = _coefficients(fit_of(self.results_), order)
        self.results_.remove_data()
        return self

    def _distribution(self, X: Any, **options: Any) -> Distribution:
        """The distribution of new rows. Dropped columns count as zero, as they do in `coef_`."""
        check_is_fitted(self)
        if self._has_formulas:
            rows = self._frame(X, reset=False)
        else:
            rows = _with_intercept(validate_data(self, X, accept_sparse="csr", reset=False))
        fit = fit_of(self.results_)
        distribution = _with_dropped_at_zero(fit).distribution(rows, **options)
        undefined = np.isnan(distribution.linear(MEAN))
        count = np.sum(undefined & rows.notna().all(axis=1)) if self._has_formulas else 0
        if count:
            raise ValueError(f"The formula is undefined in {count} rows. Correct or drop them.")
        if fit.layout.parts[MEAN].aliasing is not None:
            with silenced():
                count = np.sum(np.isnan(fit.distribution(rows).linear(MEAN)) & ~undefined)
            if count:
                warn(
                    f"{count} rows depend on columns that the fit dropped, whose coefficients "
                    "count as zero. An unseen category is then taken for the dropped one. Set "
                    "alpha to keep all columns."
                )
        return distribution

    def predict(self, X: Table) -> Array:
        """The mean of each row."""
        eta = self._distribution(X).linear(MEAN)
        with np.errstate(all="ignore"):
            mean = self.results_.model.link.inverse(eta)
        count = np.count_nonzero((mean <= 0) | np.isinf(mean))
        if count:
            warn(
                f"The mean is not positive and finite in {count} rows. They lie outside the range "
                "in which this link describes a gamma distribution.",
                DomainWarning,
            )
        return mean

    def predict_quantile(
        self, X: Table, quantile: ArrayLike = 0.5, sample_weight: ArrayLike | None = None
    ) -> Array:
        """Quantiles of each row's distribution: one column for each, if `quantile` is a sequence.

        `sample_weight` holds the rows' variance weights, which are 1 by default.
        """
        weights = None if sample_weight is None else np.asarray(sample_weight)
        levels = np.asarray(quantile, dtype=float)
        distribution = self._distribution(X, var_weights=weights)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"quantile must lie between 0 and 1, not {quantile!r}.")
        if not self._has_formulas and not self.results_.model.k_shape:
            raise ValueError("There were too few rows to estimate the shape. Refit with an alpha.")
        return distribution.predictive_distribution().frozen().ppf(levels[..., None]).T


def _array_model(X: Any, y: Array, options: dict[str, Any]) -> GammaMeanShape:
    count = np.sum(options.get("freq_weights", len(y)))
    if options["collinear"] == "keep" or count > X.shape[1] + 1:
        return GammaMeanShape(y, _with_intercept(X), **options)
    warn(f"The mean can fit all {count:g} rows, so the shape is not estimated. Set alpha.")
    return GammaMeanShape(y, _with_intercept(X), np.empty((len(y), 0)), **options)


def _with_intercept(X: Any) -> Any:
    ones = np.ones((X.shape[0], 1))
    return sparse.hstack([ones, X]) if sparse.issparse(X) else np.hstack([ones, X])


def _weights(sample_weight: ArrayLike | None, count: int) -> dict[str, Array]:
    if sample_weight is None:
        return {}
    given = np.asarray(sample_weight)
    if np.ndim(given) > 1:
        raise ValueError("sample_weight must have one dimension.")
    weights = to_vector(given, "sample_weight", count)
    if weights.all():
        return {"var_weights": weights}
    if not weights.any():
        raise ValueError("sample_weight is zero in every row. Give some rows a positive weight.")
    counts = np.where(weights == 0, 0.0, 1.0)
    return {"var_weights": np.where(weights == 0, 1.0, weights), "freq_weights": counts}


def _with_dropped_at_zero(fit: Fit) -> Fit:
    own = fit.layout.parts
    parts = tuple(replace(p, aliasing=p.aliasing and p.aliasing.as_unwanted()) for p in own)
    return replace(fit, spec=replace(fit.spec, layout=replace(fit.layout, parts=parts)))


def _coefficients(fit: Fit, order: list[str] | None) -> tuple[float, Array]:
    """The mean's intercept and other coefficients, with zeros for columns that were dropped.

    A formula puts factors before numeric covariates, so its terms may need another `order`.
    """
    part, values = fit.layout.parts[MEAN], fit.params[fit.layout.slices[MEAN]]
    if part.aliasing is not None:
        values, kept = np.zeros(len(part.aliasing.names)), values
        values[part.aliasing.kept] = kept
    if order is not None and part.recipe is not None:
        by_term = {term.name: values[term.columns] for term in part.recipe.coding.terms}
        # A factor with one level has no column in the design.
        own = [by_term[code] if len(by_term.get(code, ())) else np.zeros(1) for code in order]
        return float(values[0]), np.concatenate(own)
    has_intercept = part.recipe is None or part.names[0] == "Intercept"
    return (float(values[0]), values[1:]) if has_intercept else (0.0, values)
