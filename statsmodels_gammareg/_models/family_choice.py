"""The choice of a model's family, from the argument `family` and any censoring or truncation."""

from __future__ import annotations

from numbers import Real

from .._families.censored import Censored
from .._families.hurdle import Hurdle
from .._families.interface import Family
from .._families.link_choice import function_of, link_name, resolve_link
from .._families.quasi import Quasi
from .._features import Feature, refusal
from .._numerics.limits import LIMITS, TRUNCATIONS
from .._typing import Options
from .glm.family import GammaQL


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
    if not isinstance(given, GammaQL):
        raise TypeError(
            "family must be GammaQL(), or be left out for the gamma distribution, but is "
            f"{given!r}. Give the gamma's link as link='log', 'identity', 'inverse' or 'sqrt'."
        )
    if default.inner is not default:
        raise refusal(Feature.HURDLE, "quasi")
    if has_limits:
        raise refusal(Feature.LIMITS, "quasi")
    if options.get("link") is None:
        options["link"] = given.link
        return Quasi()
    link = resolve_link(options["link"], "link")
    if function_of(link) != function_of(given.link):
        raise ValueError(
            f"link= is {link_name(link)}, but the link of the family is {link_name(given.link)}. "
            "Give it once, as family=GammaQL(link=...)."
        )
    return Quasi()


def _censored(default: Family, options: Options) -> Family:
    given = {name: options.get(name) for name in TRUNCATIONS}
    censored = Censored({name: float(v) for name, v in given.items() if isinstance(v, Real)})
    return censored if default.inner is default else Hurdle(censored)
