"""Containers, types and the order of labelled input do not change a table."""

import warnings

import anndata
import dask.array
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline as stock_pipeline
from sklearn.preprocessing import KBinsDiscretizer, OneHotEncoder, StandardScaler

import sksi
from sksi import Randomizer, make_pipeline
from sksi.data.rows import Sampling
from tests.messages import has_note, warns

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(RANDOM.normal(size=(90, 4)), RANDOM.permutation(90) + 100, [*"abcd"])
Y = 2 * FRAME.c + RANDOM.normal(size=90)
TABLES = [
    np.asarray,
    pl.from_pandas,
    lambda X: pa.Table.from_pandas(X, preserve_index=False),
    lambda X: X.astype("Float64"),
    lambda X: X.astype(object),
    lambda X: sparse.csr_matrix(X.to_numpy()),
    lambda X: anndata.AnnData(X.rename(index=str)),
]
LABELS = [
    list,
    np.asarray,
    lambda s: s.astype("Int8"),
    lambda s: s.astype(str),
    lambda s: s.astype(str).astype("category"),
    lambda s: s.where(s >= 0),
    lambda s: s.map({0: "B", 1: "T"}).tolist(),
    lambda s: pl.Series(s.to_numpy()),
    lambda s: s.to_frame(),
]


def numbers(result):
    return result.to_frame()[["estimate", "std_error", "pvalue"]].to_numpy()


def noised(X, y=None):
    return Randomizer(random_state=0).fit(X, y)


@settings(max_examples=40)
@given(st.sampled_from(TABLES), st.sampled_from(LABELS), st.integers(0, 99))
def test_clusters_do_not_depend_on_container_type_or_order(table, form, seed):
    labels = pd.Series(np.random.default_rng(seed).integers(-1, 2, 90), FRAME.index)
    expected = numbers(noised(FRAME).test(labels.to_numpy()))
    assert_allclose(
        numbers(noised(table(FRAME)).test(form(labels.reset_index(drop=True)))), expected
    )
    shuffled = form(labels.sample(frac=1, random_state=seed))
    if isinstance(shuffled, pd.Series | pd.DataFrame):
        assert_allclose(numbers(noised(FRAME).test(shuffled)), expected)


@settings(max_examples=20)
@given(
    st.permutations(range(4)), st.sampled_from([[*"abcd"], [1, 2, 3, 4], [2020, 2021, 2022, 2023]])
)
def test_support_and_sigma_go_by_label(order, names):
    X, order = FRAME.set_axis(names, axis=1), list(order)
    mask, sigma = pd.Series([False, True, True, False], names), pd.Series([1, 2, 3, 4.0], names)
    expected = numbers(noised(X, Y).test(support=mask.to_numpy()))
    for support in (mask.iloc[order], mask.index[mask]):
        assert_allclose(numbers(noised(X, Y).test(support=support)), expected)
    fitted = make_pipeline(KMeans(2, random_state=0)).fit(X)
    options = {"conditioning": "interval"}
    expected = fitted.test(sigma=sigma.to_numpy(), **options)
    assert_allclose(numbers(fitted.test(sigma=sigma.iloc[order], **options)), numbers(expected))


def test_the_rows_covariance_goes_by_label():
    matrix = pd.DataFrame(np.diag(np.arange(1.0, 91)), FRAME.index, FRAME.index)
    fitted = make_pipeline(LinearRegression()).fit(FRAME, Y)
    assert_allclose(
        numbers(fitted.test(covariance=matrix.sort_index().sort_index(axis=1))),
        numbers(fitted.test(covariance=matrix.to_numpy())),
    )


def test_where_labels_and_positions_disagree_it_says_so():
    X = FRAME.set_axis(FRAME.index - 100)
    labels, randomizer = 1 * (X.a > 0), noised(X)
    for own, by_label in ((labels.sort_index(), True), (labels.reset_index(drop=True), False)):
        with warns("counting-index", by_label=by_label):
            assert_allclose(numbers(randomizer.test(own)), numbers(randomizer.test(labels)))
    with warns("misaligned", name="y", match=r"y\.loc"):
        make_pipeline(LinearRegression()).fit(FRAME, Y.sort_values())
    with warns("read-as-positions"):
        noised(FRAME.set_axis([1, 2, 3, 4], axis=1), Y).test(support=[1])
    with pytest.raises(ValueError, match="index of labels"):
        randomizer.test(labels.set_axis(FRAME.index))


@pytest.mark.parametrize("dtype", ["uint8", "uint64", "bool", "float32"])
def test_any_integers_are_labels(dtype):
    labels = (FRAME.a > 0).to_numpy()
    assert_allclose(*(numbers(noised(FRAME).test(labels.astype(t))) for t in (dtype, int)))


def test_codes_made_of_digits_get_no_noise():
    X = FRAME.assign(postcode=["01234", "05678"] * 45, batch=pd.Categorical([1, 2, 3] * 30))
    noisy, _ = Randomizer(random_state=0).fit_resample(X)
    pd.testing.assert_frame_equal(noisy.iloc[:, 4:], X.iloc[:, 4:])


@pytest.mark.parametrize("front", [[], [Randomizer(random_state=0)]])
def test_selectors_take_any_two_labels(front):
    model, event = make_pipeline(*front, sksi.LassoSelector(0.04), LogisticRegression()), Y > 0
    expected = numbers(model.fit(FRAME, event).test())
    ordered = pd.Categorical(np.where(event, "yes", "no"), ["yes", "no"], ordered=True)
    for y in (np.where(event, "yes", "no"), np.where(event, 7, -7), pd.Series(ordered, Y.index)):
        assert_allclose(numbers(model.fit(FRAME, y).test()), expected)


