"""What the results of `GammaMeanShape` and `GammaGAM` share."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import (
    GenericLikelihoodModelResults,
    LikelihoodModelResults,
    LikelihoodResultsWrapper,
)

from .._numerics import covariance
from .._numerics.climb import Solution, Status
from .._numerics.linalg import symmetric_root
from .._numerics.reml import log_det_gradient
from .._report import check_alpha, check_choice, check_count
from .._typing import Array, Seed
from . import saving, summary, wald
from .base import TwoPartModel
from .delegates import Diagnostics
from .fitted import ROW_ATTRIBUTES, SHAPE_NOTE, FittedRows
from .prediction import PredictionResults
from .robust import Covariance


class TwoPartResults(FittedRows, Diagnostics, GenericLikelihoodModelResults):
    """A fit of a model with a mean and a shape predictor."""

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
        self.mle_retvals = {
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
        vars(self).update(saving.current(state))

    def remove_data(self) -> None:
        """Drop every training row. `summary`, tests of coefficients and prediction still work."""
        for name in self._KEPT:
            getattr(self, name)
        vars(self).pop("_fitted", None)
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

    @cached_property
    def _shape_correction(self) -> Array:
        """One scoring step from the shape's coefficients towards their REML values."""
        problem, root = self.model._problem.unconditioned(), self._model_root()
        mean, shape = problem.parts
        gradient = log_det_gradient(problem, self.params, root[mean])
        return -root[shape] @ (root[shape].T @ gradient[shape])

    @property
    def _reference_law(self) -> Any:
        return (
            stats.t(getattr(self, "df_resid_inference", self.df_resid))
            if self.use_t
            else stats.norm
        )

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        which: str = "mean",
        *,
        exog_shape: Any = None,
        **extras: Any,
    ) -> Any:
        """Predict for new rows, or for the fitted ones.

        Parameters
        ----------
        exog : DataFrame, dict or array, optional
            For a formula model, one table with the columns of both formulas. Otherwise the
            mean's design. Rows keep their index and order; a missing value gives NaN.
        transform : bool
            False passes design matrices to a formula model.
        which : {"mean", "linear", "shape", "linear-shape", "dispersion", "var"}
            "linear" and "linear-shape" are the linear predictors, offsets included. "shape"
            and its reciprocal "dispersion" are for a variance weight of one; "var" uses the
            row's weight.
        exog_shape : array, optional
            The shape's design, for a model without formulas.
        **extras
            `offset`, `exposure`, `offset_shape` and `var_weights` of the new rows. Each that
            the model was given as a column's name is by default read from `exog`.

        Returns
        -------
        Series or ndarray

        Examples
        --------
        >>> res = gammareg("foodexp ~ np.log(income)", engel, shape_formula="~ np.log(income)").fit()
        >>> res.predict({"income": [500, 2000]}, which="shape").round(1).tolist()
        [93.5, 28.4]
        """
        laws = self._laws(exog, exog_shape, transform, **extras)
        return laws.labelled(laws.select(which))

    def get_distribution(
        self, exog: Any = None, transform: bool = True, *, exog_shape: Any = None, **extras: Any
    ) -> Any:
        """The fitted law of each row, as a frozen ``scipy.stats.gamma``.

        The arguments are those of `predict`. The law takes the estimates as known;
        `get_prediction` gives intervals that allow for their uncertainty.

        Examples
        --------
        >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
        >>> res.get_distribution({"income": [1000]}).sf(800).round(3)
        array([0.044])
        """
        return self._laws(exog, exog_shape, transform, **extras).distribution()

    def get_prediction(
        self,
        exog: Any = None,
        which: str = "mean",
        transform: bool = True,
        *,
        exog_shape: Any = None,
        **extras: Any,
    ) -> PredictionResults:
        """Predictions with standard errors and intervals.

        The arguments are those of `predict`.

        Returns
        -------
        PredictionResults
            Its ``summary_frame(alpha)`` gives the table.

        Examples
        --------
        >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
        >>> res.get_prediction({"income": [1000]}).conf_int(obs=True).round()
        array([[486., 827.]])
        """
        laws = self._laws(exog, exog_shape, transform, **extras)
        return PredictionResults(
            laws, which, self._root, self._reference_law, self._shape_correction
        )

    def simulate(
        self,
        exog: Any = None,
        nsim: int | None = None,
        *,
        rng: Seed = None,
        exog_shape: Any = None,
        **extras: Any,
    ) -> Any:
        """Draw new responses from the fitted laws.

        Parameters
        ----------
        exog, exog_shape, **extras
            The rows, as for `predict`.
        nsim : int, optional
            The number of columns of draws. By default, one response for each row.
        rng : int or Generator, optional
            The source of randomness.

        Examples
        --------
        >>> gammareg("foodexp ~ np.log(income)", engel).fit().simulate(nsim=3, rng=0).shape
        (235, 3)
        """
        if nsim is not None:
            check_count("nsim", nsim)
        laws = self._laws(exog, exog_shape, **extras)
        size = None if nsim is None else (nsim, len(laws.rows.index))
        draws = np.random.default_rng(rng).standard_gamma(laws.a, size) * (laws.mean.value / laws.a)
        return laws.labelled(draws.T)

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
        np.log(income)  0.824  0.901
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
        """Compare all pairs of levels of a factor; prefix "shape_" for one in the shape.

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

    def _coefficient_table(self, alpha: float, xname: list[str] | None) -> pd.DataFrame:
        if xname is not None and len(xname) != len(self.params):
            raise ValueError(
                f"xname must name all {len(self.params)} coefficients, not {len(xname)}."
            )
        limits = np.asarray(self.conf_int(alpha))
        table = np.column_stack([self.params, self.bse, self.tvalues, self.pvalues, limits])
        letter = "t" if self.use_t else "z"
        columns = [
            "coef",
            "std err",
            letter,
            f"P>|{letter}|",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ]
        return pd.DataFrame(table, xname or self.model.exog_names, columns)

    def _report(self, table: pd.DataFrame, yname: str | None, title: str | None) -> summary.Report:
        number, short = summary.number, "{:.3f}".format
        text = summary.as_text(table, [number, number, short, short, number, number])
        right = [
            ("Log-Likelihood:", short(self.llf)),
            ("AIC:", short(self.aic)),
            ("BIC:", short(self.bic)),
            ("Df Model:", f"{round(self.df_model, 2):.10g}"),
            ("Df Residuals:", f"{round(self.df_resid, 2):.10g}"),
            ("Converged:", str(self.converged)),
            ("No. Iterations:", str(self.mle_retvals["iterations"])),
        ]
        left = [
            *self._model_facts(yname),
            ("Method:", self._method_name),
            ("Covariance Type:", self.cov_type),
        ]
        title = title or f"{type(self.model).__name__} Regression Results"
        return summary.Report(title, left, right, self._blocks(text, self._shown), self._notes())

    @property
    def _shown(self) -> Array:
        """Which coefficients a summary lists."""
        return np.ones(len(self.params), dtype=bool)

    def _notes(self) -> list[str]:
        notes, report = [SHAPE_NOTE, self.cov_kwds["description"]], self.mle_retvals
        if not self.converged:
            notes.append(
                f"The fit did not converge ({report['status']}): the estimates are not valid."
            )
        if report["other_maxima"]:
            values = ", ".join(f"{value:.3f}" for value in report["other_maxima"][:5])
            notes.append(f"The likelihood has other, lower maxima, with log-likelihood {values}.")
        if report["unbounded_elsewhere"]:
            notes.append(
                "This is the best finite maximum. Elsewhere the mean fits some rows exactly and "
                "their shape runs away; a smaller shape model is safer."
            )
        return notes

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> summary.Summary:
        """The fit as a statsmodels summary, with a block for the mean and one for the shape.

        Examples
        --------
        >>> len(gammareg("foodexp ~ income", engel).fit().summary().tables)
        3
        """
        return summary.Summary(self._report(self._coefficient_table(alpha, xname), yname, title))

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """The fit as a summary whose tables are DataFrames.

        Examples
        --------
        >>> gammareg("foodexp ~ income", engel).fit().summary2().tables[1].shape
        (3, 6)
        """
        table = self._coefficient_table(alpha, xname)
        numbers = table[self._shown].rename(columns={"coef": "Coef.", "std err": "Std.Err."})
        return summary.Summary2(self._report(table, yname, title), numbers, float_format)


class ResultsWrapper(LikelihoodResultsWrapper):
    """Labels the results with pandas indexes when the data had them."""

    _wrap_attrs: ClassVar = {
        **dict.fromkeys(("params", "bse", "pvalues", "tvalues", "bsejac", "bsejhj"), "columns"),
        **dict.fromkeys(("normalized_cov_params", "covjac", "covjhj"), "cov"),
        **dict.fromkeys(ROW_ATTRIBUTES, "rows"),
    }
    _wrap_methods: ClassVar = {}

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """The covariance of the coefficients, or of the combinations that the arguments select."""
        covariance = self._results.cov_params(*args, **kwargs)
        whole = not args and not {"r_matrix", "column"} & kwargs.keys()
        return self.model.data.wrap_output(covariance, "cov") if whole else covariance

    def __copy__(self) -> ResultsWrapper:
        return type(self)(copy.copy(self._results))
