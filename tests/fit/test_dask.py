"""Fits on Dask against the same fits in memory."""

import contextlib
import itertools
import os
import pickle
import signal
import subprocess
import sys
import threading
import time

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_gammareg import anova, gammareg, lr_test
from statsmodels_gammareg._design.partitioned import from_dask, pilot
from tests.data import tariff, untidy, with_zeros
from tests.marks import misfit

DATA = (
    untidy(3000)
    .sort_values("g", ignore_index=True)
    .assign(f=lambda d: d.index % 3, unit=lambda d: d.index % 41)
)


@pytest.fixture(autouse=True)
def small_pilot(monkeypatch):
    for module in (pilot, from_dask):
        monkeypatch.setattr(module, "RANDOM_ROWS", 300)


def spread(data, count=4):
    """Uneven partitions: one is empty, and one has a single row."""
    edges = [0, 1, 1, *np.linspace(0, len(data), count)[1:].astype(int)]
    pieces = [dask.delayed(data.iloc[a:b]) for a, b in itertools.pairwise(edges)]
    return dd.from_delayed(pieces, data.iloc[:0], verify_meta=False)


def both(formula, data=DATA, fit=None, **options):
    return [gammareg(formula, d, **options).fit(**fit or {}) for d in (spread(data), data)]


def assert_same(ours, right):
    assert list(ours.params.index) == list(right.params.index)
    assert (ours.nobs, ours.df_resid, ours.converged) == (right.nobs, right.df_resid, True)
    assert np.max(np.abs(ours.params - right.params) / right.bse) < 1e-3
    assert_allclose(ours.bse, right.bse, rtol=1e-4)
    assert ours.llf == pytest.approx(right.llf, abs=1e-3)


@patsy.stateful_transform
class over_maximum:
    top = 0

    def memorize_chunk(self, x):
        self.top = max(self.top, np.max(x * (x < 4)))

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x / self.top


@pytest.mark.parametrize(
    "terms",
    [
        "x * g + holes + gaps + b",
        "center(x) + standardize(gaps) + poly(z, 3) + center(center(e) ** 2)",
        "C(k) + I(gaps > 2) + t.dt.month + g.str.upper() + offset(np.log(e))",
        "over_maximum(x) + bs(z, knots=[0])",
        "I(standardize(z) > 3.2) + I((x > 4.9) & (z > 1))",
    ],
)
@pytest.mark.slow
@pytest.mark.version_dependent
def test_terms(terms):
    assert_same(*both(f"y ~ {terms}", shape_formula="~ z + h", var_weights="e"))


@pytest.mark.slow
@pytest.mark.version_dependent
@pytest.mark.parametrize(
    "fit",
    [
        {"reml": True},
        {"cov_type": "HC1"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}},
        {"cov_type": "cluster", "cov_kwds": {"groups": ["unit", "t"]}},
    ],
)
@pytest.mark.parametrize("zeros", [None, "~ z + g"])
@misfit
def test_estimators_and_covariances(fit, zeros):
    data = with_zeros(DATA, 1) if zeros else DATA
    assert_same(
        *both(
            "y ~ x + g",
            data,
            fit,
            shape_formula="~ z",
            zero_formula=zeros,
            freq_weights="f",
            exposure="e",
        )
    )


@pytest.mark.slow
@pytest.mark.version_dependent
def test_codes_and_categories_that_differ_between_partitions():
    data = tariff(9000, [5, 80]).sort_values("f1").astype({"f1": int})
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "f1"}}
    frames = spread(data).astype({"f1": "category"}), data.astype({"f1": "category"})
    assert_same(*(gammareg("y ~ x0 + f0 + f1", d).fit(cov_type="HC0") for d in frames))
    assert_same(*(gammareg("y ~ x0 + f0", d).fit(**options) for d in frames))


def test_what_only_rare_rows_show():
    data = DATA.assign(near=DATA.x + 0.01 * (DATA.index % 1400 == 1300)).query(
        "g != 'c' or h != 'v'"
    )
    with pytest.warns(ValueWarning, match="cannot determine 1 "):
        assert_same(*both("y ~ x + near + g * h", data))
    with pytest.raises(ValueError, match="collinear"):
        gammareg("y ~ x + I(2 * x)", spread(DATA))


@pytest.mark.slow
@pytest.mark.version_dependent
def test_smooths_do_not_depend_on_the_partitioning():
    formula = "y ~ s(x, bs='cr', knots=[1, 2, 3, 4, 5]) + g"
    ours, right = both(formula, shape_formula="~ z")
    assert_allclose(ours.predict(DATA), right.predict(DATA), rtol=1e-4)
    assert_allclose(ours.smooth_table().edf, right.smooth_table().edf, atol=0.01)
    assert len(ours.plot_smooths().axes) == 1
    first, second = (
        gammareg("y ~ bs(x, df=5)", spread(d, n)).fit() for d, n in ((DATA, 3), (DATA[::-1], 6))
    )
    assert_same(first, second)


