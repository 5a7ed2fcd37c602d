"""Tensor-product smooths, ``te`` and ``ti``, of cubic regression margins."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._messages import check_choice
from ..._typing import Array
from ..formula.syntax import SmoothCall
from .bases import Tensor, tensor_margin


def per_margin(call: SmoothCall, name: str, default: object) -> list[Any]:
    """An argument that is given once, or once for each variable: in their order, or by name."""
    value, count = getattr(call, name), len(call.variables)
    if isinstance(value, Mapping):
        for variable in value:
            check_choice(f"In {call.code}, the key of {name}", variable, call.variables)
        return [value.get(variable, default) for variable in call.variables]
    if not isinstance(value, list | tuple | np.ndarray):
        return [default if value is None else value] * count
    if len(value) != count:
        raise ValueError(f"In {call.code}, {name} must be one value, or a list of {count}.")
    return list(value)


def tensor_product(
    call: SmoothCall, knots: list[Array], points: Array, counts: Array, centred: bool
) -> tuple[Array, Tensor, Array]:
    """The penalties, the basis, and the mixture of its functions that the term uses."""
    shares, margins, diagonals = counts / counts.sum(), [], []
    for j, bs in enumerate(per_margin(call, "bs", "cr")):
        centred_on = (points[:, j], shares) if call.function == "ti" else None
        margin, diagonal = tensor_margin(knots[j], bs == "cc", centred_on)
        margins.append(margin)
        diagonals.append(diagonal)
    penalties = np.array([grid.ravel() for grid in np.meshgrid(*diagonals, indexing="ij")])
    order = np.argsort(penalties.any(axis=0), kind="stable")
    basis, mix = Tensor(margins, order, int((~penalties.any(axis=0)).sum())), np.eye(len(order))
    if call.function == "ti" or not centred:
        return penalties[:, order], basis, mix
    # The first function is the constant, which no penalty sees, so it can centre the others.
    mix[0] = -(shares @ basis(points))
    return penalties[:, order[1:]], basis, mix[:, 1:]
