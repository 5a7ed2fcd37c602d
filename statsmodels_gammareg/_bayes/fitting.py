"""From a model and a prior to a checked posterior."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._model.base import TwoPartModel
from .._numerics.threads import serial_blas
from .._report import check_count, progress_bar, warn
from .._typing import Seed
from .priors import read_prior
from .report import doubts
from .results import GammaMeanShapePosterior
from .sampler import sample


def fit_bayes(
    model: TwoPartModel,
    draws: int,
    tune: int,
    chains: int,
    prior_moments: tuple[Any, Any],
    rng: Seed,
    progress: bool | None,
) -> GammaMeanShapePosterior:
    """The work of ``GammaMeanShape.fit_bayes``."""
    check_count("draws", draws, 8)  # R-hat needs four in each half of a chain.
    check_count("tune", tune, 0)
    check_count("chains", chains)
    with serial_blas:
        prior = read_prior(model._problem, model.exog_names, *prior_moments)
        problem = replace(model._problem, penalty=prior.penalty)
        with progress_bar(progress, "sampling", tune + draws) as tick:
            run = sample(problem, draws, tune, chains, np.random.default_rng(rng), tick)
    posterior = GammaMeanShapePosterior(model, run, prior)
    for doubt in doubts(posterior):
        warn(doubt, ConvergenceWarning)
    return posterior
