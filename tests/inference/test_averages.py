"""Averages and tables, against the same model stated another way."""

import io
import pickle
import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_gammareg import GammaGLM, gammareg
from statsmodels_gammareg._design.partitioned import pilot

from ..data import grouped, panel, quasi, repeated, simulated, untidy

DATA = untidy(400).assign(dose=lambda data: 2.0**data.k)
MADE = {
    "C(t.dt.quarter)": DATA.t.dt.quarter,
    "C(np.log2(dose))": DATA.k,
    "pd.cut(x, [1, 2, 2.5, 5])": pd.cut(DATA.x, [1, 2, 2.5, 5]),
    "pd.qcut(z, 3)": pd.qcut(DATA.z, 3),
    "I(x > 2 * e)": DATA.x > 2 * DATA.e,
    "g.isin(['a', 'c'])": DATA.g != "b",
}


def table(res, focus, **options):
    return res.marginal_means(focus, **options).summary_frame()


class TestFactorsMadeInTheFormula:
    @pytest.mark.parametrize("code", MADE)
    @pytest.mark.parametrize("weights", ["equal", "proportional"])
    def test_they_are_averaged_like_a_column(self, code, weights):
        options = {"data": DATA.assign(f=MADE[code]), "subset": DATA.index[5:]}
        if "qcut" in code:  # Its bands are those of the subset.
            del options["subset"]
        want = gammareg("y ~ h * C(f) + x", shape_formula="~ C(f)", **options).fit()
        res = gammareg(f"y ~ h * {code} + x", shape_formula=f"~ {code}", **options).fit()
        res.remove_data()
        res = pickle.loads(pickle.dumps(res))
        for which in ("mean", "var"):
            shared = {"weights": weights, "which": which}
            assert_allclose(table(res, "h", **shared), table(want, "h", **shared), rtol=1e-6)
        assert_allclose(table(res, code), table(want, "f"), rtol=1e-6)

    def test_a_column_that_is_set_fixes_the_level(self):
        res = gammareg("y ~ h + C(np.log2(dose)) + C(t.dt.quarter)", DATA).fit()
        want = gammareg("y ~ h + C(k) + C(q)", DATA.assign(q=DATA.t.dt.quarter)).fit()
        res.remove_data()
        assert_allclose(table(res, "dose"), table(want, "k"))
        assert_allclose(table(res, "h", at={"t": "2023-05-01"}), table(want, "h", at={"q": 2}))

    def test_on_dask_and_beside_random_terms(self, monkeypatch):
        monkeypatch.setattr(pilot, "RANDOM_ROWS", 60)
        data = DATA[["y", "h", "k"]].assign(f=DATA.k % 2, id=DATA.index % 20)
        for frame, rest in ((dd.from_pandas(data, npartitions=3), ""), (data, " + (1 | id)")):
            res, want = (gammareg(f"y ~ h + C({f}){rest}", frame).fit() for f in ("k % 2", "f"))
            assert_allclose(*(table(fit, "h", weights="proportional") for fit in (res, want)), 1e-5)

    def test_a_fit_that_kept_no_such_grid_says_so(self):
        res = gammareg("y ~ h + C(k % 2)", DATA).fit()
        res.remove_data()
        del res._fit.derived["grid_variables", False, "C(k % 2)"]  # as an earlier release saved it
        with pytest.warns(ValueWarning, match="cannot average over"), pytest.raises(ValueError):  # noqa: PT011
            res.marginal_means("h")


def test_a_mean_over_new_groups_is_the_geometric_mean_of_its_cells():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(720) // 12, "c": np.resize(list("abc"), 720)})
    effects = rng.normal(0, [0.4, 0.6, 0.9], (60, 3))[data.g, np.arange(720) % 3]
    data = data.assign(y=rng.gamma(10, np.exp(effects)), arm=data.g % 2 == 1)
    res = gammareg("y ~ arm + c + (0 + c | g)", data).fit()
    cells = res.marginal_means("c", by="arm", random_effects="new")
    want = cells.contrasts(np.kron(np.eye(2), np.full(3, 1 / 3)), adjust=False)
    found = table(res, "arm", random_effects="new")
    columns = ["estimate", "se", "lower", "upper"]
    assert_allclose(found[columns], want[columns], rtol=1e-6)


