"""The gamma laws that given coefficients assign to given rows."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import DomainWarning

from .._design.layout import ROLES
from .._design.new_rows import NewRows
from .._design.sample import total_offset
from .._messages import check_choice, warn
from .._numerics.gamma_law import GammaLaw
from .._numerics.gamma_mixture import GammaMixture
from .._numerics.likelihood import MEAN, SHAPE, ZERO
from .._numerics.links import Kernel, LogKernel, PowerKernel, Response
from .._numerics.matrices import Matrix, times
from .._numerics.mixture_quantiles import averaged_chance
from .._numerics.normal_predictor import NEGLIGIBLE_SHARE, Average, NormalPredictor
from .._typing import Array, Labelled
from .hurdle_distribution import HurdleDistribution
from .mixture_distribution import frozen_mixture
from .new_groups import NewGroups, Spread
from .random_effects import RandomEffects, RandomPart

LINEAR = {"linear": MEAN, "linear-shape": SHAPE, "linear-zero": ZERO}
_OF_HURDLE = ("prob-zero", "mean-nonzero", "linear-zero")
_OF_THE_LAW = ("mean", "shape", "dispersion", "var")
_OF_ALL = (*_OF_THE_LAW, "linear", "linear-shape", "mean-marginal", "terms")


class Distribution:
    """Means and shapes of `rows`, computed on demand. `params` may hold one vector in each row.

    The quantities of a new level are those of the median group. Its law is the mixture over the
    effects, whose covariances are in `spreads`.
    """

    def __init__(
        self,
        kernels: tuple[Kernel, ...],
        rows: NewRows,
        params: Array,
        block: slice = slice(None),
        random: RandomEffects | None = None,
        spreads: Mapping[str, Spread] | None = None,
    ) -> None:
        self.kernels = kernels
        self.rows = rows
        self.params = params
        self.block = block
        self.random = random
        self.spreads = spreads or {}
        self._predictors: dict[int, NormalPredictor] = {}
        self._linear: dict[int, Array] = {}
        self._responses: dict[int, Response] = {}

    def random_part(self, k: int) -> RandomPart | None:
        designs = self.rows.design(k).random
        return (
            None
            if self.random is None or not designs
            else RandomPart(self.random, self.rows.layout, k, designs)
        )

    def random_share(self, k: int) -> Array | float:
        """What the estimated random effects add to a predictor."""
        if (part := self.random_part(k)) is None:
            return 0.0
        return reduce(np.add, part.contributions())

    def new_groups(self, k: int) -> NewGroups:
        return NewGroups(self.spreads, self.rows, k)

    def predictor(self, k: int) -> NormalPredictor:
        """A linear predictor as it varies over the effects of new levels."""
        if k not in self._predictors:
            sd = np.sqrt(self.new_groups(k).variance())
            self._predictors[k] = NormalPredictor(self.kernels[k], self.linear(k), sd)
            _warn_of_groups_outside(self._predictors[k], ROLES[k])
        return self._predictors[k]

    def with_drawn_effects(self, rng: np.random.Generator, count: int) -> Distribution:
        """The laws in `count` draws of the effects of new levels, one in each row of the arrays."""
        drawn = copy.copy(self)
        linear = {k: self._drawn_predictor(k, rng, count) for k in range(len(self.kernels))}
        vars(drawn).update(_linear=linear, _responses={})
        return drawn

    def _drawn_predictor(self, k: int, rng: np.random.Generator, count: int) -> Array:
        eta = self.linear(k) + self.new_groups(k).draw(rng, count)
        if eta.ndim > 1 and isinstance(self.kernels[k], PowerKernel):
            # A draw outside the link's range is made again, so that each row has the mixture's law.
            outside = (eta <= 0) & (self.linear(k) > 0)
            eta[outside] = self.predictor(k).draw(rng, np.nonzero(outside)[1])
        return eta

    def design(self, k: int) -> Matrix:
        return self.rows.design(k).matrix[self.block]

    def offset(self, k: int) -> Array | float:
        if (
            k == MEAN
            and not isinstance(self.kernels[k], LogKernel)
            and self.rows.extra("exposure") is not None
        ):
            raise ValueError("exposure needs the log link for the mean.")
        total = total_offset(k, self.rows.extra, self.rows.design(k).offset)
        return 0.0 if total is None else total[self.block]

    def linear(self, k: int) -> Array:
        """A linear predictor, offsets included."""
        if k not in self._linear:
            coefficients = self.params[..., self.rows.layout.slices[k]]
            self._linear[k] = (
                times(self.design(k), coefficients) + self.offset(k) + self.random_share(k)
            )
        return self._linear[k]

    def response(self, k: int) -> Response:
        if k not in self._responses:
            eta = self.linear(k) if k != ZERO else np.clip(self.linear(k), -600, 600)
            self._responses[k] = respond(self.kernels[k], eta, ROLES[k])
        return self._responses[k]

    @property
    def mean(self) -> Array:
        """The mean of the gamma law, and so of the positive values."""
        return self.response(MEAN).value

    @property
    def has_hurdle(self) -> bool:
        return len(self.kernels) > ZERO

    @property
    def positive(self) -> Array | float:
        """The chance of a positive value."""
        return 1 / (1 + self.response(ZERO).value) if self.has_hurdle else 1.0

    @property
    def zero(self) -> Array | float:
        """The chance of a zero."""
        return self.response(ZERO).value * self.positive if self.has_hurdle else 0.0

    @property
    def var_weights(self) -> Array:
        weights = self.rows.extra("var_weights")
        return np.ones(len(self.rows.index)) if weights is None else weights

    @property
    def a(self) -> Array:
        """The shape of each row's law, its variance weight included."""
        weights, shape = self.rows.extra("var_weights"), self.response(SHAPE).value
        return shape if weights is None else shape * weights[self.block]

    def select(self, which: str) -> Array:
        """One of the quantities that ``predict`` gives."""
        check_choice("which", which, _OF_ALL + _OF_HURDLE * self.has_hurdle)
        if which in LINEAR:
            return self.linear(LINEAR[which])
        check_choice("Here, which", which, _OF_THE_LAW + _OF_HURDLE * self.has_hurdle)
        return self._quantity(which)

    def _quantity(self, which: str) -> Array:
        quantities: dict[str, Callable[[], Array | float]] = {
            "mean": lambda: self.positive * self.mean,
            "mean-nonzero": lambda: self.mean,
            "prob-zero": lambda: self.zero,
            "shape": lambda: self.response(SHAPE).value,
            "dispersion": lambda: 1 / self.response(SHAPE).value,
            "var": lambda: self.positive * self.mean**2 * (1 / self.a + self.zero),
        }
        return np.array(quantities[which]())

    def slopes(self, which: str) -> dict[int, Array]:
        """The derivative of a quantity in each linear predictor that it depends on."""
        value = self.select(which)
        if which in LINEAR:
            return {LINEAR[which]: np.ones_like(value)}
        elasticities = self._elasticities(which).items()
        return {
            k: e * value * self.response(k).slope for k, e in elasticities if k < len(self.kernels)
        }

    def variance_slopes(self, which: str) -> dict[int, Array]:
        """Its derivative in the variance of each predictor over new groups."""
        return {}

    def _elasticities(self, which: str) -> dict[int, Array | float]:
        """In the mean, the shape and the odds of a zero."""
        if which == "var":
            spread = 1 / self.a + self.zero
            return {
                MEAN: 2,
                SHAPE: -1 / (self.a * spread),
                ZERO: self.zero * (self.positive / spread - 1),
            }
        if which in ("mean", "prob-zero"):
            return {MEAN: 1, ZERO: -self.zero} if which == "mean" else {ZERO: self.positive}
        return {MEAN: 1} if which == "mean-nonzero" else {SHAPE: 1 if which == "shape" else -1}

    def gradient(self, which: str, weights: Array) -> Array:
        """The gradient of a weighted sum of a quantity. Rows of weight zero may be NaN.

        It is in the coefficients, the random effects, and the axes of the spreads' uncertainty.
        """
        used = slice(None) if weights.all() else weights != 0
        by_params = np.zeros(len(self.params))
        by_effects = np.zeros(0 if self.random is None else len(self.random.flat))
        by_spreads = np.zeros(max((s.cov_root.shape[2] for s in self.spreads.values()), default=0))
        for k, slope in self.slopes(which).items():
            by_params[self.rows.layout.slices[k]] = (weights * slope)[used] @ self.design(k)[used]
            if (part := self.random_part(k)) is not None:
                by_effects += np.where(weights != 0, weights * slope, 0) @ part.matrix(len(weights))
        for k, slope in self.variance_slopes(which).items():
            by_spreads += self.new_groups(k).gradient(np.where(weights != 0, weights * slope, 0))
        return np.concatenate([by_params, by_effects, by_spreads])

    def positive_law(self) -> GammaLaw | GammaMixture:
        """The law of a positive response."""
        law = GammaLaw(self.mean, self.a)
        if not (self.new_groups(MEAN) or self.new_groups(SHAPE)):
            return law
        return GammaMixture(self.predictor(MEAN), self.predictor(SHAPE), self.var_weights)

    def chances(self) -> tuple[Array | float, Array | float]:
        """The chance of a zero and of a positive value under the law, new levels' effects mixed."""
        if not (self.has_hurdle and self.new_groups(ZERO)):
            return self.zero, self.positive
        zero = self._chance_of_zero().value
        return zero, 1 - zero

    def _chance_of_zero(self) -> Average:
        """Averaged over the effects of new levels."""
        variance = self.new_groups(ZERO).variance()
        return Average(*averaged_chance(self.kernels[ZERO], self.linear(ZERO), variance))

    def frozen(self) -> Any:
        """The laws as a frozen distribution of scipy."""
        law = self.positive_law()
        positive = (
            frozen_mixture(law)
            if isinstance(law, GammaMixture)
            else stats.gamma(law.a, scale=law.mean / law.a)
        )
        if not self.has_hurdle:
            return positive
        return HurdleDistribution(np.asarray(self.chances()[0]), positive)

    def draw(self, rng: np.random.Generator, size: tuple[int, int] | None = None) -> Array:
        """Responses from the laws."""
        values = rng.standard_gamma(self.a, size) * (self.mean / self.a)
        return (
            values * np.ceil(self.positive - rng.random(values.shape)).clip(0)
            if self.has_hurdle
            else values
        )

    def labelled(self, values: Array) -> Labelled:
        """Attach the rows' index, if they have one, to an array with one entry or row for each."""
        if not self.rows.labelled:
            return values
        return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, index=self.rows.index)


def respond(kernel: Kernel, eta: Array, part: str) -> Response:
    """Invert a link, and warn of rows that leave its range."""
    with np.errstate(all="ignore"):
        response = kernel.respond(eta)
    outside = ~np.isnan(eta) & ~(np.isfinite(response.value) & (response.value > 0))
    if not outside.any():
        return response
    count = np.atleast_2d(outside).any(axis=0).sum()
    warn(
        f"The {part} is not positive and finite in {count} rows, which give NaN. They lie outside "
        "the range in which this link describes a gamma law.",
        DomainWarning,
    )
    return response._replace(value=np.where(outside, np.nan, response.value))


def _warn_of_groups_outside(predictor: NormalPredictor, part: str) -> None:
    shares = predictor.share_outside[predictor.mean > 0]
    if count := np.count_nonzero(shares > NEGLIGIBLE_SHARE):
        warn(
            f"In {count} rows, up to {100 * np.nanmax(shares):.2g}% of new groups would have a "
            f"{part} that is not positive. The law of a new group leaves them out. The log link "
            "has no such groups.",
            DomainWarning,
        )
