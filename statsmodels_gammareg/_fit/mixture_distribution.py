"""A gamma law mixed over the effects of new groups, as a distribution of scipy."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from .._numerics.gamma_mixture import GammaMixture
from .._typing import Array


class _Mixture(stats.rv_continuous):
    """Its one shape parameter is the position of a row, which scipy then broadcasts for us."""

    def __init__(self, mixture: GammaMixture, **options: Any) -> None:
        self.mixture = mixture
        super().__init__(**{"a": 0.0, "name": "gamma mixture", **options})

    def _updated_ctor_param(self) -> dict[str, Any]:
        return {**super()._updated_ctor_param(), "mixture": self.mixture}

    def _on_rows(self, method: Any, values: Array, row: Array) -> Array:
        values, row = np.broadcast_arrays(values, row)
        return method(self.mixture[row.ravel().astype(int)], values.ravel()).reshape(row.shape)

    def _argcheck(self, row: Array) -> Array:
        return self.mixture.is_known[np.asarray(row, dtype=int)]

    def _logpdf(self, x: Array, row: Array) -> Array:
        return self._on_rows(GammaMixture.log_density, x, row)

    def _pdf(self, x: Array, row: Array) -> Array:
        return np.exp(self._logpdf(x, row))

    def _cdf(self, x: Array, row: Array) -> Array:
        return self._on_rows(GammaMixture.cdf, x, row)

    def _sf(self, x: Array, row: Array) -> Array:
        return self._on_rows(GammaMixture.sf, x, row)

    def _logcdf(self, x: Array, row: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self._cdf(x, row))

    def _logsf(self, x: Array, row: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self._sf(x, row))

    def _ppf(self, q: Array, row: Array) -> Array:
        return self._on_rows(GammaMixture.quantile, special.ndtri(q), row)

    def _isf(self, q: Array, row: Array) -> Array:
        return self._on_rows(GammaMixture.quantile, -special.ndtri(q), row)

    def _munp(self, n: int, row: Array) -> Array:
        return self.mixture.moment(int(n))[np.asarray(row, dtype=int)]

    def _rvs(self, row: Array, size: tuple[int, ...], random_state: Any) -> Array:
        rows, mixture = np.broadcast_to(row, size).ravel().astype(int), self.mixture
        mean, shape = (
            predictor.link.respond(predictor.draw(random_state, rows)).value
            for predictor in (mixture.mean, mixture.shape)
        )
        a = shape * mixture.var_weights[rows]
        return (random_state.standard_gamma(a) * mean / a).reshape(size)


def frozen_mixture(mixture: GammaMixture) -> Any:
    """The laws of all rows, with the methods of a frozen ``scipy.stats.gamma``."""
    return _Mixture(mixture)(np.arange(len(mixture.var_weights)))