def test_the_icc_averages_over_the_random_shape():
    res = gammareg("y ~ x + (1 | g)", grouped(), shape_formula="~ (1 | g)").fit()
    between, of_shape = (res.cov_re[name].iloc[0, 0] for name in ("g", "shape_g"))
    shapes = stats.norm(res.params["shape_Intercept"], np.sqrt(of_shape))
    within = integrate.quad(lambda s: special.polygamma(1, np.exp(s)) * shapes.pdf(s), -5, 8)[0]
    assert res.variance_explained()["icc"] == pytest.approx(between / (between + within))


class TestOwnContrasts:
    MEANS = gammareg("y ~ g + h", DATA).fit().marginal_means("g")

    @pytest.mark.parametrize(
        "weights",
        [
            {"b / a": pd.Series({"b": 1, "c": 0, "a": -1})},
            {"b / a": {"b": 1, "a": -1}},
            {"b / a": pd.Series([-1, 1, 0])},
            pd.Series({"b": 1, "a": -1}),
            pd.DataFrame({"b": [1], "a": [-1]}),
            pd.DataFrame({"b / a": {"b": 1, "a": -1}}),
            [-1, 1, 0],
            np.array([[-1, 1, 0]]),
        ],
    )
    def test_each_way_to_give_weights(self, weights):
        want = self.MEANS.contrasts("reference", adjust="none")[:1]
        assert_allclose(self.MEANS.contrasts(weights), want)

    def test_an_unknown_label_is_refused(self):
        with pytest.raises(ValueError, match="has weights for 'B'"):
            self.MEANS.contrasts({"b / a": pd.Series({"B": 1, "a": -1})})

    def test_adjust_as_a_flag(self):
        assert_allclose(self.MEANS.contrasts(adjust=False), self.MEANS.contrasts(adjust="none"))
        assert_allclose(self.MEANS.contrasts(adjust=True), self.MEANS.contrasts(adjust="tukey"))


def test_contrasts_and_plots_name_the_group():
    means = gammareg("y ~ arm + (1 | g)", panel()).fit().marginal_means("arm")
    assert "For the median group of g" in str(means.contrasts().round(2))
    assert means.plot().axes[0].get_title() == "For the median group of g"


def test_a_column_vector_in_at():
    res = gammareg("y ~ x", DATA).fit()
    want = table(res, "x", at={"x": [2, 3]})
    for points in (np.array([[2], [3]]), [[2], [3]], pd.DataFrame({"x": [2, 3]})):
        assert_allclose(table(res, "x", at={"x": points}), want)
    with pytest.raises(ValueError, match="one list of values"):
        res.marginal_means("x", at={"x": np.eye(2)})


def test_means_beside_a_large_factor_need_no_square_matrix():
    data = pd.DataFrame({"zone": pd.Categorical(np.arange(25_200) % 2100)})
    rng = np.random.default_rng(0)
    data = data.assign(y=rng.gamma(2, size=len(data)), arm=rng.choice(list("ab"), len(data)))
    means = gammareg("y ~ arm + zone", data).fit().marginal_means("arm")
    tracemalloc.start()
    found = means.summary_frame()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2100**2 / 4
    margins = stats.norm.isf(0.025) * found.se / found.estimate
    assert_allclose(found.upper, found.estimate * np.exp(margins))


class TestFrequenciesOfNewRows:
    ROWS = simulated()

    def average(self, res, rows, **options):
        return res.get_prediction(rows, average=True, **options).predicted

    def test_a_column_given_as_values_is_found_again(self):
        res = gammareg("y ~ x", self.ROWS, freq_weights=self.ROWS.f).fit()
        assert_allclose(self.average(res, self.ROWS), res.predict(repeated(self.ROWS)).mean())

    def test_other_values_must_be_passed_again(self):
        counts = self.ROWS.f.to_numpy()
        res = gammareg("y ~ x", self.ROWS, freq_weights=counts).fit()
        with pytest.warns(ValueWarning, match="Pass freq_weights="):
            self.average(res, self.ROWS)
        assert_allclose(self.average(res, self.ROWS, freq_weights=counts), self.average(res, None))
        effects = res.get_margeff(data=self.ROWS, freq_weights=counts).margeff
        assert_allclose(effects, res.get_margeff().margeff)

    def test_a_glm_says_how_to_weight_them(self):
        res, counts = GammaGLM.from_formula("y ~ x", self.ROWS, freq_weights="f").fit(), self.ROWS.f
        with pytest.warns(ValueWarning, match="counts each new row once"):
            self.average(res, self.ROWS)
        weighted = self.average(res, self.ROWS, agg_weights=(counts / counts.mean()).to_numpy())
        assert_allclose(weighted, self.average(res, None))


