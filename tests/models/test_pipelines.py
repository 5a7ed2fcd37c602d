"""statsmodels' multiple imputation and mediation analysis, which rebuild a model many times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.imputation import mice
from statsmodels.stats.mediation import Mediation

from statsmodels_gammareg import GammaGAM, GammaMeanShape, GammaMixed, gammareg

from ..data import capped, designs, grouped, simulated, with_zeros


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("terms", "kind"), [("(1 | g)", GammaMixed), ("s(w, k=4)", GammaGAM)])
def test_multiple_imputation(terms, kind):
    data = grouped().astype(float)
    whole = kind.from_formula(f"y ~ x + {terms}", data).fit()
    data.loc[::50, "x"] = np.nan
    pooled = mice.MICE(f"y ~ x + {terms}", kind, mice.MICEData(data), n_skip=0).fit(1, 3)
    assert pooled.params[1] == pytest.approx(whole.params["x"], abs=2 * whole.bse["x"])
    assert pooled.bse[1] == pytest.approx(whole.bse["x"], rel=0.3)


class TestRowsOfAResample:
    DATA = capped(with_zeros(simulated(), 1), 7).eval("f = f + 1")
    ROWS = np.random.default_rng(0).integers(200, size=200)

    def test_every_value_follows_its_row(self):
        options = {"shape_formula": "~ z", "zero_formula": "~ z", "right_censored": "over"}
        options |= {"var_weights": "w", "freq_weights": "f", "offset_shape": "t"}
        formula = "seen ~ x + offset(np.log(t) / 9)"
        model, want = (
            gammareg(formula, d, **options) for d in (self.DATA, self.DATA.iloc[self.ROWS])
        )
        resampled = model.endog[self.ROWS], model.exog[self.ROWS, :]
        found = type(model)(*resampled, **model._get_init_kwds())
        assert_allclose(found.fit().params, want.fit().params)

    def test_values_that_the_caller_has_resampled_stay(self):
        data = simulated()
        model = GammaMeanShape(*designs(data), var_weights=data.w.to_numpy())
        keywords = model._get_init_kwds()
        keywords["var_weights"] = keywords["var_weights"][self.ROWS]
        found = GammaMeanShape(model.endog[self.ROWS], model.exog[self.ROWS], **keywords)
        assert_allclose(found.var_weights, data.w[self.ROWS])
        assert_allclose(found.exog_shape, model.exog_shape[self.ROWS])

    def test_rows_that_look_alike_are_drawn_evenly(self):
        data = pd.DataFrame({"y": np.resize([1.0, 2.0], 4000), "w": np.arange(1.0, 4001)})
        model, rows = gammareg("y ~ 1", data, var_weights="w"), np.zeros(4000, dtype=int)
        found = GammaMeanShape(model.endog[rows], model.exog[rows], **model._get_init_kwds())
        assert (found.var_weights % 2 == 1).all()
        assert found.var_weights.mean() == pytest.approx(2000, rel=0.05)


def trial(n=3000):
    """A treatment doubles the mediator m, which adds to the mean of y in proportion."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"treated": rng.integers(2, size=n), "e": rng.uniform(1, 3, n)})
    a = 10.0 * (1 + data.treated)
    data["m"] = rng.gamma(a, (1 + data.treated) / a)
    data["y"] = rng.gamma(10, data.m * (1 + 0.5 * data.treated) / 10)
    return capped(data, 2.5).assign(total=data.y * data.e, some=data.y * (rng.random(n) < 0.5))


@pytest.mark.parametrize("method", ["parametric", "bootstrap"])
@pytest.mark.parametrize(
    ("response", "offset", "options", "factor"),
    [
        ("seen", "", {"right_censored": "over"}, 1.0),
        ("some", "", {"zero_formula": "~ m"}, 0.5),
        ("total", "", {"exposure": "e"}, 2.0),
        ("total", " + offset(np.log(e))", {}, 2.0),
    ],
)
def test_mediation(method, response, offset, options, factor):
    data = trial()
    outcome = gammareg(f"{response} ~ treated + np.log(m) + m{offset}", data, **options)
    mediator = gammareg("m ~ treated", data, shape_formula="~ treated")
    found = Mediation(outcome, mediator, "treated", "m").fit(method, n_rep=6).summary().Estimate
    effects = found[["ACME (control)", "ADE (treated)", "Total effect"]]
    assert_allclose(effects, factor * np.array([1, 1, 2]), rtol=0.25)
