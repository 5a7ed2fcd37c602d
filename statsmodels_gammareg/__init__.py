"""Gamma regression for statsmodels, with a model for the shape as well as the mean."""

from . import (
    _earlier_formats,  # noqa: F401  (lets old files be read)
    diagnostics,
    links,
)
from ._models.functions.comparisons import (
    anova,
    estimate_dispersion,
    f_test,
    lr_test,
    partial_deviance_test,
    scaled_deviance_test,
)
from ._models.glm.family import GammaQL
from ._models.glm.model import GammaGLM
from ._models.public_classes import GammaGAM, GammaHurdle, GammaMeanShape, GammaMixed, gammareg
from ._models.tweedie import Tweedie

__version__ = "0.4.0"

__all__ = [
    "GammaGAM",
    "GammaGLM",
    "GammaHurdle",
    "GammaMeanShape",
    "GammaMixed",
    "GammaQL",
    "Tweedie",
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
