"""The results of `fit_regularized`."""

from __future__ import annotations

from typing import NoReturn

import pandas as pd

from ..._features import Feature, refusal
from ..._fit.record import Fit
from ..statsmodels_interface import StatsmodelsInterface
from ..summary.contents import regularized_report
from ..summary.formatting import Summary
from .base import BaseResults


class GammaRegularizedResults(BaseResults):
    """The results of an elastic net. They predict, plot and save, but have no standard errors.

    Attributes
    ----------
    params : Series or ndarray
        The coefficients. Those that the lasso leaves out are exactly zero.
    alpha, L1_wt : float
        The weights of the penalty.
    path, cv_scores : DataFrame or None
        After ``fit_regularized_path``, these hold for each alpha the coefficients, and the held-out
        log score with its standard error over the folds. A quasi-likelihood fit has the deviance in
        place of the log score.
    converged : bool
        Whether the estimate is a minimum of the objective. On a path whose alphas were given as a
        count, it is a minimum at the fit's own shape.

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel).fit_regularized(alpha=5.0)
    >>> res.params.round(1).tolist()
    [6.4, 0.0, 1.8]
    """

    def __init__(self, model: StatsmodelsInterface, fit: Fit) -> None:
        super().__init__(model, fit)
        assert fit.shrinkage is not None
        self.params = pd.Series(fit.params, fit.layout.names) if fit.layout.labelled else fit.params
        self.alpha, self.L1_wt = fit.shrinkage.alpha, fit.shrinkage.l1_wt
        self.path, self.cv_scores = fit.shrinkage.path, fit.shrinkage.scores
        self.converged = fit.converged

    @property
    def llf(self) -> float:
        """The log-likelihood, without the penalty."""
        return self._of_likelihood(self._fit.llf)

    def get_prediction(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available: shrunken estimates have no valid standard errors."""
        raise refusal(Feature.INTERVALS, "elastic net")

    def summary(self, title: str | None = None) -> Summary:
        """The coefficients that are not zero, as a statsmodels summary.

        Examples
        --------
        >>> len(gammareg("foodexp ~ income", engel).fit_regularized(alpha=0.1).summary().tables)
        3
        """
        return Summary(regularized_report(self._fit, self._model_name, title))
