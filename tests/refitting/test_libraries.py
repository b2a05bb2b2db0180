"""Every scorer that scikit-learn names, with other libraries' models, against ``cross_validate``.

Each scorer meets one seeded choice of model, weights and groups. With SKSI_NET=all, it meets all.
"""

import os
import warnings
from itertools import product

import numpy as np
import pytest
from catboost import CatBoostClassifier, CatBoostRegressor
from imblearn.ensemble import RUSBoostClassifier
from imblearn.pipeline import make_pipeline as make_sampling_pipeline
from imblearn.under_sampling import RandomUnderSampler
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.ensemble import VotingRegressor
from sklearn.feature_selection import RFECV
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV, Ridge
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sksurv.linear_model import CoxPHSurvivalAnalysis, IPCRidge
from sksurv.metrics import as_concordance_index_ipcw_scorer
from sksurv.tree import SurvivalTree
from xgboost import XGBClassifier, XGBRegressor

import sksi
from sksi import CannotTestError, compare_models, feature_importance, score_interval
from tests.messages import in_methods, what_was_tested
from tests.refitting.data import CLASSES, COUNTS, LINE, SURVIVAL, YES, N, X, table

LIGHT = {"n_estimators": 3, "n_jobs": 1, "random_state": 0}
CAT = {"iterations": 3, "depth": 2, "verbose": 0, "allow_writing_files": False, "thread_count": 1}
CLASSIFIERS = {
    "scikit-learn": make_pipeline(StandardScaler(), LogisticRegression()),
    "XGBoost": XGBClassifier(**LIGHT),
    "LightGBM": LGBMClassifier(**LIGHT, verbose=-1),
    "CatBoost": CatBoostClassifier(**CAT),
    "imbalanced-learn": RUSBoostClassifier(n_estimators=3, random_state=0),
}
REGRESSORS = {
    "scikit-learn": VotingRegressor([("a", Ridge()), ("b", Ridge(100))]),
    "XGBoost": XGBRegressor(**LIGHT),
    "LightGBM": LGBMRegressor(**LIGHT, verbose=-1),
    "CatBoost": CatBoostRegressor(**CAT),
}
TARGETS = {
    "binary": (YES.to_numpy(int), CLASSIFIERS),
    "classes": (np.digitize(LINE, [-1, 1]), CLASSIFIERS),
    "amount": (10 + LINE.to_numpy(), REGRESSORS),
    "survival": (SURVIVAL, {"scikit-survival": SurvivalTree(max_depth=2, random_state=0)}),
}
WEIGHTS, GROUPS = np.random.default_rng(1).uniform(0.2, 3, N), np.arange(N) // 10
TRAIN, TEST = np.arange(200), np.arange(200, N)
SPLIT = [(TRAIN, TEST)]


def _targets_of(scoring):
    if scoring is None:
        return list(TARGETS)
    if any(word in scoring for word in ("error", "r2", "variance", "deviance")):
        return ["amount", "survival"]
    if scoring.endswith(("macro", "micro", "weighted", "ovo", "ovr", "top_k_accuracy")):
        return ["classes", "survival"]
    return ["binary", "survival"]


def _net():
    random = np.random.default_rng(0)
    for scoring in [None, *get_scorer_names()]:
        models = [(kind, name) for kind in _targets_of(scoring) for name in TARGETS[kind][1]]
        cases = [(scoring, *x, *y) for x, y in product(models, product([False, True], repeat=2))]
        count = 8 if scoring is None else 1
        if os.environ.get("SKSI_NET") != "all":
            cases = [cases[k] for k in random.choice(len(cases), count, replace=False)]
        yield from cases


def _by_scikit_learn(model, y, scoring, weights):
    """Without routing, ``cross_validate`` weights only the fit, so the scorer is called here."""
    key = "logisticregression__sample_weight" if hasattr(model, "steps") else "sample_weight"
    params = {} if weights is None else {key: weights}
    found = cross_validate(
        model, X, y, cv=SPLIT, scoring=scoring, params=params, return_estimator=True
    )
    if weights is None or np.isnan(found["test_score"][0]):
        return found["test_score"][0]
    if scoring is None and y is SURVIVAL:
        return None  # scikit-survival has no weighted concordance.
    scorer = get_scorer(scoring or ("r2" if y.dtype == float else "accuracy"))
    try:
        return scorer(found["estimator"][0], X.iloc[TEST], y[TEST], sample_weight=weights[TEST])
    except (TypeError, ValueError):
        return np.nan