@pytest.mark.parametrize("front", [[], [Randomizer(random_state=0)], [Randomizer(family="rows")]])
def test_two_ordered_labels_follow_the_classifiers_classes(front):
    risk = pd.cut(Y, [-np.inf, 0, np.inf], labels=["low", "high"])
    fitted = make_pipeline(*front, LogisticRegression()).fit(FRAME, risk)
    result, strongest = fitted.test(), np.abs(fitted[-1].coef_[0]).argmax()
    assert result.to_frame().estimate[strongest] * fitted[-1].coef_[0, strongest] > 0
    assert has_note(result, "ratio", event=fitted.classes_[1])


def test_three_ordered_labels_keep_their_baseline():
    size = pd.qcut(Y, 3, labels=["small", "medium", "large"])
    table = make_pipeline(LogisticRegression()).fit(FRAME, size).test().to_frame()
    assert table.outcome.unique().tolist() == ["medium", "large"]


def test_anndata_in_every_form(tmp_path):
    values = FRAME.to_numpy()
    cells = anndata.AnnData(values)
    cells.raw, expected = cells, Randomizer(random_state=0).fit_resample(values)[0]
    cells.write_h5ad(tmp_path / "cells.h5ad")
    lazy = anndata.AnnData(dask.array.from_array(values, (45, 4)).map_blocks(sparse.csr_matrix))
    for form in (cells.raw, lazy, anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")):
        assert_allclose(Randomizer(random_state=0).fit_resample(form)[0].X, expected)
    layered = anndata.AnnData(0 * values, layers={"log": values})
    assert_allclose(Randomizer(random_state=0).fit_resample(layered, layer="log")[0].X, expected)
    kmeans = KMeans(2, random_state=0)
    for model in (make_pipeline(kmeans), sksi.SIGridSearchCV(kmeans, {"n_clusters": [2]})):
        labels = model.fit(values).predict(values)
        assert_allclose(model.fit(layered, layer="log").predict(layered), labels)
    with pytest.raises(ValueError, match=r"'counts'.*\['log'\]"):
        make_pipeline(kmeans).fit(layered, layer="counts")
    with warnings.catch_warnings(action="ignore"):
        cells.var_names = [*"abab"]
    with pytest.raises(ValueError, match="var_names_make_unique"):
        Randomizer().fit(cells)


@pytest.mark.filterwarnings("ignore:Skipping features")
@pytest.mark.parametrize("imputer", [SimpleImputer(), KNNImputer()])
def test_an_empty_column_shifts_neither_names_nor_units(imputer):
    X = FRAME.assign(a=np.nan)
    part = stock_pipeline(imputer, StandardScaler(), SelectKBest(f_regression, k=1))
    columns = ColumnTransformer([("n", part, [*"abcd"])])
    fitted = make_pipeline(Randomizer(random_state=0), columns, LinearRegression()).fit(X, Y)
    assert fitted.test(hypothesis="term").to_frame().feature.tolist() == ["c"]
    assert_allclose(numbers(fitted.test(units="input"))[0, 0], np.polyfit(X.c, Y, 1)[0])


@pytest.mark.parametrize(
    "step",
    [
        KNNImputer(add_indicator=True),
        stock_pipeline(
            SimpleImputer(), KBinsDiscretizer(2, strategy="uniform", encode="onehot-dense")
        ),
    ],
)
def test_a_flag_has_no_units(step):
    X = 1000 * FRAME[["a", "c"]].mask(FRAME.b > 0.5).fillna({"c": 0})
    last = sksi.ForwardSelector(1, keep=[-1])
    fitted = make_pipeline(StandardScaler(), step, last, LinearRegression()).fit(X, Y)
    assert_allclose(numbers(fitted.test(units="input"))[-1, 0], fitted[-1].coef_[-1])


@pytest.mark.parametrize("front", [[], [Randomizer(random_state=0)]])
def test_a_last_transformer_names_its_own_columns(front):
    fitted = make_pipeline(*front, SelectKBest(f_regression, k=2), PCA(2)).fit(FRAME, Y)
    assert fitted.test().to_frame().feature.tolist() == ["pca0", "pca1"]


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_text_in_another_librarys_frame_is_read_as_in_pandas(convert):
    X = FRAME.reset_index(drop=True).assign(zone=[*"123"] * 30)
    labels = np.asarray(X.a > 0, dtype=int)
    assert repr(noised(convert(X)).test(labels)) == repr(noised(X).test(labels))
    encoder = ColumnTransformer([("zone", OneHotEncoder(), [4]), ("c", StandardScaler(), [2])])
    model, y = stock_pipeline(encoder, LinearRegression()), Y.to_numpy()
    theirs, ours = (sksi.feature_importance(model, x, y, cv=2) for x in (convert(X), X))
    assert repr(theirs) == repr(ours)


def test_taking_rows_of_a_sampling_is_like_reading_them():
    X = FRAME.assign(unit=np.arange(90) % 9, day=np.arange(90)[::-1] // 3)
    rows, weights = np.flatnonzero(X.unit % 4 > 0)[5:], np.arange(90.0)
    taken = Sampling.read(X, groups="unit", time="day", weights=weights).take(rows)
    read = Sampling.read(X.iloc[rows], groups="unit", time="day", weights=weights[rows])
    np.testing.assert_equal(vars(taken), vars(read))
    assert Sampling.read(X, groups=False).take(rows).denies_groups
    assert not Sampling.read(X).denies_groups
