"""The Park test of the variance, and the Pregibon link and Hosmer–Lemeshow tests of the mean.

The estimates are those of the usual auxiliary regressions. Their Wald tests reject far too often on
skewed data, so robust score tests are used (Wooldridge 1991). A residual with mean zero under the
model is summed against instruments, from which the effect of every coefficient has been projected
out. To first order, the sum then does not depend on how the coefficients were estimated.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

from .._design.new_rows import usable
from .._fit.covariates import equal_bands, row_codes
from .._fit.estimators.convergence import not_converged
from .._fit.estimators.glm import quasi_problem
from .._fit.prediction.distribution import Distribution
from .._fit.record import Fit
from .._messages import listing, warn
from .._numerics.algebra.operations import Matrix
from .._numerics.algebra.rank import orthonormal_basis, residualised
from .._numerics.gamma_functions import TINY
from .._numerics.likelihood import MEAN, SHAPE
from .._numerics.link_functions import LinkFunction, LogLink
from .._numerics.rows import Rows
from .._numerics.sandwich import cluster_totals
from .._numerics.solvers.maximize import maximize
from .._tables import with_notes
from .._typing import Array

# An instrument tests nothing if the model's own terms explain all but this fraction of it.
_ABSORBED = 1e-8
_PARK_NOTE = (
    "The Park test cannot distinguish a power other than {power:.3g} from a term that is missing "
    "in the shape: either makes the dispersion change with the mean. Add the mean's covariates to "
    "shape_formula, and test again.{other}"
)
# The limits of the power have this coverage. They are sought in steps of this length, and are
# infinite if this many steps do not reach them.
_COVERAGE, _POWER_STEP, _MOST_POWER_STEPS = 0.95, 0.25, 24


class _Moment(NamedTuple):
    """A moment condition: Σ residual · instruments over some `rows`.

    `absorbed` lists the designs to project out of the instruments, each with a row multiplier.
    """

    estimate: float
    rows: Array
    residuals: Array
    instruments: Array
    absorbed: Sequence[tuple[Array, Matrix]]


def specification_tests(fit: Fit, clusters: list[Array] | None) -> pd.DataFrame:
    """The table of tests. `clusters` are codes of the rows; by default they are the fit's own."""
    if not fit.converged:
        raise not_converged()
    # A group's fitted effect follows its own residuals, so the means are those over all groups.
    distribution = fit.distribution(random_effects="new")
    ways = _clusterings(fit, clusters)
    park, residuals_at = _park(fit, distribution)
    moments = {"park": park, **_of_the_mean(fit, distribution)}
    tests = {name: _ScoreTest(fit, moment, ways) for name, moment in moments.items()}
    rows = {name: [own.estimate, *tests[name].of(own.residuals)] for name, own in moments.items()}
    table = pd.DataFrame(list(rows.values()), list(rows), ["estimate", "statistic", "df", "pvalue"])
    table[["lower", "upper"]] = np.nan
    if np.isfinite(table.loc["park", ["estimate", "pvalue"]]).all():
        table.loc["park", ["lower", "upper"]] = _limits(tests["park"], residuals_at, park.estimate)
    untested = list(table.index[table.pvalue.isna()])
    if untested:
        warn(
            f"There is no test for {listing(untested)}: the model's own terms already fit what it "
            "looks for, as when each cell has its own mean, or there are too few rows or clusters."
        )
    return (
        with_notes(table, [_park_note(fit, park.estimate)])
        if table.pvalue["park"] < 0.05
        else table
    )


def _park_note(fit: Fit, estimate: float) -> str:
    """The two ways to mend the variance. The power suggested is the nearest that is allowed."""
    power, has_zeros = fit.family.variance_function.power, not fit.sample.y.all()
    best, other = round(float(np.clip(estimate, 1, 2 if has_zeros else 3)), 1), ""
    if abs(best - power) > 0.05 and not fit.family.odds:
        other = f" Or change the power, with family=GammaQL(var_power={best:g})"
        is_tweedie = has_zeros and 1 < best < 2 and not fit.family.estimates_power
        other += ", or estimate it with family=Tweedie()." if is_tweedie else "."
    return _PARK_NOTE.format(power=power, other=other)


