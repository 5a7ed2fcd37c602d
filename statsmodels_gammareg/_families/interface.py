"""What a family answers, so that no caller asks which one it has."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
from statsmodels.genmod.families.links import Link

from .._numerics.likelihood import MEAN, RowTerms
from .._numerics.limits import LIMITS, Limits
from .._numerics.link_functions import InverseLink, LinkFunction
from .._numerics.problem import Problem
from .._numerics.quadrature.normal_predictor import NormalPredictor
from .._numerics.rows import Rows
from .._typing import Array, Frozen, LinkLike, Seed
from .quantities import Quantity


class Law(Protocol):
    """The law of a new observation in each row."""

    def log_density(self, y: Array, limits: Limits | None = None) -> Array:
        """With `limits`, each row's log-likelihood as it was seen."""

    def layer(self, low: Array, high: Array) -> Array:
        """E[min(y, high) − min(y, low)]."""

    def crps(self, y: Array) -> Array:
        """The ranked probability score, E|Y − y| − ½ E|Y − Y′|."""

    def frozen(self) -> Frozen:
        """The laws with the methods of a frozen distribution of scipy."""


class Residuals(Protocol):
    """What responses are measured against."""

    @property
    def mean(self) -> Array: ...

    @property
    def variance(self) -> Array: ...

    def residuals(self, y: Array, kind: str, rng: Seed = None) -> Array: ...

    def residuals_by_predictor(self, y: Array) -> list[Array]:
        """For each predictor, residuals in which a pattern that it misses shows; NaN if none."""


class KnownLaw(Law, Residuals, Protocol):
    """A law whose parameters are known. They may have a row for each draw of a posterior."""

    def draw(self, rng: np.random.Generator, size: tuple[int, ...] | None = None) -> Array: ...

    def seen_within(self, limits: Limits) -> Residuals:
        """The law as it shows in rows that are censored or truncated."""

    def pooled_quantile(self, probability: Array, weights: Array) -> Array:
        """The quantile of the mixture over the draws, which have these weights in each row."""


class Family(ABC):
    """A law for the response, with a linear predictor for each of its parameters.

    Attributes
    ----------
    cases : its keys in the table of features.
    predictors : their names, which prefix coefficients and arguments.
    odds : the predictors whose inverse links give the odds of an event.
    prior_sds : how far the default prior lets the log of each parameter vary between rows.
    quantities : what `predict` gives, beside the linear predictors.
    multiplied : those that are one predictor's inverse link, and so can have relativities.
    plotted_residuals : the kinds that have a value in each row; the first is the default.
    row_kinds : names for the rows that are `informative` about the mean, and for the others.
    notes : what a summary says of the parameters.
    has_likelihood : whether the shape maximises the rows' terms, or else solves Pearson's equation.
    is_gamma_in_the_mean : whether a row's terms depend on its mean only through −a·d.
    has_limits : whether its rows may be censored or truncated.
    information : the kind that the covariance and the edf of smooth terms rest on.
    fisher : the kind that stands for Fisher's information: "observed" if its mean is not known.
    """

    cases: tuple[str, ...]
    predictors: tuple[str, ...]
    odds: tuple[int, ...] = ()
    prior_sds: tuple[float, ...]
    quantities: Mapping[str, Quantity]
    multiplied: Mapping[str, int]
    plotted_residuals: Sequence[str]
    row_kinds: tuple[str, str] = "responses", "others"
    notes: tuple[str, ...]
    takes_zeros: bool = False
    has_likelihood: bool = True
    is_gamma_in_the_mean: bool = False
    has_limits: bool = False
    information: str = "observed"
    fisher: str = "expected"

    @property
    def inner(self) -> Family:
        """The family of the mean and the shape alone."""
        return self

    def prefix(self, k: int) -> str:
        """What begins the names of a predictor's coefficients."""
        return "" if k == MEAN else f"{self.predictors[k]}_"

    def argument(self, name: str, k: int) -> str:
        """What a predictor's "exog", "offset" or "link" is called."""
        return name if k == MEAN else f"{name}_{self.predictors[k]}"

    def arguments(self, name: str) -> list[str]:
        return [self.argument(name, k) for k in range(len(self.predictors))]

    @property
    def extras(self) -> list[str]:
        """The arguments that give a number for each row."""
        limits = LIMITS if self.has_limits else ()
        return [*self.arguments("offset"), "exposure", "var_weights", "freq_weights", *limits]

    @property
    def truncation_points(self) -> Mapping[str, float]:
        """The truncations that were given as one number, and so hold for new rows too."""
        return {}

    @property
    def linear(self) -> dict[str, int]:
        """The linear predictors, under their names in `predict`."""
        return {name.replace("_", "-"): k for k, name in enumerate(self.arguments("linear"))}

    def informative(self, y: Array, k: int) -> Array | slice:
        """A mask of the rows that bear on predictor `k`, or a slice if all do."""
        return slice(None)

    def check_responses(self, y: Array, name: str) -> None:
        """Refuse responses that are valid one by one, but do not determine the law together."""
        return None

    @abstractmethod
    def resolve_links(self, given: Sequence[LinkLike | None]) -> list[Link]:
        """A link of statsmodels for each predictor; None is its default."""

    @abstractmethod
    def link_functions(self, links: Sequence[Link]) -> tuple[LinkFunction, ...]:
        """The arithmetic of those links."""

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
    def law(self, parameters: Sequence[Array], var_weights: Array | float) -> KnownLaw:
        """The law at given values of the inverse links."""

    @abstractmethod
    def mixture(self, predictors: Sequence[NormalPredictor], var_weights: Array) -> Law:
        """The law mixed over independent normal predictors."""

    @abstractmethod
    def predictive_quantile(
        self,
        probability: Array,
        predictors: Sequence[NormalPredictor],
        var_weights: Array,
        is_wide: Array,
    ) -> Array:
        """A quantile of that mixture, with no shortcut for small spreads where it `is_wide`."""

    def law_at(self, problem: Problem, theta: Array, rows: Rows) -> KnownLaw:
        """The law of some of a problem's rows."""
        pairs = zip(problem.links, problem.linear(rows, theta), strict=True)
        weights = 1.0 if rows.var_weights is None else rows.var_weights
        return self.law([link.inverse(eta).value for link, eta in pairs], weights)
