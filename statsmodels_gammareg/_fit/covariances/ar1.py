"""The covariance, and the choice of smoothness, when the errors follow an AR(1) process.

Each linear predictor has a working regression, as in IRLS. With W a row's information, its design
is Z = W^½·X and its errors are the scores divided by W^½, which for the mean are the Pearson
residuals. REML on that regression estimates the errors' correlation ρ and their scale φ, together
with the prior precision S of any smooth terms (Wang 1998). The predictor's score then has the
variance M = φ·Z′RZ.

The estimates still solve the equations of independent rows, with a penalty P. Their error is
V·(score − Pβ), so their covariance is V·(M + P·S⁻¹·P)·V. With independent rows P is S. Here each
term's P is its S times its design effect M/Z′Z, because correlated rows hold that much less
information than the equations assume. "AR(1) errors" in ``docs/methods.md`` has more.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._caching import cached_property
from ..._design.time_series import TimeSeries, read_series
from ..._messages import silenced, warn
from ..._numerics.algebra.coded_matrix import CodedMatrix
from ..._numerics.algebra.factorizations import inverse_root, symmetric_root
from ..._numerics.algebra.operations import Matrix, dense
from ..._numerics.ar1 import (
    DIFFERENCE,
    Columns,
    Correlation,
    Profile,
    Regression,
    as_array,
    gaps_between,
)
from ..._numerics.covariance import Covariance
from ..._numerics.likelihood import MEAN
from ..._numerics.resources import serial_blas
from ..._numerics.smoothing import log_sp_errors
from ..._numerics.solvers.solution import Status
from ..._typing import Array
from ..estimators.likelihood import ended
from ..estimators.smooths import penalty_diagonals
from ..record import NEARBY, Fit, StandardErrors, Uncertainty
from ..specification import Specification
from .robust import CovarianceRequest
from .scores import Linearisation, has_estimate, without_estimate

# The smoothness has settled when the coefficients move by less than this many standard errors.
_SETTLED = 0.01
# Three or four rounds are usual.
_MOST_ROUNDS = 30
# Where the criterion is nearly flat, the tolerance of the search for ρ keeps the coefficients
# moving a little. After the last round, a move below this many standard errors is accepted.
_NEGLIGIBLE = 0.1
# ρ and the scale need some residual degrees of freedom.
_LEAST_DF = 3
# The correlation between the scores of two predictors is taken to decay no faster than this. Near
# zero, its size at the first lag could not be told from its rate of decay.
_LEAST_DECAY = 0.2


@serial_blas
def fit_with_ar1_errors(
    estimate: Callable[[Array], Fit], spec: Specification, request: CovarianceRequest, sp: Array
) -> Fit:
    """`estimate` fits independent rows at given smoothing parameters, and chooses any NaN ones."""
    series = read_series(request.options["time"], request.options.get("groups"), spec.sample)
    chosen, is_settled, parts = sp, True, None
    if len(sp):
        with silenced():  # The last fit gives any warnings.
            chosen, is_settled, parts = _settled_smoothness(estimate, request, series, sp)
    fit = estimate(chosen)
    if not has_estimate(fit):
        return replace(fit, errors=without_estimate(fit, "AR1"))
    linear = _linearised(fit, request)
    parts = _estimated(linear, series, sp, parts)
    fit = replace(fit, errors=_standard_errors(linear, parts, series))
    fit.derived[_EXCESS] = _excess_variance(parts[MEAN], series.gaps)
    if fit.smoothing is not None:
        of_parts = np.concatenate([part.log_sp_errors for part in parts])
        errors = dict(zip(fit.layout.penalties, of_parts.tolist(), strict=True))
        fit = replace(fit, smoothing=replace(fit.smoothing, log_sp_errors=errors))
    for note in ar1_notes(fit):
        warn(note, SpecificationWarning)
    return fit if is_settled else ended(fit, Status.STALLED)


def _settled_smoothness(
    estimate: Callable[[Array], Fit], request: CovarianceRequest, series: TimeSeries, sp: Array
) -> tuple[Array, bool, list[_Part] | None]:
    """Alternate the fit and its working regressions, starting from the fit for independent rows.

    Return the smoothing parameters, whether they have settled, and the last regressions.
    """
    fits, chosen, parts = [estimate(sp)], sp, None
    for _ in range(_MOST_ROUNDS):
        if not has_estimate(fits[-1]):
            break
        parts = _estimated(_linearised(fits[-1], request), series, sp, parts)
        chosen, before = np.concatenate([part.sp for part in parts]), chosen
        fits = [*fits[-2:], estimate(chosen)]
        # The criterion can have two maxima, each of which is the higher at the other's fit. The
        # smoother fit is then kept, since its covariance allows for the curve of the other.
        alternates = _agree(fits[0], fits[-1]) and np.log1p(chosen).sum() > np.log1p(before).sum()
        if alternates or _agree(fits[-2], fits[-1]):
            break
    else:
        return chosen, _agree(fits[-2], fits[-1], _NEGLIGIBLE), parts
    return chosen, True, parts


def _agree(first: Fit, second: Fit, tolerance: float = _SETTLED) -> bool:
    variances = np.maximum(first.covariance.variances, second.covariance.variances)
    return not ((first.params - second.params) ** 2 > tolerance**2 * variances).any()


def _linearised(fit: Fit, request: CovarianceRequest) -> Linearisation:
    return Linearisation(fit, request.information or fit.family.fisher)


# --- The working regression of each predictor -----------------------------------------------------


class _Penalties(NamedTuple):
    """The penalties of one predictor, each as a row of `diagonals`."""

    diagonals: Array
    given: Array  # the smoothing parameters that the user has fixed, and NaN for the others
    is_random: Array  # a mask of the terms s(g, bs="re")


class _Part:
    """The working regression of a predictor at its REML estimate, with the rows in order of time.

    `errors` and `design` are zero in rows without information, such as zeros for a hurdle's mean.
    """

    def __init__(
        self,
        x: Matrix,
        scores: Array,
        weights: Array,
        params: Array,
        penalties: _Penalties,
        series: TimeSeries,
        near: _Part | None,
    ) -> None:
        roots, self._gaps = np.sqrt(weights[series.order]), series.gaps
        self.used, self.penalties = roots > 0, penalties
        self.errors = scores[series.order] / np.where(self.used, roots, np.inf)
        x = x[series.order]
        columns = sparse.csr_array(x.as_sparse()) if isinstance(x, CodedMatrix) else dense(x)
        self.design: Columns = sparse.diags(roots, format="csr") @ columns
        self.information = as_array(self.design.T @ self.design)

        diagonals, self._free = penalties.diagonals, np.isnan(penalties.given)
        rows = np.flatnonzero(self.used)
        # REML does not depend on the unpenalised coefficients, so the response leaves them out.
        response = self.errors + self.design @ (params * diagonals.any(axis=0))
        # A fixed smoothing parameter sets P, so the prior that it implies depends on ρ.
        effects = np.ones(len(diagonals)) if near is None else near.design_effects
        self._fixed = (penalties.given / effects)[~self._free] @ diagonals[~self._free]
        self.regression = Regression(
            self.design[rows, :],
            response[rows],
            gaps_between(series.gaps, rows),
            diagonals[self._free],
            self._fixed,
        )
        if self.regression.residual_df < _LEAST_DF:
            raise ValueError(
                "There are too few rows for each coefficient to estimate an autocorrelation. Use "
                "fewer terms."
            )
        found = self.regression.estimate(None if near is None else near.best)
        self.best: Profile = found.best
        self._z_error = found.z_error
        self.meat = self.meat_at(self.best)

    def meat_at(self, profile: Profile) -> Array:
        """The variance M of the predictor's total score."""
        correlation = Correlation(profile.rho, self._gaps)
        return profile.scale * correlation.between(self.design, self.design)

    @cached_property
    def design_effects(self) -> Array:
        """P/S for each penalty. It averages over the columns by their prior variances.

        A random effect keeps P = S, so that its variance is still the reciprocal of its `sp`.
        """
        diagonals = self.penalties.diagonals
        variances = (diagonals > 0) / np.where(diagonals > 0, diagonals, 1.0)
        effects = (variances @ self.meat.diagonal()) / (variances @ self.information.diagonal())
        return np.where(self.penalties.is_random, 1.0, effects)

    def priors(self, profile: Profile) -> Array:
        """The smoothing parameters of the prior S."""
        found = self.penalties.given / self.design_effects
        if profile.smoothness is not None:
            found[self._free] = np.exp(profile.smoothness.rho)
        return found

    @property
    def sp(self) -> Array:
        """The smoothing parameters of the penalty P."""
        chosen = self.priors(self.best) * self.design_effects
        return np.where(self._free, chosen, self.penalties.given)

    @property
    def log_sp_errors(self) -> Array:
        found = np.full(len(self._free), np.nan)
        if self.best.smoothness is not None:
            found[self._free] = log_sp_errors(self.best.smoothness)
        return found

    def bias(self, penalty: Array, priors: Array) -> Array:
        """The matrix P·S⁻¹·P."""
        prior = priors @ self.penalties.diagonals
        return np.diag(penalty**2 / np.where(prior > 0, prior, np.inf))

    def changes(self, penalty: Array) -> Iterator[Array]:
        """The change of M + P·S⁻¹·P with one standard error of each estimate that it rests on.

        These are ρ, the scale, and the variance of each random effect. The variance of the log
        scale is that for normal errors, as in the F test of a GLM.
        """
        priors = self.priors(self.best)
        above = self.regression.at(self.best.z + DIFFERENCE, self.best)
        bias, moved = self.bias(penalty, priors), self.bias(penalty, self.priors(above))
        yield (self.meat_at(above) + moved - self.meat - bias) * self._z_error / DIFFERENCE
        yield self.meat * np.sqrt(2 / self.regression.residual_df)
        errors = np.nan_to_num(self.log_sp_errors)
        for j in np.flatnonzero(self.penalties.is_random):
            yield bias * (self.penalties.diagonals[j] > 0) * errors[j]