def test_tests_and_reports():
    (small, small_right), (ours, right) = both("y ~ x + I(g == 'b')"), both("y ~ x + g + z")
    assert lr_test(small, ours).statistic == pytest.approx(
        lr_test(small_right, right).statistic, abs=1e-4
    )
    assert_allclose(anova(ours).statistic, anova(right).statistic, atol=1e-3)
    assert_allclose(ours.relativities(), right.relativities(), rtol=1e-5)
    assert_allclose(ours.deviance, right.deviance)
    assert len(ours.plot_diagnostics().axes) == 4
    with pytest.raises(ValueError, match="different rows"):
        lr_test(ours, gammareg("y ~ x + g + z + gaps", spread(DATA)).fit())
    with pytest.raises(ValueError, match="not nested"):
        lr_test(ours, gammareg("y ~ h", spread(DATA)).fit())


def test_values_by_row_are_lazy():
    frame = spread(DATA)
    ours = gammareg("y ~ gaps + g", frame, frame.x > 2, var_weights=frame.e * 2).fit()
    right = gammareg("y ~ gaps + g", DATA, DATA.x > 2, var_weights=DATA.e * 2).fit()
    for name in ("fittedvalues", "fitted_shape", "resid_quantile"):
        pd.testing.assert_series_equal(
            getattr(ours, name).compute(), getattr(right, name), atol=1e-4, check_index_type=False
        )
    assert_allclose(ours.predict(frame).compute(), right.predict(DATA), rtol=1e-5)
    assert_allclose(ours.log_score().compute(), right.log_score(), atol=1e-4)
    assert_allclose(
        right.predict(frame, which="terms").compute(), right.predict(DATA, which="terms")
    )


@pytest.mark.slow
@pytest.mark.version_dependent
def test_a_saved_result_holds_no_rows_and_needs_no_dask(tmp_path):
    res = gammareg("y ~ center(x) + g", spread(DATA)).fit()
    res.save(tmp_path / "fit")
    assert (tmp_path / "fit").stat().st_size < 10_000
    code = "import pickle, sys; sys.modules['dask'] = None\n"
    code += "print(pickle.load(open('fit', 'rb')).summary())"
    printed = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert printed.stdout.strip() == str(res.summary()).strip()
    assert b"dask" not in pickle.dumps(res.model)
    assert len(res.fittedvalues.compute()) == len(DATA)


@pytest.mark.parametrize(
    ("column", "value"), [("y", -1), ("y", 0), ("x", np.inf), ("e", 0), ("z", -9)]
)
def test_a_bad_value_is_reported_with_its_column_and_partition(column, value):
    data = DATA.copy()
    data.loc[1500, column] = value
    with pytest.raises(ValueError, match=f"partition 3: .*{column}"):
        gammareg("y ~ x + np.log(z + 9)", spread(data), var_weights="e")


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x.shift()",
        "y ~ I(x - x.mean())",
        "y.cumsum() ~ x",
        "y ~ x.groupby(g).transform('mean')",
    ],
)
def test_terms_that_read_other_rows_are_refused(formula):
    with pytest.raises(ValueError, match="other rows"):
        gammareg(formula, spread(DATA))


def test_other_refusals():
    with pytest.raises(ValueError, match="random term is not available on Dask"):
        gammareg("y ~ (1 | g)", spread(DATA))
    with pytest.raises(ValueError, match="fit_bayes is not available on Dask"):
        gammareg("y ~ x", spread(DATA)).fit_bayes()
    with pytest.raises(ValueError, match="missing"):
        gammareg("y ~ gaps", spread(DATA), missing="raise")
    with pytest.raises(ValueError, match="No rows"):
        gammareg("y ~ x", spread(DATA), lambda d: d.x < 0)


def test_the_progress_bar_counts_passes(capsys):
    res = gammareg("y ~ x", spread(DATA)).fit(progress=True)
    # Beside the iterations, one pass is at the start and one adds up the fitted total.
    assert f"passes: {res.mle_retvals['iterations'] + 2}it" in capsys.readouterr().err


@pytest.mark.parametrize(
    "label",
    [
        lambda unit, day: day,
        lambda unit, day: day.dt.tz_localize("Europe/Paris"),
        lambda unit, day: day - day.min(),
        lambda unit, day: unit.astype(object).mask(unit.index < 3, "other"),
        lambda unit, day: 1e19 * unit,
    ],
)
def test_cluster_labels_of_any_type(label):
    """Only the first rows have a time of day, or are text."""
    hours = 24 * DATA.unit + 9 * (DATA.index < 3)
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(hours, unit="h")
    how = {"cov_type": "cluster", "cov_kwds": {"groups": "label"}}
    ours, right = both("y ~ x", DATA.assign(label=label(DATA.unit, day)), how)
    assert ours.cov_kwds["n_groups"] == right.cov_kwds["n_groups"]
    assert_same(ours, right)


