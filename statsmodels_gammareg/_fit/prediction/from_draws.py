"""Predictions from posterior draws, computed in blocks of rows to limit the memory used."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._messages import check_alpha, warn
from ..._numerics.resources import row_blocks
from ..._typing import Array
from .distribution import Distribution
from .intervals import PredictionTable

# Draws × rows in a block: 2 MB for each array.
_CELLS = 250_000
# Each draw adds a whole gamma distribution to the predictive mixture, so few are needed.
_MIXED_DRAWS = 1000
# A mean is unreliable if the largest 1% of the draws make up over 20% of it. Lognormal draws reach
# that point when their mean is three times their median.
_FEW_DRAWS, _LARGE_SHARE = 0.01, 0.2


def is_dominated_by_few_draws(draws: Array) -> Array:
    """For each column of draws, whether the largest few dominate its mean."""
    if _FEW_DRAWS * len(draws) < 1:  # With so few draws, each is a large part of the total.
        return np.zeros(draws.shape[1], dtype=bool)
    sizes, count = np.abs(draws), math.ceil(_FEW_DRAWS * len(draws))
    totals = sizes.sum(axis=0)
    found = count * sizes.max(axis=0) > _LARGE_SHARE * totals  # Most columns need no sorting.
    largest = np.partition(sizes[:, found], -count, axis=0)[-count:]
    found[found] = largest.sum(axis=0) > _LARGE_SHARE * totals[found]
    return found


def warn_of_few_draws(flags: Array) -> None:
    """`flags` marks the posterior means that `is_dominated_by_few_draws` has found."""
    count = np.count_nonzero(flags)
    if count:
        warn(
            f"For {count} of {np.size(flags)} posterior means, the largest {_FEW_DRAWS:.0%} of the "
            f"draws make up over {_LARGE_SHARE:.0%} of the value. Such a mean changes with the "
            "seed, and may be far too large, as where a level has few rows. Intervals are not "
            "affected. Use a tighter prior or fewer terms, or predict at the posterior mean of "
            "the coefficients with get_distribution(...).mean()."
        )


def is_unbounded(distribution: Distribution, which: str) -> bool:
    """Whether a quantity can have a heavy tail, which a probability or a limited payment cannot."""
    quantity = distribution.quantities.get(which)
    return quantity is not None and not (quantity.is_probability or quantity.is_bounded)


def blocks_of_draws(distribution: Distribution, draws: Array) -> Iterator[Distribution]:
    """The distributions, draws by rows, of each block of rows."""
    blocks = row_blocks(len(distribution.rows.index), max(1, _CELLS // len(draws))) or [slice(0)]
    return (distribution.changed(params=draws, block=block) for block in blocks)


def over_draws(
    distribution: Distribution, draws: Array, reduce: Callable[[Distribution], Array]
) -> Array:
    """Apply `reduce` to each block of rows, and join the results along the last axis."""
    return np.concatenate(list(map(reduce, blocks_of_draws(distribution, draws))), axis=-1)


class PosteriorPrediction(PredictionTable):
    """Posterior means, standard deviations and intervals, as returned by ``get_prediction``.

    Its attributes are those of `PredictionResults`.

    Examples
    --------
    >>> post = gammareg("foodexp ~ np.log(income)", engel).fit_bayes(500, rng=0)
    >>> post.get_prediction({"income": [1000]}).summary_frame().shape
    (1, 6)
    """

    def __init__(self, distribution: Distribution, which: str, draws: Array) -> None:
        self._distribution, self._which, self._draws = distribution, which, draws
        moments = self._summarise(
            lambda v: np.array(
                [v.mean(axis=0), v.std(axis=0, ddof=1), is_dominated_by_few_draws(v)]
            )
        )
        if is_unbounded(distribution, which):
            warn_of_few_draws(moments[2])
        self.predicted = self.predicted_mean = moments[0]
        self.se = self.se_mean = moments[1]
        self.row_labels = distribution.rows.index

    def _summarise(self, reduce: Callable[[Array], Array]) -> Array:
        return over_draws(self._distribution, self._draws, lambda d: reduce(d.select(self._which)))

    def conf_int(self, alpha: float = 0.05, obs: bool = False) -> Array:
        """The limits of each row's equal-tailed credible or prediction interval.

        Parameters
        ----------
        alpha : float
            One minus the probability.
        obs : bool
            False for the predicted quantity, True for a new observation.
        """
        check_alpha(alpha)
        tails = [alpha / 2, 1 - alpha / 2]
        if not obs:
            return self._summarise(lambda values: np.quantile(values, tails, axis=0)).T
        if self.check_tails:
            self.check_tails(alpha / 2, alpha / 2)
        draws = self._draws[:: math.ceil(len(self._draws) / _MIXED_DRAWS)]
        return over_draws(self._distribution, draws, lambda d: _predictive_quantiles(d, tails)).T


def _predictive_quantiles(distribution: Distribution, probabilities: list[float]) -> Array:
    by_draw, (draws, rows) = distribution.conditional_distribution(), distribution.mean.shape
    weights = np.full((draws, rows), 1 / draws)
    return np.array([by_draw.pooled_quantile(np.full(rows, p), weights) for p in probabilities])