def _estimated(
    linear: Linearisation, series: TimeSeries, sp: Array, near: list[_Part] | None
) -> list[_Part]:
    """A working regression for each predictor that has coefficients, and one for any power."""
    fit, layout, count = linear.fit, linear.fit.layout, linear.rows.n_rows
    weights, scores = linear.terms.weights("expected"), linear.terms.scores()
    diagonals, is_random = (
        penalty_diagonals(layout),
        np.isin(list(layout.penalties), list(layout.groups)),
    )
    working = fit.spec.problem.working(linear.rows)
    regressions = []
    for k, at in enumerate(layout.slices):
        own = diagonals[:, at].any(axis=1)
        penalties = _Penalties(diagonals[own, at], sp[own], is_random[own])
        if layout.parts[k].names:
            by_row = scores[k], np.broadcast_to(weights[k, k], count)
            regressions.append((working[k], *by_row, fit.params[at], penalties))
    of_power = linear.power_errors()
    if of_power is not None:
        none = _Penalties(np.empty((0, 1)), np.empty(0), np.empty(0, bool))
        regressions.append((np.ones((count, 1)), of_power, np.ones(count), np.zeros(1), none))
    earlier: Sequence[_Part | None] = near or [None] * len(regressions)
    return [_Part(*own, series, last) for own, last in zip(regressions, earlier, strict=True)]


