"""A gamma family that takes zeros, for statsmodels' GLM and GEE and for `gammareg`."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.genmod import families
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._families.link_choice import function_of, resolve_link
from ..._families.quasi import check_zeros
from ..._features import Feature, refusal
from ..._messages import warn
from ..._numerics.dispersion import ZERO_FRACTION
from ..._numerics.link_functions import LogLink
from ..._numerics.variance_function import VarianceFunction, box_cox
from ..._typing import Array, Frozen, LinkLike
from ..saving import Saved

_ONLY_ZEROS = (
    "The fitted mean of some rows is falling to zero. Either IRLS, which does not control its "
    "steps, is diverging, or a group has only zeros and so no finite estimate. Fit the model with "
    "GammaGLM, which converges in the first case and names the columns in the second."
)


class Log(Saved, families.links.Log):
    """statsmodels' log link without its clipping at machine epsilon."""

    def __call__(self, p: ArrayLike, **extra: Any) -> Array:
        return np.log(p)

    def deriv(self, p: ArrayLike) -> Array:
        return 1.0 / np.asarray(p)

    def deriv2(self, p: ArrayLike) -> Array:
        if not np.all(p) or np.isinf(p).any():
            # Newton's method would go on with NaN, and then call that convergence.
            raise ValueError(
                "The fitted mean of some rows has run to zero or to infinity, as it does for a "
                "group that has only zeros. Fit the model with GammaGLM, which names the cause."
            )
        # The observed information of a zero is exactly 0. GLM may round it to a negative number and
        # then takes its square root, so add a few units in the last place.
        return -(1 + 4e-15) / np.square(p)


def checked_power(var_power: object, is_valid: Callable[[float], bool], rule: str) -> float:
    """The argument `var_power` of a family, as a float. `rule` says which values are valid."""
    if isinstance(var_power, bool) or not isinstance(var_power, Real):
        raise TypeError(f"var_power must be a number, not {var_power!r}. {rule}")
    if not is_valid(float(var_power)):
        raise ValueError(f"var_power is {var_power}. {rule}")
    return float(var_power)


