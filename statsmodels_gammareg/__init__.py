"""Gamma regression for statsmodels, with a model for the shape as well as the mean."""

from . import diagnostics, links
from ._family import GammaQL
from ._inference.anova import anova
from ._inference.nested_tests import (
    estimate_dispersion,
    f_test,
    lr_test,
    partial_deviance_test,
    scaled_deviance_test,
)
from ._model.mean_shape import GammaMeanShape, gammareg
from ._smooths.model import GammaGAM

__version__ = "0.1.0"

__all__ = [
    "GammaGAM",
    "GammaMeanShape",
    "GammaQL",
    "anova",
    "diagnostics",
    "estimate_dispersion",
    "f_test",
    "gammareg",
    "links",
    "lr_test",
    "partial_deviance_test",
    "scaled_deviance_test",
]