# --- The covariance of all predictors together ----------------------------------------------------


def _within_rows(first: _Part, second: _Part) -> float:
    """The covariance of two predictors' errors in the same row."""
    if first is second:
        return first.best.scale
    return float(first.errors @ second.errors) / max(int(np.sum(first.used & second.used)), 1)


def _cross_meat(first: _Part, second: _Part, gaps: Array) -> Array:
    """The covariance between the total scores of two predictors.

    Their errors have one covariance within a row, and another between rows that decays as the
    slower of the two processes does. A hurdle needs both: in a wet spell, zeros are rare and
    amounts are high, although the two scores of one row are uncorrelated. The second covariance is
    the least-squares coefficient of the products of errors on the entries of R.
    """
    rho = max(first.best.rho, second.best.rho, _LEAST_DECAY)
    correlation, squared = Correlation(rho, gaps), Correlation(rho**2, gaps)
    lagged = correlation.form(first.errors, second.errors) - first.errors @ second.errors
    pairs = squared.form(first.used, second.used) - np.sum(first.used & second.used)
    between_rows = lagged / pairs if pairs > 0 else 0.0
    same_row = (_within_rows(first, second) - between_rows) * (first.design.T @ second.design)
    return between_rows * correlation.between(first.design, second.design) + as_array(same_row)