class GammaQL(Saved, families.Gamma):
    """The gamma quasi-likelihood family, for responses that are positive or zero.

    It assumes only that the variance is ``scale * mu**var_power``. At the default power and without
    zeros, its estimates, standard errors and deviance are those of ``sm.families.Gamma``. It is a
    `family` for :func:`gammareg`, where it takes smooth and random terms, and for statsmodels' GLM
    and GEE.

    Parameters
    ----------
    link : {"log", "identity", "inverse", "sqrt"} or statsmodels link, optional
        The log link by default.
    check_link : bool
        Whether to refuse links other than those four.
    var_power : float
        The power of the mean in the variance, from 1 to 3. With many zeros, a power below 2 such as
        1.5 is safer. At 1 the fitted total of each level of a factor equals the observed one.
        Above 2, zeros are refused. ``specification_tests`` estimates the power.

    See Also
    --------
    Tweedie : A distribution with such a variance, whose power can be estimated.

    Notes
    -----
    In a GLM, the log-likelihood is the quasi-likelihood, which at the power 2 is
    ``-sum(w * (log(mu) + y / mu)) / scale``.
    statsmodels evaluates each fit at its own scale, so **llf, aic and bic cannot be compared
    between fits**. Compare fits with :func:`lr_test`, :func:`f_test` or :func:`anova`.

    At the power 2, a zero adds ``2 * w * log(mu / c)`` to the deviance, with ``c`` a billionth of
    the smallest positive response. Differences of deviances do not depend on ``c``, but the
    deviance itself does, so it is no measure of fit or of dispersion when there are zeros.

    Examples
    --------
    >>> data = pd.DataFrame({"cost": [0, 2, 4, 0, 6, 12], "treated": [0, 0, 0, 1, 1, 1]})
    >>> res = smf.glm("cost ~ treated", data, family=GammaQL()).fit()
    >>> np.exp(res.params).round(3).tolist()
    [2.0, 3.0]
    >>> res = gammareg("cost ~ treated", data, family=GammaQL()).fit()
    >>> res.predict({"treated": [1]}, which="dispersion").round(3).tolist()
    [1.0]
    >>> res = gammareg("cost ~ treated", data, family=GammaQL(var_power=1)).fit()
    >>> res.predict({"treated": [0, 1]}, which="var").round(3).tolist()
    [8.0, 24.0]
    """

    links: ClassVar = [*families.Gamma.links, families.links.Sqrt]
    var_power = 2.0  # for families that an earlier release saved

    def __init__(
        self, link: LinkLike | None = None, check_link: bool = True, *, var_power: float = 2.0
    ) -> None:
        if isinstance(link, Real):
            raise TypeError(f"The first argument is the link. Write GammaQL(var_power={link}).")
        link = resolve_link("log" if link is None else link, "link")
        super().__init__(Log() if isinstance(function_of(link), LogLink) else link, check_link)
        rule = "GammaQL takes a power from 1 to 3."
        self.var_power = checked_power(var_power, lambda power: 1 <= power <= 3, rule)
        if self.var_power != 2:
            self.variance = families.varfuncs.Power(self.var_power)

    def starting_mu(self, y: ArrayLike) -> Array:
        """Start values for IRLS, halfway between each response and their mean."""
        y = _checked(y)
        check_zeros(y, "The response", self.var_power)
        return super().starting_mu(y)

    def loglike_obs(
        self, endog: ArrayLike, mu: ArrayLike, var_weights: Any = 1.0, scale: float = 1.0
    ) -> Array:
        """The quasi-likelihood of each row; NaN where the mean is not positive."""
        y, mean, power = _checked(endog), _positive(mu), self.var_power

        def integral(exponent: float) -> Array:
            """The antiderivative of μ^(exponent − 1)."""
            return mean**exponent / exponent if exponent else np.log(mean)

        return (y * integral(1 - power) - integral(2 - power)) * var_weights / scale

    def resid_anscombe(
        self, endog: ArrayLike, mu: ArrayLike, var_weights: Any = 1.0, scale: float = 1.0
    ) -> Array:
        """The Anscombe residuals: those of y^(1 − p/3), which is the least skewed power of y."""
        y, mean, power = _checked(endog), _positive(mu), self.var_power
        with np.errstate(divide="ignore"):
            relative = box_cox(np.log(y / mean), 1 - power / 3)
        return relative * np.sqrt(mean ** (2 - power) * var_weights / scale)

    def get_distribution(self, mu: ArrayLike, scale: float, var_weights: Any = 1.0) -> Frozen:
        """The gamma distribution with these means and this scale. It needs the power 2."""
        if self.var_power != 2:
            raise refusal(Feature.DISTRIBUTION, "quasi")
        return super().get_distribution(mu, scale, var_weights)

    def _resid_dev(self, endog: ArrayLike, mu: ArrayLike) -> Array:
        y, mean = np.broadcast_arrays(np.atleast_1d(_checked(endog)), _positive(mu))
        with np.errstate(all="ignore"):
            deviance = VarianceFunction(self.var_power).half_deviance(y, mean)
            zero = y == 0
            if zero.any() and self.var_power > 2:
                check_zeros(y, "The response", self.var_power)
            if zero.any() and self.var_power == 2:
                smallest = y[~zero].min() if not zero.all() else 1.0
                log_origin = np.log(smallest) + np.log(ZERO_FRACTION)
                deviance[zero] = self._of_zeros(mean[zero], log_origin)
        return 2 * deviance

    def _of_zeros(self, mean: Array, log_origin: float) -> Array:
        height = np.log(mean) - log_origin
        if (height >= 0).all():
            return height
        warn(_ONLY_ZEROS, ConvergenceWarning)
        # IRLS stops when the deviance stops changing, which must not happen here. Under the
        # log link the mean keeps falling; under others it lands on zero at once.
        return np.where(height >= 0, height, -height if isinstance(self.link, Log) else np.nan)


def _checked(endog: ArrayLike) -> Array:
    y = np.asarray(endog, dtype=float)
    if (y < 0).any():
        raise ValueError(
            f"The response is negative in {(y < 0).sum()} rows, but GammaQL takes only positive "
            "values and zeros. Correct or drop those rows."
        )
    if not np.isfinite(y).all():
        raise ValueError("The response is missing or infinite in some rows. Correct or drop them.")
    return y


def _positive(mu: ArrayLike) -> Array:
    mean = np.asarray(mu, dtype=float)
    return np.where(mean > 0, mean, np.nan)
