"""A model's data, likelihood and prediction at any coefficients, under statsmodels' names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModel

from .. import _compat
from .._design.layout import Layout
from .._design.new_rows import NewRows
from .._design.sample import Sample, total_offset
from .._families.tweedie import TweedieFamily
from .._features import Feature
from .._fit.prediction.distribution import Distribution
from .._fit.specification import Specification
from .._fit.storage import Record
from .._messages import UnavailableError
from .._numerics.algebra.bordered import square
from .._numerics.algebra.operations import dense
from .._numerics.likelihood import MEAN, SHAPE
from .._numerics.problem import Sums
from .._numerics.sandwich import row_scores
from .._typing import Array, Frozen, Table
from .rebuilding import ReadDesign, fitted_frame, init_keywords, read_design, with_rows
from .saving import Saved

Model = TypeVar("Model", bound="StatsmodelsInterface")


def _dense_design(sample: Sample | None, rows: NewRows | None, k: int) -> Array | None:
    """The design of predictor `k`, as a dense array.

    statsmodels' tools pass only `exog` to `predict`, so the mean's design carries its `rows`.
    """
    if sample is None:
        return None
    design = dense(sample.designs[k].matrix)
    return with_rows(design, rows) if rows is not None and k == MEAN else design


class StatsmodelsInterface(Saved, _compat.Rebuildable, GenericLikelihoodModel):
    """A `Specification` under statsmodels' names. `GammaModel` adds construction and fitting."""

    def _setup(self, spec: Specification, for_a_tool: bool = False) -> None:
        self._spec, layout, sample = spec, spec.layout, spec.stored
        self.nobs, self.wnobs = spec.nobs, spec.wnobs
        for k, (part, link) in enumerate(zip(layout.parts, spec.links, strict=True)):
            setattr(self, layout.family.argument("link", k), link)
            setattr(self, f"k_{layout.family.predictors[k]}", len(part.names))
        mean = layout.parts[MEAN]
        y, index = (None, pd.RangeIndex(0)) if sample is None else (sample.y, sample.index)
        self._dense = cache(partial(_dense_design, sample, spec.new_rows() if for_a_tool else None))
        names, labels = (layout.response, list(layout.names)), index if layout.labelled else None
        _compat.initialize_model(self, y, partial(self._dense, MEAN), labels, names)
        self.k_constant = self.data.k_constant = int(mean.has_constant)
        self.nparams = len(layout.names)
        self.k_extra = sum(int(part.has_constant) for part in layout.parts[1:])
        self.df_model = float(self.nparams - self.k_constant - self.k_extra)
        self.df_resid = float(
            self.wnobs
            - (
                self.k_mean
                if layout.family.is_quasi
                else self.nparams + layout.family.estimates_power
            )
        )
        self._attach_rows(layout, sample)

    def _attach_rows(self, layout: Layout, sample: Sample | None) -> None:
        extras = {} if sample is None else sample.extras
        for name in layout.family.extras:
            setattr(self, name, extras.get(name))
        for k, design in enumerate(() if sample is None else sample.designs):
            offset = total_offset(layout.family, k, extras.get, design.offset, exposure=False)
            setattr(self, layout.family.argument("offset", k), offset)
        if "exposure" in extras:
            self.exposure = np.log(extras["exposure"])  # GLM stores the logarithm too.
        for k, recipe in enumerate(layout.recipes):
            setattr(self, f"{layout.family.prefix(k)}formula", recipe.formula)
        if layout.recipes:
            self.data.rows = cache(partial(fitted_frame, sample))
            self.data.design_info = None if layout.random else partial(read_design, self._spec)
        if sample is not None and "freq_weights" not in extras:  # statsmodels' sandwich needs it.
            self.freq_weights = np.broadcast_to(1.0, len(sample.y))

    def _keywords(self) -> dict[str, Any]:
        return init_keywords(self._spec)

    @property
    def exog(self) -> Array | None:
        """The mean's design, as a dense array that is made on demand."""
        return self._dense(MEAN)

    @property
    def exog_shape(self) -> Array | None:
        """The shape's design, as a dense array that is made on demand."""
        return self._dense(SHAPE)

    def _saved_state(self) -> Record:
        return {"spec": replace(self._spec, partitions=None)}

    @classmethod
    def _from_state(cls: type[Model], state: dict[str, Any]) -> Model:
        model = cls.__new__(cls)
        model._setup(state["spec"], state.get("for_a_tool", False))
        return model

    @property
    def _likelihood(self) -> Specification:
        self._spec.require(Feature.LIKELIHOOD)
        self._require_power()
        if self._spec.layout.random:
            raise UnavailableError(
                "With random effects the likelihood also depends on their variances. Use the "
                "results' llf."
            )
        self._spec.check_arrays()
        return self._spec

    def _require_power(self) -> None:
        family = self._spec.layout.family
        if isinstance(family, TweedieFamily) and family.power is None:
            raise UnavailableError(
                "This needs the variance power, which is not known until the model is fitted. Use "
                "the model of the results, results.model, or Tweedie(var_power=...)."
            )

    def _coefficients(self, params: ArrayLike, name: str = "params") -> Array:
        if isinstance(params, pd.Series) and set(params.index) == set(self.exog_names):
            params = params[self.exog_names]
        vector = np.asarray(params, dtype=float)
        if vector.shape != (self.nparams,):
            raise ValueError(
                f"{name} must hold {self.nparams} values, {self.k_mean} for the mean and then "
                f"{self.nparams - self.k_mean} for the rest, but has shape {vector.shape}."
            )
        return vector

    def _sums(self, params: ArrayLike, information: str | None = None) -> Sums:
        problem = self._likelihood.problem.unconditioned()
        return problem.evaluate(self._coefficients(params), information)

    def _distribution(
        self, params: ArrayLike, exog: Any, options: Mapping[str, Any]
    ) -> Distribution:
        if options.get("random_effects") == "new" and self._spec.layout.groups:
            raise ValueError(
                "A new group's distribution depends on variances, which params do not hold. Use "
                "the results' predict or get_distribution."
            )
        read = isinstance(exog, ReadDesign) and all(v is None for v in options.values())
        rows = (read and exog.rows) or self._spec.new_rows(exog, False, options)
        return Distribution(self._spec.link_functions, rows, self._coefficients(params))

    def initialize(self) -> None:
        """Do nothing: the constructor has checked the rank and set the degrees of freedom."""

    def loglike(self, params: ArrayLike) -> float:
        """The log-likelihood; minus infinity if a mean or a shape is not positive."""
        return float(self._sums(params).value - self._spec.problem.log_y_total)

    def nloglike(self, params: ArrayLike) -> float:
        """Minus the log-likelihood."""
        return -self.loglike(params)

    def loglikeobs(self, params: ArrayLike) -> Array:
        """Each row's contribution to the log-likelihood, its frequency weight included."""
        y, terms = self._spec.sample.y, self._likelihood.all_rows.terms(self._coefficients(params))
        values = terms.log_likelihood - np.log(np.where(y > 0, y, 1))
        return self._counted(np.where(np.isnan(values), -np.inf, values))

    def nloglikeobs(self, params: ArrayLike) -> Array:
        """Minus `loglikeobs`."""
        return -self.loglikeobs(params)

    def score(self, params: ArrayLike) -> Array:
        """The gradient of the log-likelihood."""
        return self._sums(params).score

    def score_obs(self, params: ArrayLike) -> Array:
        """Each row's contribution to the score, its frequency weight included."""
        problem = self._likelihood.all_rows.densified().unconditioned()
        with np.errstate(all="ignore"):
            scores = row_scores(problem, self._coefficients(params), problem.rows.in_memory())
            return self._counted(scores.T).T

    def _counted(self, values: Array) -> Array:
        weights = self._spec.sample.case_weights
        return values if weights is None else np.where(weights > 0, values, 0.0) * weights

    def hessian(self, params: ArrayLike) -> Array:
        """The second derivatives of the log-likelihood."""
        return -square(self._sums(params, "observed").information)

    def information(self, params: ArrayLike) -> Array:
        """The Fisher information, which is positive definite and block diagonal."""
        self._spec.require(Feature.EXPECTED_INFORMATION)
        return square(self._sums(params, "expected").information)

    def hessian_factor(
        self, params: ArrayLike, scale: object = None, observed: bool = True
    ) -> None:
        """Not available: with two predictors, no single weight for each row gives the Hessian."""
        raise NotImplementedError("With two predictors there is no such factor. Use hessian().")

    def expandparams(self, params: ArrayLike) -> NoReturn:
        """Not available: use `fit_constrained`."""
        raise NotImplementedError("This model has no fixed parameters. Use fit_constrained().")

    reduceparams = expandparams

    def predict(
        self,
        params: ArrayLike,
        exog: Table | None = None,
        exog_shape: Table | None = None,
        *,
        which: str = "mean",
        **extras: Any,
    ) -> Array:
        """Predict from design matrices at any coefficients. The results' `predict` reads frames."""
        quantity = self._spec.layout.family.quantities.get(which)
        if quantity is not None and quantity.depends_on_power:
            self._require_power()
        return self._distribution(params, exog, {"exog_shape": exog_shape, **extras}).select(which)

    def get_distribution(
        self,
        params: ArrayLike,
        exog: Table | None = None,
        exog_shape: Table | None = None,
        **extras: Any,
    ) -> Frozen:
        """The frozen distribution of rows of design matrices, at any coefficients."""
        self._require_power()
        if extras.get("scale") == 1:  # statsmodels' tools hand back the results' scale.
            del extras["scale"]
        distribution = self._distribution(params, exog, {"exog_shape": exog_shape, **extras})
        return distribution.predictive_distribution().frozen()
