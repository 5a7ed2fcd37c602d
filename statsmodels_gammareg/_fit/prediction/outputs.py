"""The outputs of prediction: values, contributions of terms, simulations and expected payments."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._caching import cached_property
from ..._messages import check_alpha
from ..._numerics.resources import check_memory
from ..._typing import Array, Labelled
from ..record import Fit
from .distribution import Distribution
from .from_draws import (
    PosteriorPrediction,
    is_dominated_by_few_draws,
    over_draws,
    warn_of_few_draws,
)
from .intervals import PredictionResults, PredictionTable

# --- Each term's contribution to its linear predictor ---------------------------------------------


class TermPrediction:
    """What ``get_prediction(which="terms")`` returns. Intercepts and offsets are left out.

    Attributes
    ----------
    predicted, se : DataFrame
        A column for each term, on the scale of its predictor's link.

    Examples
    --------
    >>> res = gammareg("foodexp ~ s(income)", engel, shape_formula="~ income").fit()
    >>> list(res.get_prediction(which="terms").se)
    ['s(income)', 'shape_income']
    """

    def __init__(self, fit: Fit, distribution: Distribution) -> None:
        self._fit, self._distribution, self.row_labels = fit, distribution, distribution.rows.index
        placed = sorted(fit.layout.with_columns.items(), key=lambda pair: pair[1].at.start)
        left_out = set(distribution.rows.exclude)
        if distribution.rows.random_effects == "new":  # On the link's scale they average to zero.
            left_out.update(fit.layout.groups)
        self._terms = {n: t for n, t in placed if t.factors and n not in left_out}
        columns = {
            n: distribution.design(t.part)[:, t.columns] @ fit.params[t.at]
            for n, t in self._terms.items()
        }
        self._random = {}
        for k in range(len(fit.layout.parts)):
            part = distribution.random_part(k)
            if part is not None:
                for label, share in zip(part.labels, part.contributions(), strict=True):
                    if label not in left_out:
                        name = f"{label} (random)" if label in columns else label
                        columns[name], self._random[name] = share, (k, part.labels.index(label))
        self._shares = columns

    @cached_property
    def predicted(self) -> pd.DataFrame:
        return pd.DataFrame(self._shares, self.row_labels)

    @cached_property
    def se(self) -> pd.DataFrame:
        return np.sqrt(self._variances(self._fit))

    def _variances(self, fit: Fit) -> pd.DataFrame:
        columns, distribution = {}, fit.distribution_of(self._distribution.rows)
        for name, term in self._terms.items():
            x = distribution.design(term.part)[:, term.columns]
            at = slice(term.at.start, term.at.stop)
            columns[name] = fit.covariance.of_rows(x, at, x, at)
            if name in fit.layout.smooths:
                columns[name] += distribution.new_groups(term.part).variance(name)
        for name, (k, j) in self._random.items():
            part = distribution.random_part(k)
            assert part is not None
            columns[name] = part.only(j).effect_variance(len(self.row_labels))
            columns[name] += distribution.new_groups(k).variance(part.labels[j])
        return pd.DataFrame(columns, self.row_labels).clip(lower=0)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """For each term: its contribution, standard error and limits of coverage 1 − `alpha`."""
        check_alpha(alpha)
        distribution = self._fit.reference_distribution(lambda fit: self._variances(fit).to_numpy())
        margin = self.se * distribution.isf(alpha / 2)
        tables = {"predicted": self.predicted, "se": self.se}
        tables |= {"ci_lower": self.predicted - margin, "ci_upper": self.predicted + margin}
        return pd.concat(tables, axis=1).swaplevel(axis=1)[list(self.predicted)]


# --- Predictions, simulations and payments --------------------------------------------------------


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
    if fit.effect_covariances:
        distribution = distribution.with_drawn_effects(rng, count)
    if fit.posterior is None:
        return distribution.conditional_distribution().draw(
            rng, (count, len(distribution.rows.index))
        )
    pooled = fit.posterior.pooled
    chosen = rng.choice(pooled, count, replace=count > len(pooled))
    return over_draws(
        distribution, chosen, lambda block: block.conditional_distribution().draw(rng)
    )


def expected_payment(
    fit: Fit, distribution: Distribution, deductible: ArrayLike, limit: ArrayLike
) -> Labelled:
    """The expected payment between a deductible and a limit, averaged over any posterior draws."""
    low = distribution.rows.numbers(deductible, "deductible")
    high = distribution.rows.numbers(limit, "limit")
    if (low < 0).any() or (high < low).any():
        raise ValueError("Amounts must satisfy 0 <= deductible <= limit; the limit is on the loss.")

    def layer(block: Distribution) -> Array:
        return block.predictive_distribution().layer(low[block.block], high[block.block])

    if fit.posterior is None:
        return distribution.labelled(layer(distribution))

    def summaries(block: Distribution) -> Array:
        payments = layer(block)
        # A limit bounds the payments, so that no draw can be huge.
        flags = is_dominated_by_few_draws(payments) & np.isinf(high[block.block])
        return np.array([payments.mean(axis=0), flags])

    means, flags = over_draws(distribution, fit.posterior.pooled, summaries)
    warn_of_few_draws(flags)
    return distribution.labelled(means)
