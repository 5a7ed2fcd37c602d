"""Saved results stand alone."""

import io
import json
import pickle
import pickletools
import re
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from statsmodels_gammareg import GammaGLM, anova, gammareg
from statsmodels_gammareg._models.results.posterior import GammaMeanShapePosterior
from statsmodels_gammareg._models.saving import FORMAT_VERSION

from ..data import simulated, untidy, with_zeros
from ..saved.make_saved import NEW, fits, readings, saved_glm, small_outputs


def fit(data):
    def squash(values):
        return np.tanh(values / width)

    width = 2.0
    model = gammareg("y ~ bs(x, df=4) + C(g, Sum)", data, shape_formula="~ squash(z)", exposure="t")
    return model.fit(cov_type="cluster", cov_kwds={"groups": data.cluster})


def test_round_trips_after_the_frame_has_changed(tmp_path):
    data, new = simulated(), simulated().head()
    res = fit(data)
    want, residuals = res.get_prediction(new).summary_frame(), res.resid_quantile
    data.loc[:, ["x", "y", "z", "t"]] = 1.0
    res.save(tmp_path / "saved")
    joblib.dump(res, tmp_path / "dumped")
    copies = (
        pickle.loads(pickle.dumps(res)),
        res.load(tmp_path / "saved"),
        joblib.load(tmp_path / "dumped"),
    )
    for loaded in copies:
        pd.testing.assert_frame_equal(loaded.get_prediction(new).summary_frame(), want)
        pd.testing.assert_series_equal(loaded.resid_quantile, residuals)
        assert_allclose(loaded.model.fit().params, res.params)


@pytest.mark.slow
@pytest.mark.version_dependent
def test_another_process_can_predict(tmp_path):
    res = fit(simulated())
    res.save(tmp_path / "fit", remove_data=True)
    row = {"x": [1.0], "z": [0.5], "g": ["b"], "t": [2.0]}
    code = f"import pickle; print(pickle.load(open('fit', 'rb')).predict({row}, which='var')[0])"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)
    assert_allclose(float(printed), res.predict(row, which="var"))


def test_remove_data_leaves_no_rows():
    sizes = []
    for n in (300, 6000):
        data = simulated(n)
        res = fit(data)
        sibling = res.model.fit()
        before = str(res.summary()), res.llr_pvalue, res.get_prediction(data[:3]).conf_int(obs=True)
        _ = res.resid_quantile, res.score_obsv
        res.remove_data()
        saved = pickle.dumps(res)
        loaded = pickle.loads(saved)
        assert (str(loaded.summary()), loaded.llr_pvalue) == before[:2]
        assert_allclose(loaded.get_prediction(data[:3]).conf_int(obs=True), before[2])
        assert not any(value.tobytes() in saved for value in data[["y", "z"]].to_numpy().ravel())
        assert len(sibling.fittedvalues) == n
        with pytest.raises(ValueError, match="remove_data"):
            _ = loaded.fittedvalues
        sizes.append(len(saved))
    assert abs(sizes[1] - sizes[0]) < 50


def test_remove_data_keeps_no_list_of_dates():
    sizes = []
    for n in (300, 3000):
        res = gammareg("y ~ t.dt.month + x", untidy(n)).fit()
        res.remove_data()
        sizes.append(len(pickle.dumps(res)))
    assert abs(sizes[1] - sizes[0]) < 50


@pytest.mark.filterwarnings("ignore:numpy.core:DeprecationWarning")
@pytest.mark.parametrize("version", [1, 2])
def test_stored_smooths_of_groups_speak_of_new_groups(version):
    res = joblib.load(Path(__file__).parents[1] / "saved" / f"format_{version}" / "gam.pickle")
    median, new = (res.predict(random_effects=groups) for groups in ("zero", "new"))
    assert_allclose(new, median * np.exp(0.5 / res.sp["s(g)"]))


@pytest.mark.filterwarnings("ignore:numpy.core:DeprecationWarning")
@pytest.mark.parametrize("version", [1, 2])
def test_stored_fits_have_marginal_means(version):
    res = joblib.load(Path(__file__).parents[1] / "saved" / f"format_{version}" / "formula.pickle")
    rows = res.model.data.frame[:1]
    at = {name: rows[name].item() for name in res._fit.layout.recipes[0].variables}
    assert_allclose(res.marginal_means("g", at=at).summary_frame().estimate, res.predict(rows))


def test_a_newer_format_is_refused():
    load, (_, *state) = fit(simulated()).__reduce_ex__(4)
    with pytest.raises(ValueError, match="Upgrade"):
        load(99, *state)


@pytest.mark.slow
@pytest.mark.version_dependent
def test_a_file_names_only_the_loader():
    for _, results in fits():
        words = [arg for _, arg, _ in pickletools.genops(pickle.dumps(results)) if arg]
        named = set(re.findall(r"statsmodels_gammareg\._[\w.]+", " ".join(map(str, words))))
        assert named == {"statsmodels_gammareg._models.saving"}


@pytest.mark.filterwarnings("ignore:numpy.core:DeprecationWarning")  # NumPy 1 wrote the files.
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("read", [joblib.load, GammaMeanShapePosterior.load])
def test_stored_files_of_every_format_open(version, read):
    folder = Path(__file__).parents[1] / "saved" / f"format_{version}"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        results = read(folder / f"{name}.pickle")
        assert "Shape" in str(results.summary())
        for key, values in readings(name, results).items():
            assert_allclose(values, expected[key], rtol=1e-6)


