"""The default prior: weak, proper, and the same whatever the units and the coding of the data."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from .._numerics import solver
from .._numerics.linalg import invert_upper, joint_factor, squared_lengths
from .._numerics.links import BoundedLogKernel
from .._numerics.problem import Penalty, Predictor, Problem
from .._numerics.starts import default_start
from .._typing import Array

# About how far a row's log mean and log shape may lie from the average, as standard deviations.
WIDTHS = 10.0, 5.0


def default_prior(problem: Problem) -> Penalty:
    """Independent normal laws for the mean's and for the shape's coefficients."""
    pilot = solver.first_climb(problem)
    params = pilot.params if pilot.converged else problem.params(default_start(problem))
    counts = problem.weigh(np.ones(problem.n_rows))
    pieces = zip((problem.mean, problem.shape), problem.parts, WIDTHS, strict=True)
    mean, shape = (
        _part(p, params[part], counts / counts.sum(), width) for p, part, width in pieces
    )
    return Penalty(linalg.block_diag(mean.root, shape.root), np.r_[mean.centre, shape.centre])


def _part(predictor: Predictor, pilot: Array, shares: Array, width: float) -> Penalty:
    """Each row says that its predictor is the average one, with its leverage as its weight.

    Leverages add up to one in each category, so a rare one is held as firmly as a common one.
    """
    x, linear = predictor.matrix, predictor.matrix @ pilot
    inverse = invert_upper(joint_factor(x * np.sqrt(shares)[:, None]))
    leverage = shares * squared_lengths(x, inverse)
    centre = inverse @ (shares @ (x @ inverse)) * (shares @ linear)
    # Slopes are zero but for rounding, which a summary should not show.
    centre[np.abs(centre) * np.abs(x).max(axis=0) < 1e-12 * np.abs(shares @ linear)] = 0.0
    spread = width * _link_unit(predictor, linear, shares)
    return Penalty(joint_factor(x * np.sqrt(leverage)[:, None]) / spread, centre)


def _link_unit(predictor: Predictor, linear: Array, shares: Array) -> float:
    """The typical change in the linear predictor that moves the logarithm of its value by one."""
    if isinstance(predictor.link, BoundedLogKernel):
        return 1.0
    eta = linear if predictor.offset is None else linear + predictor.offset
    return float(linalg.norm(np.sqrt(shares) / predictor.link.respond(eta).slope))