@pytest.mark.parametrize("change", [lambda d: d[:-1], lambda d: d.assign(x=d.x[::-1].to_numpy())])
def test_partitions_that_change(change, tmp_path):
    paths = [tmp_path / "first", tmp_path / "second"]
    for path, rows in zip(paths, (DATA[:1500], DATA[1500:]), strict=True):
        rows.to_pickle(path)
    frame = dd.from_map(pd.read_pickle, paths)
    model = gammareg("y ~ x", frame)
    DATA[:1500][::-1].to_pickle(paths[0])  # Another order changes nothing.
    assert model.fit().nobs == len(DATA)
    change(DATA[:1500]).to_pickle(paths[0])
    with pytest.raises(ValueError, match="changed between passes"):
        model.fit()
    noisy = frame.map_partitions(lambda d: d.assign(x=np.random.default_rng().random(len(d))))
    with pytest.raises(ValueError, match="must not be random"):
        gammareg("y ~ x", noisy)


@misfit
@pytest.mark.filterwarnings("ignore:.* of the fitted rows lie above")
def test_dask_series_as_arguments_of_predictions():
    frame = dd.from_pandas(DATA, 3)
    ours, right = (gammareg("y ~ x + gaps", d, exposure=d.e).fit() for d in (frame, DATA))
    for output in (
        lambda r, d: r.predict(d, exposure=2 * d.e),
        lambda r, d: r.expected_payment(d, d.k, exposure=d.e),
        lambda r, d: r.log_score(d, d.y + 1, exposure=1),
    ):
        assert_allclose(output(ours, frame).compute(), output(right, DATA), rtol=1e-5)
    fitted = right.expected_payment(deductible="k")
    for deductible in ("k", frame.k):
        assert_allclose(ours.expected_payment(deductible=deductible).compute(), fitted, rtol=1e-5)


def test_a_series_that_lacks_rows():
    frame = dd.from_pandas(DATA, 3)
    for short in (frame.e[frame.k > 1], dd.from_pandas(DATA.e[:2000], 2)):
        with pytest.raises(ValueError, match="var_weights lacks"):
            gammareg("y ~ x", frame, var_weights=short)
    assert gammareg("y ~ x", frame, var_weights=frame.gaps + 1).nobs == DATA.gaps.count()


def test_residuals_do_not_depend_on_which_partitions_are_computed():
    res = gammareg("y ~ x", dd.from_pandas(with_zeros(DATA), 3), zero_formula="~ z").fit()
    whole, last = res.resid_quantile.compute(), res.resid_quantile.partitions[2].compute()
    assert_allclose(last, whole[last.index])


@pytest.mark.slow
@pytest.mark.version_dependent
def test_relativities_of_random_levels_that_some_partitions_lack():
    data, formula = DATA.sort_values("g", ignore_index=True), "y ~ x + s(g, bs='re')"
    ours, right = (gammareg(formula, rows).fit() for rows in (dd.from_pandas(data, 5), data))
    pd.testing.assert_frame_equal(ours.relativities(), right.relativities(), rtol=1e-4)


def test_a_saved_fit_keeps_its_reports():
    ours, right = both("y ~ x + g * h", var_weights="e")
    ours = pickle.loads(pickle.dumps(ours))
    pd.testing.assert_frame_equal(ours.relativities(), right.relativities(), rtol=1e-4)
    assert_allclose(
        *(r.get_margeff(data=DATA[:9], by="variable").margeff for r in (ours, right)), rtol=1e-4
    )


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as made,
    ):
        yield made


def hooked(data, action, flag):
    """A frame whose partitions call `action` on a worker, once the file `flag` exists."""

    def hook(part):
        if flag.exists():
            action(flag)
        return part

    return dd.from_pandas(data, 6).map_partitions(hook, meta=data.iloc[:0])


@pytest.mark.slow
@pytest.mark.version_dependent
@pytest.mark.filterwarnings("ignore")
def test_a_killed_worker_changes_nothing(client, tmp_path):
    def die(flag):
        with contextlib.suppress(FileNotFoundError):
            flag.unlink()
            os._exit(1)

    model = gammareg("y ~ x0 + f0", hooked(tariff(30_000, [6]), die, tmp_path / "flag"))
    undisturbed = model.fit()
    (tmp_path / "flag").touch()
    assert model.fit().params.equals(undisturbed.params)
    assert not (tmp_path / "flag").exists()
    client.wait_for_workers(2, timeout=120)


@pytest.mark.slow
@pytest.mark.version_dependent
@pytest.mark.filterwarnings("ignore")
def test_an_interrupt_cancels_the_work(client, tmp_path):
    flag, started = tmp_path / "flag", tmp_path / "started"

    def wait(flag):
        started.touch()
        while flag.exists():
            time.sleep(0.02)

    def interrupt():
        while not started.exists():
            time.sleep(0.02)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    model = gammareg("y ~ x0", hooked(tariff(30_000, [6]), wait, flag))
    flag.touch()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs ignore it.
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        model.fit()
    for _ in range(500):
        if not (left := client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))):
            break
        time.sleep(0.02)
    flag.unlink()
    assert not left