def _clusterings(fit: Fit, given: list[Array] | None) -> list[Array]:
    """The `given` clusters and the groups of random terms, without any that are nested."""
    errors, rows = fit.errors, fit.distribution().rows
    if given is None:
        given = list(errors.two_way) if errors.clusters is None else [errors.clusters]
        if not given and errors.allows_dependence:
            raise ValueError(
                f"With cov_type={errors.cov_type!r} the rows are not independent. Pass groups=: "
                "the clusters, or blocks of time that are longer than the correlation lasts."
            )
    if not given and fit.layout.is_sampled:  # A weighted row is one unit, and not several.
        given = [np.arange(fit.spec.problem.n_rows)]
    terms = [term for k in range(len(fit.layout.parts)) for term in rows.groups(k).values()]
    found: list[Array] = []
    for codes in sorted(given + [t.codes[fit.sample.counted] for t in terms], key=_count):
        if not any(_count(_crossed([codes, other])) == _count(codes) for other in found):
            found.append(codes)
    return found


def _count(codes: Array) -> int:
    return len(pd.unique(codes))


def _crossed(ways: Sequence[Array]) -> Array:
    return row_codes(pd.DataFrame(np.transpose(ways)))


def _design(fit: Fit, distribution: Distribution, k: int, rows: Array) -> Matrix:
    return fit.spec.problem.predictors[k].working(distribution.design(k)[rows])


def _park(fit: Fit, distribution: Distribution) -> tuple[_Moment, Callable[[float], Array]]:
    """The power of the mean in the variance, and the residuals of the test of any such power.

    The weights and the shape's own terms are allowed for. Let u = (y − μ)/σ, where σ² grows as μᵏ,
    and let φ be the mean of u². An error δ in log μ lowers the mean of u² by kφδ, and that of u by
    δμ/σ. So it leaves that of u² − φ − kφuσ/μ as it is.
    """
    rows = np.arange(fit.spec.nobs)[fit.sample.informative(SHAPE)]
    counts, quantities = fit.sample.counts[rows], fit.family.inner.quantities
    mean, variance = (
        np.asarray(quantities[q].of(distribution).value)[rows] for q in ("mean", "var")
    )
    fitted = fit.family.variance_function.power
    # The part of the variance that lies between groups grows as μ².
    between = np.broadcast_to(distribution.variance(MEAN).value, fit.spec.nobs)[rows] / variance
    relative, ones = fit.sample.y[rows] / mean - 1, np.ones(len(rows))
    squares, logs = (relative * (mean / np.sqrt(variance))) ** 2, np.log(mean)
    logs -= np.average(logs, weights=counts)

    def residuals_at(power: float) -> Array:
        scaled = squares * np.exp((fitted - power) * logs)
        local_power = power + (2 - fitted) * between
        return scaled - np.average(scaled, weights=counts) * (1 + local_power * relative)

    estimate = _last_slope(squares * np.exp(fitted * logs), logs[:, None], LogLink(), ones, counts)
    slopes = np.broadcast_to(distribution.inverse_link(SHAPE).slope, fit.spec.nobs)[rows]
    absorbed = [(ones, ones[:, None]), (slopes, _design(fit, distribution, SHAPE, rows))]
    return _Moment(estimate, rows, residuals_at(fitted), logs[:, None], absorbed), residuals_at


def _limits(
    test: _ScoreTest, residuals_at: Callable[[float], Array], estimate: float
) -> list[float]:
    """The powers nearest to the estimate at which the Park test starts to reject."""

    @cache
    def signed_root(power: float) -> float:
        """It is positive if the variance grows faster than this power of the mean."""
        residuals = residuals_at(power)
        return float(np.copysign(np.sqrt(test.of(residuals)[0]), test.direction(residuals)))

    def crossing(level: float) -> float:
        sign = np.sign(signed_root(estimate) - level)
        for near in estimate + sign * _POWER_STEP * np.arange(_MOST_POWER_STEPS):
            far = near + sign * _POWER_STEP
            if sign * (signed_root(far) - level) < 0 <= sign * (signed_root(near) - level):
                return optimize.brentq(
                    lambda power: signed_root(power) - level, near, far, xtol=1e-6
                )
        return sign * np.inf

    critical = stats.norm.ppf((1 + _COVERAGE) / 2)
    return [crossing(critical), crossing(-critical)]


