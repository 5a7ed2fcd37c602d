"""The link with statsmodels' GLM: our solver for its mean, and its results as a `Fit`."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ... import _compat
from ..._design.checks import check_conditioning
from ..._design.formula.coding import Coding, Term, learn_coding
from ..._design.formula.expression import Expression
from ..._design.formula.recipe import Recipe
from ..._design.formula.syntax import mentioned
from ..._design.layout import Layout, Part
from ..._design.sample import Design, Sample
from ..._design.validation import validated
from ..._families.gamma import Gamma
from ..._families.link_choice import function_of
from ..._families.quasi import Quasi
from ..._messages import listing, silenced, warn
from ..._numerics.algebra.factorizations import newton_decrement, symmetric_root
from ..._numerics.algebra.operations import cross_product, dense
from ..._numerics.algebra.rank import aliased_columns
from ..._numerics.covariance import Covariance, inverse_information
from ..._numerics.dispersion import MeanFit
from ..._numerics.likelihood import MEAN, SHAPE
from ..._numerics.link_functions import LinkFunction, LogLink
from ..._numerics.problem import Predictor, Problem
from ..._numerics.resources import serial_blas
from ..._numerics.rows import Rows
from ..._numerics.sandwich import Sandwich
from ..._numerics.solvers.maximize import maximize, refit
from ..._numerics.solvers.newton import local_maximum
from ..._numerics.solvers.solution import Solution, Status
from ..._typing import Array
from ..covariances.robust import MISSPECIFICATION, CovarianceRequest, standard_errors
from ..record import Fit, GLMOrigin, StandardErrors, described
from ..specification import Specification
from .convergence import falling_rows, not_converged
from .likelihood import recorded

# --- The quasi-likelihood estimate of the mean ----------------------------------------------------


class QuasiEstimate(NamedTuple):
    """The coefficients, the inverse of X′WX, and the solution without aliased columns.

    `lift` maps the solution's coefficients to all of the GLM's.
    """

    params: Array
    unscaled_cov: Array
    solution: Solution
    lift: Array


def quasi_problem(rows: Rows, link: LinkFunction, power: float = 2.0) -> Problem:
    """The quasi-likelihood at its `unit_shape`, on the rows with positive weight."""
    counted = rows if rows.counts.all() else rows[rows.counts > 0]
    problem = Problem(counted, (Predictor(link), Predictor(LogLink())), Quasi(power))
    return problem.fixing(SHAPE, problem.unit_shape)


@serial_blas
def fit_quasi(
    problem: Problem, names: list[str], start: Array | None, maxiter: int
) -> QuasiEstimate:
    """Fit a `quasi_problem`. As in GLM, collinear columns get the minimum-norm coefficients."""
    design = dense(problem.rows.head.designs[MEAN])
    expansion: Array
    lift: Array
    if check_conditioning(design, names, "mean", pd.RangeIndex(len(design))):
        expansion = lift = np.eye(len(names))
    else:
        dropped, shares = aliased_columns(design)
        kept = np.delete(np.arange(len(names)), dropped)
        expansion = np.eye(len(names))[kept]
        expansion[:, dropped] = shares.toarray()
        problem, lift = problem.keeping(MEAN, kept), np.linalg.pinv(expansion)
    solution = None
    if start is not None:
        solution = local_maximum(problem, problem.theta(expansion @ start), maxiter, warm=True)
    if solution is None or solution.status is Status.STALLED:
        solution = maximize(problem, maxiter)
    params, root = lift @ solution.params, lift @ inverse_information(solution, "expected").root
    # GLM.fit_constrained passes maxiter=0, to get results at its own estimate.
    if not solution.converged and (maxiter > 0 or start is None):
        cause = _cause(solution, design * params, names)
        warn(f"The fit did not converge: {cause} The estimates are not valid.", ConvergenceWarning)
    return QuasiEstimate(params, problem.unit_shape * root @ root.T, solution, lift)


@serial_blas
def null_means(rows: Rows, link: LinkFunction, power: float) -> Array:
    """The means with an intercept alone, beside the offset; NaN if there is no such fit."""
    solution = maximize(quasi_problem(rows, link, power).intercept_only(MEAN))
    offset = 0.0 if rows.offsets[MEAN] is None else rows.offsets[MEAN]
    eta = np.full(rows.n_rows, solution.params[0] if solution.converged else np.nan) + offset
    return link.inverse(eta).value


@serial_blas
def robust_standard_errors(
    found: QuasiEstimate, spec: Specification, request: CovarianceRequest
) -> StandardErrors:
    """A sandwich covariance of the coefficients of a GLM, whose rows `spec` has."""
    if request.cov_type in ("HC2", "HC3"):
        errors = _by_leverage(found.solution, request.cov_type)
    else:
        errors = standard_errors(found.solution, spec, request)
    return replace(errors, covariance=Covariance(found.lift @ errors.covariance.root))


def _by_leverage(solution: Solution, cov_type: str) -> StandardErrors:
    """HC2 and HC3 (MacKinnon and White 1985): squared scores over 1 − h, or over its square."""
    problem, rows = solution.problem, solution.problem.rows.in_memory()
    x, every = rows.designs[MEAN], slice(None)
    weights = problem.terms(solution.theta).weights("expected")[MEAN, MEAN]
    rest = 1 - weights * inverse_information(solution, "expected").of_rows(x, every, x, every)
    count = np.count_nonzero(rest < 1e-9)
    if count:
        raise ValueError(
            f"{cov_type} divides by one minus the leverage, which is zero in {count} rows, such "
            "as the only row of a level. Merge such levels, or use 'HC1'."
        )
    sandwich = Sandwich(problem, solution.params, inverse_information(solution, "observed"))
    scores = dense(sandwich.scores(rows))
    meat = cross_product(scores, rows.counts / rest ** (1 if cov_type == "HC2" else 2), scores)
    return described(sandwich.of_whitened(meat), cov_type, MISSPECIFICATION.format(cov_type))


def _cause(solution: Solution, shares: Array, names: list[str]) -> str:
    falling = falling_rows(solution)
    if falling.any():
        sizes = np.abs(shares[falling]).max(axis=0)
        return (
            f"the mean of {falling.sum()} rows falls to zero through "
            f"{listing(np.array(names)[sizes > 0.2 * sizes.max()])}, as "
            "it does in a group that has only zeros. No finite estimate exists: merge that group "
            "with another, or drop it."
        )
    if solution.status is Status.MAXITER:
        return "raise maxiter."
    return "the mean has reached the bound of its link. Use the log link."


# --- A gamma GLM as a fit with a constant shape ---------------------------------------------------

# These are squared distances from the maximum, in standard errors. GLM's estimate is kept within
# the first, refined within the second, and otherwise taken not to have converged.
_AT_THE_MAXIMUM, _NEAR_ENOUGH = 1e-6, 1e-2


def from_glm(results: GLMResults, is_quasi: bool, zeros: bool) -> Fit:
    """The fit of a GLM. `zeros` says whether its response may have any.

    Its family is the gamma, unless it `is_quasi` or has a variance power other than 2. Its shape is
    the maximum likelihood estimate if a gamma distribution has one, and else the Pearson estimate.
    """
    # fit_constrained keeps the equivalent unconstrained fit, on a transformed design.
    fitted = _compat.unwrap(getattr(results, "results_constrained", None) or results)
    model = fitted.model
    if not isinstance(model.family, families.Gamma):
        raise ValueError(f"The family must be Gamma or GammaQL, not {type(model.family).__name__}.")
    sample = _sample(model, is_quasi)
    if (model.endog < 0).any() or not (zeros or model.endog.all()):
        raise ValueError(
            "The response has zeros or negative values, which the Gamma family does not refuse "
            "but cannot fit. For zeros, use family=GammaQL()."
        )
    if not getattr(fitted, "converged", True):
        raise not_converged()
    with silenced():  # A GLM keeps aliased columns without a warning, so dropping them gives none.
        read = validated(_layout(fitted, sample), sample, "drop", zeros=True)
    spec = Specification.of(*read, [model.family.link, families.links.Log()])
    beta = np.asarray(fitted.params, dtype=float)
    aliasing = spec.layout.parts[MEAN].aliasing
    if aliasing is not None:
        beta = beta[aliasing.kept] + aliasing.shares @ beta[aliasing.dropped]
    problem, params = spec.problem, _at_the_maximum(spec.problem, beta)
    theta, value, _, information, _ = problem.evaluate(problem.theta(params), "expected")
    solution = Solution(problem, theta, value, Status.CONVERGED, 0, {"expected": information})
    errors = StandardErrors(inverse_information(solution, "expected"), fitted.cov_type)
    formula = model.formula if isinstance(getattr(model, "formula", None), str) else None
    scale = float(fitted.scale), _scale_method(fitted)
    origin = GLMOrigin(fitted is not results, formula, *scale)
    return replace(recorded(spec, solution, errors, "irls"), glm=origin)


def as_reported(results: GLMResults) -> Fit:
    """The GLM's own coefficients and covariance, whatever columns or constraints it has."""
    sample, links = _sample(results.model), [results.model.family.link, families.links.Log()]
    spec = Specification.of(_layout(results, sample), sample, links)
    covariance = np.asarray(results.cov_params())
    root = symmetric_root(covariance) if np.isfinite(covariance).all() else covariance
    errors = StandardErrors(Covariance(np.pad(root, [(0, 1), (0, 0)])), results.cov_type)
    return Fit(spec, np.r_[results.params, -np.log(results.scale)], errors, np.nan)


