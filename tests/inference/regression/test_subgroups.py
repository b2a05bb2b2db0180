"""A subgroup's rule, its columns, and the labels that a user gives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.preprocessing import PolynomialFeatures
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import sksi

RANDOM = np.random.default_rng(0)
X = pd.DataFrame({"dose": RANDOM.normal(size=400)})
Y = X.dose**2 + RANDOM.normal(size=400)


def test_a_rule_picks_its_leaf_also_if_that_is_several_ranges():
    tree = DecisionTreeRegressor(max_leaf_nodes=4, random_state=0)
    fitted = sksi.make_pipeline(sksi.Randomizer(random_state=0), PolynomialFeatures(2), tree)
    table = fitted.fit(X, Y).test(hypothesis="subgroup").to_frame()
    leaves = tree.apply(fitted[1].transform(X))
    assert table.rule.str.contains(" or ").any()
    assert all(X.eval(row.rule).eq(leaves == row.subgroup).all() for row in table.itertuples())


@pytest.mark.parametrize(
    ("tree", "y", "family"),
    [
        (DecisionTreeClassifier, Y > 1, "auto"),
        (DecisionTreeRegressor, Y, "rows"),
        (DecisionTreeRegressor, Y, "gaussian"),
    ],
)
def test_the_numbers_in_a_row_are_of_the_same_rows(tree, y, family):
    steps = sksi.Randomizer(family=family, random_state=0), tree(max_leaf_nodes=3, random_state=0)
    stated = {"covariance": "constant"} if family == "gaussian" else {}  # Y is skewed.
    table = sksi.make_pipeline(*steps).fit(X, y).test(hypothesis="subgroup", **stated).to_frame()
    sums = table["mean"] * table.n_rows
    others = (sums.sum() - sums) / (table.n_rows.sum() - table.n_rows)
    assert_allclose(table.estimate, table["mean"] - others)


def test_rows_that_are_alike_do_not_make_a_small_subgroup_precise():
    y, labels = RANDOM.normal(size=400), 1 * (np.arange(400) < 4)
    y[:4] = 1.5
    (randomizer := sksi.Randomizer(family="gaussian", random_state=0)).fit_resample(X, y)
    assert randomizer.test(labels=labels).to_frame().std_error.min() > 0.9 / np.sqrt(4)


def test_labels_must_cover_the_rows_that_were_held_back():
    randomizer = sksi.Randomizer(family="rows", random_state=0)
    seen, _ = randomizer.fit_resample(X, Y)
    labels = 1 * (X.dose.abs() > 1)
    for partial in (labels[seen.index], labels.where(~randomizer.held_mask_, -1)):
        with pytest.raises(ValueError, match="same rule"):
            randomizer.test(labels=partial)
    means = Y[randomizer.held_mask_].groupby(labels).mean()
    assert randomizer.test(labels=labels).to_frame()["mean"].tolist() == pytest.approx(
        means.tolist()
    )
