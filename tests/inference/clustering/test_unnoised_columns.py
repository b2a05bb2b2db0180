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
def test_dates_matter_only_if_a_function_reads_them(frame):
    X = table().drop(columns="kind")
    dated = frame(X.assign(day=pd.Timestamp("2020") + pd.to_timedelta(100 * X.a, "D")))
    drops = FunctionTransformer(lambda X: np.asarray(X[[*"abc"]]))
    assert_allclose(segments(dated, drops).test().pvalues, segments(X).test().pvalues)
    reads = FunctionTransformer(lambda X: np.c_[X["b"], X["day"].to_numpy().astype(float)])
    assert has_note(segments(dated, reads).test(), "unsuited", columns=["day"])
    with pytest.raises(sksi.CannotTestError, match="dates"):
        segments(dated, reads).test(method="thinning")


def test_clusters_by_hand_warn_of_text_that_a_stated_covariance_leaves_aside():
    randomizer = sksi.Randomizer(random_state=0)
    X = pd.DataFrame(cloud(500, 3, 0.5), columns=[*"abc"]).assign(kind=table().kind)
    labels = KMeans(3, random_state=0).fit_predict(randomizer.fit_resample(X)[0][[*"abc"]])
    with warns("not-gaussian", columns=["kind"]):
        assert not overlong(randomizer.test(labels=labels, covariance="gaussian"))
    for settings in {}, {"covariance": "gaussian", "support": [*"abc"]}:
        with warnings.catch_warnings(action="error"):
            assert not has_note(randomizer.test(labels=labels, **settings), "unsuited")


def test_text_beside_too_many_columns_for_a_copula_gets_the_valley_test():
    randomizer = sksi.Randomizer(random_state=0)
    X = pd.DataFrame(cloud(500, 70, 0.5)).add_prefix("x").assign(kind=table().kind)
    labels = KMeans(3, random_state=0).fit_predict(pd.get_dummies(randomizer.fit_resample(X)[0]))
    assert has_note(randomizer.test(labels=labels), "unsuited", columns=["kind"])


def test_ready_made_dummies_get_the_valley_test_but_not_those_of_a_yes_or_no():
    result = segments(pd.get_dummies(X := table())).test()
    assert has_note(result, "unsuited", columns=["kind_p", "kind_r", "kind_t"])
    assert not overlong(result) and "thinning" not in set(result.to_frame().method)
    two = pd.get_dummies(X.assign(kind=np.where(X.kind == X.kind[0], "yes", "no")))
    assert not has_note(segments(two).test(), "unsuited")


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


@pytest.mark.parametrize(
    ("n", "d", "correlation", "skew", "gives_way"),
    [
        (500, 250, 0.3, 0.15, True),
        (500, 250, 0.0, 0.33, False),
        (500, 250, 0.3, 1e-4, False),
        (1000, 80, 0.3, 0.1, True),
        (21, 4, 0.5, 1.0, True),
        (21, 4, 0.5, 1e-4, False),
    ],
)
def test_without_a_copula_skewed_columns_get_the_valley_test(n, d, correlation, skew, gives_way):
    result = segments(np.exp(skew * cloud(n, d, correlation))).test(features=[0])
    assert has_note(result, "unsuited") == gives_way and not overlong(result)
