"""The gamma model with random effects in the mean and in the shape."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._design.formula.syntax import caller_scope
from .._fit.mixed_estimation import fit_mixed
from .._fit.robust import CovarianceRequest, read_request
from .._messages import check_count, progress_bar
from .base_model import specification
from .gam_results import GammaGAMResults
from .restricted_fits import RestrictedFits
from .wrapper import ResultsWrapper


class GammaMixed(RestrictedFits):
    """Gamma regression with random effects, fitted as by R's glmmTMB.

    Create it with :func:`gammareg` or :meth:`from_formula`.

    Examples
    --------
    >>> firms = sm.datasets.grunfeld.load().data
    >>> res = gammareg("invest ~ np.log(value) + (1 | firm)", firms).fit()
    >>> res.random_effects["firm"].shape
    (11, 1)
    """

    _takes_random_terms = True

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("Random effects need a formula: gammareg('y ~ x + (1 | g)', data).")

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        shape_formula: str = "~ 1",
        eval_env: Any = None,
        **options: Any,
    ) -> GammaMixed:
        """Create the model from two formulas, with ordinary, smooth and random terms.

        The arguments are those of :meth:`GammaMeanShape.from_formula`. Random terms are
        ``(1 | g)``, ``(x | g)``, ``(x || g)``, ``(0 + x | g)``, ``(1 | a / b)`` and ``(1 | a:b)``.

        Examples
        --------
        >>> firms = sm.datasets.grunfeld.load().data
        >>> GammaMixed.from_formula("invest ~ year + (1 | firm)", firms).exog_names
        ['Intercept', 'year', 'shape_Intercept']
        """
        scope = caller_scope(eval_env, depth=1)
        spec = specification((formula, shape_formula), data, subset, scope, options, None)
        if not spec.layout.random:
            raise ValueError(
                "No formula has a random term such as (1 | g). Add one, or use gammareg()."
            )
        return cls._from_formulas(spec)

    def fit(
        self,
        *,
        sp: Any = None,
        maxiter: int = 300,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        reml: bool = False,
        progress: bool = False,
    ) -> GammaMixedResults:
        """Maximise the marginal likelihood, by Laplace's method.

        Parameters
        ----------
        sp : float, sequence or dict, optional
            Smoothing parameters to fix, as in :meth:`GammaGAM.fit`.
        maxiter : int
            The most quasi-Newton steps.
        cov_type, cov_kwds, reml
            Only the defaults are available with random effects.
        progress : bool
            Show the count of steps.

        Returns
        -------
        GammaMixedResults
            If `converged` is False, a ``ConvergenceWarning`` has said why.

        Examples
        --------
        >>> firms = sm.datasets.grunfeld.load().data
        >>> gammareg("invest ~ np.log(value) + (1 | firm)", firms).fit().converged
        True
        """
        check_count("maxiter", maxiter, 0)
        refuse_with_random_terms(read_request(cov_type, cov_kwds), reml)
        with progress_bar(progress, "iterations") as tick:
            fit = fit_mixed(self._checked, self._fixed_sp(sp), maxiter, tick)
        return ResultsWrapper(GammaMixedResults(self, fit))


def refuse_with_random_terms(request: CovarianceRequest, reml: bool) -> None:
    if request.cov_type != "nonrobust":
        raise ValueError(
            f"cov_type={request.cov_type!r} is not available with random effects, whose marginal "
            "likelihood is no sum over rows. For clustered errors, leave the random terms out."
        )
    if reml:
        raise ValueError(
            "Random effects are fitted by maximum marginal likelihood. Leave reml out."
        )


class GammaMixedResults(GammaGAMResults):
    """The results of :meth:`GammaMixed.fit`.

    `params` holds the fixed effects, `llf` is the marginal log-likelihood, and AIC counts the
    variances and correlations too. Fitted values and residuals include the estimated effects.

    Examples
    --------
    >>> firms = sm.datasets.grunfeld.load().data
    >>> res = gammareg("invest ~ np.log(value) + (1 | firm)", firms).fit()
    >>> res.predict({"value": [1000]}, random_effects="new").shape
    (1,)
    """
