"""The interface of a family, and of the distributions and predicted quantities that it gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from statsmodels.genmod.families.links import Link

from .._numerics.likelihood import MEAN, RowTerms
from .._numerics.limits import LIMITS, Limits
from .._numerics.link_functions import InverseLink, LinkFunction
from .._numerics.problem import Problem
from .._numerics.quadrature.normal_predictor import NormalPredictor
from .._numerics.rows import Rows
from .._numerics.variance_function import VarianceFunction
from .._typing import Array, Frozen, LinkLike, Seed

ROBUST_ADVICE = "Refit with cov_type='HC1', or 'cluster' for repeated subjects, and use Wald tests"

# --- The quantities that `predict` gives, as formulas that carry their own derivatives ------------

# The key is a predictor, and whether the derivative is in its "mean" or its "variance" over new
# groups.
Derivatives = dict[tuple[int, str], Array]


@dataclass(frozen=True)
class Dual:
    """A value for each row, with derivatives by forward-mode automatic differentiation.

    The derivatives are computed only on demand.
    """

    value: Array | float
    derivatives: Callable[[], Derivatives] = dict

    def __add__(self, other: Dual) -> Dual:
        return Dual(self.value + other.value, lambda: _combined((1.0, self), (1.0, other)))

    def __sub__(self, other: Dual) -> Dual:
        return Dual(self.value - other.value, lambda: _combined((1.0, self), (-1.0, other)))

    def __mul__(self, other: Dual) -> Dual:
        terms = (other.value, self), (self.value, other)
        return Dual(self.value * other.value, lambda: _combined(*terms))

    def __truediv__(self, other: Dual) -> Dual:
        ratio = self.value / other.value
        return Dual(
            ratio, lambda: _combined((1 / other.value, self), (-ratio / other.value, other))
        )


def _combined(*terms: tuple[Array | float, Dual]) -> Derivatives:
    total: Derivatives = {}
    for factor, dual in terms:
        for key, derivative in dual.derivatives().items():
            total[key] = total.get(key, 0.0) + factor * derivative
    return total


class Parameters(Protocol):
    """The parameters of some rows. Each is known, or varies independently over new groups."""

    @property
    def var_weights(self) -> Array: ...

    def moment(self, k: int, power: float) -> Dual:
        """The mean of a power of parameter `k`."""

    def variance(self, k: int) -> Dual:
        """The variance of parameter `k`."""

    def varying(self, k: int) -> NormalPredictor:
        """The linear predictor of parameter `k`, with its spread over new groups."""

    def probabilities(self, k: int) -> tuple[Dual, Dual]:
        """The mean probability of the event whose odds are parameter `k`, and of its complement."""


class Quantity(NamedTuple):
    """A predicted quantity: its formula, and the predictors that the formula uses.

    Its values are positive, or lie in (0, 1) if `is_probability`.
    """

    of: Callable[[Parameters], Dual]
    predictors: tuple[int, ...]
    is_probability: bool = False
    depends_on_power: bool = False  # on a variance power that may be estimated
    is_bounded: bool = False  # by a limit that the user has set


# --- Distributions and families -------------------------------------------------------------------


class ResponseDistribution(Protocol):
    """The distribution of a new observation in each row."""

    def log_density(self, y: Array, limits: Limits | None = None) -> Array:
        """The log density, or with `limits` the log-likelihood of censored or truncated rows."""

    def layer(self, low: Array, high: Array) -> Array:
        """E[min(y, high) − min(y, low)]."""

    def crps(self, y: Array) -> Array:
        """The continuous ranked probability score, E|Y − y| − ½ E|Y − Y′|."""

    def frozen(self) -> Frozen:
        """The same distributions, with the methods of a frozen scipy distribution."""


class Residuals(Protocol):
    """A distribution from which residuals are computed."""

    @property
    def mean(self) -> Array: ...

    @property
    def variance(self) -> Array: ...

    def residuals(self, y: Array, kind: str, rng: Seed = None) -> Array: ...

    def residuals_by_predictor(self, y: Array) -> list[Array]:
        """For each predictor, the residuals that reveal a missing term; NaN where undefined."""


class Drawable(ResponseDistribution, Protocol):
    """A distribution with known parameters, which may have a row for each posterior draw."""

    @property
    def mean(self) -> Array: ...

    @property
    def variance(self) -> Array: ...

    @property
    def skewness(self) -> Array: ...

    def draw(self, rng: np.random.Generator, size: tuple[int, ...] | None = None) -> Array: ...


class KnownDistribution(Drawable, Residuals, Protocol):
    """A family's own distribution with known parameters."""

    def observed_within(self, limits: Limits) -> Residuals:
        """The distribution of the observed values, under censoring and truncation."""

    def pooled_quantile(self, probability: Array, weights: Array) -> Array:
        """The quantile of the mixture over posterior draws, with these weights in each row."""


