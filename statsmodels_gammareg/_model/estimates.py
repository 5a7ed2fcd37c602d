"""Coefficients with their covariance: the state of a fit, and Wald inference on it."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModelResults, LikelihoodModelResults

from .._numerics import covariance
from .._numerics.climb import Solution, Status
from .._numerics.linalg import symmetric_root
from .._report import check_alpha, check_choice
from .._typing import Array
from . import saving, wald
from .base import TwoPartModel
from .fitted import FittedRows
from .robust import Covariance


class Estimates(FittedRows, GenericLikelihoodModelResults):
    """The estimate of a model with a mean and a shape predictor."""

    # Values that need the rows but are small; `remove_data` computes them first.
    _KEPT: ClassVar[tuple[str, ...]] = ("_shape_correction",)

    def __init__(
        self, model: TwoPartModel, solution: Solution, cov: Covariance, method: str, use_t: bool
    ) -> None:
        LikelihoodModelResults.__init__(self, model, solution.params, cov.root @ cov.root.T)
        self._cache: dict[str, Any] = {}
        self._root, self.use_t, self.method = cov.root, use_t, method
        self.cov_type, self.cov_kwds = cov.cov_type, cov.details
        if cov.df_inference is not None:
            self.df_resid_inference = cov.df_inference
        self.nobs, self.df_model, self.df_resid = model.nobs, model.df_model, model.df_resid
        constant = model._problem.log_y_total
        self._llf = solution.value - constant
        self.converged = solution.converged
        self.mle_settings = {"optimizer": method}
        self.mle_retvals: dict[str, Any] = {
            "converged": solution.converged,
            "status": solution.status.value,
            "iterations": solution.iterations,
            "other_maxima": [value - constant for value in solution.others if value < np.inf],
            "unbounded_elsewhere": np.inf in solution.others,
        }

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_fitted"}
        return saving.stamped({**state, "_cache": {}})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(saving.current(state))

    def remove_data(self) -> None:
        """Drop every training row. `summary`, tests of coefficients and prediction still work."""
        for name in self._KEPT:
            getattr(self, name)
        self.__dict__.pop("_fitted", None)
        self._cache = {}
        self.model = self.model._without_rows()

    @property
    def _point(self) -> Array:
        return self.params

    @property
    def endog(self) -> Array | None:
        """The response."""
        return self.model.endog

    @property
    def exog(self) -> Array | None:
        """The mean's design."""
        return self.model.exog

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimate."""
        return self._llf

    @property
    def df_modelwc(self) -> float:
        """The number of parameters that AIC and BIC count."""
        return float(len(self.params))

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the parameters of the mean and of the shape."""
        return -2 * self.llf + 2 * self.df_modelwc

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the sum of the frequency weights as the sample size."""
        return -2 * self.llf + np.log(self.model.wnobs) * self.df_modelwc

    def _solution(self) -> Solution:
        problem = self.model._problem
        status = Status(self.mle_retvals["status"])
        return Solution(
            problem, problem.theta(self.params), self.llf + problem.log_y_total, status, 0
        )

    def _model_root(self) -> Array:
        """A root of the covariance that holds if the model does."""
        return covariance.inverse_information_root(self._solution(), "expected")

    @property
    def _reference_law(self) -> Any:
        return (
            stats.t(getattr(self, "df_resid_inference", self.df_resid))
            if self.use_t
            else stats.norm
        )

    def conf_int(self, alpha: float = 0.05, cols: Any = None, method: str = "wald") -> Any:
        """Confidence intervals of the coefficients.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        cols : list of names or positions, optional
            The coefficients; by default all.
        method : {"wald", "profile"}
            "profile" inverts the likelihood-ratio test, and needs a maximum-likelihood fit.

        Examples
        --------
        >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
        >>> res.conf_int(cols=["np.log(income)"], method="profile").round(3)
                            0      1
        np.log(income)  0.823  0.903
        """
        check_alpha(alpha)
        check_choice("method", method, ("wald", "profile"))
        positions = wald.positions(cols, self.model.exog_names)
        if method == "profile":
            limits = self._profile_limits(alpha, positions)
        else:
            reach = self._reference_law.isf(alpha / 2) * np.outer(self.bse[positions], [-1, 1])
            limits = self.params[positions, None] + reach
        names = [self.model.exog_names[j] for j in positions]
        return pd.DataFrame(limits, names) if self.model._layout.labelled else limits

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """A Wald test of a linear hypothesis, with statsmodels' arguments and result.

        Examples
        --------
        >>> res = gammareg("foodexp ~ np.log(income)", engel, shape_formula="~ income").fit()
        >>> bool(res.wald_test("shape_income = 0").pvalue < 0.01)
        True
        """
        if cov_p is None and invcov is None:
            r_matrix, cov_p = wald.standardised(r_matrix, self.model.exog_names, self._root), None
            invcov, df_constraints = wald.precision(r_matrix[0] @ self._root, df_constraints)
        return super().wald_test(r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """A Wald test for each term of the mean and of the shape, as in statsmodels.

        Examples
        --------
        >>> res = gammareg("foodexp ~ income", engel, shape_formula="~ income").fit()
        >>> list(res.wald_test_terms().table.index)
        ['Intercept', 'income', 'shape_Intercept', 'shape_income']
        """
        return wald.test_terms(self, skip_single, extra_constraints or [], combine_terms or [])

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """Compare all pairs of levels of a factor; prefix ``shape_`` for one in the shape.

        Examples
        --------
        >>> data = engel.assign(band=pd.qcut(engel.income, 3, labels=["low", "mid", "high"]))
        >>> res = gammareg("foodexp ~ band", data, shape_formula="~ band").fit()
        >>> list(res.t_test_pairwise("shape_band").result_frame.index)
        ['mid-low', 'high-low', 'high-mid']
        """
        return wald.test_pairs(self, term_name, method, alpha, factor_labels)

    def _sandwich_parts(self) -> tuple[Array, Array]:
        bread = covariance.inverse_information_root(self._solution(), "observed")
        return bread, covariance.independent_meat(self.model._problem, self.params, bread)

    @property
    def covjac(self) -> Array:
        """The covariance from the outer product of the scores."""
        bread, meat = self._sandwich_parts()
        return bread @ np.linalg.solve(meat, bread.T)

    @property
    def covjhj(self) -> Array:
        """The sandwich covariance, HC0."""
        bread, meat = self._sandwich_parts()
        root = bread @ symmetric_root(meat)
        return root @ root.T

    def get_nlfun(self, fun: Any) -> Any:
        """Not available, here or in statsmodels."""
        raise NotImplementedError(
            "statsmodels has no get_nlfun. Use get_prediction, get_margeff or bootstrap."
        )
