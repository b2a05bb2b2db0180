"""Routes that find a region on each hypothesis's own line."""

from abc import abstractmethod
from dataclasses import replace

from ..event import Event
from ..hypotheses import Hypothesis, MeanHypothesis
from ..noise import NoiseModel
from ..statistic import Statistic
from .base import Remark, Route, Row
from .merging import merged_row
from .parallel import Handoff, evaluate_all
from .rows import untested

#: A hypothesis's position in the table, and which of its parts is meant.
Test = tuple[int, int]


class LineRoute(Route):
    """Rows are independent of each other, so workers can share them out."""

    def answer(self, hypotheses: dict[int, Hypothesis], noise: NoiseModel) -> list[Row]:
        self.adopt(hypotheses)
        handoff = Handoff(type(self), self.data.record, self.kind, self.settings, noise)
        return evaluate_all(self, handoff, list(hypotheses))

    def adopt(self, hypotheses: dict[int, Hypothesis]) -> None:
        self.hypotheses = {i: h for i, h in hypotheses.items() if isinstance(h, MeanHypothesis)}
        if self.settings.merge_adjacent:  # Merged p-values cannot be cut short at alpha.
            self.settings = replace(self.settings, alpha=None)

    def evaluate(self, position: int) -> Row:
        hypothesis, rows = self.hypotheses[position], []
        for part, build in enumerate(hypothesis.tests):
            statistic, event = build()
            if statistic.std_error > 0:
                rows.append(self._row((position, part), statistic, event))
            else:
                rows.append(untested(statistic, self.settings.alternative))
                rows[-1].remarks.add(Remark.CONSTANT)
        return merged_row(hypothesis, rows, self.settings.alternative)

    @abstractmethod
    def _row(self, test: Test, statistic: Statistic, event: Event) -> Row:
        """The outcome of one test."""