class Family(ABC):
    """A model for the response, with a linear predictor for each of its parameters.

    Attributes
    ----------
    cases : the family's keys in the table of features.
    predictors : the names of the predictors, which prefix their coefficients and arguments.
    odds : the predictors whose inverse links give the odds of an event.
    prior_sds : how far the default prior lets the log of each parameter vary between rows.
    multiplied : the quantities that are one predictor's inverse link, and so have relativities.
    plotted_residuals : the kinds of residual that exist in every row; the first is the default.
    row_kinds : names for the rows that are `informative` about the mean, and for the others.
    takes_zeros : whether a response may be zero, if only as the lower end of an interval.
    has_exact_zeros : whether a response may be exactly zero.
    is_quasi : whether only a mean and a variance are assumed, so that there is no likelihood.
    fits_zeros_by_the_mean : whether zeros inform the mean, and have no predictor of their own.
    is_exponential_family : whether a row's log-likelihood depends on its mean only through the
        quasi-likelihood of the variance function.
    estimates_power : whether a fit estimates the power of the variance function.
    has_limits : whether rows may be censored or truncated.
    information : the kind of information for the covariance and the edf of smooth terms.
    fisher : the kind that serves as the Fisher information: "observed" if "expected" is unknown.
    """

    cases: tuple[str, ...]
    predictors: tuple[str, ...]
    odds: tuple[int, ...] = ()
    prior_sds: tuple[float, ...]
    multiplied: Mapping[str, int]
    plotted_residuals: Sequence[str]
    row_kinds: tuple[str, str] = "responses", "others"
    takes_zeros: bool = False
    has_exact_zeros: bool = False
    fits_zeros_by_the_mean: bool = False
    is_quasi: bool = False
    is_exponential_family: bool = False
    estimates_power: bool = False
    has_limits: bool = False
    information: str = "observed"
    fisher: str = "expected"

    @property
    def inner(self) -> Family:
        """The family of the mean and the shape alone."""
        return self

    @property
    def variance_function(self) -> VarianceFunction:
        """V(μ), in Var y = V(μ)/(wα). With a hurdle, it is that of the positive values."""
        return VarianceFunction()

    def prefix(self, k: int) -> str:
        """The prefix of the names of a predictor's coefficients."""
        return "" if k == MEAN else f"{self.predictors[k]}_"

    def argument(self, name: str, k: int) -> str:
        """The name of the argument "exog", "offset" or "link" of predictor `k`."""
        return name if k == MEAN else f"{name}_{self.predictors[k]}"

    def arguments(self, name: str) -> list[str]:
        return [self.argument(name, k) for k in range(len(self.predictors))]

    @property
    def extras(self) -> list[str]:
        """The arguments that give a number for each row."""
        limits = LIMITS if self.has_limits else ()
        weights = "var_weights", "freq_weights", "sampling_weights"
        return [*self.arguments("offset"), "exposure", *weights, *limits]

    @property
    def truncation_points(self) -> Mapping[str, float]:
        """The truncation limits that were given as one number, and so apply to new rows too."""
        return {}

    @property
    def linear(self) -> dict[str, int]:
        """The linear predictors, under their names in `predict`."""
        return {name.replace("_", "-"): k for k, name in enumerate(self.arguments("linear"))}

    def on_response_scale(self, k: int, values: Array) -> Array:
        """The parameter that users see, from values of the inverse link of predictor `k`."""
        return values

    def parameter_label(self, k: int, response: str) -> str:
        """The name of that parameter on the axis of a plot."""
        return response if k == MEAN else self.predictors[k].capitalize()

    def informative(self, y: Array, k: int) -> Array | slice:
        """A mask of the rows that carry information on predictor `k`, or a slice if all do."""
        return slice(None)

    def check_responses(self, y: Array, name: str) -> None:
        """Refuse responses that are each valid, but together cannot determine the parameters."""
        return None

    @property
    @abstractmethod
    def quantities(self) -> Mapping[str, Quantity]:
        """What `predict` gives, apart from the linear predictors."""

    @property
    @abstractmethod
    def notes(self) -> tuple[str, ...]:
        """The sentences with which a summary explains the parameters."""

    @abstractmethod
    def variance_advice(self, harm: str | None) -> str:
        """What to do if the Pearson statistic contradicts the fitted variance.

        `harm` says what that does to the smooth and random terms, if the model has any.
        """

    @abstractmethod
    def resolve_links(self, given: Sequence[LinkLike | None]) -> list[Link]:
        """A link of statsmodels for each predictor; None is its default."""

    @abstractmethod
    def link_functions(self, links: Sequence[Link]) -> tuple[LinkFunction, ...]:
        """The numerical implementation of those links."""

    @abstractmethod
    def terms(
        self,
        y: Array,
        inverse_links: Sequence[InverseLink],
        var_weights: Array | None,
        limits: Limits | None,
    ) -> RowTerms:
        """The log-likelihood of each row, with its derivatives."""

    @abstractmethod
    def start_values(self, problem: Problem) -> Array:
        """Valid coefficients, in the coordinates of a problem whose rows are in memory."""

    @abstractmethod
    def distribution(
        self, parameters: Sequence[Array], var_weights: Array | float
    ) -> KnownDistribution:
        """The distribution at given values of the inverse links."""

    @abstractmethod
    def mixture(
        self, predictors: Sequence[NormalPredictor], var_weights: Array
    ) -> ResponseDistribution:
        """The distribution mixed over independent normal predictors."""

    @abstractmethod
    def predictive_quantile(
        self,
        probability: Array,
        predictors: Sequence[NormalPredictor],
        var_weights: Array,
        is_wide: Array,
    ) -> Array:
        """A quantile of that mixture.

        Rows that are not `is_wide` may use a normal approximation.
        """

    def distribution_at(self, problem: Problem, theta: Array, rows: Rows) -> KnownDistribution:
        """The distribution of some of a problem's rows."""
        pairs = zip(problem.links, problem.linear(rows, theta), strict=True)
        weights = 1.0 if rows.var_weights is None else rows.var_weights
        return self.distribution([link.inverse(eta).value for link, eta in pairs], weights)
