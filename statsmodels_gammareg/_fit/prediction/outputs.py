"""Which kind of prediction or simulation a fit gives for a request."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..._numerics.resources.memory import check_memory
from ..._typing import Array, Labelled
from ..record import Fit
from .by_term import TermPrediction
from .distribution import Distribution
from .from_draws import PosteriorPrediction, over_draws, rests_on_few_draws, warn_of_few_draws
from .intervals import PredictionResults, PredictionTable


def without_alias(which: str, random_effects: str) -> tuple[str, str]:
    """which="mean-marginal" is another name for the mean with random_effects="new"."""
    if which != "mean-marginal":
        return which, random_effects
    if random_effects == "zero":
        raise ValueError(
            "which='mean-marginal' is the mean over new groups, and random_effects='zero' asks for "
            "the median group. Leave one of them out."
        )
    return "mean", "new" if random_effects == "fitted" else random_effects


def predictions(fit: Fit, distribution: Distribution, which: str) -> PredictionTable:
    """Predictions with their uncertainty: from a posterior's draws, else from the covariance."""
    if fit.posterior is None:
        return PredictionResults(fit, distribution, which)
    return PosteriorPrediction(distribution, which, fit.posterior.pooled)


def predicted(fit: Fit, distribution: Distribution, which: str) -> Labelled:
    """Predictions alone."""
    if which == "terms":
        return TermPrediction(fit, distribution).predicted
    if fit.posterior is None:
        return distribution.labelled(distribution.select(which))
    return distribution.labelled(predictions(fit, distribution, which).predicted)


def simulate(fit: Fit, distribution: Distribution, count: int, rng: np.random.Generator) -> Array:
    """`count` sets of responses, one in each row. Under a posterior, each has its own draw."""
    # The standard gamma draws are scaled into a second array.
    way_out = "Lower nsim, or draw in batches from one np.random.Generator."
    check_memory((len(distribution.rows.index), count), "A table of draws", way_out, copies=2)
    if fit.spreads:
        distribution = distribution.with_drawn_effects(rng, count)
    if fit.posterior is None:
        return distribution.known_law().draw(rng, (count, len(distribution.rows.index)))
    pooled = fit.posterior.pooled
    chosen = rng.choice(pooled, count, replace=count > len(pooled))
    return over_draws(distribution, chosen, lambda block: block.known_law().draw(rng))


def expected_payment(
    fit: Fit, distribution: Distribution, deductible: ArrayLike, limit: ArrayLike
) -> Labelled:
    """The mean of the layer between two amounts; under a posterior, averaged over the draws."""
    low = distribution.rows.numbers(deductible, "deductible")
    high = distribution.rows.numbers(limit, "limit")
    if (low < 0).any() or (high < low).any():
        raise ValueError("Amounts must satisfy 0 <= deductible <= limit; the limit is on the loss.")

    def layer(block: Distribution) -> Array:
        return block.law().layer(low[block.block], high[block.block])

    if fit.posterior is None:
        return distribution.labelled(layer(distribution))

    def summaries(block: Distribution) -> Array:
        payments = layer(block)
        # A limit bounds the payments, so that no draw can be huge.
        flags = rests_on_few_draws(payments) & np.isinf(high[block.block])
        return np.array([payments.mean(axis=0), flags])

    means, flags = over_draws(distribution, fit.posterior.pooled, summaries)
    warn_of_few_draws(flags)
    return distribution.labelled(means)
