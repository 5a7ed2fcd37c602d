"""Results at a maximum, penalised or not: Wald inference, summaries and effects."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModelResults
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from .._design.formula.syntax import linear_constraint
from .._fit.record import Fit
from .._inference import wald
from .._inference.hypothesis_test import HypothesisTest
from .._inference.profile import profile_limits
from .._inference.reference_cells import terms_at_a_reference, warn_of_reference_cells
from .._messages import check_alpha, check_choice, chosen_positions
from .._numerics.covariance import Covariance, LowRankCovariance
from .._numerics.linalg import symmetric_root
from .._numerics.sandwich import Sandwich
from .._typing import Array, Labelled
from . import diagnostic_functions
from .base_model import BaseModel
from .glm_attributes import GLMAttributes
from .influence import GammaInfluence
from .reading import fit_of
from .reports import likelihood_report, shown_rows
from .tables import Summary, Summary2, limit_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class LikelihoodResults(GLMAttributes, GenericLikelihoodModelResults):
    """An estimate with its covariance, under statsmodels' names."""

    scale = 1.0

    def __init__(self, model: BaseModel, fit: Fit) -> None:
        super().__init__(model, fit)
        self._cache: dict[str, Any] = {}
        self.k_constant, self.df_model, self.df_resid = model.k_constant, fit.df_model, fit.df_resid
        self.method, self.converged = fit.method, fit.converged
        self.cov_type, self.cov_kwds = fit.errors.cov_type, fit.errors.details
        if fit.errors.df is not None:
            self.df_resid_inference = fit.errors.df
        self.mle_settings = {"optimizer": fit.method}
        self.mle_retvals: dict[str, Any] = {"converged": fit.converged, **vars(fit.convergence)}

    @property
    def params(self) -> Array:
        """The coefficients of the mean, then those of the other predictors."""
        return self._fit.params

    @params.setter
    def params(self, values: ArrayLike) -> None:
        self._fit = replace(self._fit, params=np.asarray(values, dtype=float))

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use Student's t in place of the normal law."""
        return self._fit.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._fit = replace(self._fit, use_t=bool(value))

    @property
    def normalized_cov_params(self) -> Array:
        """The covariance of the coefficients."""
        return self._fit.covariance.matrix

    @property
    def bse(self) -> Array:
        """The standard errors of the coefficients."""
        return np.sqrt(self._fit.covariance.variances)

    @property
    def tvalues(self) -> Array:
        """Each coefficient over its standard error; NaN for one that a constraint fixes."""
        return self.params / np.where(self.bse == 0, np.nan, self.bse)

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values of `tvalues`."""
        return 2 * self._fit.reference_law.sf(np.abs(self.tvalues))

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
        return self._fit.llf

    @property
    def df_modelwc(self) -> float:
        """The number of parameters that AIC and BIC count."""
        return self._fit.df

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the parameters of the mean and of the shape."""
        return self._fit.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the sum of the frequency weights as the sample size."""
        return self._fit.bic

    def conf_int(self, alpha: float = 0.05, cols: Any = None, method: str = "wald") -> Labelled:
        """Confidence intervals of the coefficients.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        cols : list of names or positions, optional
            The coefficients; by default all.
        method : {"wald", "profile", "modified-profile"}
            "profile" inverts the likelihood-ratio test, and needs a maximum-likelihood fit.
            "modified-profile" does so with Skovgaard's r*, which covers best in small samples.

        Examples
        --------
        >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
        >>> res.conf_int(cols=["np.log(income)"], method="profile").round(3)
                            0      1
        np.log(income)  0.823  0.903
        """
        check_alpha(alpha)
        check_choice("method", method, ("wald", "profile", "modified-profile"))
        positions = chosen_positions(cols, self.model.exog_names)
        if method != "wald":
            limits = profile_limits(fit_of(self), alpha, positions, method != "profile")
        else:
            reach = self._fit.reference_law.isf(alpha / 2) * np.outer(self.bse[positions], [-1, 1])
            limits = self.params[positions, None] + reach
        names = [self.model.exog_names[j] for j in positions]
        return pd.DataFrame(limits, names) if self._fit.layout.labelled else limits

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Array:
        """The covariance of the coefficients, or of some combinations, as in statsmodels.

        Examples
        --------
        >>> gammareg("foodexp ~ income", engel).fit().cov_params().shape
        (3, 3)
        """
        covariance = self._fit.covariance
        if isinstance(covariance, LowRankCovariance) and all(
            v is None for v in (scale, cov_p, other)
        ):
            if column is not None and r_matrix is None:
                return covariance.block(*[np.ravel(column)] * 2).reshape(np.shape(column) * 2)
            if r_matrix is not None and column is None:
                return np.asarray(r_matrix) @ covariance.times(np.transpose(r_matrix))
        return super().cov_params(r_matrix, column, scale, cov_p, other)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """A test of each linear hypothesis, with statsmodels' arguments and result.

        Examples
        --------
        >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
        >>> res.t_test("np.log(income) = 1").effect.round(2)
        array([0.86])
        """
        matrix, values = linear_constraint(r_matrix, self.model.exog_names)
        root = (
            self._fit.covariance.root_of(matrix)
            if cov_p is None
            else matrix @ symmetric_root(np.asarray(cov_p))
        )
        effect, sd = matrix @ self.params, np.linalg.norm(root, axis=1)
        statistic = (effect - values) / np.where(sd == 0, np.inf, sd)
        df = getattr(self, "df_resid_inference", self.df_resid)
        if self.use_t if use_t is None else use_t:
            return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=df)
        return ContrastResults(
            effect=effect, statistic=statistic, sd=sd, df_denom=df, distribution="norm"
        )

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
        matrix, values = linear_constraint(r_matrix, self.model.exog_names)
        if invcov is None:
            covariance = (
                self._fit.covariance
                if cov_p is None
                else Covariance(symmetric_root(np.asarray(cov_p)))
            )
            invcov, df_constraints = wald.precision(covariance.root_of(matrix), df_constraints)
        gap, count = matrix @ self.params - values, df_constraints or len(matrix)
        statistic = gap @ np.atleast_2d(invcov) @ gap
        statistic = float(statistic) if scalar else np.array([[statistic]])
        if self.use_t if use_f is None else use_f:
            df = getattr(self, "df_resid_inference", self.df_resid)
            return ContrastResults(F=statistic / count, df_denom=df, df_num=count)
        return ContrastResults(
            chi2=statistic,
            df_denom=count,
            statistic=statistic,
            distribution="chi2",
            distargs=(count,),
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
        *,
        joint: bool = False,
    ) -> WaldTestResults:
        """A Wald test for each term, as in statsmodels; if `joint`, in all its formulas at once.

        Examples
        --------
        >>> res = gammareg("foodexp ~ income", engel, shape_formula="~ income").fit()
        >>> list(res.wald_test_terms().table.index)
        ['Intercept', 'income', 'shape_Intercept', 'shape_income']
        """
        tests = wald.term_constraints(self._fit, skip_single, combine_terms or [], joint) + list(
            extra_constraints or []
        )
        at_a_reference = terms_at_a_reference(self._fit)
        tested = [
            n for n in at_a_reference if not skip_single or len(self._fit.layout.terms[n].at) > 1
        ]
        warn_of_reference_cells(at_a_reference, tested)
        rows = []
        for test in (self.wald_test(constraint) for _, constraint in tests):
            df = [int(test.df_num), test.df_denom] if self.use_t else [int(test.df_denom)]
            rows.append([float(test.statistic), float(test.pvalue), *df])
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + self.use_t]
        table = pd.DataFrame(rows, [name for name, _ in tests], columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Compare all pairs of levels of a factor; prefix ``shape_`` for one in the shape.

        Beside an interaction, the pairs are compared where the other factors' columns are zero. A
        warning says so unless that is their average.

        Examples
        --------
        >>> data = engel.assign(band=pd.qcut(engel.income, 3, labels=["low", "mid", "high"]))
        >>> res = gammareg("foodexp ~ band", data, shape_formula="~ band").fit()
        >>> list(res.t_test_pairwise("shape_band").result_frame.index)
        ['mid-low', 'high-low', 'high-mid']
        """
        matrix, names, coding = wald.pair_contrasts(self._fit, term_name, factor_labels)
        warn_of_reference_cells(terms_at_a_reference(self._fit), [term_name])
        table = t_test_multi(self, matrix, method=method, alpha=alpha, contrast_names=names)
        return MultiCompResult(
            result_frame=table,
            contrasts=matrix,
            term=term_name,
            contrast_labels=names,
            term_encoding_matrix=coding,
        )

    def _sandwich_parts(self) -> tuple[Array, Array]:
        fit = fit_of(self)
        if fit.smoothing is not None or fit.random is not None:
            raise ValueError(
                "A covariance from the scores is not valid for a penalised or mixed fit. Use "
                "cov_params()."
            )
        sandwich = Sandwich(fit.problem, fit.params, fit.inverse_information("observed"))
        return sandwich.bread.root, sandwich.whitened(sandwich.independent_meat())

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
        columns = ["coef", "std err", letter, f"P>|{letter}|", *limit_names(alpha)]
        return pd.DataFrame(table, xname or self.model.exog_names, columns)

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The fit as a statsmodels summary, with a block for the mean and one for the shape.

        Examples
        --------
        >>> len(gammareg("foodexp ~ income", engel).fit().summary().tables)
        3
        """
        table = self._coefficient_table(alpha, xname)
        return Summary(
            likelihood_report(self._fit, type(self.model).__name__, table, alpha, yname, title)
        )

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """The fit as a summary whose tables are DataFrames.

        Examples
        --------
        >>> gammareg("foodexp ~ income", engel).fit().summary2().tables[1].shape
        (3, 6)
        """
        table = self._coefficient_table(alpha, xname)
        numbers = table[shown_rows(self._fit)].rename(
            columns={"coef": "Coef.", "std err": "Std.Err."}
        )
        report = likelihood_report(self._fit, type(self.model).__name__, table, alpha, yname, title)
        return Summary2(report, numbers, float_format)

    def plot_influence(self, **options: Any) -> Figure:
        """Residuals against leverage: see :func:`.diagnostics.plot_influence`."""
        return diagnostic_functions.plot_influence(self._fit, **options)

    def score_test(self, exog_extra: Any = None, shape_extra: Any = None) -> HypothesisTest:
        """Test for a constant shape, or for other columns: see :func:`.diagnostics.score_test`."""
        return diagnostic_functions.score_test(self._fit, exog_extra, shape_extra, eval_env=1)

    def get_influence(self) -> GammaInfluence:
        """Leverage, Cook's distance and dfbetas of each row.

        Returns
        -------
        GammaInfluence

        Examples
        --------
        >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
        >>> print(res.get_influence().hat_matrix_diag.sum().round(6))
        2.0
        """
        return GammaInfluence(fit_of(self))
