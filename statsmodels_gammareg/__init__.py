"""Gamma regression for statsmodels, with a model for the shape as well as the mean."""

from . import links
from ._model.mean_shape import GammaMeanShape, gammareg

__version__ = "0.1.0"

__all__ = ["GammaMeanShape", "gammareg", "links"]
