"""From the argument `family` to the family that a model has."""

from __future__ import annotations

from .._families.interface import Family
from .._families.link_choice import function_of, link_name, resolve_link
from .._families.quasi import Quasi
from .._features import Feature, refusal
from .._typing import Options
from .glm.family import GammaQL


def chosen_family(default: Family, options: Options) -> Family:
    """Take `family` out of a model's `options`, and put its link in."""
    if (given := options.pop("family", None)) is None:
        return default
    if not isinstance(given, GammaQL):
        raise TypeError(
            f"family must be GammaQL(), or be left out for the gamma law, but is {given!r}. Give "
            "the gamma's link as link='log', 'identity' or 'inverse'."
        )
    if default.inner is not default:
        raise refusal(Feature.HURDLE, "quasi")
    if options.get("link") is None:
        options["link"] = given.link
    elif function_of(link := resolve_link(options["link"], "link")) != function_of(given.link):
        raise ValueError(
            f"link= is {link_name(link)}, but the link of the family is {link_name(given.link)}. "
            "Give it once, as family=GammaQL(link=...)."
        )
    return Quasi()
