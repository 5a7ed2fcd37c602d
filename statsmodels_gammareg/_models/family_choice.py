"""The choice of a model's family, from the argument `family` and any censoring or truncation."""

from __future__ import annotations

from numbers import Real

from statsmodels.genmod import families
from statsmodels.genmod.families.links import Link

from .._families.censored import Censored
from .._families.hurdle import Hurdle
from .._families.interface import Family
from .._families.link_choice import function_of, link_name, resolve_link
from .._families.quasi import Quasi
from .._families.tweedie import TweedieFamily
from .._features import Feature, refusal
from .._numerics.limits import LIMITS, TRUNCATIONS
from .._typing import Options
from .glm.family import GammaQL
from .tweedie import BOTH_OPTIONS, Tweedie


def chosen_family(default: Family, options: Options) -> Family:
    """The family that a model's `options` ask for.

    It takes "family" out of them and sets "link".
    """
    for name in LIMITS:
        if options.get(name) is None:
            options.pop(name, None)
    has_limits = bool(options.keys() & LIMITS)
    given = options.pop("family", None)
    if given is None:
        return _censored(default, options) if has_limits else default
    family = _of_argument(given)
    if default.inner is not default:
        raise refusal(Feature.HURDLE, family.cases[0])
    if has_limits:
        raise refusal(Feature.LIMITS, family.cases[0])
    if options.get("link") is None:
        options["link"] = given.link
        return family
    link = resolve_link(options["link"], "link")
    if function_of(link) != function_of(given.link):
        raise ValueError(
            f"link= is {link_name(link)}, but the link of the family is {link_name(given.link)}. "
            f"Give it once, as family={type(given).__name__}(link=...)."
        )
    return family


def _of_argument(given: object) -> Family:
    if isinstance(given, GammaQL):
        return Quasi(given.var_power)
    if isinstance(given, Tweedie):
        return TweedieFamily(given.var_power, estimates_power=given.var_power is None)
    if isinstance(given, families.Tweedie):
        raise TypeError(
            f"family is statsmodels' own Tweedie, which only its GLM fits. {BOTH_OPTIONS}"
        )
    raise TypeError(
        "family must be GammaQL() or Tweedie(), or be left out for the gamma distribution, but is "
        f"{given!r}. Give the gamma's link as link='log', 'identity', 'inverse' or 'sqrt'."
    )


def as_argument(family: Family, link: Link) -> GammaQL | Tweedie | None:
    """The argument `family` that chooses this family, if it needs one."""
    if isinstance(family, TweedieFamily):
        return Tweedie(link, var_power=None if family.estimates_power else family.power)
    if isinstance(family, Quasi):
        return GammaQL(link, check_link=False, var_power=family.power)
    return None


def _censored(default: Family, options: Options) -> Family:
    given = {name: options.get(name) for name in TRUNCATIONS}
    censored = Censored({name: float(v) for name, v in given.items() if isinstance(v, Real)})
    return censored if default.inner is default else Hurdle(censored)
