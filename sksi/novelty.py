"""Conformal p-values for new rows, from any detector that scores rows."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .data import tables
from .design.candidates import users_step
from .diagnostics import rows
from .exceptions import CannotTestError
from .fitting import roles
from .fitting.declared import described_steps
from .numerics.jit import Array
from .refitting import estimators
from .results import sources
from .results.result import (
    NOVELTY,
    Guarantee,
    Names,
    Note,
    Result,
    Severity,
    Shown,
    adjust,
    plain_values,
    statement,
)
from .results.summary import SelectiveTestResult, Summary

Split = tuple[Array, Array]

#: With fewer rows to rank a score among, no p-value could be below 0.05.
_FEWEST_HELD = 20
#: Rows that resemble their neighbours are held back in so many runs.
_RUNS = 20
_GUARANTEE = Guarantee(
    "distribution-free",
    promise="the p-values are pointwise, and the adjusted ones control the false discovery rate",
)


def novelty_test(detector: Any, X: Any, X_new: Any, *, random_state: Any = 0) -> Summary:
    """Test whether each new row is like the known ones, whatever the columns' distributions.

    A copy of the detector is fitted to a random half of X. A new row's p-value is the rank of its
    anomaly score among those of the other half. It holds for any detector; a good one has power.

    Parameters
    ----------
    detector : estimator
        Anything with ``score_samples``, such as ``IsolationForest``, ``GaussianMixture`` or
        `KNNRemover`; a detector of pyod; or a pipeline that ends in one. It is left as it was.
    X : array-like
        At least 40 inliers. Any anomalies among them only make the test more conservative.
    X_new : array-like
        The rows to judge, with the same columns.
    random_state : int, Generator or None, default=0
        Seeds the split, and any step that has no seed of its own.

    Returns
    -------
    Summary
        For each new row: its ``score``, which is higher the more unusual the row is; its
        ``pvalue``; and Benjamini and Hochberg's ``pvalue_adjusted``.

    References
    ----------
    Bates, Candès, Lei, Romano and Sesia (2023). Testing for outliers with conformal p-values. The
    Annals of Statistics 51, 149-178.

    Examples
    --------
    >>> import sksi
    >>> import numpy as np
    >>> X = np.random.default_rng(0).lognormal(size=(398, 2))
    >>> found = sksi.novelty_test(sksi.KNNRemover(), X, [[1.0, 1.0], [90.0, 1.0]])
    >>> (found.to_frame().pvalue == 1 / 200).tolist()
    [False, True]
    """
    estimators.check_estimator(detector)
    X, X_new = _alike(X, X_new)
    random = np.random.default_rng(random_state)
    splits, repeats, notes = _halves(X, random)
    seed = int(random.integers(2**30))
    found = np.array([_ranked(detector, seed, X, X_new, *split, repeats) for split in splits])
    new, pvalues = found[found[:, 1].argmax(axis=0), :, np.arange(tables.n_rows(X_new))].T
    fitted, held = min(splits, key=lambda split: len(split[1]))

    labels = tables.row_labels(X_new)
    columns = {"sample": np.arange(len(new))} | ({} if labels is None else {"sample_label": labels})
    adjusted, correction = adjust(pvalues, "benjamini-hochberg")
    columns |= {"score": new, "pvalue": pvalues, "pvalue_adjusted": adjusted}
    how = (
        "The detector was fitted to {fitted:,} of the known rows. Each new row got a conformal "
        "p-value, from the rank of its score among those of the other {held:,} ({sources})."
    )
    notes += [statement("conformal", how, sources.BATES, fitted=len(fitted), held=len(held))]
    result = Result(
        hypothesis=NOVELTY,
        keys=("sample",),
        columns={name: plain_values(values.tolist()) for name, values in columns.items()},
        tested=statement("tested", "Each new row was tested for novelty"),
        guarantee=_GUARANTEE,
        assumptions="that new inliers are exchangeable with the known rows",
        notes=(*notes, _resolution(len(held), len(new))),
        extras=("score",),
        correction=correction,
        steps=described_steps(detector),
        sizes={"known rows": tables.n_rows(X), "new rows": len(new)},
    )
    return Summary(SelectiveTestResult(result))


def _alike(X: Any, X_new: Any) -> tuple[Any, Any]:
    """Return both tables in a form that can be split and stacked, or refuse their columns."""
    X, X_new = (tables.without_arrow(tables.indexable(x)) for x in (X, X_new))
    X, X_new = (x if hasattr(x, "shape") else np.asarray(x) for x in (X, X_new))
    if not tables.n_rows(X_new):
        raise ValueError("X_new has no rows.")
    known, new = (tables.given_labels(x).tolist() for x in (X, X_new))
    if known != new or tables.has_columns(X) != tables.has_columns(X_new):
        raise ValueError(
            f"X_new must be a table of the columns of X, in their order: {Names(known, 20, 200)}. "
            f"It has the shape {X_new.shape}, and the columns {Names(new, 20, 200)}."
        )
    return X, X_new


def _halves(X: Any, random: np.random.Generator) -> tuple[list[Split], Array, list[Note]]:
    """Return the rows to fit and to hold back, how often each row occurs, and notes on that.

    A held row with a duplicate or a neighbour in time among the fitted ones would score as more
    ordinary than a new row does.
    """
    distinct, notes, codes = rows.distinct_rows(X), [], np.arange(tables.n_rows(X))
    if count := len(codes) - len(distinct):
        text, codes = "Of the known rows, {count:,} duplicate another.", rows.row_codes(X)
        notes.append(Note("duplicates", text, Severity.PRINTED, Shown.EVERYWHERE, count=count))
    if len(distinct) < 2 * _FEWEST_HELD:
        raise CannotTestError(
            f"X has {len(distinct)} distinct rows, and a p-value below 0.05 needs "
            f"{2 * _FEWEST_HELD}: half to fit the detector, and half to compare with."
        )
    masks = [random.permutation(len(distinct)) % 2 == 0]
    if rows.has_autocorrelated_column(tables.take_rows(X, distinct)):
        # Both halves take a turn, since one block may hold all the rows of some site.
        masks = [np.arange(len(distinct)) * _RUNS // len(distinct) % 2 == k for k in (0, 1)]
        text = "The known rows are autocorrelated, so they were split in {count} blocks."
        notes.append(Note("autocorrelation", text, Severity.PRINTED, Shown.EVERYWHERE, count=_RUNS))
    return [(distinct[~x], distinct[x]) for x in masks], np.bincount(codes)[codes], notes


def _ranked(
    detector: Any, seed: int, X: Any, X_new: Any, fitted: Array, held: Array, repeats: Array
) -> tuple[Array, Array]:
    """Return the new rows' scores and p-values, from a fit to some rows and the scores of others.

    Duplicates may be an accident or a state that recurs, so they count both once and in full.
    """
    score = _scorer(model := estimators.seeded_copy(detector, seed))
    with users_step():
        model.fit(tables.take_rows(X, fitted))
        # In one call, since some detectors score a row by the others that come with it.
        scores = score(tables.stacked(tables.take_rows(X, held), X_new))
    if scores.shape != (len(held) + tables.n_rows(X_new),) or np.isnan(scores).any():
        raise CannotTestError(f"{estimators.title_of(detector)} did not give every row a score.")
    known, new = np.split(scores, [len(held)])
    both = np.sort(known), np.sort(np.repeat(known, repeats[held]))
    return new, np.max([(1 + len(x) - np.searchsorted(x, new)) / (1 + len(x)) for x in both], 0)


def _scorer(model: Any) -> Callable[[Any], Array]:
    """Return what will give the fitted model's scores, with the unusual rows highest."""
    last = roles.last_step(model)
    if hasattr(last, "novelty"):  # LocalOutlierFactor scores new rows only if it is told to.
        last.novelty = True
    method, sign = ("decision_function", 1) if roles.is_pyod(last) else ("score_samples", -1)
    if not hasattr(model, method):
        name = "A pipeline that clusters" if hasattr(last, method) else type(last).__name__
        raise CannotTestError(
            f"{name} has no score_samples, so it cannot say how unusual a new row is. Pass a "
            "detector such as IsolationForest, or a density such as GaussianMixture."
        )
    return lambda X: sign * np.asarray(getattr(model, method)(X), dtype=float)


def _resolution(n_held: int, n_new: int) -> Note:
    """Say how small a p-value can be, and how many rows must reach it for any discovery."""
    text = "With {held:,} calibration rows, no p-value can be below {least:.2g}."
    needed = math.ceil(n_new / (n_held + 1) / 0.05)
    if needed > 1:
        text += " A false discovery rate of 5% needs at least {needed:,} new rows that low."
    values = {"held": n_held, "least": 1 / (n_held + 1), "needed": needed}
    return Note("resolution", text, Severity.FINDING, **values)
