"""The cluster jackknife (MacKinnon, Nielsen and Webb 2023).

With θ₍g₎ the estimate without cluster g of G, the covariance is

    (G − 1)/G · Σ (θ₍g₎ − c)(θ₍g₎ − c)′.

The centre c is the estimate for "cluster-crv3", and the mean of the θ₍g₎ for "cluster-jk". With few
clusters each θ₍g₎ is a refit. With many it is one Newton step, except for clusters that move the
fit far. Smoothing parameters stay at their estimates.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._caching import cached_property
from ..._design.clusters import read_groups
from ..._features import Feature, refusal
from ..._messages import Tick, listing
from ..._numerics.algebra.coded_matrix import CodedMatrix
from ..._numerics.algebra.factorizations import stacked_qr
from ..._numerics.algebra.operations import Matrix, dense, generic
from ..._numerics.algebra.rank import aliased_columns
from ..._numerics.likelihood import MEAN
from ..._numerics.problem import Problem
from ..._numerics.resources import check_memory, serial_blas
from ..._numerics.solvers import maximize
from ..._numerics.solvers.constraints import Reduction
from ..._numerics.solvers.start_values import NoValidStartError
from ..._typing import Array
from ..estimators.power import at_best_power
from ..record import Fit, StandardErrors
from ..specification import Specification
from .robust import FEW_CLUSTERS, CovarianceRequest
from .scores import Linearisation, has_estimate, without_estimate

# The estimate from some rows, given start values and whether to use REML; NaN if there is none.
Refit = Callable[[Problem, Array, bool], Array | float]

# A Newton step is wrong by about half of its own relative size. So a cluster is refitted if the
# step changes the log of a mean, shape or odds in one of its rows by more than this.
_FAR = 0.25
# A cluster is also refitted if it contributes more than this share of the jackknife variance,
# because the error of its Newton step would not average out with those of the others.
_DOMINANT = 0.15
# The series for a step ends when a term is below this fraction of the first.
_TOLERANCE = 1e-3
# The series has not ended by then if a cluster holds over 70% of the information in some direction.
_MOST_TERMS = 20


class Clusters(NamedTuple):
    """The cluster of each row with positive weight, and the clusters' labels."""

    codes: Array
    labels: pd.Index


def read_clusters(spec: Specification, request: CovarianceRequest) -> Clusters:
    """Read the clusters of a request, and refuse what the jackknife cannot take."""
    if spec.layout.groups:
        raise refusal(Feature.JACKKNIFE, "random")
    first, *others = read_groups(request.options["groups"], spec.sample)
    if others:
        raise ValueError(
            "The jackknife deletes one kind of cluster. Give one column as groups, or use "
            "cov_type='cluster' for two-way clustering."
        )
    if len(first[1]) < 2:
        raise ValueError("groups has a single cluster, but the jackknife needs several.")
    return Clusters(*first)


@serial_blas
def jackknife_standard_errors(
    fit: Fit, request: CovarianceRequest, clusters: Clusters, refit: Refit, tick: Tick
) -> StandardErrors:
    """The standard errors of a model-based `fit`, with t tests on G − 1 degrees of freedom."""
    if not has_estimate(fit):
        return without_estimate(fit, request.cov_type)
    count, size, options = len(clusters.labels), len(fit.params), request.options
    check_memory((count, 4 * size), "The jackknife's table of estimates", "Use cov_type='cluster'.")
    linear, refits = Linearisation(fit, "observed"), _Refits(fit, refit)
    if count <= FEW_CLUSTERS:
        changes, is_far = np.empty((count, size + fit.family.estimates_power)), np.ones(count, bool)
    else:
        steps, is_far = _newton_steps(linear, clusters.codes, count)
        of_power = linear.power_errors()
        if of_power is not None:
            steps = np.c_[steps, np.bincount(clusters.codes, linear.rows.weigh(of_power))]
        changes = linear.of_estimates(steps.T).T
    for cluster in np.flatnonzero(is_far):
        changes[cluster] = refits.change(clusters.codes != cluster, clusters.labels[cluster])
        tick(1)

    if request.cov_type == "cluster-jk":
        changes -= changes.mean(axis=0)
    if options.get("use_correction", True):
        changes *= np.sqrt((count - 1) / count)
    root = changes.T if count <= size else stacked_qr([changes], changes.shape[1]).T
    if fit.smoothing is not None:
        # As in a sandwich, V·S·V allows for the bias of smoothing.
        penalty = fit.smoothing.penalty
        bias = (linear.bread.matrix * np.sqrt(penalty))[:, penalty > 0]
        root = np.c_[root, linear.of_estimates(np.pad(bias, [(0, len(root) - size), (0, 0)]))]
    df = None if options.get("df_correction", True) is False else count - 1
    what = f"come from the jackknife over {count:,} clusters"
    errors = linear.described(root, request.cov_type, what, df, n_groups=count)
    return replace(errors, clusters=clusters.codes)


# --- Refits without a cluster ---------------------------------------------------------------------


