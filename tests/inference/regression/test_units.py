"""Coefficients in the units of the input."""

import pytest
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline as stock_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from sksi import CannotTestError, make_pipeline
from tests.messages import has_note, is_printed, wording
from tests.patients import FRONTS, NUMBERS, TABLE, Y, encoded


@FRONTS
@pytest.mark.parametrize("method", ["auto", "monte-carlo"])
def test_coefficients_in_the_inputs_units(front, method):
    settings = {
        "method": method,
        "n_draws": 20,
        "random_state": 0,
        "confidence_level": 0.9,
        "features": ["age", "city"],
    }
    steps = [encoded(stock_pipeline(SimpleImputer(), MinMaxScaler())), StandardScaler()]
    scaled = make_pipeline(*front, *steps, LinearRegression()).fit(TABLE, Y)
    plain = make_pipeline(*front, encoded(), LinearRegression()).fit(TABLE, Y).test(**settings)
    table = scaled.test(units="input", **settings).to_frame()
    assert table.feature.tolist() == ["num__age", "cat__city_Oslo", "cat__city_Rome"]
    assert_allclose(table.select_dtypes(float), plain.to_frame().select_dtypes(float), 1e-6, 1e-12)
    assert not has_note(plain, "units")


def test_the_result_says_when_coefficients_are_per_standard_deviation():
    fitted = make_pipeline(StandardScaler(), LinearRegression()).fit(TABLE[NUMBERS], Y)
    scaled = fitted.test()
    assert is_printed(scaled, "units") and "standard deviation" in wording(scaled, "units")
    with pytest.raises(CannotTestError, match=r"input.*'pca0', 'pca1'"):
        make_pipeline(PCA(2), LinearRegression()).fit(TABLE[NUMBERS], Y).test(units="input")
