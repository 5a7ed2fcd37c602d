"""The results of `GammaMeanShape.fit_bayes`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._diagnostics import mcmc_diagnostics
from ..._diagnostics.mcmc_diagnostics import chain_warnings, mixing
from ..._features import Feature
from ..._fit.record import Fit
from ..._messages import check_alpha, chosen_positions
from ..._plots import trace_plot
from ..._plots.trace_plot import by_coefficient
from ..._typing import Array, Axes, Coefficients, Figure, Labelled, Seed
from ..statsmodels_interface import StatsmodelsInterface
from ..summary.contents import posterior_report
from ..summary.formatting import Summary, limit_names
from .base import BaseResults


class GammaMeanShapePosterior(BaseResults):
    """The results of :meth:`GammaMeanShape.fit_bayes`.

    Fitted values, residuals, scores and plots are at the posterior mean of the coefficients.

    Attributes
    ----------
    draws : ndarray
        Chains by draws by coefficients, in the order of `params`.

    Examples
    --------
    >>> post = gammareg("foodexp ~ np.log(income)", engel).fit_bayes(500, rng=0)
    >>> post.draws.shape
    (4, 500, 3)
    """

    def __init__(self, model: StatsmodelsInterface, fit: Fit) -> None:
        super().__init__(model, fit)
        assert fit.posterior is not None
        self._posterior, self.draws = fit.posterior, fit.posterior.draws

    def _named(self, values: Array) -> Labelled:
        names = self.model.exog_names
        if not self._fit.layout.labelled:
            return values.copy()
        if values.ndim == 1:
            return pd.Series(values, names, copy=True)
        return pd.DataFrame(values, names, names, copy=True)

    @property
    def params(self) -> Labelled:
        """The posterior means."""
        return self._named(self._fit.params)

    @property
    def bse(self) -> Labelled:
        """The posterior standard deviations."""
        return self._named(self._posterior.pooled.std(axis=0, ddof=1))

    @property
    def prior_mean(self) -> Labelled:
        """The mean of the normal prior."""
        return self._named(self._posterior.prior_mean)

    @property
    def prior_cov(self) -> Labelled:
        """The covariance of the normal prior."""
        return self._named(self._posterior.prior_cov)

    @property
    def acceptance_rates(self) -> pd.Series:
        """The acceptance rate of each move: "mean", "shape", "jump" and any "hamiltonian"."""
        return pd.Series(self._posterior.acceptance)

    @property
    def rhat(self) -> Labelled:
        """The rank-normalised split R-hat of each coefficient."""
        return self._named(mixing(self._fit)[0])

    @property
    def ess(self) -> Labelled:
        """The bulk effective sample size of each coefficient."""
        return self._named(mixing(self._fit)[1])

    @property
    def ess_tail(self) -> Labelled:
        """The effective sample size of each coefficient's 5% and 95% quantiles."""
        return self._named(mixing(self._fit)[2])

    @property
    def converged(self) -> bool:
        """Whether R-hat is at most 1.01 and both sample sizes at least 400; `summary` says more."""
        return not chain_warnings(self._fit)

    def cov_params(self) -> Labelled:
        """The posterior covariance.

        Examples
        --------
        >>> gammareg("foodexp ~ income", engel).fit_bayes(500, rng=0).cov_params().shape
        (3, 3)
        """
        return self._named(self._fit.covariance.matrix)

    def conf_int(self, alpha: float = 0.05, cols: Coefficients = None) -> Labelled:
        """Equal-tailed credible intervals.

        Parameters
        ----------
        alpha : float
            One minus the probability.
        cols : list of names or positions, optional
            The coefficients; by default all.

        Examples
        --------
        >>> post = gammareg("foodexp ~ np.log(income)", engel).fit_bayes(500, rng=0)
        >>> post.conf_int().loc["np.log(income)"].round(1).tolist()
        [0.8, 0.9]
        """
        check_alpha(alpha)
        names = self.model.exog_names
        chosen = chosen_positions(cols, names)
        limits = np.quantile(self._posterior.pooled, [alpha / 2, 1 - alpha / 2], axis=0).T[chosen]
        labelled = self._fit.layout.labelled
        return pd.DataFrame(limits, [names[j] for j in chosen]) if labelled else limits

    def summary(self, *, title: str | None = None, alpha: float = 0.05) -> Summary:
        """The posterior of the mean and of the shape, how the chains mixed, and the prior.

        Examples
        --------
        >>> len(gammareg("foodexp ~ income", engel).fit_bayes(500, rng=0).summary().tables)
        4
        """
        values = np.column_stack([self.params, self.bse, self.conf_int(alpha)])
        table = pd.DataFrame(values, self.model.exog_names, ["mean", "sd", *limit_names(alpha)])
        return Summary(posterior_report(self._fit, self._model_name, table, title))

    def plot_trace(
        self, cols: Coefficients = None, *, ax: Axes | None = None, fig: Figure | None = None
    ) -> Figure:
        """Each chain's draws in order.

        Parameters
        ----------
        cols : list of names or positions, optional
            The coefficients; by default all.
        ax, fig : Axes or Figure, optional
            Where to draw one coefficient, or an empty figure for several.

        Examples
        --------
        >>> len(gammareg("foodexp ~ income", engel).fit_bayes(500, rng=0).plot_trace().axes)
        3
        """
        return by_coefficient(self._fit, trace_plot.trace, cols, ax, fig)

    def plot_density(
        self, cols: Coefficients = None, *, ax: Axes | None = None, fig: Figure | None = None
    ) -> Figure:
        """Each chain's density. The arguments are those of `plot_trace`.

        Examples
        --------
        >>> post = gammareg("foodexp ~ income", engel).fit_bayes(500, rng=0)
        >>> post.plot_density(["income"]).axes[0].get_title()
        'income'
        """
        return by_coefficient(self._fit, trace_plot.density, cols, ax, fig)

    def to_arviz(
        self,
        log_likelihood: bool = True,
        *,
        posterior_predictive: bool | None = None,
        rng: Seed = None,
    ) -> Any:
        """Export to ArviZ, with the draws as the variable "params".

        Parameters
        ----------
        log_likelihood : bool
            Include the responses and their log-likelihoods, which ``arviz.loo`` needs and which
            take draws × rows of memory. Rows have the data's labels, and each is repeated as its
            frequency weight says.
        posterior_predictive : bool, optional
            Include a new response for each draw and row, which ``arviz.plot_ppc`` needs and which
            takes as much memory again. By default, as `log_likelihood`. Censored or truncated
            responses have none.
        rng : int or Generator, optional
            The source of those responses; by default a fixed seed.

        Examples
        --------
        >>> post = gammareg("foodexp ~ income", engel).fit_bayes(500, rng=0)
        >>> post.to_arviz().log_likelihood["y"].shape
        (4, 500, 235)
        """
        if posterior_predictive is None:
            posterior_predictive = log_likelihood and self._fit.offers(Feature.REPLICATES)
        elif posterior_predictive:
            self._fit.require(Feature.REPLICATES)
        return mcmc_diagnostics.export(self._fit, log_likelihood, posterior_predictive, rng)
