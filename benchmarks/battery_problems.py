"""Seeded random problems that are hard for a solver."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

INVERSE_LINKS = {"log": np.exp, "identity": lambda eta: eta, "inverse": lambda eta: 1 / eta}


@dataclass
class Case:
    """One problem, with the coefficients that generated it."""

    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    link: str
    var_weights: np.ndarray
    freq_weights: np.ndarray
    truth: np.ndarray
    tails: str


def _design(rng: np.random.Generator, n: int, size: int) -> np.ndarray:
    columns = [np.ones(n)]
    for kind in rng.choice(["normal", "uniform", "binary", "leverage"], size - 1):
        if kind == "binary":
            columns.append(rng.permutation(np.arange(n) < max(3, n * rng.uniform(0.1, 0.5))) * 1.0)
        elif kind == "leverage":
            columns.append(rng.standard_t(2, n))
        else:
            columns.append(rng.normal(size=n) if kind == "normal" else rng.uniform(0, 3, n))
    return np.column_stack(columns)


def _slopes(rng: np.random.Generator, design: np.ndarray, reach: float) -> np.ndarray:
    """Coefficients with no intercept that move the predictor by at most `reach`."""
    slopes = np.r_[0, rng.normal(size=design.shape[1] - 1)]
    return slopes * reach * rng.uniform(0.2, 1) / max(np.abs(design @ slopes).max(), 1e-9)


def make_case(seed: int) -> Case:
    """n is log-uniform on 10 to 5,000, and the typical shape on 0.1 to 10,000."""
    rng = np.random.default_rng(seed)
    n = int(np.exp(rng.uniform(np.log(10), np.log(5001))))
    most = min(5, n // 5)
    while True:
        x, z = (_design(rng, n, rng.integers(low, most + 1)) for low in (2, 1))
        if rng.random() < 0.3:
            z = x[:, : z.shape[1]]
        if all(np.linalg.matrix_rank(m) == m.shape[1] for m in (x, z)):
            break
    link = str(rng.choice(list(INVERSE_LINKS)))
    beta = _slopes(rng, x, 4 if link == "log" else 0.95)
    gamma = _slopes(rng, z, 2.5)
    beta[0], gamma[0] = 1, rng.uniform(np.log(0.1), np.log(1e4))
    var_weights = rng.lognormal(0, 0.7, n) if rng.random() < 0.3 else np.ones(n)
    freq_weights = rng.integers(1, 5, n) * 1.0 if rng.random() < 0.2 else np.ones(n)
    a = np.maximum(var_weights * np.exp(z @ gamma), 0.03)
    tails = str(
        rng.choice(["gamma", "lognormal", "student", "outliers"], p=[0.55, 0.15, 0.15, 0.15])
    )
    noise = rng.gamma(a, 1 / a)
    if tails in ("lognormal", "student"):
        draws = rng.normal(size=n) if tails == "lognormal" else rng.standard_t(3, n)
        noise = np.exp(np.clip(draws * np.sqrt(np.log1p(1 / a)), -12, 12))
    elif tails == "outliers":
        noise[rng.choice(n, max(1, n // 50))] *= 10.0 ** rng.choice([-2, -1, 1, 2])
    y = INVERSE_LINKS[link](x @ beta) * noise
    return Case(y, x, z, link, var_weights, freq_weights, np.r_[beta, gamma], tails)