@pytest.mark.parametrize(("scoring", "kind", "library", "is_weighted", "is_grouped"), [*_net()])
def test_a_score_is_that_of_cross_validate(scoring, kind, library, is_weighted, is_grouped):
    y, model = TARGETS[kind][0], TARGETS[kind][1][library]
    weights, groups = WEIGHTS if is_weighted else None, GROUPS if is_grouped else None
    given = {"scoring": scoring, "cv": SPLIT, "sample_weight": weights, "groups": groups}
    with warnings.catch_warnings(action="ignore"):
        expected = _by_scikit_learn(model, y, scoring, weights)
        if scoring == "neg_max_error" or (expected is not None and np.isnan(expected)):
            with pytest.raises(CannotTestError, match=r"largest error|in fold 1\. \w+Error: "):
                score_interval(model, X, y, **given)
            return
        score = table(score_interval(model, X, y, **given)).loc["score"]
    assert score.ci_low <= score.estimate <= score.ci_high
    if expected is not None:
        assert_allclose(score.estimate, expected, rtol=1e-5, atol=1e-6)


class Modest(Ridge):
    def score(self, X, y):
        return -np.mean(np.abs(self.predict(X) - y))


@pytest.mark.parametrize(
    ("model", "y", "has_baseline"),
    [
        (Modest(), LINE, True),
        (LogisticRegressionCV(Cs=[1], cv=2, scoring="neg_log_loss"), YES, True),
        (as_concordance_index_ipcw_scorer(CoxPHSurvivalAnalysis(), tau=1), SURVIVAL, False),
        (make_pipeline(StandardScaler(), IPCRidge()), SURVIVAL, True),
    ],
)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_default_is_the_models_own_score(model, y, has_baseline):
    rows = table(score_interval(model, X, y, cv=SPLIT))
    assert_allclose(rows.estimate["score"], cross_validate(model, X, y, cv=SPLIT)["test_score"])
    assert (rows.pvalue["gain"] < 0.01) == has_baseline
    if isinstance(model, Modest):
        expected = -np.mean(np.abs(y[TEST] - y[TEST].median()))
        assert_allclose(rows.estimate["baseline"], expected, rtol=1e-3)


def test_margins_between_pairs_of_classes_are_no_ranking():
    with pytest.raises(CannotTestError, match="predict_proba"):
        score_interval(SVC(decision_function_shape="ovo"), X, CLASSES, scoring="roc_auc_ovr")


def test_a_model_that_clone_objects_to():
    shops = X.assign(shop=np.where(X.c > 0, "north", "south"))
    model = make_pipeline(CatBoostClassifier(cat_features=["shop"], **CAT))
    assert table(score_interval(model, shops, YES, cv=2)).estimate["score"] > 0.7


def test_declared_losses():
    tweedie = CatBoostRegressor(loss_function="Tweedie:variance_power=1.5", **CAT)
    summary = feature_importance(tweedie, X, COUNTS, features="a", cv=2)
    assert what_was_tested(summary)["metric"] == "mean Tweedie deviance"
    with pytest.raises(CannotTestError, match="censoring"):
        feature_importance(CatBoostRegressor(loss_function="Cox", **CAT), X, LINE)
    with pytest.raises(CannotTestError, match=r"mape.*scoring"):
        feature_importance(LGBMRegressor(objective="mape"), X, LINE)


def test_weights_after_a_sampler_count_in_the_score_alone():
    model = make_sampling_pipeline(RandomUnderSampler(random_state=0), LogisticRegression())
    summary = score_interval(model, X, YES, cv=SPLIT, sample_weight=WEIGHTS)
    expected = model.fit(X[:200], YES[:200]).score(X[200:], YES[200:], WEIGHTS[200:])
    assert_allclose(table(summary).estimate["score"], expected)
    assert "scores alone" in summary.methods


