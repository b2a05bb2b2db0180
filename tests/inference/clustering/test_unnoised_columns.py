"""Categories and dates after a Randomizer, which get no noise, and other doubts of the copula."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import sksi
from benchmarks.studies.segments import with_related_category
from tests.messages import has_note, overlong, warns

ENCODER = make_column_transformer((OneHotEncoder(), ["kind"]), remainder="passthrough")


def segments(X, *steps):
    last = KMeans(3, random_state=0)
    return sksi.make_pipeline(sksi.Randomizer(random_state=0), *steps, StandardScaler(), last).fit(
        X
    )


def table(n=500, is_ordered=True):
    return with_related_category(is_ordered, n, np.random.default_rng(0))


def cloud(n, d, correlation):
    random = np.random.default_rng(0)
    shared, own = random.normal(size=(n, 1)), random.normal(size=(n, d))
    return correlation**0.5 * shared + (1 - correlation) ** 0.5 * own


@pytest.mark.parametrize("is_ordered", [True, False])
def test_a_category_that_goes_with_the_numbers_makes_no_segments(is_ordered):
    result = segments(table(5000, is_ordered), ENCODER).test(features=[*"abc"], clusters="rest")
    assert result.pvalues.min() * len(result) > 0.05


def test_the_names_of_its_levels_do_not_matter():
    X = table()
    renamed = X.assign(kind=X.kind.map(dict(zip("pqrst", "ywvzx"))))
    randomizer = sksi.Randomizer(random_state=0)
    labels = KMeans(3, random_state=0).fit_predict(randomizer.fit_resample(X)[0][[*"abc"]])
    first = randomizer.test(labels=labels).pvalues
    assert_allclose(randomizer.fit(renamed).test(labels=labels).pvalues, first)


def test_text_that_a_function_encodes_counts_as_an_encoders_does():
    by_function = segments(X := table(), FunctionTransformer(pd.get_dummies))
    by_encoder = segments(X, ENCODER)
    assert np.array_equal(by_function.labels_, by_encoder.labels_)
    assert_allclose(*(own.test(features=[*"abc"]).pvalues for own in (by_function, by_encoder)))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.from_pandas])
def test_dates_are_refused_only_if_a_function_reads_them(frame):
    X = table().drop(columns="kind")
    dated = frame(X.assign(day=pd.Timestamp("2020") + pd.to_timedelta(100 * X.a, "D")))
    drops = FunctionTransformer(lambda X: np.asarray(X[[*"abc"]]))
    assert_allclose(segments(dated, drops).test().pvalues, segments(X).test().pvalues)
    reads = FunctionTransformer(lambda X: np.c_[X["b"], X["day"].to_numpy().astype(float)])
    with pytest.raises(sksi.CannotTestError, match="dates"):
        segments(dated, reads).test()


def test_clusters_by_hand_warn_of_text_that_no_copula_allows_for():
    randomizer = sksi.Randomizer(random_state=0)
    labels = KMeans(3, random_state=0).fit_predict(randomizer.fit_resample(table())[0][[*"abc"]])
    with warns("unnoised-text", columns=["kind"]):
        result = randomizer.test(labels=labels, covariance="gaussian")
    assert not overlong(result)
    for settings in {}, {"covariance": "gaussian", "support": [*"abc"]}:
        with warnings.catch_warnings(action="ignore"):
            assert not has_note(randomizer.test(labels=labels, **settings), "unnoised-text")


def test_ready_made_dummies_warn_but_not_those_of_a_yes_or_no():
    X = table()
    with warns("noised-dummies", columns=["kind_p", "kind_r", "kind_t"]):
        assert not overlong(segments(pd.get_dummies(X)).test())
    two = pd.get_dummies(X.assign(kind=np.where(X.kind == X.kind[0], "yes", "no")))
    assert not has_note(segments(two).test(), "noised-dummies")


def test_labels_from_a_column_that_is_older_than_the_noise_warn():
    X = table().drop(columns="kind")
    X["segment"] = pd.Categorical(KMeans(3, random_state=0).fit_predict(X))
    randomizer = sksi.Randomizer(random_state=0)
    noisy, _ = randomizer.fit_resample(X)
    with warns("older-labels", name="segment"):
        randomizer.test(labels=noisy.segment)
    noisy["segment"] = KMeans(3, random_state=0).fit_predict(noisy[[*"abc"]])
    with warnings.catch_warnings(action="error"):
        randomizer.test(labels=noisy.segment)


def test_many_skewed_columns_warn_if_they_move_together():
    with warns("not-gaussian", match="components"):
        assert not overlong(segments(np.exp(cloud(500, 250, 0.3) / 2)).test(features=[0]))
    with warnings.catch_warnings(action="error"):
        segments(np.exp(cloud(500, 250, 0.0) / 3)).test(features=[0])
        segments(cloud(500, 250, 0.3)).test(features=[0])


def test_rows_too_few_for_a_copula_warn_and_the_advice_works():
    fitted = segments(cloud(21, 4, 0.5))
    with warns("shapes-unseen", count=21):
        result = fitted.test()
    assert not overlong(result)
    with warnings.catch_warnings(action="error"):
        assert_allclose(fitted.test(covariance="gaussian").pvalues, result.pvalues)
