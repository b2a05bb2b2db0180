"""Untidy groups and times give the clean result, or an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import sksi
from tests.refitting.data import LINE, N, X

UNITS, DATES = np.arange(N) // 10, pd.date_range("2018", periods=N, freq="7D")


@pytest.fixture(params=["summary", "score"])
def call(request):
    if request.param == "summary":
        return lambda **given: sksi.make_pipeline(Ridge()).fit(X, LINE).summary(**given).to_frame()
    return lambda **given: sksi.score_interval(Ridge(), X, LINE, **given).to_frame()


def test_labels_that_differ_in_case_or_space_are_one_group(call):
    forms = ["shop {:02}", "Shop {:02} ", "SHOP\N{NO-BREAK SPACE} {:02}"]
    labels = [forms[row % 3].format(unit) for row, unit in enumerate(UNITS)]
    for groups in (labels, pd.Categorical(labels)):
        pd.testing.assert_frame_equal(call(groups=groups), call(groups=UNITS))


@pytest.mark.parametrize("blank", ["", "  ", None])
def test_blank_groups_are_refused(call, blank):
    with pytest.raises(sksi.CannotTestError, match="blank for 10 rows"):
        call(groups=[f"shop {unit}" if unit else blank for unit in UNITS])


def test_dates_that_are_partly_text(call):
    def mixed(form):
        return pd.Series([date if date.day <= 12 else date.strftime(form) for date in DATES])

    pd.testing.assert_frame_equal(call(time=mixed("%Y-%m-%d")), call(time=DATES))
    with pytest.raises(ValueError, match=r"text.*'15/01/2018'"):
        call(time=mixed("%d/%m/%Y"))
