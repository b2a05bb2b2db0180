"""Is there a gap between two clusters: a valley in the density, or a dip in one feature?

The dip test (Hartigan and Hartigan, 1985) is used as by Hivert et al. Neither test conditions on
the clustering, since a partition makes no gaps.
"""

import math
import warnings
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...numerics.jit import Array
from ...results import result, sources
from ...results.result import SMALLEST, Note, Severity, statement
from ..answers import Answers, Remark, Row
from ..hypothesis import Answered, Hypothesis, Request
from ..noise import Subject
from .data import ObservedClusters
from .hypotheses import ClusterKind, Pair, clusters_between


@dataclass(slots=True)
class Unimodality(Hypothesis):
    """No gap lies between two sets of clusters: in the density, or in one `feature`."""

    pair: Pair
    feature: int | None = None


class ClusterSeparation(ClusterKind):
    name = "separation"
    title = "Valleys between the clusters"
    subject = Subject.VALLEYS
    settings = ("clusters",)
    keys = ("cluster_a", "cluster_b")

    def hypotheses(self) -> list[Hypothesis]:
        return [Unimodality(self._keys(pair), pair) for pair in self._pairs]

    def notes(self) -> list[Note]:
        text = (
            "The estimate is the valley's relative depth: 1 if it is empty, 0 if none is seen. "
            "P-values are family-wise adjusted, and pairs across the same valley share theirs."
        )
        return [*super().notes(), Note("depth-of-valley", text, Severity.PRINTED)]


VALLEYS = statement(
    "valleys",
    "Separation of the clusters was assessed by the valley test, a cross-fitted binomial test for "
    "a gap in the density between them. Its level is known from simulations, and is not proven.",
)


def separation_test(request: Request) -> Answered:
    """Test for valleys. Two sets are as separate as their least separate clusters."""
    observed = ObservedClusters.without_replay(request.data)
    asked, separation, rows = request.ask(observed), observed.separation, []
    positions = request.positions(asked)
    for hypothesis in asked.at(positions).values():
        pairs = [(min(pair), max(pair)) for pair in product(*hypothesis.pair[:2])]
        if not any(separation.share_batch(*pair) for pair in pairs):
            rows.append(Row(math.nan, math.nan, math.nan, remarks=Remark.NO_SHARED_BATCH))
            continue
        splits = map(separation.valleys.get, pairs)
        pvalue, depth = max((s.pvalue, s.depth) if s else (1.0, 0.0) for s in splits)
        pvalue = max(pvalue, SMALLEST)
        rows.append(Row(depth, math.nan, math.nan, pvalue, pvalue))
    return Answered(
        asked, Answers.of_rows(positions, rows), [VALLEYS], result.WHATEVER_WAS_SELECTED
    )


class Multimodality(ClusterKind):
    name = "multimodality"
    title = "Dips between the clusters"
    subject = Subject.SHAPES

    def hypotheses(self) -> list[Hypothesis]:
        cases = product(self._pairs, self._features)
        return [Unimodality(self._keys(*case), *case) for case in cases]

    def notes(self) -> list[Note]:
        text = "The estimate is Hartigan's dip statistic, of the two clusters and any between them."
        return [*super().notes(), Note("dip", text)]


#: Ties are jittered when the values' spacing exceeds this many standard deviations, or when the
#: second-largest tie alone makes a dip beyond the 1% point, which is about 0.62 / √n.
_COARSE, _CRITICAL = 0.2, 0.62


def dip_test(request: Request) -> Answered:
    """Test each feature of each pair of clusters for a dip (Hartigan and Hartigan, 1985)."""
    asked = request.ask(ObservedClusters.without_replay(request.data))
    positions = request.positions(asked)
    try:
        from diptest import diptest
    except ImportError as error:
        raise ImportError(
            'hypothesis="multimodality" needs the diptest package, which is licensed under the '
            "GPL and so is not installed with sksi. Install diptest, or sksi's extra 'dip'."
        ) from error
    rows, is_distinct = [], asked.observed.separation.is_distinct
    X, states = asked.observed.data.X[is_distinct], asked.observed.states[is_distinct]
    for hypothesis in asked.at(positions).values():
        values, remarks = _untied(_spanned(X[:, hypothesis.feature], states, hypothesis.pair))
        with warnings.catch_warnings(action="ignore"):  # Of sizes beyond its table.
            dip, pvalue = diptest(values) if len(values) > 3 else (0.0, 1.0)
        rows.append(Row(dip, math.nan, pvalue, pvalue, pvalue, remarks=remarks))
    notes = [statement("dip", "P-values came from the dip test ({sources}).", sources.HARTIGAN)]
    return Answered(asked, Answers.of_rows(positions, rows), notes, result.DESPITE_THE_CLUSTERING)


def _spanned(column: Array, states: Array, pair: Pair) -> Array:
    """The values in and between two clusters. To leave out flagged rows would make a gap."""
    tested = np.isin(states, clusters_between(column, states, pair)) & ~np.isnan(column)
    low, high = column[tested].min(initial=np.inf), column[tested].max(initial=-np.inf)
    return column[tested | ((states < 0) & (low <= column) & (column <= high))]


def _untied(values: Array) -> tuple[Array, int]:
    """To the dip test every tie is a mode. Jitter coarse ones over the values they stand for."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) in (1, len(values), 0):
        return values, 0
    spacing = float(np.median(np.diff(levels)))
    tie_dip = np.sort(counts)[-2] / (2 * len(values))
    if spacing <= _COARSE * values.std() and tie_dip <= _CRITICAL / np.sqrt(len(values)):
        return values, Remark.TIED_VALUES
    places = np.concatenate([(np.arange(count) + 0.5) / count - 0.5 for count in counts])
    return np.repeat(levels, counts) + spacing * places, Remark.SPREAD_VALUES
