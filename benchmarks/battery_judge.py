"""A many-start general optimiser, on a likelihood that shares no code with the package."""

from __future__ import annotations

import numpy as np
from battery_problems import INVERSE_LINKS, Case
from scipy import optimize, special


class Judge:
    """Finds and verifies the local maxima of one case."""

    def __init__(self, case: Case) -> None:
        self.case, self.size = case, case.x.shape[1]

    def _parts(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        case = self.case
        mean = INVERSE_LINKS[case.link](case.x @ params[: self.size])
        slope = {"log": np.ones_like(mean), "identity": 1 / mean, "inverse": -mean}[case.link]
        return mean, slope, case.var_weights * np.exp(case.z @ params[self.size :])

    def loss(self, params: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log-likelihood, and its gradient."""
        case, (mean, slope, a) = self.case, self._parts(params)
        ratio, large = case.y / mean, a > 1e4
        misfit = ratio - 1 - np.log(ratio)
        stirling = 0.5 * np.log(a / (2 * np.pi)) - 1 / (12 * a)
        norm = np.where(large, stirling, a * np.log(a) - a - special.gammaln(a))
        value = case.freq_weights @ (norm - a * misfit - np.log(case.y))
        by_shape = np.where(large, 0.5 + 1 / (12 * a), a * (np.log(a) - special.digamma(a)))
        scores = case.freq_weights * [a * (ratio - 1) * slope, by_shape - a * misfit]
        gradient = np.r_[scores[0] @ case.x, scores[1] @ case.z]
        if not np.isfinite(value + gradient.sum()):
            return 1e30, np.zeros_like(params)
        return -value, -gradient

    def _scaling(self, params: np.ndarray) -> np.ndarray:
        """Directions about one standard error long."""
        case, (_, slope, a) = self.case, self._parts(params)
        root = np.sqrt(case.freq_weights)[:, None]
        factor = np.zeros((len(params),) * 2)
        weighted = root * case.x * (np.sqrt(a) * slope)[:, None]
        factor[: self.size, : self.size] = np.linalg.qr(weighted, mode="r")
        factor[self.size :, self.size :] = np.linalg.qr(root * case.z, mode="r")
        return np.linalg.inv(factor)

    def is_local_maximum(self, params: np.ndarray) -> bool:
        """A negative definite Hessian, by differences, and less than 1e-5 left to gain."""
        value, gradient = self.loss(params)
        if value >= 1e30 or self._parts(params)[2].max() > 1e20:
            return False
        scaling = self._scaling(params)
        for step in (1e-4, 1e-2, 1e-6):
            rows = [
                self.loss(params + step * d)[1] - self.loss(params - step * d)[1] for d in scaling.T
            ]
            hessian = np.array(rows) @ scaling / (2 * step)
            values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
            if values[0] > 1e-7 and np.sum((gradient @ scaling @ vectors) ** 2 / values) < 2e-5:
                return True
        return False

    def _descend(self, params: np.ndarray) -> np.ndarray | None:
        for _ in range(4):
            if self.loss(params)[0] >= 1e30 or self._parts(params)[2].max() > 1e20:
                return None
            scaling = self._scaling(params)

            def scaled(
                step: np.ndarray, origin=params, scaling=scaling
            ) -> tuple[float, np.ndarray]:
                value, gradient = self.loss(origin + scaling @ step)
                return value, gradient @ scaling

            found = optimize.minimize(scaled, 0 * params, jac=True, options={"maxiter": 120})
            params = params + scaling @ found.x
            if self.is_local_maximum(params):
                return params
        return None

    def _random_start(self, rng: np.random.Generator) -> np.ndarray:
        """A mean through a few random rows, and a random shape."""
        case, start = self.case, self.case.truth.copy()
        rows = rng.choice(len(case.y), self.size + rng.integers(0, 4), replace=False)
        target = {"log": np.log(case.y), "identity": case.y, "inverse": 1 / case.y}[case.link]
        beta = np.linalg.lstsq(case.x[rows], target[rows], rcond=None)[0]
        while case.link != "log" and (case.x @ beta).min() <= 0:
            beta = 0.7 * beta + 0.3 * case.truth[: self.size]
        start[: self.size] = beta
        slopes = rng.normal(0, 1.5, case.z.shape[1] - 1) / case.z[:, 1:].std(axis=0)
        start[self.size :] += np.r_[rng.normal(-1, 1) - case.z[:, 1:].mean(axis=0) @ slopes, slopes]
        return start

    def best_finite(self, seed: int) -> float:
        """The highest local maximum from the truth and from 30 (large samples: 6) random starts."""
        rng = np.random.default_rng(seed)
        count = 30 if len(self.case.y) < 500 else 6
        best = -np.inf
        for start in [self.case.truth, *(self._random_start(rng) for _ in range(count))]:
            try:
                found = self._descend(start)
            except np.linalg.LinAlgError:
                continue
            if found is not None:
                best = max(best, -self.loss(found)[0])
        return best