def test_groups_reach_a_selector_and_routed_weights_a_lone_model():
    model = sksi.make_pipeline(RFECV(Ridge(), cv=GroupKFold(2), step=3), Ridge())
    assert list(sksi.report(model, X, LINE, groups=GROUPS, cv=2)) == ["score", "coefficients"]
    with config_context(enable_metadata_routing=True):
        assert "coefficients" in sksi.report(Ridge(), X, LINE, sample_weight=WEIGHTS)


class BySite:
    def get_n_splits(self, X=None, y=None, groups=None):
        return 2

    def split(self, X, y=None, groups=None):
        for is_tested in (np.char.endswith(groups, x) for x in ("north", "south")):
            yield np.flatnonzero(~is_tested), np.flatnonzero(is_tested)


def test_the_users_own_splitter_gets_the_groups_by_their_labels():
    sites = np.array([f"{k} {'north' if k % 2 else 'south'}" for k in GROUPS])
    given = {"groups": sites, "scoring": "neg_mean_absolute_error"}
    for model in (Ridge(), GridSearchCV(Ridge(), {"alpha": [1]}, cv=BySite())):
        expected = cross_validate(Ridge(), X, LINE, cv=BySite(), **given)["test_score"].mean()
        cv = None if hasattr(model, "cv") else BySite()
        assert_allclose(
            table(score_interval(model, X, LINE, cv=cv, **given)).estimate["score"], expected
        )


def test_a_search_that_would_choose_otherwise_is_run_in_each_fold():
    alone = GridSearchCV(Ridge(), {"alpha": [1, 1e6]}, cv=3)
    piped = GridSearchCV(make_pipeline(Ridge()), {"ridge__alpha": [1, 1e6]}, cv=3)
    assert in_methods(score_interval(alone, X, LINE, sample_weight=WEIGHTS), "choice")
    assert in_methods(score_interval(piped, X, LINE, sample_weight=WEIGHTS), "nested")
    assert in_methods(score_interval(alone.fit(X, LINE), X, LINE), "choice")

    class Contrary(GridSearchCV):
        @staticmethod
        def _select_best_index(refit, refit_metric, results):
            return results["mean_test_score"].argmin()

    contrary = Contrary(Ridge(), {"alpha": [1, 1e6]}, cv=3)
    for search in (contrary, Contrary(**contrary.get_params(deep=False)).fit(X, LINE)):
        assert table(score_interval(search, X, LINE)).estimate["score"] < 0.05


def test_a_scorer_of_several_is_read_by_the_one_that_decides():
    def scores(model, X, y):
        return {"size": model.alpha, "fit": model.score(X, y)}

    search = GridSearchCV(Ridge(), {"alpha": [1, 1e6]}, scoring=scores, refit="fit", cv=KFold(2))
    best = table(compare_models(search, X, LINE)).score.iloc[0]
    assert_allclose(best, search.fit(X, LINE).best_score_)


def test_params_are_split_with_the_folds_or_passed_whole():
    new = X + 0.01, LINE + 0.01
    params = {"base_margin": X.b.to_numpy(), "eval_set": [new], "verbose": False}
    model = XGBRegressor(**LIGHT, early_stopping_rounds=1)
    found = table(score_interval(model, X, LINE, cv=SPLIT, params=params)).estimate["score"]
    assert_allclose(
        found, cross_validate(model, X, LINE, cv=SPLIT, params=params)["test_score"], 1e-5
    )
    assert list(sksi.report(model, X, LINE, cv=2, params=params, features="a")) == [
        "score",
        "importance",
    ]
    grouped = score_interval(Ridge(), X, LINE, params={"groups": GROUPS})
    assert table(grouped).equals(table(score_interval(Ridge(), X, LINE, groups=GROUPS)))


@pytest.mark.parametrize("function", [score_interval, feature_importance, sksi.report])
@pytest.mark.parametrize(
    "rows", [(X, LINE), (X[:9].to_numpy(), np.zeros(9)), (2 * X[:30], LINE[:30])]
)
def test_an_eval_set_of_scored_rows_is_refused(function, rows):
    with pytest.raises(CannotTestError, match="eval_set"):
        function(XGBRegressor(**LIGHT), X, LINE, params={"eval_set": [rows]})