def glm_rows(model: GLM) -> tuple[Rows, LinkFunction, float]:
    """A GLM's rows, link and variance power. A row of weight zero gets the frequency zero."""
    sample = _sample(model)
    rows = sample.rows.with_part(SHAPE, np.empty((len(model.endog), 0)), None)
    return rows, function_of(model.family.link), sample.family.variance_function.power


def _scale_method(results: GLMResults) -> str | None:
    """How the user set the scale. The model's own record is only that of its latest fit."""
    estimates = {None: results.pearson_chi2, "deviance": results.deviance}
    for method, total in estimates.items():
        if np.isclose(results.scale * results.df_resid, total, rtol=1e-6, atol=0):
            return method
    return "fixed"


def _at_the_maximum(problem: Problem, beta: Array) -> Array:
    """Verify the estimate: GLM can report convergence at negative means, or report nothing."""
    if problem.nobs <= len(beta):
        raise ValueError("The fit has no residual degrees of freedom. Use fewer terms.")
    dispersion = MeanFit(problem, problem.theta(np.r_[beta, 0.0])).dispersion("pearson")
    if dispersion * problem.unit_shape < 1e-26:
        raise ValueError("The mean fits every row exactly, so there is no dispersion to estimate.")
    held = problem.fixing(SHAPE, float(1 / dispersion))
    sums = held.evaluate(held.theta(beta), "expected")
    decrement = newton_decrement(sums.information, sums.score)
    if not (np.isfinite(sums.value) and decrement <= _NEAR_ENOUGH):
        raise not_converged()
    beta = beta if decrement < _AT_THE_MAXIMUM else refit(held, beta).params
    may_be_gamma = problem.rows.head.y.all() and problem.family.variance_function.power == 2
    method = "mle" if may_be_gamma else "pearson"
    return np.r_[beta, -np.log(MeanFit(held, held.theta(beta)).dispersion(method))]


