"""statsmodels' GLM results, corrected where they are wrong for a gamma model."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ... import _compat
from ..._design.new_rows import usable
from ..._fit.covariances.robust import few_cluster_notes
from ..._fit.estimators.glm import as_reported, glm_rows, null_means
from ..._inference.marginal_effects import EffectRequest
from ..._inference.wald import terms_at_a_reference, warn_of_reference_cells
from ..._messages import silenced, warn
from ..._typing import Array, Frozen, Table
from ..results.margins import Margins, marginal_effects
from ..sandwich_functions import with_constrained_scores
from ..saving import Saved
from ..summary.formatting import Summary, Summary2, escaping
from .family import GammaQL
from .saved_model import drop_rows

_NO_LIKELIHOOD = (
    "GammaQL has no likelihood, so llf, aic and bic do not compare between fits. Compare them by "
    "f_test, lr_test or anova, or on held-out rows."
)


class GammaGLMResults(Saved, GLMResults):
    """The results of :meth:`GammaGLM.fit`: a ``GLMResults`` that respects exposure and weights.

    Examples
    --------
    >>> res = GammaGLM.from_formula("foodexp ~ 1", engel, exposure="income").fit()
    >>> bool(np.isclose(res.null_deviance, res.deviance))
    True
    """

    model: GLM
    cov_kwds: dict[str, Any]

    @property
    def null(self) -> Array | None:
        """The fitted means of the model with an intercept alone; offsets and weights are kept."""
        if "null" not in self._cache:
            self._cache["null"] = null_means(*glm_rows(self.model))
        return self._cache["null"]

    def info_criteria(self, crit: str, scale: float | None = None, dk_params: int = 0) -> float:
        """As in statsmodels, with a warning if the family is ``GammaQL``."""
        self._warn_if_quasi()
        return super().info_criteria(crit, scale, dk_params)

    def _warn_if_quasi(self) -> None:
        if isinstance(self.family, GammaQL):
            warn(_NO_LIKELIHOOD)

    @property
    def aic(self) -> float:
        """Akaike's criterion. Under ``GammaQL`` it cannot be compared between fits, and warns."""
        return self.info_criteria("aic")

    @property
    def bic_llf(self) -> float:
        """The Bayesian information criterion, with the same warning."""
        return self.info_criteria("bic")

    @property
    def bic(self) -> float:
        """statsmodels' choice of that criterion, with the same warning."""
        self._warn_if_quasi()
        with silenced():
            return super().bic

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """As in statsmodels, but with the sum of the frequency weights as the sample size."""
        value = super().pseudo_rsquared(kind)
        if kind.lower().startswith("mcf"):
            return value
        return float(-np.expm1(2 * (self.llnull - self.llf) / self.model.wnobs))

    def _with_fitted_offsets(self, exog: Any, exposure: Any, offset: Any) -> tuple[Any, Any]:
        """The fit's exposure and offset, which statsmodels omits for the fitted rows."""
        if exog is None and exposure is None and getattr(self.model, "exposure", None) is not None:
            exposure = np.exp(self.model.exposure)
        if exog is None and offset is None:
            offset = getattr(self.model, "offset", None)
        return exposure, offset

    def get_prediction(
        self, exog: Any = None, exposure: Any = None, offset: Any = None, *args: Any, **options: Any
    ) -> Any:
        """As in statsmodels, but the fitted rows keep their offsets and frequencies."""
        if options.get("average") and not args[1:]:
            options["which"] = options.get("which") or "mean"  # Without it, average is ignored.
        is_weighted = self.model.wnobs != self.nobs
        if exog is None and options.get("average"):
            counts, given = self.model.freq_weights, options.get("agg_weights")
            options["agg_weights"] = counts / counts.mean() * (1 if given is None else given)
        elif options.get("average") and options.get("agg_weights") is None and is_weighted:
            warn(
                "The model was fitted with freq_weights, but this average counts each new row "
                "once. Pass agg_weights=w / w.mean() to weight them."
            )
        has_missing = isinstance(exog, pd.DataFrame) and exog.isna().to_numpy().any()
        if has_missing and hasattr(self.model, "formula"):
            transform = args[0] if args else options.get("transform", True)
            with silenced():
                known = np.isfinite(np.asarray(self.predict(exog, transform)))
            usable(known, "get_prediction")  # statsmodels drops the other rows silently.
        exposure, offset = self._with_fitted_offsets(exog, exposure, offset)
        with np.errstate(divide="ignore"):  # Weights of zero divide a variance that is not used.
            return super().get_prediction(exog, exposure, offset, *args, **options)

    def get_distribution(
        self,
        exog: Table | None = None,
        exposure: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        var_weights: ArrayLike = 1.0,
        n_trials: ArrayLike = 1.0,
    ) -> Frozen:
        """The gamma distribution with each row's mean and the fit's scale."""
        mean = self.predict(exog, exposure=exposure, offset=offset)
        found = self.family.get_distribution(np.asarray(mean), self.scale, var_weights=var_weights)
        if self.model.endog is not None and not self.model.endog.all():
            warn(
                "The response has zeros, which a gamma distribution does not give. For a "
                "distribution with zeros, use gammareg() with zero_formula= or family=Tweedie().",
                SpecificationWarning,
            )
        return found

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[Hashable, Any] | None = None,
        dummy: bool = False,
        count: bool = False,
    ) -> Margins:
        """Marginal effects by column, with offsets, exposure and frequency weights counted."""
        request = EffectRequest(at.lower(), method.lower(), atexog or {}, dummy, count, "mean")
        return marginal_effects(as_reported(self), request, "column", None, {})

    def _at_a_reference(self) -> dict[str, list[str]]:
        if self.model.endog is not None:
            self._reference_cells = terms_at_a_reference(as_reported(self))
        return self._reference_cells

    def t_test_pairwise(self, term_name: str, *args: Any, **options: Any) -> Any:
        """As in statsmodels, with a warning if the pairs hold in one cell only."""
        warn_of_reference_cells(self._at_a_reference(), [term_name])
        return super().t_test_pairwise(term_name, *args, **options)

    def wald_test_terms(self, *args: Any, **options: Any) -> Any:
        """As in statsmodels, with the same warning."""
        found = self._at_a_reference()
        warn_of_reference_cells(found, found)
        return super().wald_test_terms(*args, **options)

    def remove_data(self) -> None:
        """Drop every training row. `summary`, tests of coefficients and prediction still work."""
        if self.model.endog is not None:
            self._at_a_reference()
            with silenced(), np.errstate(all="ignore"):
                super().summary()  # which computes and keeps the statistics that it shows
        # The caller's model, and other results of it, keep their rows.
        data = _compat.with_attributes(self.model.data, vars(self.model.data))
        self.model = _compat.with_attributes(self.model, {**vars(self.model), "data": data})
        vars(self.model).pop("jac", None)
        _compat.remove_glm_data(self)
        drop_rows(self.model)
        self.cov_kwds = {k: v for k, v in self.cov_kwds.items() if k not in ("groups", "time")}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> GammaGLMResults:
        results = super()._from_state(state)
        if hasattr(results, "constraints"):
            results.model = with_constrained_scores(results.model, results.constraints.coefs)
        return results

    @property
    def _notes(self) -> list[str]:
        notes = [*few_cluster_notes(self.cov_kwds)] if self.cov_type == "cluster" else []
        if isinstance(self.family, GammaQL):
            power = self.family.var_power
            variance = "" if power == 2 else f"Var(y) = scale * mean^{power:g}. "
            notes.append(variance + _NO_LIKELIHOOD)
        return notes

    def summary(self, *args: Any, **options: Any) -> Summary:
        """statsmodels' summary, in which users' text stays text in HTML and LaTeX."""
        summary = super().summary(*args, **options)
        for note in self._notes:
            summary.add_extra_txt([*filter(None, [summary.extra_txt]), fill(note, 78)])
        return escaping(Summary, summary)

    def summary2(self, *args: Any, **options: Any) -> Summary2:
        """statsmodels' summary2, in which users' text stays text in HTML and LaTeX."""
        with silenced():  # It reads aic and bic, and gets their warning as a note.
            summary = super().summary2(*args, **options)
        for note in self._notes:
            summary.add_text(note)
        return escaping(Summary2, summary)