@pytest.mark.parametrize(
    ("module", "output"),
    [
        ("_models.margins", lambda res: res.get_margeff()),
        ("_models.tables", lambda res: res.summary()),
        ("_models.tables", lambda res: res.summary2()),
        ("_fit.hurdle_distribution", lambda res: res.get_distribution()),
    ],
)
def test_small_outputs_open_under_the_names_of_format_2(module, output):
    kind = type(output(gammareg("y ~ x", with_zeros(simulated()), zero_formula="~ 1").fit()))
    assert pickle.loads(f"cstatsmodels_gammareg.{module}\n{kind.__name__}\n.".encode()) is kind


@pytest.mark.filterwarnings("ignore:numpy.core:DeprecationWarning")
@pytest.mark.parametrize("version", [3, 4])
def test_stored_small_outputs_give_their_tables(version):
    stored = joblib.load(
        Path(__file__).parents[1] / "saved" / f"format_{version}" / "outputs.pickle"
    )
    # The fresh fit is a mixed one. Its Hessian is a finite difference along the path of its search,
    # so rounding error can change the fourth digit of a standard error.
    for name, fresh in small_outputs().items():
        assert_allclose(stored[name].summary_frame(), fresh.summary_frame(), rtol=1e-3)


def test_marginal_effects_open_with_the_attribute_names_of_format_3():
    margins = gammareg("y ~ x", simulated()).fit().get_margeff()
    want = margins.conf_int()
    margins._law = vars(margins).pop("_reference_distribution")
    assert_allclose(pickle.loads(pickle.dumps(margins)).conf_int(), want)


class Note:
    """A class of the user's own."""


def with_foreign_columns():
    data = simulated().assign(code=[lambda: 0] * 200, note=Note(), site=lambda d: d.g + "!")
    data["when"] = pd.date_range("2020", periods=200, tz="Europe/Berlin")
    arrow = {"g": "string[pyarrow]", "x": "float64[pyarrow]", "cluster": "int64[pyarrow]"}
    return data.astype(arrow).astype({"site": "category"}).set_axis(data.index.astype(str))


def modules_named(value):
    """The top-level packages that loading a pickle of the value imports."""
    found = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(module.partition(".")[0])
            return super().find_class(module, name)

    return found, Recorder(io.BytesIO(pickle.dumps(value))).load()


def test_a_file_needs_no_class_of_a_column():
    data = with_foreign_columns()
    res = gammareg("y ~ x + g", data).fit()
    modules, loaded = modules_named(res)
    assert not modules & {"pyarrow", "pytz", "tests"}
    assert_allclose(loaded.predict(data), res.predict(data))
    for by in ("site", "cluster", "when"):  # The ordinary unused columns are still there.
        assert_allclose(loaded.actual_expected(by=by), res.actual_expected(by=by))
    pd.testing.assert_series_equal(loaded.fittedvalues, res.fittedvalues)
    assert "note" in res.model.data.frame


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_glm_stands_alone(remove_data):
    data, x = with_foreign_columns().astype({"x": float, "g": object}), np.arange(10**5)

    def bent(values):
        return np.sqrt(values)

    model = GammaGLM.from_formula("y ~ bs(x, df=4) + C(g, Sum) + bent(w)", data, offset=data.t / 9)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": "cluster"})
    want, table = res.predict(data, offset=0), str(res.summary().tables[1])
    if remove_data:
        res.remove_data()
    modules, loaded = modules_named(res)
    assert not modules & {"pyarrow", "pytz"}
    assert_allclose(loaded.predict(data, offset=0), want)
    assert str(loaded.summary().tables[1]) == table
    pd.testing.assert_series_equal(loaded.params, res.params)
    assert len(pickle.dumps(res)) < x.nbytes / 4
    assert len(model.endog) == len(model.data.frame) == 200


def test_a_glm_without_rows_does_not_grow_with_them():
    sizes = []
    for n in (300, 6000):
        data = simulated(n).assign(x=lambda d: d.x.mask(d.index % 9 == 0))
        model = GammaGLM.from_formula("y ~ x + g", data.eval("y = y * t"), exposure="t")
        res = model.fit_constrained("x = 0.5", cov_type="cluster", cov_kwds={"groups": "cluster"})
        res.remove_data()
        sizes.append(len(pickle.dumps(res)))
    assert sizes[1] < sizes[0] + 100


@pytest.mark.filterwarnings("ignore:numpy.core:DeprecationWarning")
@pytest.mark.parametrize("version", [3, 4])
def test_a_glm_saved_on_statsmodels_0_14(version):
    loaded = joblib.load(Path(__file__).parents[1] / "saved" / f"format_{version}" / "glm.pickle")
    want, new = saved_glm(), pd.DataFrame(NEW)
    assert_allclose(loaded.predict(new, exposure=2), want.predict(new, exposure=2))
    assert_allclose(loaded.fittedvalues, want.fittedvalues)
    assert str(loaded.summary().tables[1]) == str(want.summary().tables[1])
    assert_allclose(loaded.model.fit().params, want.params)
    assert_allclose(anova(loaded).statistic, anova(want).statistic)
