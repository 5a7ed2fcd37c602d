"""A fit with all or some of its terms, and the likelihood ratio between two such models."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._caching import cached_property
from ..._features import Feature
from ..._fit.estimators.all_zero_groups import zero_levels_of
from ..._fit.estimators.convergence import not_converged
from ..._fit.estimators.mixed import effects_of, marginal_of, refit_mixed
from ..._fit.estimators.power import at_best_power
from ..._fit.record import Fit
from ..._fit.summaries.fit_statistics import pearson_summary
from ..._messages import check_choice, warn
from ..._numerics.dispersion import METHODS, MeanFit
from ..._numerics.likelihood import MEAN, SHAPE
from ..._numerics.mixed.effects import Effects
from ..._numerics.problem import Problem
from ..._numerics.reml import restricted_value
from ..._numerics.solvers.constraints import Constraints, Reduction
from ..._numerics.solvers.maximize import refit
from ..._numerics.solvers.solution import Solution
from ..._typing import Array


@dataclass(frozen=True)
class Submodel:
    """A maximum of `problem`, which is the fit's own problem or is nested in it.

    If `is_glm`, the shape is fixed and `params` are the mean's coefficients alone.
    """

    fit: Fit
    problem: Problem
    params: Array
    is_glm: bool = False
    known_value: float | None = None
    ties: int = 0  # the number of constraints across predictors, which `problem` does not impose

    @classmethod
    def of(cls, fit: Fit) -> Submodel:
        """The whole model."""
        if not fit.converged:
            raise not_converged()
        if fit.family.is_quasi and fit.glm is None:
            return QuasiSubmodel.held(fit, fit)
        marginal = None if fit.random is None or fit.reml else fit.llf + fit.problem.log_y_total
        if fit.constraints is not None:
            reduction = Reduction(fit.problem, fit.constraints)
            own = reduction.problem, fit.params[reduction.free]
            return cls(fit, *own, known_value=marginal, ties=len(reduction.ties.values))
        if fit.glm is None:
            return cls(fit, fit.problem, fit.params, known_value=marginal)
        return cls(fit, fit.problem.fixing(SHAPE, np.exp(fit.params[-1])), fit.params[:-1], True)

    @property
    def theta(self) -> Array:
        return self.problem.theta(self.params)

    @cached_property
    def value(self) -> float:
        """What the fit has maximised."""
        if self.known_value is not None:
            return self.known_value
        if self.fit.random is not None:
            return _value_of(self.maximum(self.problem, self.params))
        if self.fit.reml:
            return restricted_value(self.problem, self.theta)
        return float(self.problem.evaluate(self.theta).value)

    @cached_property
    def effects(self) -> Effects:
        return effects_of(self.fit.spec)

    @cached_property
    def reduction(self) -> Reduction:
        return Reduction(self.fit.problem, self.fit.constraints)

    def maximum(self, problem: Problem, start: Array, effects: Effects | None = None) -> Solution:
        """Maximise the same kind of likelihood, for other fixed terms or responses.

        `effects` replace the fit's own. If the fit has none, their variances are fixed at zero.
        """
        if self.fit.random is None and effects is None:
            return at_best_power(refit(problem, start))[0]
        effects, ties = effects or self.effects, self.reduction.ties if self.ties else None
        held = np.zeros(len(effects.entries)) if self.fit.random is None else None
        return refit_mixed(marginal_of(problem, effects, self.fit.reml, ties), start, held)

    @property
    def size(self) -> int:
        """The number of parameters, variances and any estimated power included."""
        variances = 0 if self.fit.random is None else self.fit.random.parameters
        return self.problem.size - self.ties + variances + self.fit.family.estimates_power

    @property
    def has_zeros(self) -> bool:
        return not self.problem.rows.head.y.all()

    @property
    def scale_method(self) -> str | None:
        """How the user chose a GLM's scale, if at all."""
        return self.fit.glm.scale_method if self.fit.glm is not None and self.is_glm else None

    @cached_property
    def mean_fit(self) -> MeanFit:
        return MeanFit(self.problem, self.theta)

    @property
    def deviance(self) -> float:
        """The deviance in the units of `dispersion`, up to a constant that nested fits share."""
        return float(self.mean_fit.deviance)

    @property
    def df_resid(self) -> float:
        return self.mean_fit.df_resid

    @property
    def has_one_dispersion(self) -> bool:
        """Whether it is a GLM whose residuals alone give its dispersion."""
        return self.is_glm

    def compared_with(self, full: Fit) -> Submodel:
        """This model in the form that a test against `full` needs."""
        if full.reml and full.random is not None and self.fit.random is None:
            # The Cox–Reid adjustment uses the expected information, and the Laplace approximation
            # the observed one.
            found = self.maximum(self.problem, self.params, effects_of(full.spec))
            return replace(self, known_value=_value_of(found))
        return self

    def dispersion(self, method: str) -> float:
        """The estimate of a GLM's dispersion."""
        if method == "fixed" and self.fit.glm is not None:
            return self.fit.glm.scale
        check_choice("dispersion", method, METHODS)
        power = self.fit.family.variance_function.power
        if power != 2 and method in ("mle", "reml"):
            raise ValueError(
                f"The {method!r} dispersion needs the gamma likelihood, whose variance power is 2 "
                f"and not {power:.4g}. Use 'pearson'."
            )
        if self.has_zeros and method != "pearson":
            raise ValueError(
                f"The {method!r} dispersion needs the gamma likelihood, which is not defined for "
                "the zeros in this response. Use 'pearson'."
            )
        return float(self.mean_fit.dispersion(method))

    def dispersion_method(self, asked: str | None, default: str) -> str:
        """The estimate that a test uses: the one asked for, else the fit's own, else `default`."""
        if asked is not None and self.scale_method not in (None, asked):
            warn_of_scale(f"dispersion={asked!r}")
        return asked or self.scale_method or default

    def with_free_shape(self) -> Submodel:
        """A GLM as the model with a constant shape, by maximum likelihood."""
        if not self.is_glm:
            return self
        if self.scale_method is not None:
            warn_of_scale()
        return Submodel(self.fit, self.fit.problem, self.fit.params)

    def as_glm(self) -> Submodel:
        """A fit with a constant shape and a known power as a GLM; any other fit as it is."""
        fit, problem = self.fit, self.problem
        is_plain = fit.glm is None and fit.random is None and not self.ties
        is_plain &= not fit.family.estimates_power
        if not (is_plain and fit.offers(Feature.DEVIANCE) and problem.has_one_shape):
            return self
        shape = problem.terms(self.theta, problem.rows.head[:1]).inverse_links[SHAPE].value[0]
        return Submodel(fit, problem.fixing(SHAPE, shape), self.params[problem.parts[MEAN]], True)


