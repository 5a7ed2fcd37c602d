"""The argument `family` that chooses the Tweedie distribution."""

from __future__ import annotations

from numbers import Real
from typing import NoReturn

from .._families.link_choice import link_name, resolve_link
from .._typing import LinkLike
from .glm.family import checked_power
from .saving import Saved

BOTH_OPTIONS = (
    "For the Tweedie distribution, pass this package's own Tweedie() to gammareg(), which "
    "estimates the power. For the mean alone, as statsmodels' Tweedie family fits it, pass "
    "family=GammaQL(var_power=p)."
)


class Tweedie(Saved):
    """The Tweedie family: a distribution for responses that are positive or exactly zero.

    The response is the sum of a Poisson number of gamma amounts, such as a policy's claims in a
    year. Its variance is ``mean**var_power / (weight * shape)``. Pass it as `family` to
    :func:`gammareg` or :class:`GammaMeanShape`.

    Parameters
    ----------
    link : {"log", "identity", "inverse", "sqrt"} or statsmodels link, optional
        The link of the mean; the log link by default.
    var_power : float, optional
        The power, strictly between 1 and 2. By default it is estimated, and the results have it as
        `var_power`, with `var_power_se`.

    See Also
    --------
    GammaQL : The same mean and variance, without a distribution.
    GammaHurdle : A distribution in which the zeros have a regression of their own.

    Examples
    --------
    >>> fair = sm.datasets.fair.load().data
    >>> res = gammareg("affairs ~ age + rate_marriage", fair, family=Tweedie()).fit()
    >>> round(res.var_power, 2), round(res.var_power_se, 3)
    (1.52, 0.007)
    >>> res.predict({"age": [30], "rate_marriage": [5]}, which="prob-zero").round(2).tolist()
    [0.75]
    """

    def __init__(self, link: LinkLike | None = None, *, var_power: float | None = None) -> None:
        if isinstance(link, Real):
            raise TypeError(f"The first argument is the link. Write Tweedie(var_power={link}).")
        self.link = resolve_link("log" if link is None else link, "link")
        rule = (
            "Tweedie takes a power strictly between 1 and 2. For the gamma distribution, whose "
            "power is 2, leave family out; GammaQL takes any power from 1 to 3."
        )
        if var_power is not None:
            var_power = checked_power(var_power, lambda power: 1 < power < 2, rule)
        self.var_power = var_power

    def __repr__(self) -> str:
        return f"Tweedie(link={link_name(self.link)!r}, var_power={self.var_power})"

    def __getattr__(self, name: str) -> NoReturn:
        # statsmodels' GLM and GEE read this attribute of a family first.
        if name == "safe_links":
            raise TypeError(f"statsmodels' GLM and GEE cannot fit this family. {BOTH_OPTIONS}")
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
