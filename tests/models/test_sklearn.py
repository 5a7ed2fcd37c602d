"""The scikit-learn estimator."""

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import GammaRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from statsmodels.tools.sm_exceptions import DomainWarning, ValueWarning

from statsmodels_gammareg import gammareg
from statsmodels_gammareg.sklearn import GammaMeanShapeRegressor
from tests.data import simulated

DATA = simulated()
X = DATA.drop(columns="y")


@pytest.mark.filterwarnings("ignore")
def test_the_estimator_checks():
    found = check_estimator(GammaMeanShapeRegressor(), on_fail=None)
    assert [check["check_name"] for check in found if check["status"] == "failed"] == []


def test_ridge_is_that_of_scikit_learn_at_the_fitted_shape():
    columns = make_column_transformer((StandardScaler(), ["x", "z"]), (OneHotEncoder(), ["g"]))
    search = GridSearchCV(
        make_pipeline(columns, GammaMeanShapeRegressor(l1_ratio=0)),
        {"gammameanshaperegressor__alpha": [0.01, 100]},
        cv=3,
    )
    ours = search.fit(X, DATA.y).best_estimator_[-1]
    assert ours.alpha == 0.01
    theirs = GammaRegressor(
        alpha=0.01 / np.exp(ours.results_.params[-1]), solver="newton-cholesky", tol=1e-10
    )
    assert_allclose(ours.coef_, theirs.fit(columns.fit_transform(X), DATA.y).coef_, atol=1e-6)


def test_formulas_weights_and_quantiles():
    weights = DATA.w * (DATA.f > 0)
    model = GammaMeanShapeRegressor("~ s(x) + g", "~ z").fit(X, DATA.y, weights)
    right = gammareg(
        "y ~ s(x) + g", DATA, shape_formula="~ z", var_weights="w", freq_weights=1 * (DATA.f > 0)
    ).fit()
    assert_allclose(model.predict(X), right.predict(X))
    assert_allclose(
        model.predict_quantile(X, [0.1, 0.9], DATA.w)[:, 1], right.get_distribution(X).ppf(0.9)
    )
    assert model.predict_quantile(X).shape == (200,)


@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize(
    ("labels", "formula"), [([1, 2, 3], "~ x1 + x3"), (["z", "x", "g"], "~ z + g")]
)
def test_frames_and_arrays_predict_alike(labels, formula):
    frame = X[["z", "x", "g"]].set_axis(labels, axis=1)
    model = GammaMeanShapeRegressor(formula).fit(frame, DATA.y)
    right = gammareg("y ~ z + g", DATA).fit().fittedvalues
    assert_allclose([model.predict(frame), model.predict(frame.to_numpy())], [right, right])
    on_array = GammaMeanShapeRegressor("~ x1").fit(X[["z", "x"]].to_numpy(), DATA.y)
    assert_allclose(on_array.predict(X[["z", "x"]]), gammareg("y ~ x", DATA).fit().fittedvalues)


@pytest.mark.filterwarnings("ignore:.*one level only")
def test_coefficients_follow_the_columns():
    frame = X[["x"]].assign(flag=X.g == "b", z=X.z, always=True, other=X.f > 1)
    model = GammaMeanShapeRegressor(shape_formula="~ z").fit(frame, DATA.y)
    assert_allclose(
        np.exp(model.intercept_ + frame.to_numpy(float) @ model.coef_), model.predict(frame)
    )


def test_every_finite_row_has_a_prediction():
    with pytest.warns(ValueWarning, match="dropped"):
        model = GammaMeanShapeRegressor().fit(OneHotEncoder().fit_transform(X[["g"]]), DATA.y)
    with pytest.warns(ValueWarning, match="1 rows depend on columns that the fit dropped"):
        found = model.predict([[0, 0, 0], [0, 1, 0]])
    assert_allclose(found, DATA.groupby("g").y.mean()[["c", "b"]])
    line = GammaMeanShapeRegressor(link="identity").fit(X[["x"]].to_numpy(), DATA.y)
    with pytest.warns(DomainWarning, match="not positive"):
        assert_allclose(line.predict([[-50]]), line.intercept_ - 50 * line.coef_)


def test_a_dask_frame_is_named():
    with pytest.raises(TypeError, match="on Dask"):
        GammaMeanShapeRegressor("~ x").fit(dd.from_pandas(X, 2), DATA.y)
