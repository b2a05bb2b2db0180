"""The methods paragraph says what was run, and no code reads the words of a note."""

import ast
from pathlib import Path

import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.linear_model import Lasso

import sksi
from tests.messages import in_methods, warns
from tests.three_columns import X, Y


def lasso():
    return sksi.make_pipeline(Lasso(0.1))


def test_the_bound_that_is_cited_is_the_one_that_was_used():
    correlated = X.assign(b=X.a + 0.5 * X.b)
    assert "max-T" in lasso().fit(correlated, Y).summary().methods
    methods = sksi.make_pipeline(sksi.KNNRemover(3, 1.0)).fit(X).summary().methods
    assert "Bonferroni's bound" in methods and "Šidák" not in methods and "max-T" not in methods


@pytest.mark.parametrize("settings", [{}, {"target": "selected"}])
def test_a_search_is_named_on_every_route(settings):
    search = sksi.SIGridSearchCV(lasso(), {"lasso__alpha": [0.1, 0.3]}, cv=2).fit(X, Y)
    assert in_methods(search.summary(**settings), "search", count=2)
    plain = lasso().fit(X, Y).summary(**settings)
    assert not in_methods(plain, "search") and not in_methods(plain, "search-followed")


def test_the_copula_test_is_named_where_it_ran():
    fitted = sksi.make_pipeline(sksi.Randomizer(random_state=0), KMeans(2, random_state=0))
    assert in_methods(fitted.fit(np.exp(X)).summary(), "copula")
    with warns("not-gaussian"):
        gaussian = fitted.summary(covariance="gaussian")
        assert not in_methods(gaussian, "copula") and "copula" not in gaussian._result.assumptions


def test_only_the_printers_turn_notes_into_text():
    package, readers = Path(sksi.__file__).parent, set()
    for path in package.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and node.attr in ("text", "templates"):
                readers.add(path.relative_to(package).as_posix())
    assert readers and all(name.startswith("results/") for name in readers)