def _standard_errors(
    linear: Linearisation, parts: list[_Part], series: TimeSeries
) -> StandardErrors:
    """The covariance, with what Satterthwaite's degrees of freedom need."""
    fit, size = linear.fit, linear.problem.size
    ends = np.cumsum([0, *(len(part.meat) for part in parts)])
    places = [slice(*pair) for pair in itertools.pairwise(ends)]
    penalty = np.zeros(ends[-1])
    if fit.smoothing is not None:
        penalty[:size] = fit.smoothing.penalty
    pairs = list(zip(parts, places, strict=True))
    blocks = [part.meat + part.bias(penalty[at], part.priors(part.best)) for part, at in pairs]
    own, crossed = linalg.block_diag(*blocks), np.zeros((ends[-1], ends[-1]))
    for (first, above), (second, below) in itertools.combinations(pairs, 2):
        crossed[above, below] = _cross_meat(first, second, series.gaps)
        crossed[below, above] = crossed[above, below].T
    # The blocks were estimated separately, and may imply a correlation above one. If so, those
    # between predictors are scaled down.
    inverse = inverse_root(own)
    meat = own + crossed / max(1.0, -np.linalg.eigvalsh(inverse.T @ crossed @ inverse)[0])

    # The matrix maps scores in working coordinates to errors of the estimates.
    to_errors = np.eye(ends[-1])
    to_errors[:size, :size] = linear.bread.root @ fit.spec.problem.theta(linear.bread.root.T)
    if fit.family.fisher == "observed":
        to_errors = to_errors @ _to_the_sandwich(parts, penalty)
    to_errors = linear.of_estimates(to_errors)

    def nearby(at: slice, change: Array) -> Uncertainty:
        moved = meat.copy()
        moved[at, at] += NEARBY * change
        return Uncertainty(Covariance(to_errors[:size] @ symmetric_root(moved)), None)

    around = [nearby(at, change) for part, at in pairs for change in part.changes(penalty[at])]
    rho, root = parts[MEAN].best.rho, to_errors @ symmetric_root(meat)
    what = (
        f"allow for AR(1) errors, with rho = {rho:.3f} between times that are {series.step} apart"
    )
    errors = linear.described(root, "AR1", what, rho=rho, step=series.step)
    return replace(errors, nearby=(Uncertainty(errors.covariance, None), *around))


def _to_the_sandwich(parts: list[_Part], penalty: Array) -> Array:
    """A map of the scores after which their variance at ρ = 0 is that of the HC0 sandwich.

    A censored or Tweedie response has no exact expected information. The approximate W then serves
    for the correlation between rows, and the rows' own scores give the variance.
    """
    scores = [sparse.diags(part.errors, format="csr") @ part.design for part in parts]
    actual = np.block([[as_array(a.T @ b) for b in scores] for a in scores])
    assumed = np.block(
        [[_within_rows(a, b) * as_array(a.design.T @ b.design) for b in parts] for a in parts]
    )
    inverse = inverse_root(assumed + np.diag(penalty))
    values, vectors = np.linalg.eigh(inverse.T @ (actual + np.diag(penalty)) @ inverse)
    root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
    return np.linalg.solve(inverse.T, root @ inverse.T)


# --- Whether the correlation lasts longer than that of an AR(1) process ---------------------------

_EXCESS = "ar1_excess"  # the key under which a fit keeps `_excess_variance`
# A larger ratio of variances makes standard errors wrong by a fifth or more.
_RELEVANT_RATIO = 1.45
# Its logarithm must also exceed this many standard errors.
_SIGNIFICANT = 3.0


def _excess_variance(mean: _Part, gaps: Array) -> float:
    """The variance of long averages of the residuals over the model's; one unless clearly larger.

    The first is estimated by Σ κᵗ·eᵢeⱼ over all pairs of rows, where κᵗ fades within about √n
    steps. Under the model its mean is φ·Σ (κρ)ᵗ, and its relative variance at most about 2·Σ
    κ²ᵗ/n².
    """
    count, used = int(mean.used.sum()), mean.used
    kappa = np.exp(-2 / np.sqrt(count))
    expected = mean.best.scale * Correlation(kappa * mean.best.rho, gaps).form(used, used)
    ratio = Correlation(kappa, gaps).form(mean.errors, mean.errors) / expected
    error = np.sqrt(2 * Correlation(kappa**2, gaps).form(used, used)) / count
    return ratio if ratio > max(_RELEVANT_RATIO, np.exp(_SIGNIFICANT * error)) else 1.0


def ar1_notes(fit: Fit) -> Iterator[str]:
    """Say if the residuals contradict AR(1) errors."""
    ratio = fit.derived.get(_EXCESS, 1.0)
    if ratio > 1:
        yield (
            "The residuals stay correlated for longer than AR(1) errors do, so the standard errors "
            f"of slowly varying terms are too small, by a factor of {np.sqrt(ratio):.1f} or more. "
            "See autocorrelation(). Add what persists to the mean: a season, a smooth of time, or "
            "s(g, bs='re') for the level of each series. Or use cov_type='cluster-crv3', with "
            "whole series or long blocks of time as groups."
        )
