"""Each term's share of its linear predictor, with standard errors."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._caching import cached_property
from ..._messages import check_alpha
from ..record import Fit
from .distribution import Distribution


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
            if (part := distribution.random_part(k)) is not None:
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
        """For each term: its share, standard error and limits of coverage 1 − `alpha`."""
        check_alpha(alpha)
        law = self._fit.reference_law(lambda fit: self._variances(fit).to_numpy())
        margin = self.se * law.isf(alpha / 2)
        tables = {"predicted": self.predicted, "se": self.se}
        tables |= {"ci_lower": self.predicted - margin, "ci_upper": self.predicted + margin}
        return pd.concat(tables, axis=1).swaplevel(axis=1)[list(self.predicted)]
