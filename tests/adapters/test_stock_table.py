"""The table in docs/stock-estimators.md is true: every row of it is run."""

import re
from pathlib import Path

import numpy as np
import pytest
from sklearn import model_selection
from sklearn.feature_selection import f_regression, r_regression
from sklearn.utils import all_estimators

import sksi
from sksi.fitting.declared import DENSE_MODELS, PENALIZED_CLASSIFIERS
from sksi.fitting.roles import BLIND_STEPS, ignores_y
from sksi.fitting.splitters import BLIND_SPLITTERS
from tests.messages import note

PAGE = (Path(__file__).parents[2] / "docs" / "stock-estimators.md").read_text()
NAMES = dict(all_estimators()) | {
    "np": np,
    "f_regression": f_regression,
    "r_regression": r_regression,
}
ROUTES = "exact|Monte Carlo|simultaneous|refused"
ROWS = [
    (section.split("\n")[0], step, route)
    for section in PAGE.split("\n## ")
    for steps, route in re.findall(rf"^\| (`.*?`) \| ({ROUTES}) \|", section, re.M)
    for step in re.findall("`(.*?)`", steps)
]
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(60, 4)) + 9 + np.outer(np.arange(60) % 2, [4, 0, 0, 0])
Y = X[:, 0] + RANDOM.normal(size=60)


def test_the_page_was_read():
    assert len({section for section, _, _ in ROWS}) == 4 and len(ROWS) > 80


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("section", "code", "route"), ROWS)
def test_route(section, code, route):
    steps = [eval(code, NAMES)]
    if section.startswith("Before"):
        steps.append(
            NAMES["KMeans"](2)
            if "clusterer" in section
            else NAMES["Lasso"](1e-3, tol=1e-9, max_iter=10**5)
        )
    y = None if "clusterer" in section.lower() else Y
    fitted = sksi.make_pipeline(*steps).fit(X[:, :1].round() if "Encoder" in code else X, y)
    covariance = (
        "gaussian" if y is None else "auto"
    )  # The groups are far enough apart for a valley.
    test = sksi.SelectiveTest(
        n_draws=4, conditioning="interval", covariance=covariance, random_state=0
    )
    if route == "refused":
        with pytest.raises(ValueError, match=type(steps[0]).__name__):
            test.run_one(fitted, 0)
    else:
        assert test.run_one(fitted, 0).to_frame().method.tolist() == [
            route.lower().replace(" ", "-")
        ]


@pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")
@pytest.mark.parametrize("base", [NAMES["KMeans"], sksi.SIKMeans])
def test_a_subclass_that_fits_differently_goes_to_monte_carlo(base):
    class OnFirstColumn(base):
        def fit(self, X, y=None, sample_weight=None):
            return super().fit(X * [1, 0.5, 0.5, 0.5])

    result = sksi.make_pipeline(OnFirstColumn(2)).fit(X).test(features=[0], n_draws=4)
    assert "'onfirstcolumn'" in note(result, "obstacle")["cause"]


def test_classes_that_are_listed_by_name_are_scikit_learns():
    classes = {**vars(model_selection), **dict(all_estimators())}
    names = [*BLIND_STEPS, *BLIND_SPLITTERS, *DENSE_MODELS, *PENALIZED_CLASSIFIERS]
    assert set(names) <= set(classes)
    for name in BLIND_STEPS:
        assert ignores_y(classes[name]())
        assert not ignores_y(type(name, (classes[name],), {"__module__": __name__})())
