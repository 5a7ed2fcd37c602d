"""The model-based and the cluster-robust covariance of a fit with random effects.

If each cluster contains whole groups, the marginal likelihood is a product over the clusters. Its
score is then a sum of the clusters' scores, each of which is a sum of contributions of its rows.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from ..._numerics.algebra.bordered import Symmetric, square
from ..._numerics.algebra.factorizations import symmetric_root
from ..._numerics.covariance import Covariance
from ..._numerics.mixed.estimation import Curvature
from ..._numerics.mixed.laplace import Mode
from ..._numerics.rows import Rows
from ..._numerics.sandwich import Sandwich
from ..._typing import Array
from ..record import StandardErrors, described
from ..specification import Specification
from .robust import CovarianceRequest, clustered


def marginal_standard_errors(mode: Mode, curvature: Curvature) -> StandardErrors:
    covariance = Covariance(mode.marginal.problem.params_root(curvature.root))
    return described(covariance, "nonrobust", "use the Hessian of the marginal likelihood")


def split_groups(spec: Specification, clusters: Array) -> list[str]:
    """The random terms that have a level in more than one of the clusters."""
    found = []
    for name, (_, term) in zip(spec.layout.random, spec.random_designs, strict=True):
        of_level = np.zeros(term.levels, int)
        of_level[term.codes] = clusters
        found += [name] if (of_level[term.codes] != clusters).any() else []
    return found


def check_whole_groups(spec: Specification, ways: list[Array]) -> None:
    """Refuse clusters that cut through the levels of a random term."""
    for clusters in ways:
        split = split_groups(spec, clusters)
        if split:
            raise ValueError(
                f"Some levels of the random term {split[0]!r} lie in more than one cluster of "
                "groups, so the clusters are not independent under the model. Give as groups that "
                "term's own column, or one in which all random terms are nested."
            )


class _WhitenedSandwich(Sandwich):
    """A sandwich in coordinates where the bread is the identity."""

    def __init__(self, mode: Mode, root: Array, shares: Array) -> None:
        problem, size = mode.marginal.problem, len(mode.theta)
        self.problem, self.bread = problem, Covariance(np.eye(shares.shape[1]))
        self._held, self._penalty = 0, mode.marginal.penalty[:size]
        # The contributions need not sum to zero at a REML estimate, or for the Pearson equation.
        self._scores = shares / problem.rows.in_memory().counts[:, None]
        self._scores -= shares.sum(axis=0) / problem.nobs
        root = root[:size] @ np.eye(root.shape[1], shares.shape[1])
        self._of_penalty = (root.T * self._penalty) @ root

    def scores(self, block: Rows) -> Array:
        return self._scores

    def whitened(self, meat: Symmetric) -> Array:
        return square(meat)

    def of_whitened(self, meat: Array) -> Covariance:
        return Covariance(symmetric_root(meat + self._of_penalty))


def _shares(mode: Mode, root: Array) -> Array:
    """Each row's contribution to the marginal score, along the columns of `root`."""
    problem = mode.marginal.problem
    sensitivity, of_entries = mode.by_row().score_by_row()
    shares = np.column_stack(of_entries) @ root[problem.size :]
    designs = problem.working(problem.rows.in_memory())
    for x, part, by_eta in zip(designs, problem.parts, sensitivity.by_eta, strict=True):
        shares += (x @ root[part]) * by_eta[:, None]
    return shares


def clustered_standard_errors(
    spec: Specification,
    request: CovarianceRequest,
    of_model: StandardErrors,
    mode: Mode,
    curvature: Curvature,
    of_shape: Array | None = None,
    direct: Array | None = None,
) -> tuple[StandardErrors, Curvature]:
    """The requested standard errors, and the curvature along the axes of their root.

    If the mode is at a fixed shape, `of_shape` has each row's contribution to the error of the
    shape's coefficients. If the last axis also moves a Tweedie power, `direct` has what that adds
    to each row's score along it.
    """
    if request.cov_type != "cluster" or not of_model.covariance.is_finite:
        return of_model, curvature
    problem, shares = mode.marginal.problem, _shares(mode, curvature.root)
    if direct is not None:
        shares[:, -1] += direct
    root = problem.params_root(curvature.root)
    if of_shape is not None:
        shares = np.hstack([shares, of_shape])
        root = linalg.block_diag(root, np.eye(of_shape.shape[1]))
    errors = clustered(_WhitenedSandwich(mode, curvature.root, shares), spec, request.options)
    mix = errors.covariance.root
    errors = replace(errors, covariance=Covariance(root @ mix), of_model=of_model.covariance)
    return errors, curvature.mixed(mix[: curvature.root.shape[1]])
