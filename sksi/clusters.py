"""Clusters that the user already has."""

from dataclasses import replace
from numbers import Integral
from typing import Any

from .data import tables
from .data.annotated import expression_table, is_annotated, stated_log_base
from .data.responses import batches_of
from .data.rows import named_column
from .fitting.record import clean_record
from .inference.selective_test import SelectiveTest
from .inference.settings import as_list
from .results.summary import SelectiveTestResult


def compare_clusters(
    X: Any,
    labels: Any,
    layer: str | None = None,
    *,
    batch: Any = None,
    use_raw: bool | None = None,
    **settings: Any,
) -> SelectiveTestResult:
    """Test clusters that were made from X in any way: are they separate, and what marks them?

    The valley test looks for gaps in the density between the clusters. Those for which it finds no
    evidence of separation are pooled, and the table compares the resulting groups, feature by
    feature. Nothing is refitted or noised, and a sparse X stays sparse.

    Parameters
    ----------
    X : array-like, sparse matrix or AnnData of shape (n_samples, n_features)
        All the rows that were clustered, and not an embedding such as UMAP, which makes gaps.
    labels : array-like of shape (n_samples,), or str
        Each row's cluster, or the name of a column of ``obs`` or of X. A negative or missing label
        marks a row without one.
    layer : str, optional
        For AnnData.
    batch : array-like of shape (n_samples,), or str, optional
        Each row's batch, or the name of a column. Valleys are then sought, and features compared,
        within batches, so that a shift between batches makes neither a group nor a marker.
    use_raw : bool, optional
        Whether to test the ``raw`` of AnnData. By default it is tested only if X is scaled.
    **settings
        As for `SIPipeline.test`: `hypothesis` (``"separation"`` for the valleys themselves),
        `clusters` (``"rest"`` for markers), `features`, `alternative`, `confidence_level`, and
        `alpha`, the level at which groups count as separate. With `outcome`, and perhaps `groups`,
        every pair of clusters is instead compared in something that they were not made from.

    Returns
    -------
    SelectiveTestResult
        With ``separate_groups``.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.cluster import KMeans
    >>> from sklearn.datasets import make_blobs
    >>> X, _ = make_blobs(300, centers=[[0, 0], [8, 0]], random_state=0)
    >>> labels = KMeans(3, random_state=0).fit_predict(X)
    >>> sorted(map(len, sksi.compare_clusters(X, labels).separate_groups))
    [1, 2]
    """
    test = SelectiveTest(**settings)
    test.check()
    table, is_raw = expression_table(X, layer, use_raw)
    if test.features is not None and (isinstance(labels, str) or isinstance(batch, str)):
        # Positions count all the columns of X, also those that hold the labels or the batches.
        names: dict[Any, Any] = dict(enumerate(tables.given_labels(table)))
        features = [
            names.get(x, x) if isinstance(x, Integral) and not isinstance(x, bool) else x
            for x in as_list(test.features)
        ]
        test = replace(test, features=features)
    if isinstance(labels, str):
        table, labels = named_column(X, table, labels, "labels")
    if isinstance(batch, str):
        table, batch = named_column(X, table, batch, "batch")
    if isinstance(test.outcome, str) and is_annotated(X):
        test = replace(test, outcome=named_column(X, table, test.outcome, "outcome")[1])
    record = clean_record(table, labels)
    record = replace(
        record,
        of_cells=is_annotated(X),
        batches=None if batch is None else batches_of(batch, record.X),
        log_base=stated_log_base(X),
        fell_back_on_raw=is_raw and use_raw is None,
    )
    result = test.run(record)
    result._is_of_raw = is_raw
    return result