class TestActualExpected:
    BOOK = DATA.assign(y=DATA.y * DATA.e * (DATA.index % 3 == 0), id=DATA.index % 9)

    @pytest.mark.parametrize(
        ("terms", "options"), [("x", {"exposure": "e"}), ("x + offset(np.log(e))", {})]
    )
    def test_an_exposure_that_is_also_the_weight_counts_once(self, terms, options):
        totals = quasi(f"y ~ {terms}", self.BOOK, var_weights="e", **options).fit()
        rates = quasi("I(y / e) ~ x", self.BOOK, var_weights="e").fit()
        for by in ("g", None):
            assert_allclose(totals.actual_expected(by=by), rates.actual_expected(by=by))
        assert totals.gini() == pytest.approx(rates.gini())

    def test_whole_numbers_are_banded_on_request(self):
        res = quasi("y ~ x", self.BOOK).fit()
        assert len(res.actual_expected(by="id")) == 9
        want = res.actual_expected(by=self.BOOK.id // 3)
        assert_allclose(res.actual_expected(by="id", bins=3), want)

    def test_a_cell_without_claims_has_the_models_error_bar(self):
        res = quasi("y ~ x", self.BOOK).fit()
        bars = res.plot_actual_expected(by="id").axes[0].collections[0].get_segments()
        variances = res.predict(which="var")[self.BOOK.id == 1]
        assert_allclose(bars[1][:, 1], [0, 2 * np.sqrt(variances.sum()) / len(variances)])


class TestRatingTable:
    SCALED = DATA.assign(y=DATA.y * DATA.k * DATA.g.map({"a": 1, "b": 2, "c": 3}))

    def test_imposed_scales_multiply_to_the_prediction(self):
        terms = "h + offset(np.log(k)) + offset(np.log(g.map({'a': 1, 'b': 2, 'c': 3})))"
        res = gammareg(f"y ~ {terms}", self.SCALED).fit()
        factors = res.rating_table(at={"k": [1, 2, 3, 4, 5]}).relativity
        levels = [factors[name][list(self.SCALED[name])].to_numpy() for name in "hkg"]
        assert_allclose(factors["base"].item() * np.prod(levels, axis=0), res.fittedvalues)
        assert "leaves out 'offset(np.log(k))'" in str(res.rating_table())

    def test_mixed_levels_go_to_parquet_as_text(self):
        found = gammareg("y ~ g + C(k) + b + x", DATA).fit().rating_table()
        assert found.loc[("k", 2), "weight"] == (DATA.k == 2).sum()
        read = pd.read_parquet(io.BytesIO(found.to_parquet()))
        assert list(read.index) == [(name, str(level)) for name, level in found.index]
        assert_allclose(read, found)
        flat = pd.read_parquet(io.BytesIO(found.round(2).reset_index().to_parquet()))
        assert list(flat.level) == list(read.index.get_level_values("level"))


class TestSmoothsOnTheResponseScale:
    def test_a_curve_is_the_prediction_if_there_is_no_other_term(self):
        res = gammareg("y ~ s(x)", DATA).fit()
        res.remove_data()
        x, y = res.plot_smooths(scale="response").axes[0].lines[1].get_data()
        assert_allclose(y, res.predict({"x": x}))

    def test_each_level_has_its_own_baseline(self):
        res = gammareg("y ~ g + s(x, by=g, k=4)", DATA).fit()
        x, y = res.plot_smooths(scale="response").axes[1].lines[1].get_data()
        assert_allclose(y, res.predict(pd.DataFrame({"x": x, "g": "b"})))

    def test_a_map_has_equal_axes_and_the_responses_units(self):
        res = gammareg("y ~ s(x, e, k=8)", DATA).fit()
        panel, bar = res.plot_smooths(scale="response").axes[:2]
        assert panel.get_aspect() == 1
        labels = [float(label.get_text()) for label in bar.get_yticklabels()]
        assert_allclose(labels, np.exp(res.params["Intercept"] + bar.get_yticks()), rtol=0.005)
