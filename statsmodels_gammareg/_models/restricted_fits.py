"""Fits under constraints or an elastic net, which every model without penalised terms offers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._design.formula.syntax import linear_constraint
from .._fit.alpha_path import CrossValidation, fit_path
from .._fit.estimation import fit_constrained, fit_likelihood
from .._fit.optimizers import GLM_STEERING, OPTIMIZERS
from .._fit.record import Fit, Shrinkage
from .._fit.regularized import fit_elastic_net, unselected
from .._fit.robust import CovarianceRequest, read_request
from .._fit.specification import Specification
from .._messages import check_choice, check_count, no_tick, progress_bar, refuse_unknown
from .._numerics.constraints import Constraints
from .._typing import Seed
from .base_model import BaseModel
from .mean_shape_results import GammaMeanShapeResults
from .regularized_results import GammaRegularizedResults
from .wrapper import ResultsWrapper


class RestrictedFits(BaseModel):
    """Adds `fit_constrained`, `fit_regularized` and `fit_regularized_path`."""

    def _wrapped(self, fit: Fit) -> GammaMeanShapeResults:
        return ResultsWrapper(GammaMeanShapeResults(self, fit))

    def _unpenalised(self, method: str, maxiter: int) -> Specification:
        check_count("maxiter", maxiter, 0)
        if penalised := [*self._spec.layout.smooths, *self._spec.layout.random]:
            raise ValueError(
                f"{method} does not take smooth or random terms, such as {penalised[0]!r}, whose "
                "penalties are estimated. Use bs() and plain factors, or offsets for known effects."
            )
        self._spec.check_arrays()
        return self._spec

    def fit_constrained(
        self,
        constraints: Any,
        start_params: ArrayLike | None = None,
        *,
        maxiter: int = 200,
        information: str = "expected",
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        progress: bool = False,
        **steering: Any,
    ) -> GammaMeanShapeResults:
        """Fit by maximum likelihood under linear constraints.

        Parameters
        ----------
        constraints : str or tuple
            As for ``t_test``: ``"x = 0.25, a = b"``, or a matrix R and values q of R·params = q.

        The other arguments are those of :meth:`GammaMeanShape.fit`, but for `reml`. Every `method`
        reaches the same estimate, so the fastest is used.

        Returns
        -------
        GammaMeanShapeResults
            With all coefficients. `df_resid`, AIC and `lr_test` count the free ones.

        Examples
        --------
        >>> model = gammareg("foodexp ~ np.log(income)", engel)
        >>> model.fit_constrained("np.log(income) = 1").params.round(2).tolist()
        [-0.42, 1.0, 3.83]
        """
        self._unpenalised("fit_constrained", maxiter)
        if steering.pop("reml", False):
            raise ValueError("fit_constrained is by ML. For REML, put known effects in offsets.")
        check_choice("method", steering.pop("method", "irls").lower(), ("irls", *OPTIMIZERS))
        refuse_unknown(steering, [*GLM_STEERING, "cov_type", "cov_kwds", "information", "use_t"])
        request = read_request(cov_type, cov_kwds, information)
        held = Constraints.independent(*linear_constraint(constraints, self.exog_names))
        start = None if start_params is None else self._coefficients(start_params, "start_params")
        with self._spec.progress(progress) as tick:
            fit = fit_constrained(self._checked, held, request, start, maxiter, tick)
        return self._wrapped(replace(fit, use_t=bool(use_t)))

    def fit_regularized(
        self,
        method: str = "elastic_net",
        alpha: ArrayLike = 0.0,
        start_params: ArrayLike | None = None,
        refit: bool = False,
        *,
        L1_wt: float = 1.0,
        standardize: bool = False,
        maxiter: int = 200,
        **steering: Any,
    ) -> GammaRegularizedResults | GammaMeanShapeResults:
        """Minimise ``−llf/n + alpha·((1 − L1_wt)·‖params‖²/2 + L1_wt·‖params‖₁)``.

        n is the sum of the frequency weights. With a free shape there can be several minima, and
        the result is the lowest finite one.

        Parameters
        ----------
        method : {"elastic_net"}
            As in statsmodels.
        alpha : float or array_like
            One weight for all coefficients but the intercepts, or one for each.
        start_params : array_like, optional
            None is needed. Given ones are followed to their own minimum.
        refit : bool
            Return the ordinary fit of the selected columns. Its errors ignore the selection.
        L1_wt : float
            From 0 for ridge to 1 for the lasso.
        standardize : bool
            Penalise the coefficients that the columns would have at standard deviation one.
            `params` are still those of the columns as they are.
        maxiter : int
            The most Newton steps.
        **steering
            statsmodels' `cnvrg_tol`, `zero_tol` and `opt_method` are taken, and not needed: the
            estimate always settles to about eight digits, and its zeros are exact.

        Returns
        -------
        GammaRegularizedResults

        Examples
        --------
        >>> model = gammareg("foodexp ~ np.log(income)", engel, shape_formula="~ np.log(income)")
        >>> print(model.fit_regularized(alpha=0.2).params["shape_np.log(income)"])
        0.0
        """
        check_choice("method", method, ["elastic_net"])
        refuse_unknown(
            steering, ["cnvrg_tol", "zero_tol", "opt_method", "L1_wt", "standardize", "maxiter"]
        )
        weights = (
            self._coefficients(alpha, "alpha")
            if np.ndim(alpha)
            else np.asarray(alpha, float).item()
        )
        start = None if start_params is None else self._coefficients(start_params, "start_params")
        spec = self._unpenalised("fit_regularized", maxiter)
        shrinkage = Shrinkage(weights, L1_wt, standardize=standardize)
        fit = fit_elastic_net(spec, shrinkage, start, maxiter)
        if not refit:
            return GammaRegularizedResults(self, fit)
        if not len(zeros := unselected(fit)):
            return self._wrapped(fit_likelihood(spec, CovarianceRequest()))
        held = Constraints(1.0 * (zeros[:, None] == np.arange(self.nparams)), np.zeros(len(zeros)))
        return self._wrapped(
            fit_constrained(spec, held, CovarianceRequest(), None, maxiter, no_tick)
        )

    def fit_regularized_path(
        self,
        alphas: int | ArrayLike = 50,
        *,
        L1_wt: float = 1.0,
        standardize: bool = False,
        cv: int | None = 5,
        rule: str = "min",
        groups: Any = None,
        rng: Seed = None,
        maxiter: int = 200,
        progress: bool = False,
    ) -> GammaRegularizedResults:
        """Fit the elastic net with less and less shrinkage, and choose by the held-out log score.

        Parameters
        ----------
        alphas : int or array_like
            A count spaces alpha over the fit's shape evenly in its logarithm, from the value that
            zeroes all terms to 1e-4 of it, and adds more while the score improves. That path has
            no jumps, and exists for any number of columns. Given weights are each fitted as by
            `fit_regularized`.
        L1_wt, standardize, maxiter
            As in `fit_regularized`.
        cv : int or None
            The number of folds. None gives the path alone, and the fit at its end.
        rule : {"min", "1se"}
            Choose the best score, or the most shrunken fit within one standard error of it.
        groups : str or array_like, optional
            Rows that stay in one fold, such as those of one subject.
        rng : int or Generator, optional
            The source of the folds; by default a fixed seed.
        progress : bool
            Show the count of fits.

        Returns
        -------
        GammaRegularizedResults
            At the chosen alpha, with the `path` and the `cv_scores`.

        Examples
        --------
        >>> res = gammareg("foodexp ~ np.log(income)", engel).fit_regularized_path(10)
        >>> res.path.shape, list(res.cv_scores)
        ((10, 3), ['log_score', 'se'])
        """
        spec = self._unpenalised("fit_regularized_path", maxiter)
        with progress_bar(progress, "fits") as tick:
            fit = fit_path(
                spec,
                alphas,
                L1_wt,
                standardize,
                CrossValidation(cv, groups, rng, rule),
                maxiter,
                tick,
            )
        return GammaRegularizedResults(self, fit)
