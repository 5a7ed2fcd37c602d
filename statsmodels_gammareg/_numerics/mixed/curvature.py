"""The Hessian of the marginal likelihood, by differences of its gradient."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from .laplace import Mode

# The step of a difference of gradients, in standard errors. It is also about its relative error,
# so that an axis with less than twice that curvature counts as flat.
DIFFERENCE = 1e-3
_FLAT = 2 * DIFFERENCE
# What the approximate log |H| leaves out grows as at most the fourth power of Λ. So if it moves the
# maximum of Λ by less than this share, it errs by three times that in the Hessian, and by under
# half a percent in the standard errors of Λ.
_FAITHFUL = 3e-3


@dataclass(frozen=True)
class Curvature:
    """A root of the inverse Hessian, and how the effects b move along each of its columns."""

    root: Array
    drift: Array
    is_concave: bool = True

    def mixed(self, mix: Array) -> Curvature:
        """Along combinations of the axes."""
        return Curvature(self.root @ mix, self.drift @ mix, self.is_concave)


def differences(mode: Mode, axes: Array) -> tuple[Array, Array]:
    """Along each of the `axes`: how the gradient falls, and how the effects b move."""

    def flat_effects(point: Mode) -> Array:
        return np.concatenate([b.ravel() for b in point.effects_by_term()])

    effects, count = flat_effects(mode), axes.shape[1]
    falls, moves = np.full((len(axes), count), np.nan), np.full((len(effects), count), np.nan)
    for j, axis in enumerate(axes.T):
        if (trial := mode.moved(DIFFERENCE * axis)) is None:
            break
        falls[:, j], moves[:, j] = mode.gradient - trial.gradient, flat_effects(trial) - effects
    return falls / DIFFERENCE, moves / DIFFERENCE


def cheapened(mode: Mode) -> Mode:
    """The mode with the approximate log |H|, if the exact one is dear."""
    return (mode.marginal.is_dear and mode.marginal.cheap.at(mode.parameters, mode.u)) or mode


def curvature_at(mode: Mode, axes: Array) -> Curvature:
    """In the span of `axes`, which should be of about one standard error."""
    exact, cheap = axes.shape[1], cheapened(mode)
    if cheap is not mode:
        # What the approximation leaves out of log |H| is mostly a function of Λ. So the axes are
        # turned until only the first few move Λ, and the others need no factor of H.
        of_entries = axes[len(mode.theta) :]
        shift = of_entries @ ((cheap.gradient - mode.gradient) @ axes)
        axes = axes @ np.linalg.qr(of_entries.T, "complete")[0]
        is_faithful = (np.abs(shift) <= _FAITHFUL * np.abs(mode.entries)).all()
        exact = 0 if is_faithful else min(len(of_entries), exact)
    found = differences(mode, axes[:, :exact]), differences(cheap, axes[:, exact:])
    falls, moves = map(np.hstack, zip(*found, strict=True))
    if not np.isfinite(hessian := axes.T @ falls).all():
        return Curvature(axes * np.nan, moves * np.nan, False)
    hessian[:exact, exact:] = hessian[exact:, :exact].T
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    # A singular Λ can be turned without changing the model, and such flat axes carry no variance.
    mix = vectors / np.sqrt(np.where(np.abs(values) > _FLAT, np.abs(values), np.inf))
    return Curvature(axes @ mix, moves @ mix, bool((values > -_FLAT).all()))
