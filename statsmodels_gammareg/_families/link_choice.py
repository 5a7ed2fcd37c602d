"""From the link that a user names to the function that the numerics use."""

from __future__ import annotations

import copy

from statsmodels.genmod.families import links

from .._messages import check_choice
from .._numerics.link_functions import BoundedLogLink, GeneralLink, LinkFunction, LogLink, PowerLink
from .._typing import LinkLike
from ..links import BoundedLog

_BY_NAME = {
    "log": links.Log,
    "identity": links.Identity,
    "inverse": links.InversePower,
    "sqrt": links.Sqrt,
}


def resolve_link(link: LinkLike, name: str) -> links.Link:
    """A statsmodels link object of our own, for a link's name or a user's link."""
    if isinstance(link, str):
        check_choice(name, link, _BY_NAME)
        return _BY_NAME[link]()
    if not isinstance(link, links.Link):
        raise TypeError(
            f"{name} must be 'log', 'identity', 'inverse', 'sqrt' or an instance of a "
            f"statsmodels link, such as sm.families.links.Log(), not {link!r}."
        )
    if getattr(link, "power", 1) == 0:
        raise ValueError(f"{name} is a power link with power 0. Use 'log'.")
    return copy.copy(link)


def function_of(link: links.Link) -> LinkFunction:
    """The numerical implementation of a link. Known links get ours, since statsmodels' clip."""
    inverse = type(link).inverse
    if inverse is links.Log.inverse:
        return LogLink()
    if inverse is links.Power.inverse:
        return PowerLink(float(link.power))
    if inverse is BoundedLog.inverse:
        return BoundedLogLink(link.bound)
    return GeneralLink(link)


def link_name(link: links.Link) -> str:
    """How a summary names the link."""
    if isinstance(link, BoundedLog):
        return repr(link)
    return f"Power({link.power:g})" if type(link) is links.Power else type(link).__name__
