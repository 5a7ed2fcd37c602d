"""However the data is stated, each output of each model is the same, or is refused by the table."""

import re
from functools import cache
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_gammareg._design.partitioned import pilot
from statsmodels_gammareg._features import CASES, Feature
from statsmodels_gammareg._messages import UnavailableError

from .models import FITS, KINDS, QUICK_FAMILIES, STATEMENTS, Case, Statement, as_given, is_spared
from .outputs import OUTPUTS, REFITS

FOR_ALL_FAMILIES = ("all at once", "saved without rows", "on Dask")
THROUGH_LIBRARIES = ("all at once", "polars", "on Dask")

pytestmark = [
    # The models of the sweep leave terms out, so some of them have the wrong variance or tail.
    pytest.mark.filterwarnings("ignore:.* of the fitted rows lie (above|below)"),
    pytest.mark.filterwarnings("ignore:The Pearson statistic .* so the prediction error"),
    pytest.mark.filterwarnings("ignore:The total does not use the sampling weights"),
    # A constraint that fixes a coefficient leaves its term no Wald test.
    pytest.mark.filterwarnings("ignore:The covariance of the 1 constraints has rank 0"),
    pytest.mark.filterwarnings("ignore:A HAC covariance does not change the choice of smoothness"),
]


def outputs_of(case):
    """Those that the results have a name for. Refits are tried once for each kind of terms."""
    found = {name: out for name, out in OUTPUTS.items() if out.needs in dir(case.results)}
    if case.kind in ("plain", "smooth", "random", "random and smooth"):
        found |= REFITS
    return {name: out for name, out in found.items() if case.kind not in out.leave_out}


def value(case, output):
    """The output in the original units; None once the table's refusal has been seen."""
    if not (obstacles := case.obstacles(output.feature, output.also)):
        power = output.power(case.results.var_power) if callable(output.power) else output.power
        return np.asarray(output.of(case), dtype=float) / case.statement.unit**power
    cause = "|".join(re.escape(CASES[name]) for name in obstacles)
    if output.feature is Feature.LIKELIHOOD:
        with pytest.warns(ValueWarning, match=cause):
            assert np.isnan(output.of(case))
    else:
        with pytest.raises(UnavailableError, match=cause):
            output.of(case)
    return None


@cache
def expected(family, kind):
    case = as_given(family, kind)
    return {name: (output, value(case, output)) for name, output in outputs_of(case).items()}


def depends_on_units(case, name):
    """Away from the power 2, the shape has units, and so has the quasi-likelihood's elastic net."""
    if case.statement.unit == 1 or case.results.var_power == 2:
        return False
    is_shrunk = case.kind == "elastic net" or name in ("elastic net", "cross-validation")
    # The units of the shape are then uncertain too, and so its standard error changes with them.
    return (is_shrunk and "quasi" in case.family) or (
        name == "shape" and "estimated" in case.family
    )


def cells():
    """The statement that makes most changes at once is quick. The others say which one failed."""
    for (family, kind), name in product(FITS, STATEMENTS):
        # Most statements only concern the reading of the data, which all families share.
        is_wanted = family in QUICK_FAMILIES or name in FOR_ALL_FAMILIES
        is_wanted |= (family, kind) == ("censored", "plain")
        # On Dask an estimated power takes dozens of passes, and one kind of fit is enough.
        is_wanted &= not ("tweedie" in family and name == "on Dask" and kind != "constrained")
        if kind not in STATEMENTS[name].not_for and is_wanted and not is_spared(family, kind):
            is_quick = kind in ("plain", "elastic net", "smooth")
            is_quick |= (family, kind) == ("gamma", "random")
            is_quick = is_quick and name == "all at once" and family in QUICK_FAMILIES
            marks = [] if is_quick else [pytest.mark.slow]
            if family == "gamma" and name in THROUGH_LIBRARIES:
                marks.append(pytest.mark.version_dependent)
            yield pytest.param(family, kind, name, marks=marks)


@pytest.mark.parametrize(("family", "kind", "statement"), list(cells()))
def test_the_same_data_gives_the_same_outputs(family, kind, statement, monkeypatch):
    monkeypatch.setattr(pilot, "RANDOM_ROWS", 60)  # so that Dask's partitions are needed
    case, tolerance = Case(family, kind, STATEMENTS[statement]), KINDS[kind].tolerance
    for name, (output, want) in expected(family, kind).items():
        if statement in output.leave_out or want is None or depends_on_units(case, name):
            continue
        try:
            got = value(case, output)
        except ValueError as error:
            lacks_rows = re.search("remove_data|[Oo]n Dask", str(error))
            if lacks_rows and case.statement.loses_rows and output.needs_rows:
                continue
            raise
        if got is not None and want.size:
            assert np.isfinite(want).any(), name
            floor = tolerance * np.nanmedian(np.abs(want)) + 1e-9
            assert_allclose(got, want, tolerance, floor, err_msg=name)


def sampled(family, kind, scale):
    weights = {"freq_weights": None, "sampling_weights": "k"}
    statement = Statement(
        columns=lambda data: data.assign(k=scale * data.k), options=weights, cases=("sampled",)
    )
    return Case(family, kind, statement)


# These involve no standard error and no count of the rows.
ESTIMATES = ("coefficients", "predict", "quantile", "payment", "actual against expected", "gini")
ESTIMATES += ("variance explained", "deviance explained", "residuals", "elastic net")


@pytest.mark.parametrize(
    ("family", "kind"),
    [
        pytest.param(*fit, marks=[] if fit == ("hurdle", "plain") else [pytest.mark.slow])
        for fit in FITS
        if fit[1] in ("plain", "constrained", "elastic net", "smooth") and not is_spared(*fit)
    ],
)
def test_sampling_weights_have_no_scale_and_give_the_estimates_of_frequencies(family, kind):
    case, scaled = sampled(family, kind, 1), sampled(family, kind, 1234.5)
    counted = Case(family, kind, Statement(rows=lambda data: data.assign(k=data.k / data.k.mean())))
    outputs, tolerance = outputs_of(case), KINDS[kind].tolerance
    if kind == "smooth":  # Its tests are Wald tests, which a penalty does not rule out.
        outputs["anova"] = outputs["anova"]._replace(feature=None)
    for name, output in outputs.items():
        if (want := value(case, output)) is not None and want.size:
            assert np.isfinite(want).any(), name
            for other in (scaled, counted) if name in ESTIMATES else (scaled,):
                assert_allclose(value(other, output), want, tolerance, 1e-7, err_msg=name)


def test_every_feature_is_in_the_sweep():
    swept = {output.feature for output in (OUTPUTS | REFITS).values()}
    # These make a kind of model or of fit, and `test_features.py` tries their refusals.
    kinds = {"POSTERIOR", "RANDOM_TERMS", "PENALISED_SHAPE", "HURDLE", "LIMITS", "ZERO_LEVELS"}
    kinds.add("SAMPLING_WEIGHTS")
    kinds.add("SURVIVAL")  # A plot has no value to compare.
    kinds.add("PARAMETER_DRAWS")  # Draws depend on the covariance's root. See `test_totals.py`.
    kinds.add("AR1")  # It rules out the frequency weights of the sweep. See `test_ar1.py`.
    assert {feature.name for feature in set(Feature) - swept} == kinds