@dataclass(frozen=True)
class QuasiSubmodel(Submodel):
    """The mean of a quasi-likelihood fit. Its `value` is Q at the fixed shapes of `problem`."""

    # the constant dispersion; one if the shapes vary, and so are part of the deviance
    unit: float = 1.0

    @classmethod
    def held(cls, fit: Fit, full: Fit) -> QuasiSubmodel:
        """The model at the shapes of `full`, which must have the same shape model."""
        (mean, shape), unit = fit.layout.slices, pearson_summary(full)[0]
        if np.isnan(unit):
            problem, unit = fit.problem.holding(SHAPE, full.params[full.layout.slices[SHAPE]]), 1.0
        else:
            problem = fit.problem.fixing(SHAPE, 1 / unit)
        params = fit.params[mean]
        held = fit.constraints
        own = np.zeros(0, dtype=bool) if held is None else ~held.matrix[:, shape].any(axis=1)
        if held is not None and own.any():  # These constraints are on the mean alone.
            reduction = Reduction(problem, Constraints(held.matrix[own, mean], held.values[own]))
            problem, params = reduction.problem, params[reduction.free]
        return cls(fit, problem, params, is_glm=True, unit=unit)

    def compared_with(self, full: Fit) -> Submodel:
        """The model at the full fit's shapes, with its pseudo-responses for all-zero levels."""
        if full.glm is not None:  # The deviances are compared at the GLM's dispersion.
            return self
        own = self if full is self.fit else self.held(self.fit, full)
        if full.random is None:
            return own
        levels = zero_levels_of(full.spec)
        if not len(levels.rows):
            return own
        effects = [(term.effects, term.cov) for term in full.random.terms]
        with np.errstate(all="ignore"):
            pseudo_responses = levels.pseudo_responses(full.conditional, full.params, effects)
        return replace(own, problem=levels.filled(own.problem, pseudo_responses))

    @cached_property
    def value(self) -> float:
        if self.known_value is not None:
            return self.known_value
        return _value_of(self.maximum(self.problem, self.params))

    @property
    def scale_method(self) -> str | None:
        return None if self.fit.shape_df else "fixed"

    @property
    def deviance(self) -> float:
        return -2 * self.value * self.unit

    @property
    def df_resid(self) -> float:
        return self.fit.df_resid

    @property
    def has_one_dispersion(self) -> bool:
        return self.fit.random is None and self.fit.shape_df > 0 and self.fit.problem.has_one_shape

    def dispersion(self, method: str) -> float:
        if self.has_one_dispersion:
            return super().dispersion(method)
        if method not in ("pearson", "fixed"):
            raise ValueError(
                f"dispersion={method!r} needs a constant dispersion and no random terms. This fit "
                "has its own estimate, so leave dispersion out."
            )
        return self.unit


def _value_of(solution: Solution) -> float:
    if not solution.converged:
        raise not_converged()
    return solution.value


def warn_of_scale(instead: str = "the maximum-likelihood dispersion") -> None:
    warn(f"The scale= of the fit is ignored here, and {instead} is used.", SpecificationWarning)


def glm_ratio(reduced: MeanFit, full: MeanFit, method: str) -> Array:
    """Twice the gain in gamma log-likelihood, each model at its own dispersion."""
    low, high = (fit.log_likelihood(fit.dispersion(method)) for fit in (reduced, full))
    return 2 * (high - low)


def deviance_drop(reduced: Submodel, full: Submodel) -> float:
    """How much lower the full model's deviance is."""
    drop = reduced.deviance - full.deviance
    return _not_negative(drop, full.dispersion("pearson"))


def likelihood_ratio(reduced: Submodel, full: Submodel, method: str) -> float:
    """The statistic of `lr_test`; `method` estimates a GLM's dispersion."""
    if not full.is_glm:
        return _not_negative(2 * (full.value - reduced.value), 1.0)
    dispersion, drop = full.dispersion(method), deviance_drop(reduced, full)
    if reduced.fit.family.is_quasi or full.fit.family.is_quasi or method == "fixed":
        return drop / dispersion
    ratio = float(glm_ratio(reduced.mean_fit, full.mean_fit, method))
    # Away from the ML dispersions, the ratio can truly be negative.
    return max(ratio, 0.0) if method == "mle" else ratio


def _not_negative(gain: float, unit: float) -> float:
    if gain < -1e-4 * unit:
        raise ValueError(
            "The larger model fits worse than one nested in it, so it has stopped at a lower "
            "local maximum or has no higher finite one. Refit it with start_params from the "
            "smaller model, or use fewer terms."
        )
    return max(float(gain), 0.0)
