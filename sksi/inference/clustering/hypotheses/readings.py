"""Is a reading of a flagged row off, given the row's other readings?"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.preprocessing import FunctionTransformer, Normalizer

from ....data import tables
from ....numerics.jit import Array
from ....results.notes import Names, Note, Severity, statement
from ...core.answers import Answers
from ...core.hypothesis import Hypothesis
from ...core.lookup import chosen_samples
from ...core.noise import Subject
from ...core.shapes import is_piled, is_skewed, some_rows
from ...core.statistic import Statistic
from ..data import ClusteringData
from ..noise.diagnostics import duplicate_notes
from ..noise.ordinary_rows import OrdinaryRows
from .base import KindOfX, chosen_inputs
from .outlier import Outlier

_PLAINLY_OFF = 5.0


@dataclass(slots=True)
class Reading(Hypothesis):
    """One entry of X is what the rest of its row predicts."""

    statistic: Statistic


class EveryReading(KindOfX):
    """One row for each flagged row and column."""

    name = "outlier-feature"
    title = "Each reading"
    only_method = "simultaneous"
    subject = Subject.ROWS
    needs = "an outlier remover or a clusterer, and no regressor"
    if_empty = "No row was flagged, so there is nothing to test."
    settings = ("features", "samples")
    keys = ("sample", "feature")
    noise: OrdinaryRows

    @staticmethod
    def applies(data: ClusteringData) -> bool:
        return Outlier.applies(data)

    def hypotheses(self) -> list[Hypothesis]:
        data, flagged = self.observed.data, np.flatnonzero(self.observed.states < 0)
        columns = set(chosen_inputs(self.chosen.features, self.noise.columns, data).tolist())
        found: list[Hypothesis] = []
        for sample in chosen_samples(self.chosen.samples, flagged):
            readings = {j: x for j, x in self.noise.readings(sample).items() if j in columns}
            readings |= self.noise.jumps(sample) if self.chosen.features is None else {}
            found += (
                Reading({"sample": sample, "feature": data.columns.labels[j]}, readings[j])
                for j in self._shown(readings)
            )
        return found

    def _shown(self, readings: dict[int, Statistic]) -> list[int]:
        return list(readings)

    def tested(self) -> Note:
        text = "{title} of each flagged row was tested, given its other readings"
        return statement("tested", text, title=self.title)

    def assumption_notes(self) -> list[Note]:
        data, columns = self.observed.data, self.noise.columns
        return duplicate_notes(data, self.noise.used) + skew_notes(data, columns)

    def row_notes(self, names: list[Any], answers: Answers) -> list[Note]:
        """Readings that are off together explain each other, and hide a gross outlier."""
        samples = np.array([self.listed[i].keys["sample"] for i in answers.position], dtype=int)
        hidden = np.setdiff1d(samples, samples[answers.pvalue <= 0.05])
        hidden = hidden[self.noise.is_gross[hidden]].tolist()
        if self.chosen.features is not None or not hidden:
            return []
        labels = tables.row_labels(self.observed.data.record.X)
        text = (
            "A large p-value does not make row {rows} ordinary: it is far from the others, "
            "and readings or rows that are off together hide each other."
        )
        rows = Names(hidden if labels is None else labels[hidden].tolist(), 8, 20)
        return [Note("hidden-rows", text, Severity.FINDING, rows=rows)]

    def notes(self) -> list[Note]:
        text = "The estimate is the reading, minus what the row's other readings predict for it."
        data = self.observed.data
        if data.leading and data.has_step((FunctionTransformer, Normalizer)):
            scale = " It is on the scale of the pipeline's first function, such as a log."
            return [Note("reading-rescaled", text + scale, Severity.FINDING)]
        return [Note("reading", text, Severity.PRINTED)]


class WorstReading(EveryReading):
    """One row for each flagged row: that of its most unusual reading."""

    name = "outlier"
    title = "The most unusual reading"

    def _shown(self, readings: dict[int, Statistic]) -> list[int]:
        sign = {"less": -1.0, "greater": 1.0}.get(self.chosen.alternative)
        sizes = {j: abs(x.z) if sign is None else sign * x.z for j, x in readings.items()}
        # A jump in a stuck column is named, unless another reading is plainly off.
        sizes |= {j: _PLAINLY_OFF for j, x in readings.items() if x.estimate and not x.std_error}
        return sorted(sizes, key=sizes.__getitem__)[-1:]


def skew_notes(data: ClusteringData, columns: Array) -> list[Note]:
    """A warning that names the columns whose long side would pass for outliers."""
    X = data.X[np.ix_(some_rows(data.n_rows), columns)]
    X = np.where(np.isnan(X), np.nanmedian(X, axis=0), X)
    if not (skewed := is_skewed(X, np.zeros(len(X))) | is_piled(X)).any():
        return []
    is_amount = skewed & (X.min(axis=0) >= 0) & (X.max(axis=0) > 20)
    is_amount &= X.mean(axis=0) > np.median(X, axis=0)
    names = Names(data.columns.labels[columns[is_amount if is_amount.any() else skewed]].tolist())
    text = "Take log1p of amounts: {names} are skewed, so their p-values can be too small."
    if not is_amount.any():
        text = "Read small p-values of {names} as only 'not Gaussian': those columns are skewed."
    return [Note("skewed-readings", text, Severity.WARNING, names=names)]
