"""The public tests, which take results of this package or of statsmodels' GLM."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..._inference.comparison import ratio_tests
from ..._inference.comparison.anova import anova_table
from ..._inference.comparison.nesting import Pair, nested_pair
from ..._inference.hypothesis_test import HypothesisTest
from ..._typing import Seed
from .conversion import fit_of


def estimate_dispersion(results: Any, method: str = "mle") -> float:
    """Estimate the dispersion, 1/shape, of a gamma GLM.

    Parameters
    ----------
    results : GLMResults
        A fit with the ``Gamma`` or :class:`GammaQL` family, with or without weights.
    method : {"mle", "reml", "pearson", "deviance"}
        "mle" maximises the likelihood. "reml" maximises the Cox–Reid likelihood, and is nearly
        unbiased. "pearson" is ``results.scale``, and is the only choice if the response has zeros.
        "deviance" is the deviance divided by its degrees of freedom.

    Examples
    --------
    >>> family = sm.families.Gamma(sm.families.links.Log())
    >>> glm = smf.glm("foodexp ~ np.log(income)", engel, family=family).fit()
    >>> round(estimate_dispersion(glm, "reml"), 4)
    0.0183
    """
    return ratio_tests.estimate_dispersion(fit_of(results), method)


def lr_test(
    reduced: Any,
    full: Any,
    *,
    dispersion: str | None = None,
    correction: str | None = None,
    rng: Seed = None,
    nrep: int = 1000,
    progress: bool | None = None,
) -> HypothesisTest:
    """The likelihood-ratio test of two nested fits.

    Parameters
    ----------
    reduced, full : results
        In either order: two gamma GLMs, two :class:`GammaQL` GLMs, two :class:`GammaMeanShape`
        fits, or a gamma GLM and a `GammaMeanShape` fit, which tests for a constant shape. Fits
        with ``family=GammaQL()`` count as such GLMs, and must have the same `shape_formula`.
    dispersion : {"mle", "pearson", "deviance", "reml"}, optional
        How a GLM's dispersion is estimated. Each gamma fit is evaluated at its own estimate, by
        default "mle". Both `GammaQL` fits are evaluated at the full model's estimate, by default
        "pearson".
    correction : {None, "bartlett"}
        "bartlett" multiplies the statistic by its degrees of freedom, and divides by its mean in
        samples simulated from the reduced fit, with new groups. The test then keeps its
        significance level in small samples.
    rng : int or Generator, optional
        The source of those samples. By default a fixed seed, so that p-values repeat.
    nrep : int
        The number of samples.
    progress : bool, optional
        Show a progress bar for them; by default as in ``fit``.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> constant = gammareg("foodexp ~ np.log(income)", engel).fit()
    >>> varying = gammareg("foodexp ~ np.log(income)", engel, shape_formula="~ income").fit()
    >>> lr_test(constant, varying).pvalue < 0.001
    True
    """
    return ratio_tests.lr_test(_pair(reduced, full), dispersion, correction, rng, nrep, progress)


def f_test(reduced: Any, full: Any, *, dispersion: str | None = None) -> HypothesisTest:
    """The F test of two nested gamma GLMs: the drop in deviance per restriction, over dispersion.

    Parameters
    ----------
    reduced, full : results
        Two fits in either order: GLMs with the ``Gamma`` or :class:`GammaQL` family, or fits of
        :func:`gammareg` with ``family=GammaQL()`` or with a constant shape.
    dispersion : {"pearson", "reml", "mle", "deviance"}, optional
        How the full model's dispersion is estimated. "pearson", the default, agrees with R's
        ``anova``; "reml" keeps the significance level best in small samples. A `scale` given to the
        full fit replaces the default.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> formulas = "foodexp ~ np.log(income)", "foodexp ~ np.log(income) + income"
    >>> fits = [smf.glm(formula, engel, family=GammaQL()).fit() for formula in formulas]
    >>> test = f_test(*fits, dispersion="reml")
    >>> test.df, test.df_denom
    (1, 232.0)
    """
    return ratio_tests.f_test(_pair(reduced, full), dispersion)


def scaled_deviance_test(
    reduced: Any, full: Any, *, dispersion: str | None = None
) -> HypothesisTest:
    """The chi-squared test of the drop in deviance over the full model's dispersion.

    The arguments and the result are those of :func:`f_test`, which is better in small samples.

    Examples
    --------
    >>> formulas = "foodexp ~ 1", "foodexp ~ np.log(income)"
    >>> fits = [smf.glm(formula, engel, family=GammaQL()).fit() for formula in formulas]
    >>> scaled_deviance_test(*fits).terms
    ('np.log(income)',)
    """
    return ratio_tests.scaled_deviance_test(_pair(reduced, full), dispersion)


def partial_deviance_test(reduced: Any, full: Any, *, dispersion: str = "mle") -> HypothesisTest:
    """The difference of two deviances, each over its own dispersion. It has almost no power.

    It is here to check published analyses, and always warns. The arguments and the result are
    those of :func:`f_test`, which is the test to use.

    Examples
    --------
    >>> formulas = "foodexp ~ 1", "foodexp ~ np.log(income)"
    >>> fits = [smf.glm(formula, engel, family=GammaQL()).fit() for formula in formulas]
    >>> import warnings
    >>> with warnings.catch_warnings(record=True):
    ...     warnings.simplefilter("always")
    ...     partial_deviance_test(*fits).pvalue > 0.01 > f_test(*fits).pvalue
    True
    """
    return ratio_tests.partial_deviance_test(_pair(reduced, full), dispersion)


def anova(
    results: Any,
    typ: int | str = 2,
    test: str | None = None,
    *,
    dispersion: str | None = None,
    joint: bool = False,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Test each term of a fit, by refitting to the same rows without it.

    Parameters
    ----------
    results : results
        A gamma or :class:`GammaQL` GLM, or a maximum likelihood fit of this package without smooth
        terms. While a term of the mean is tested, the shape keeps all of its terms, and the other
        way round. With ``family=GammaQL()`` only the terms of the mean are tested, all at the full
        fit's shapes. Some fits are not refitted, and may have smooth terms: a REML fit with random
        terms, and a fit with sampling weights or with a survey, jackknife or AR(1) covariance.
        Each of their ordinary terms gets a Wald F test.
    typ : {1, 2, 3}
        Type 1 adds the terms in the order written, main effects first, as R does. Type 2 tests each
        term after all terms that do not contain it. Type 3 tests each term after all others. With
        interactions that depends on the contrasts, so it warns unless they sum to zero, as those of
        ``C(g, Sum)`` do.
    test : {"f", "lr"}, optional
        The default is "f" for a GLM, for a quasi-likelihood fit without random terms, and for
        those Wald tests. Otherwise it is "lr". A gamma fit with a constant shape also
        takes "f", and is then tested as a GLM.
    dispersion : {"pearson", "reml", "mle", "deviance"}, optional
        For a GLM or an F test, as in :func:`f_test` and :func:`lr_test`. Where the test uses one
        dispersion, it is that of the whole model.
    joint : bool
        Test each term in all the formulas that have it at once.
    progress : bool, optional
        Show a progress bar; by default as in ``fit``.

    Returns
    -------
    DataFrame
        "df", "statistic" and "pvalue" for each term other than the intercepts. An F test also
        has "df_denom", which with random terms is Satterthwaite's.

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel, shape_formula="~ np.log(income)").fit()
    >>> anova(res)[["df", "statistic"]].round()
                          df  statistic
    np.log(income)         1      523.0
    shape_np.log(income)   1       10.0
    """
    if hasattr(typ, "params"):  # As R's anova and statsmodels' anova_lm are called.
        raise ValueError(
            "anova tests the terms of one fit, but was given two. To compare two nested fits, "
            "use lr_test(reduced, full) or f_test(reduced, full)."
        )
    return anova_table(fit_of(results), typ, test, dispersion, joint, progress)


def _pair(reduced: Any, full: Any) -> Pair:
    return nested_pair(fit_of(reduced), fit_of(full))
