"""The Bayesian fit: the default prior, the user's changes to it, and sampling of the posterior."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from ..._messages import Tick, check_choice, listing, warn
from ..._numerics.algebra.factorizations import (
    cholesky,
    invert_upper,
    joint_factor,
    row_products,
    symmetric_root,
)
from ..._numerics.algebra.operations import dense
from ..._numerics.covariance import Covariance
from ..._numerics.link_functions import BoundedLogLink
from ..._numerics.mcmc import sample
from ..._numerics.problem import Penalty, Problem
from ..._numerics.resources import serial_blas
from ..._numerics.solvers.maximize import first_maximum
from ..._numerics.solvers.solution import Status
from ..._numerics.solvers.start_values import LinearPart, default_start
from ..._typing import Array, Seed
from ..record import Fit, Posterior, StandardErrors
from ..specification import Specification
from .convergence import unidentified_cause, with_cause_from_data

# --- The default prior ----------------------------------------------------------------------------
# It is weak and proper, and does not depend on the units or the coding of the data.


def default_prior(problem: Problem) -> Penalty:
    """An independent normal distribution for the coefficients of each predictor."""
    pilot = first_maximum(problem)
    params = pilot.params if pilot.converged else problem.params(default_start(problem))
    y, priors = problem.rows.in_memory().y, []
    for k, at in enumerate(problem.parts):
        priors.append(_part(problem.subset(problem.family.informative(y, k)), k, params[at]))
    roots, centres = zip(*priors, strict=True)
    return Penalty(linalg.block_diag(*roots), np.concatenate(centres))


def _part(problem: Problem, k: int, pilot: Array) -> Penalty:
    """The prior of one predictor's coefficients.

    Each row acts as a prior observation that its linear predictor equals the average one, weighted
    by the row's leverage. Leverages add up to one in each category, so a rare category gets as
    strong a prior as a common one.
    """
    rows = problem.rows.in_memory()
    x, shares = dense(rows.designs[k]), rows.counts / rows.nobs
    linear = x @ pilot
    inverse = invert_upper(joint_factor(x * np.sqrt(shares)[:, None]))
    leverage = shares * row_products(x, inverse)
    centre = inverse @ (shares @ (x @ inverse)) * (shares @ linear)
    # The slopes of the centre are zero up to rounding error, which a summary should not show.
    centre[np.abs(centre) * np.abs(x).max(axis=0) < 1e-12 * np.abs(shares @ linear)] = 0.0
    scale_or_root = problem.family.prior_sds[k] * _link_unit(LinearPart(problem, k), linear, shares)
    return Penalty(joint_factor(x * np.sqrt(leverage)[:, None]) / scale_or_root, centre)


def _link_unit(predictor: LinearPart, linear: Array, shares: Array) -> float:
    """The typical change in the linear predictor that moves the logarithm of its value by one."""
    if isinstance(predictor.link, BoundedLogLink):
        return 1.0
    eta = linear + predictor.offset
    return float(linalg.norm(np.sqrt(shares) / predictor.link.inverse(eta).slope))


# --- The user's prior, and the posterior ----------------------------------------------------------


class Prior(NamedTuple):
    """A normal prior, as a penalty and as a covariance. `is_default` flags default variances."""

    penalty: Penalty
    cov: Array
    is_default: Array


@serial_blas
def read_prior(problem: Problem, names: list[str], prior_mean: object, prior_cov: object) -> Prior:
    """Combine the user's prior with the default one.

    The coefficients that the user does not name keep their default distribution, conditional on
    those that are named.
    """
    with_mean, means = _by_position(prior_mean, names, "prior_mean")
    with_cov, cov = _by_position(prior_cov, names, "prior_cov")
    if means.ndim > 1:
        raise ValueError("prior_mean has one value for each coefficient, and is not a matrix.")
    cov_factor = _factor(cov, [names[j] for j in with_cov])
    if len(with_mean) == len(with_cov) == len(names):
        root, centre = np.eye(len(names)), np.zeros(len(names))
    else:
        root, centre = default_prior(problem.densified())

    shift = np.zeros(len(names))
    shift[with_mean] = means - centre[with_mean]
    factor, others = _others_first(root, sorted({*with_mean, *with_cov}))
    upper = factor[: len(others)]
    shift[others] = -invert_upper(upper[:, others]) @ upper @ shift
    centre = centre + shift
    centre[with_mean] = means

    root, others = _others_first(root, with_cov)
    root[len(others) :, with_cov] = invert_upper(cov_factor).T
    scale_or_root = np.linalg.inv(root)
    return Prior(
        Penalty(root, centre), scale_or_root @ scale_or_root.T, np.isin(range(len(names)), others)
    )


def _others_first(root: Array, named: list[int]) -> tuple[Array, list[int]]:
    """A root of the same precision, with the coefficients other than `named` first.

    Its first rows describe those others, given the named ones. Their positions are returned too.
    """
    others = [j for j in range(len(root)) if j not in named]
    factor = np.empty_like(root)
    factor[:, others + named] = linalg.qr(root[:, others + named], mode="r")[0]
    return factor, others


def _by_position(given: object, names: list[str], what: str) -> tuple[list[int], Array]:
    """The positions of the coefficients that an argument names, and a vector or matrix for them."""
    labels, values = _labelled({} if given is None else given, names, what)
    for label in labels:
        check_choice(f"In {what}, the coefficient", label, names)
    if len(set(labels)) < len(labels):
        raise ValueError(f"{what} names a coefficient twice.")
    try:
        values = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must hold numbers: {error}") from error
    if values.shape not in ((), (len(labels),), (len(labels),) * 2):
        raise ValueError(
            f"{what} has shape {values.shape}, but the coefficients are {len(labels)}: "
            f"{listing(labels)}. Pass one number, a value for each, or a dict by name."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{what} must be finite. For a vague prior, use a large variance.")
    return list(map(names.index, labels)), values if values.ndim else np.full(len(labels), values)


def _labelled(given: Any, names: list[str], what: str) -> tuple[list[Any], Any]:
    if isinstance(given, Mapping):
        return list(given), list(given.values())
    if not isinstance(given, pd.Series | pd.DataFrame) or isinstance(given.index, pd.RangeIndex):
        return names, given
    if isinstance(given, pd.DataFrame):
        if set(given.columns) != set(given.index):
            raise ValueError(f"The rows and the columns of {what} must have the same names.")
        given = given[list(given.index)]
    return list(given.index), given


def _factor(cov: Array, names: list[str]) -> Array:
    """The Cholesky factor of a covariance matrix, or of a vector of variances."""
    cov = np.diag(cov) if cov.ndim == 1 else cov
    problem = "prior_cov must be positive definite, but"
    bad = [name for name, v in zip(names, cov.diagonal(), strict=True) if v <= 0]
    if bad:
        raise ValueError(f"{problem} the variance of {listing(bad)} is not positive.")
    scale = np.sqrt(cov.diagonal())
    if (np.abs(cov - cov.T) > 1e-8 * np.outer(scale, scale)).any():
        raise ValueError(f"{problem} it is not symmetric. Pass a covariance, not a factor of one.")
    factor = cholesky(cov)
    if factor is None or (factor.diagonal() < 3e-8 * scale).any():
        raise ValueError(
            f"{problem} some combination of the coefficients has no positive variance. Check "
            "that the correlations are possible."
        )
    return factor


@serial_blas
def fit_posterior(
    spec: Specification, prior: Prior, draws: int, tune: int, chains: int, rng: Seed, tick: Tick
) -> Fit:
    """Sample the posterior under a normal prior."""
    problem = replace(spec.problem.densified(), penalty=prior.penalty)
    run = sample(problem, draws, tune, chains, np.random.default_rng(rng), tick)
    return from_draws(spec, Posterior(*run, prior.penalty.centre, prior.cov, prior.is_default))


def warn_if_prior_dominates(spec: Specification) -> None:
    """Warn if censoring leaves the likelihood without a maximum, so that the prior decides."""
    if spec.layout.family.has_limits:
        found = with_cause_from_data(first_maximum(spec.problem), spec.layout)
        if found.status is Status.UNIDENTIFIED:
            cause = unidentified_cause(found, spec.layout)
            warn(
                f"Part of the posterior is determined by the prior alone. Without a prior, {cause}"
            )


def from_draws(spec: Specification, posterior: Posterior) -> Fit:
    """The fit whose estimate and covariance are the posterior's moments."""
    pooled = posterior.pooled
    covariance = Covariance(symmetric_root(np.atleast_2d(np.cov(pooled, rowvar=False))))
    errors = StandardErrors(covariance, "Bayesian")
    return Fit(spec, pooled.mean(axis=0), errors, np.nan, method="mcmc", posterior=posterior)
