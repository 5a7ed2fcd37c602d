"""Support for statsmodels' sandwich functions, such as ``cov_white_simple``."""

from __future__ import annotations

from collections.abc import Callable
from typing import NoReturn, TypeVar

import numpy as np
from scipy import linalg
from statsmodels.base.model import LikelihoodModel

from .. import _compat
from .._messages import UnavailableError
from .._typing import Array

M = TypeVar("M", bound=LikelihoodModel)


def with_constrained_scores(model: M, constraints: Array) -> M:
    """A view of a model from which statsmodels' sandwich functions get a constrained covariance.

    They put the model's scores between two inverses of its Hessian H, and prefer a method `jac` to
    `score_obs`. With N a basis of the directions that the matrix of `constraints` leaves free, the
    right bread is B = N(N′HN)⁻¹N′. So `jac` gives the scores times B·H.
    """

    def jac(params: Array) -> Array:
        free, hessian = linalg.null_space(constraints), model.hessian(params)
        projection = free @ np.linalg.solve(free.T @ hessian @ free, free.T @ hessian)
        return model.score_obs(params) @ projection

    return _with_jac(model, jac)


def without_sandwich(model: M, way_out: str, ignored: str = "the penalty") -> M:
    """A view of a model that refuses those functions, since they would ignore part of the fit."""

    def jac(params: Array) -> NoReturn:
        raise UnavailableError(f"statsmodels' sandwich functions ignore {ignored}. {way_out}")

    return _with_jac(model, jac)


def _with_jac(model: M, jac: Callable[[Array], Array]) -> M:
    return _compat.with_attributes(model, {**vars(model), "jac": jac})
