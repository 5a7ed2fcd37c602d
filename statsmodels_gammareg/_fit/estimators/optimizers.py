"""Maximising a likelihood by our own solver or by one of statsmodels' optimisers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from statsmodels.base.model import LikelihoodModel

from ..._messages import Tick, check_choice, refuse_unknown
from ..._numerics.algebra.bordered import square
from ..._numerics.problem import Problem
from ..._numerics.solvers.maximize import best_of_many_starts, first_maximum, maximize
from ..._numerics.solvers.newton import local_maximum
from ..._numerics.solvers.solution import MAXITER, Solution, Status
from ..._typing import Array, Options

_HOPPING = ("niter", "niter_success", "minimizer")
# The options that statsmodels passes on to each of its optimisers; it ignores all others.
OPTIMIZERS = {
    "newton": ("tol", "ridge_factor"),
    "nm": ("xtol", "ftol", "maxfun"),
    "bfgs": ("gtol", "norm", "epsilon"),
    "lbfgs": ("m", "pgtol", "factr", "maxfun"),
    "cg": ("gtol", "norm", "epsilon"),
    "ncg": ("avextol", "epsilon"),
    "powell": ("xtol", "ftol", "maxfun"),
    "basinhopping": (*_HOPPING, "T", "stepsize", "interval", "seed", "rng"),
    "minimize": ("min_method", "tol", "gtol", "xtol", "ftol"),
}

# These options control GLM's own IRLS or its printing, and change no estimate.
_TOLERANCES = ("tol", "atol", "rtol", "tol_criterion")
GLM_STEERING = (*_TOLERANCES, "full_output", "disp", "max_start_irls", "wls_method")


def optimizer_options_for(method: str, given: Options, arguments: Iterable[str]) -> Options:
    """The options that `method` uses. An unknown one may be a misspelling of the `arguments`."""
    check_choice("method", method, ("irls", *OPTIMIZERS))
    own = OPTIMIZERS.get(method, ())
    refuse_unknown(given, [*own, *GLM_STEERING, *arguments])
    return {name: value for name, value in given.items() if name in own}


def solve(
    problem: Problem,
    start_params: Array | None,
    method: str,
    maxiter: int | None,
    options: Mapping[str, object],
    tick: Tick,
) -> Solution:
    """Maximise the likelihood. From a given start, only its own local maximum is sought."""
    start = None if start_params is None else problem.theta(start_params)
    if start is not None and not np.isfinite(problem.evaluate(start).value):
        raise ValueError(
            "start_params give some row a mean or a shape that is not positive and finite. "
            "Leave start_params out to have valid ones chosen."
        )
    if method != "irls":
        found = _optimize(problem, start, method, 5000 if maxiter is None else maxiter, options)
        explore = start is None and found.status is not Status.MAXITER
        return best_of_many_starts(found, problem) if explore else found
    maxiter = MAXITER if maxiter is None else maxiter
    if start is None:
        return maximize(problem, maxiter, tick)
    return local_maximum(problem, start, maxiter, warm=True, tick=tick)


class _Whitened(LikelihoodModel):
    """The likelihood as statsmodels' optimisers see it, in coordinates of about unit curvature."""

    def __init__(self, problem: Problem, origin: Array) -> None:
        super().__init__(np.zeros(1))
        self.problem, self.origin = problem, origin

    def loglike(self, params: Array) -> float:
        # A finite floor lets line searches step back from outside the support.
        return max(float(self.problem.evaluate(self.origin + params).value), -1e100)

    def score(self, params: Array) -> Array:
        return np.nan_to_num(self.problem.evaluate(self.origin + params).score)

    def hessian(self, params: Array) -> Array:
        matrix = square(self.problem.evaluate(self.origin + params, "observed").information)
        return -matrix if np.isfinite(matrix).all() else -np.eye(len(params))


def _optimize(
    problem: Problem, start: Array | None, method: str, maxiter: int, options: Mapping[str, object]
) -> Solution:
    """Run one of statsmodels' optimisers, and judge its answer by our own stopping rule."""
    if start is None:
        # As in GLM, a few IRLS steps come first. Undamped Newton steps need to start closer.
        steps = 3 if method != "newton" else 30
        warm = first_maximum(problem, min(steps, maxiter))
        problem, start = warm.problem, warm.theta
    problem, start = problem.whitened(start) or (problem, start)
    # Nelder–Mead sizes its first simplex by the start, so start it away from zero.
    shift = np.full(problem.size, 10.0)
    with np.errstate(all="ignore"):
        found = _Whitened(problem, start - shift).fit(
            shift, method, maxiter, disp=False, skip_hessian=True, warn_convergence=False, **options
        )
    theta, report = start - shift + found.params, found.mle_retvals
    iterations = int(report.get("iterations", report.get("nit", report.get("gcalls", 0))))
    value = float(problem.evaluate(theta).value)
    if not np.isfinite(value):
        return Solution.at(problem, start, Status.STALLED, iterations)
    # For the gradient methods, flag 2 means that rounding error stopped the line search.
    lost_in_rounding = report.get("warnflag") == 2 and method not in ("nm", "powell")
    if not report["converged"] and not lost_in_rounding:
        return Solution(problem, theta, value, Status.MAXITER, iterations)
    polished = local_maximum(problem, theta, warm=True)
    return replace(polished, iterations=iterations + polished.iterations)
