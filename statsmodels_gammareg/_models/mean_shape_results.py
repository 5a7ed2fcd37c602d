"""The results of `GammaMeanShape.fit`."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from .._design.clusters import cluster_codes
from .._fit.derived import null_llf
from .._fit.optimizers import OPTIMIZERS
from .._fit.record import Fit
from .._inference.bootstrap import no_resampling, resample_rows
from .._messages import check_choice, warn
from .._typing import Array, Seed
from .likelihood_results import LikelihoodResults
from .reading import fit_of


class GammaMeanShapeResults(LikelihoodResults):
    """The results of :meth:`GammaMeanShape.fit`.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series or ndarray
        The mean's coefficients, then the shape's, named ``shape_<column>``.
    converged : bool
        Whether the estimate is a local maximum.
    reml : bool
        Whether the shape is the Cox–Reid estimate.
    mle_retvals : dict
        "status", "iterations", the log-likelihoods of "other_maxima" that were found, and
        whether the likelihood is "unbounded_elsewhere".
    nobs : int
        The number of rows. ``model.wnobs`` is the sum of their frequency weights.
    df_model, df_resid : float
        The coefficients other than the two intercepts; ``model.wnobs`` less all coefficients.
    scale : float
        Always 1. The dispersion is ``1 / fitted_shape``.

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel, shape_formula="~ np.log(income)").fit()
    >>> res.params.round(2)
    Intercept               0.41
    np.log(income)          0.88
    shape_Intercept         8.09
    shape_np.log(income)   -0.59
    dtype: float64
    """

    def _unpenalised(self, what: str) -> Fit:
        if self._fit.smoothing is not None or self._fit.random is not None:
            raise ValueError(
                f"{what} is not valid for a penalised or mixed fit. Use Wald intervals, or lr_test."
            )
        return fit_of(self)

    @property
    def reml(self) -> bool:
        return self._fit.reml

    @property
    def llnull(self) -> float:
        """The maximum log-likelihood with intercepts alone; offsets and weights are kept."""
        return null_llf(self._unpenalised("The null model"))

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against the model with intercepts alone."""
        if self.reml:
            raise ValueError(
                "A likelihood ratio of mean terms needs ML fits. Refit with reml=False."
            )
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The chi-squared p-value of `llr`; NaN if the model is itself the null model."""
        self._fit.unrestricted("The test against the null model")
        if not all(part.has_constant for part in self._fit.layout.parts if part.names):
            raise ValueError(
                "The null model has an intercept in each part, so it is not nested in this one. "
                "Compare two nested fits with lr_test."
            )
        return float(stats.chi2.sf(self.llr, self.df_model))

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """A pseudo R² against the model with intercepts alone.

        Parameters
        ----------
        kind : {"cs", "mcf"}
            Cox and Snell's, as in ``GLM``, or McFadden's. The second changes with the units
            of the response.

        Examples
        --------
        >>> round(gammareg("foodexp ~ np.log(income)", engel).fit().pseudo_rsquared(), 2)
        0.89
        """
        kind = {"cox": "cs", "lr": "cs"}.get(kind.lower()[:3], kind.lower()[:3])
        check_choice("kind", kind, ("cs", "mcf"))
        if kind == "mcf":
            return float(1 - self.llf / self.llnull)
        return float(-np.expm1(2 * (self.llnull - self.llf) / self.model.wnobs))

    @property
    def prsquared(self) -> float:
        """Cox and Snell's pseudo R²."""
        return self.pseudo_rsquared()

    def bootstrap(
        self,
        nrep: int = 100,
        method: str = "irls",
        disp: bool = False,
        store: bool = True,
        rng: Seed = None,
        progress: bool = False,
        *,
        groups: Any = None,
    ) -> tuple[Array, Array, Array]:
        """Refit to rows drawn with replacement, each with its designs, offsets and weights.

        Parameters
        ----------
        nrep : int
            The number of resamples.
        method : str
            As in `fit`. Every method reaches the same estimate, so refits use the fastest.
        disp, progress : bool
            Either shows a progress bar.
        store : bool
            Keep the draws as ``bootstrap_results``.
        rng : int or Generator, optional
            The source of randomness.
        groups : str or array_like, optional
            Resample whole clusters. By default they are those of a clustered covariance.

        Returns
        -------
        mean, std, draws : ndarray
            As in statsmodels. A resample without an estimate is a row of NaN, with a warning.

        Examples
        --------
        >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
        >>> mean, std, draws = res.bootstrap(50, rng=0)
        >>> draws.shape
        (50, 3)
        """
        check_choice("method", method, ("irls", *OPTIMIZERS))
        if self._fit.smoothing is not None or self._fit.random is not None:
            raise no_resampling(self._fit)
        fit = fit_of(self).unrestricted("Resampling")
        clusters = [fit.errors.clusters] if groups is None else cluster_codes(groups, fit.sample)
        if len(clusters) > 1:
            raise ValueError(
                "The bootstrap resamples one kind of cluster. Pass one column as groups."
            )
        if self.cov_type.lower().startswith(("cluster", "hac")) and clusters[0] is None:
            warn(
                f"bootstrap draws rows independently, and ignores cov_type={self.cov_type!r}. Pass "
                "groups=.",
                ValueWarning,
            )
        draws = resample_rows(
            fit.problem, self.params, self.reml, nrep, rng, bool(progress or disp), clusters[0]
        )
        if store:
            self.bootstrap_results = draws
        return np.nanmean(draws, axis=0), np.nanstd(draws, axis=0), draws