def _of_the_mean(fit: Fit, distribution: Distribution) -> dict[str, _Moment]:
    """Whether the square of the predictor matters, and whether each tenth has the right mean."""
    is_counted, variance = fit.sample.counts > 0, distribution.select("var")
    known = usable(np.isfinite(variance) | ~is_counted, "the tests of the mean")
    rows = np.flatnonzero(known & is_counted)
    y, counts, slopes = fit.sample.y[rows], fit.sample.counts[rows], distribution.slopes("mean")
    mean, sd = distribution.select("mean")[rows], np.sqrt(variance[rows])
    absorbed = [(s[rows] / sd, _design(fit, distribution, k, rows)) for k, s in slopes.items()]
    for k, s in distribution.slopes("mean", "variance").items():
        of_variances = np.asarray(distribution.new_groups(k).variance_root(slice(None)))
        absorbed.append((s[rows] / sd, of_variances[rows]))
    # A hurdle's mean has no single link, so the logarithm is used.
    link = distribution.link_functions[MEAN] if len(slopes) == 1 else LogLink()
    eta, u = link.apply(mean), (y - mean) / sd
    centred, by_eta = eta - np.average(eta, weights=counts), mean * link.inverse(eta).slope / sd
    square = _last_slope(y, np.c_[centred, centred**2], link, (mean / sd) ** 2, counts)
    line = by_eta, np.c_[np.ones(len(y)), centred]  # With an offset, the design does not span it.
    bands = equal_bands(mean, counts, 10)
    tenths = (sd / sd.max())[:, None] * (bands[:, None] == np.arange(bands.max() + 1))
    return {
        "link": _Moment(square, rows, u, (by_eta * centred**2)[:, None], [*absorbed, line]),
        "hosmer-lemeshow": _Moment(np.nan, rows, u, tenths, absorbed),
    }


def _last_slope(y: Array, x: Array, link: LinkFunction, weights: Array, counts: Array) -> float:
    """In the regression on `x` and a constant, by quasi-likelihood; NaN if it has no estimate."""
    design = np.c_[np.ones(len(y)), x]
    if orthonormal_basis(design.T @ design).shape[1] < design.shape[1]:
        return np.nan
    rows = Rows(y, (design, design[:, :0]), (None, None), weights / weights.mean(), counts)
    solution = maximize(quasi_problem(rows, link).keeping(MEAN, slice(None)))
    return float(solution.params[-1]) if solution.converged else np.nan


class _ScoreTest:
    """The test of a moment's instruments, after its `absorbed` designs have been projected out."""

    def __init__(self, fit: Fit, moment: _Moment, ways: list[Array]) -> None:
        self._counts, given = fit.sample.counts[moment.rows], moment.instruments
        whole = given @ orthonormal_basis(given.T * self._counts @ given)
        rest = residualised(whole, moment.absorbed, self._counts)
        shares, rotation = np.linalg.eigh(rest.T * self._counts @ rest)
        self._instruments = rest @ rotation[:, shares > _ABSORBED]
        self._first = self._instruments @ ((self._counts * given[:, 0]) @ self._instruments)
        among_counted = np.isin(np.arange(fit.spec.nobs)[fit.sample.counted], moment.rows)
        self._ways = [codes[among_counted] for codes in ways]
        self._units = min(map(_count, self._ways), default=self._counts.sum())

    def direction(self, residuals: Array) -> float:
        """A value that is positive if the residuals rise with the first instrument."""
        return float((self._counts * residuals) @ self._first)

    def of(self, residuals: Array) -> tuple[float, int, float]:
        """The χ² statistic, its degrees of freedom and its p-value."""
        scores, units = residuals[:, None] * self._instruments, self._units
        df = scores.shape[1]
        values, vectors = np.linalg.eigh(_variance_of_sum(scores, self._counts, self._ways))
        if not 0 < df < units - 1 or values[0] <= 0:
            return np.nan, df, np.nan
        # Over G independent units the statistic is G·R², and cannot exceed G. The beta distribution
        # of R² holds for a small G too. Only two-way clusters can take R² past one, where it has no
        # distribution.
        statistic = np.sum((self._counts @ scores @ vectors) ** 2 / values)
        if statistic >= units:
            return np.nan, df, np.nan
        pvalue = float(stats.beta.sf(statistic / units, df / 2, (units - df) / 2))
        return float(stats.chi2.isf(pvalue, df) if pvalue > TINY else statistic), df, pvalue


def _variance_of_sum(scores: Array, counts: Array, ways: list[Array]) -> Array:
    """Rows that share any cluster are correlated; inclusion and exclusion count each pair once."""
    variance = np.zeros((scores.shape[1],) * 2) if ways else scores.T * counts @ scores
    for size in range(1, len(ways) + 1):
        for chosen in itertools.combinations(ways, size):
            totals = cluster_totals(scores, _crossed(chosen), counts)
            variance -= (-1) ** size * (totals.T @ totals)
    return variance
