"""A step that reorders the rows is refused, and one that only looks at their order is not."""

import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sksi
from tests.refitting.data import LINE, N, X

TABLE = X.assign(shop=np.arange(N) % 3, id=np.arange(1, N + 1))
SHOPS = pd.DataFrame({"shop": [2, 1, 0], "size": [1.0, 5.0, 2.0]})
SORT = FunctionTransformer(lambda rows: rows.sort_values("b"))
REORDERING = [
    SORT,
    FunctionTransformer(lambda rows: rows.to_numpy()[::-1]),
    FunctionTransformer(lambda rows: SHOPS.merge(rows)),
    FunctionTransformer(lambda rows: rows.groupby("shop")[["a", "b"]].apply(lambda x: x / x.std())),
    make_column_transformer((make_pipeline(SORT, StandardScaler()), ["b"]), ("passthrough", ["a"])),
]


@pytest.mark.parametrize("step", REORDERING)
def test_a_step_that_reorders_rows_is_refused(step):
    fitted = sksi.make_pipeline(step, Ridge()).fit(TABLE, LINE)
    for call in (
        fitted.summary,
        fitted.test,
        sksi.make_pipeline(step, KMeans(2)).fit(TABLE).summary,
        lambda: sksi.score_interval(make_pipeline(step, Ridge()), TABLE, LINE),
        lambda: sksi.report(make_pipeline(step, Ridge()), TABLE, LINE),
    ):
        with pytest.raises(sksi.CannotTestError, match=r"functiontransformer.*another order"):
            call()


@pytest.mark.parametrize(
    "function",
    [
        lambda rows: rows.sort_values("id"),
        lambda rows: rows[["a"]].assign(lag=np.roll(rows.b, 1), other=rows.c.shift().bfill()),
        lambda rows: rows[["a", "b"]].rank(),
        lambda rows: rows.reset_index(drop=True)[["b", "a"]],
        lambda rows: rows.merge(SHOPS, how="left").drop(columns="shop"),
    ],
)
def test_a_step_that_leaves_the_rows_in_place_is_tested(function):
    labels = np.random.default_rng(0).permutation(N)
    model = sksi.make_pipeline(FunctionTransformer(function), Ridge())
    summary = model.fit(TABLE.set_axis(labels), LINE.to_numpy()).summary()
    assert summary.to_frame().pvalue.min() < 1e-6