def _sample(model: GLM, is_quasi: bool = False) -> Sample:
    if model.endog is None:
        raise ValueError("This needs the fitted rows, which remove_data() has removed. Fit again.")
    if min(np.min(model.var_weights), np.min(model.freq_weights)) < 0:
        raise ValueError("The fit has negative weights, which have no meaning in a gamma model.")
    counted = model.var_weights > 0  # As in R, rows of weight zero are not counted.
    extras = {
        "var_weights": np.where(counted, model.var_weights, 1.0),
        "freq_weights": np.where(counted, model.freq_weights, 0.0),
    }
    extras = {name: values for name, values in extras.items() if (values != 1).any()}
    if getattr(model, "offset", None) is not None:
        extras["offset"] = np.asarray(model.offset, dtype=float)
    if getattr(model, "exposure", None) is not None:
        extras["exposure"] = np.exp(np.asarray(model.exposure))
    y, labels = np.asarray(model.endog, dtype=float), model.data.row_labels
    designs = Design(np.asarray(model.exog, dtype=float)), Design(np.ones((len(y), 1)))
    index = pd.RangeIndex(len(y)) if labels is None else labels
    power = getattr(model.family, "var_power", 2.0)  # statsmodels' own Gamma has none.
    family = Quasi(power) if is_quasi or power != 2 else Gamma()
    return Sample(family, y, designs, extras, index, source=_compat.glm_frame(model))


class _GLMRecipe(Recipe):
    """A recipe that asks the GLM for the design of new rows."""

    def __init__(self, results: GLMResults, codes: list[str], columns: pd.Index) -> None:
        super().__init__(results.model.formula, {}, {}, Coding([], [], []))
        self._results, self._reads = results, {code: mentioned(code, columns) for code in codes}

    @property
    def variables(self) -> list[Hashable]:
        return list(dict.fromkeys(name for names in self._reads.values() for name in names))

    def reads(self, code: str) -> list[Hashable]:
        return self._reads[code]

    def is_factor(self, name: Hashable) -> bool:
        return any(code.startswith("C(") and name in names for code, names in self._reads.items())

    def build(
        self, frame: pd.DataFrame, rows: Array | None = None, unused: Collection[str] = ()
    ) -> Design:
        complete = frame[self.variables].notna().all(axis=1).to_numpy()
        design = np.full((len(frame), len(self._results.params)), np.nan)
        design[complete] = _compat.glm_design(self._results, frame[complete])
        return Design(design)


def _layout(results: GLMResults, sample: Sample) -> Layout:
    model = results.model
    names, labelled = list(map(str, model.exog_names)), model.data.row_labels is not None
    by_column = [(name, range(j, j + 1), frozenset([name])) for j, name in enumerate(names)]
    terms = [Term(*term) for term in _compat.glm_terms(model) or by_column]
    constant = learn_coding([()], {}, 0)
    mean = Part(names, terms, labels=list(model.exog_names) if labelled else None)
    shape, response = Part(constant.names, constant.terms), None
    if sample.source is not None:
        codes = [code for term in terms for code in term.factors]
        mean = Part(names, terms, _GLMRecipe(results, codes, sample.source.columns))
        shape = replace(shape, recipe=Recipe("~ 1", {}, {}, constant))
        # A response that calls the user's own function cannot be read again: endog= is then needed.
        with suppress(ValueError):
            response = Expression.bind(str(model.endog_names), sample.source.copy(deep=False), {})
    extras = dict.fromkeys(sample.extras)
    return Layout(sample.family, str(model.endog_names), (mean, shape), extras, labelled, response)
