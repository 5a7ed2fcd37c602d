"""The result of a hypothesis test."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A test statistic with its distribution. Printing it states what was tested, and how.

    Attributes
    ----------
    name, null : str
        The test and its null hypothesis.
    statistic, pvalue : float
        The statistic and its upper-tail probability.
    df : int
        The number of restrictions.
    df_denom : float or None
        The denominator's degrees of freedom of an F test; None for a chi-squared test.
    terms : tuple of str
        The terms that the null restricts.
    dispersion : str
        Which estimate of the dispersion was used.
    notes : tuple of str
        Corrections that were applied, and advice.
    mixture : tuple of float
        The weights of chi-squared distributions with df, df − 1, … degrees of freedom. There are
        several when the null puts a variance at zero.

    Examples
    --------
    >>> constant = gammareg("foodexp ~ np.log(income)", engel).fit()
    >>> varying = gammareg("foodexp ~ np.log(income)", engel, shape_formula="~ income").fit()
    >>> test = lr_test(constant, varying)
    >>> test.df, test.terms
    (1, ('shape_income',))
    """

    name: str
    null: str
    statistic: float
    df: int
    df_denom: float | None
    terms: tuple[str, ...]
    dispersion: str
    notes: tuple[str, ...] = ()
    mixture: tuple[float, ...] = (1.0,)

    @property
    def pvalue(self) -> float:
        if self.df_denom is not None:
            return float(stats.f.sf(self.statistic, self.df, self.df_denom))
        at_zero = 1.0 if self.statistic < 1e-6 else 0.0  # All of χ²(0) lies there.
        dfs = range(self.df, self.df - len(self.mixture), -1)
        tails = [stats.chi2.sf(self.statistic, df) if df else at_zero for df in dfs]
        return float(np.dot(self.mixture, tails))

    def __repr__(self) -> str:
        distribution = (
            f"chi2({self.df})" if self.df_denom is None else f"F({self.df}, {self.df_denom:.10g})"
        )
        if len(self.mixture) > 1:
            distribution = " + ".join(
                f"{w:.3g} chi2({self.df - j})" for j, w in enumerate(self.mixture)
            )
        facts = [
            ("Null hypothesis", self.null),
            ("Terms tested", ", ".join(self.terms)),
            ("Dispersion", self.dispersion),
            ("Statistic", f"{self.statistic:.4f} on {distribution}"),
            ("p-value", f"{self.pvalue:.4g}"),
            *(("Note", note) for note in self.notes),
        ]
        wrap = partial(textwrap.fill, width=88, subsequent_indent=" " * 19)
        lines = [wrap(text, initial_indent=f"  {label}:".ljust(19)) for label, text in facts]
        return "\n".join([self.name, *lines])