class _Refits:
    """The fit's estimator on some of its rows."""

    def __init__(self, fit: Fit, refit: Refit) -> None:
        self._fit, self._refit = fit, refit
        self._reduction = Reduction(fit.problem, fit.constraints)
        if len(self._reduction.ties.values):
            raise ValueError(
                "The jackknife is not available with a constraint across predictors. Use "
                "cov_type='cluster', or constrain each predictor by itself."
            )

    def change(self, kept: Array, label: object) -> Array:
        """The estimate less that from the `kept` rows, which are all but the cluster `label`."""
        problem = self._reduction.problem.subset(kept)
        lost = self._undetermined(problem)
        # If the remaining rows have no maximum, the error below says so in place of NumPy.
        with np.errstate(all="ignore"):
            estimate = None if lost else self._estimate(problem)
        if estimate is None:
            cause = (
                f"the coefficient {listing(lost)} has no estimate"
                if lost
                else "the fit has no maximum, as when the other clusters have only zeros, or no "
                "zeros, at some level"
            )
            raise ValueError(
                f"Without the cluster {listing([label])}, {cause}. The jackknife deletes each "
                "cluster in turn, so no term may rest on a single one. Leave that term out, merge "
                "rare levels, or use cov_type='cluster'."
            )
        return self._centre - estimate

    @cached_property
    def _centre(self) -> Array:
        """A refit to all rows. Beside smooths its power differs slightly from the fit's."""
        found = self._estimate(self._reduction.problem)
        assert found is not None
        return found

    def _estimate(self, problem: Problem) -> Array | None:
        """All coefficients, and then any estimated power."""
        start, power = self._fit.params[self._reduction.free], []
        try:
            if problem.family.estimates_power:
                solution = at_best_power(maximize.refit(problem, start))[0]
                free = solution.params if solution.converged else np.nan
                power = [solution.problem.family.variance_function.power]
            else:
                free = self._refit(problem, start, self._fit.reml)
        except NoValidStartError:
            return None
        return np.r_[self._reduction.all_params(np.asarray(free)), power] if np.ndim(free) else None

    def _undetermined(self, problem: Problem) -> list[str]:
        """The unpenalised coefficients that the rows of `problem` do not determine."""
        fit, lost = self._fit, []
        for k, part in enumerate(problem.parts):
            positions = self._reduction.free[part]
            is_free = np.ones(len(positions), bool)
            if fit.smoothing is not None:
                is_free = fit.smoothing.penalty[positions] == 0
            design = problem.informative_design(k)[:, np.flatnonzero(is_free)]
            if k == MEAN and problem.family.fits_zeros_by_the_mean:
                design = design[problem.rows.head.y > 0]
            aliased = aliased_columns(design)[0] if len(design) and is_free.any() else slice(None)
            lost += [fit.layout.names[j] for j in positions[is_free][aliased]]
        return lost


# --- One Newton step for every cluster at once ----------------------------------------------------


def _newton_steps(linear: Linearisation, codes: Array, count: int) -> tuple[Array, Array]:
    """θ̂ − θ₍g₎ by a Newton step, in one row for each cluster, and a mask of those to refit.

    With U and H the cluster's score and information, the step is (V⁻¹ − H)⁻¹U. Solving that for
    each cluster would cost a factorisation each. The series Σₖ (V·H)ᵏ·V·U gives the same, and each
    of its terms takes one pass over the rows for all clusters together.
    """
    rows, parts, bread = linear.rows, linear.problem.parts, linear.bread.root
    designs = [_by_cluster(x, codes, count) for x in rows.designs]
    information = {pair: rows.weigh(w) for pair, w in linear.terms.weights("observed").items()}

    def in_rows(steps: Array) -> list[Array]:
        """The change in each row's linear predictors under its own cluster's step."""
        return [x @ steps[:, part].ravel() for x, part in zip(designs, parts, strict=True)]

    def whitened_totals(by_row: Sequence[Array]) -> Array:
        """X′v within each cluster, in the coordinates in which V is the identity."""
        totals = [(x.T @ v).reshape(count, -1) for x, v in zip(designs, by_row, strict=True)]
        return np.hstack(totals) @ bread

    def next_term(term: Array) -> Array:
        etas, by_row = in_rows(term @ bread.T), np.zeros((len(parts), rows.n_rows))
        for (i, j), weights in information.items():
            for own, other in {(i, j), (j, i)}:
                by_row[own] += weights * etas[other]
        return whitened_totals(list(by_row))

    def series(first: Array) -> tuple[Array, Array]:
        """The sum of the series, and which clusters' terms have not become negligible."""
        total, term, least = first, first, _TOLERANCE * np.linalg.norm(first, axis=1)
        for _ in range(_MOST_TERMS):
            term = next_term(term)
            total, is_open = total + term, np.linalg.norm(term, axis=1) > least
            if not is_open.any():
                break
        return total, is_open

    total, is_far = series(whitened_totals([rows.weigh(s) for s in linear.terms.scores()]))
    # If a coefficient rests on one cluster, that cluster's score is zero in its direction, and the
    # series above does not notice. From an arbitrary vector it then fails to converge.
    is_far |= series(generic(total.shape) - 1.5)[1]
    squares, steps = np.sum(total**2, axis=1), total @ bread.T
    is_far |= squares > _DOMINANT * squares.sum()
    for eta, link in zip(in_rows(steps), linear.terms.inverse_links, strict=True):
        is_far[codes[np.abs(eta * link.slope) > _FAR]] = True
    return steps, is_far


def _by_cluster(design: Matrix, codes: Array, count: int) -> sparse.csr_array:
    """The design with a separate block of columns for each cluster."""
    n_rows, width = design.shape
    if isinstance(design, CodedMatrix):
        own = sparse.csr_array(design.as_sparse())
        values, starts = own.data, own.indptr
        columns = own.indices + np.repeat(codes * width, np.diff(starts))
    else:
        values, starts = dense(design).ravel(), width * np.arange(n_rows + 1)
        columns = (codes[:, None] * width + np.arange(width)).ravel()
    return sparse.csr_array((values, columns, starts), (n_rows, count * width))
