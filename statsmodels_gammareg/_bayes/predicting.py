"""The methods of a posterior that speak of new rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._model.fitted import FittedRows
from .._report import check_count
from .._typing import Array, Seed
from .prediction import PosteriorPrediction, over_draws


class PosteriorPredicting(FittedRows):
    """Draws that predict and simulate. Fitted values and residuals are at their mean."""

    draws: Array

    @property
    def _pooled(self) -> Array:
        return self.draws.reshape(-1, self.draws.shape[2])

    @property
    def _point(self) -> Array:
        return self._pooled.mean(axis=0)

    def _label_rows(self, values: Array) -> Any:
        return self._fitted.labelled(values)

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        which: str = "mean",
        *,
        exog_shape: Any = None,
        **extras: Any,
    ) -> Any:
        """The posterior mean of a quantity; the arguments are those of a likelihood fit's.

        It differs a little from `fittedvalues`, which are at the mean of the coefficients.

        Examples
        --------
        >>> post = gammareg("foodexp ~ np.log(income)", engel).fit_bayes(500, rng=0)
        >>> post.predict({"income": [1000]}).round(-1).tolist()
        [640.0]
        """
        laws = self._laws(exog, exog_shape, transform, **extras)
        return laws.labelled(PosteriorPrediction(laws, which, self._pooled).predicted)

    def get_prediction(
        self,
        exog: Any = None,
        which: str = "mean",
        transform: bool = True,
        *,
        exog_shape: Any = None,
        **extras: Any,
    ) -> PosteriorPrediction:
        """Predictions with credible and predictive intervals; the arguments are `predict`'s.

        Examples
        --------
        >>> post = gammareg("foodexp ~ np.log(income)", engel).fit_bayes(500, rng=0)
        >>> post.get_prediction({"income": [1000]}).conf_int(obs=True).round(-2)
        array([[500., 800.]])
        """
        laws = self._laws(exog, exog_shape, transform, **extras)
        return PosteriorPrediction(laws, which, self._pooled)

    def simulate(
        self,
        exog: Any = None,
        nsim: int | None = None,
        *,
        rng: Seed = None,
        exog_shape: Any = None,
        **extras: Any,
    ) -> Any:
        """Draw from the posterior predictive law. All rows of a column share their coefficients.

        Parameters
        ----------
        exog, exog_shape, **extras
            The rows, as for `predict`.
        nsim : int, optional
            The number of columns of draws. By default, one response for each row.
        rng : int or Generator, optional
            The source of randomness.

        Examples
        --------
        >>> post = gammareg("foodexp ~ np.log(income)", engel).fit_bayes(500, rng=0)
        >>> post.simulate({"income": [500, 1000]}, nsim=200, rng=0).shape
        (2, 200)
        """
        check_count("nsim", count := 1 if nsim is None else nsim)
        generator, laws = np.random.default_rng(rng), self._laws(exog, exog_shape, **extras)
        chosen = generator.choice(self._pooled, count, replace=count > len(self._pooled))
        values = over_draws(laws, chosen, lambda block: block.draw(generator))
        return laws.labelled(values[0] if nsim is None else values.T)
