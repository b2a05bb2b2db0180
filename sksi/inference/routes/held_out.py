"""Thinning for labels and counts: given what the steps saw, y has its own model with an offset."""

from dataclasses import replace

from ...exceptions import NotExactError
from ...fitting.draws import DiscreteDraw
from ..data import FittedData
from ..hypotheses import Hypothesis, Kind, MeanHypothesis
from ..noise import NoiseModel, choose_noise
from ..note import Note
from ..observed import Observed
from ..settings import Settings
from .base import Route, Row
from .rows import unconditional_row, untested


class OffsetRoute(Route):
    method = "thinning"
    has_plain_estimates = False

    @classmethod
    def serves(cls, data: FittedData, kind: type[Kind], settings: Settings) -> bool:
        return isinstance(data.draw, DiscreteDraw) and settings.method in ("auto", cls.method)

    def _observe(self) -> Observed:
        data, recorded = self.data, Observed.as_recorded(self.data)
        assert isinstance(data.draw, DiscreteDraw) and data.model is not None
        # A filled response is no observation.
        observed = replace(recorded, line=recorded.line.replace(filling=None))
        left = data.model.given(data.draw.seen, data.draw.holdout).take(observed.line.rows)
        self._plain = replace(observed, expansion=observed.model.fit(observed.basis))
        return replace(observed, expansion=left.fit(observed.basis))

    def answer(self, hypotheses: dict[int, Hypothesis], noise: NoiseModel) -> list[Row]:
        plain_noise = choose_noise(self._plain, self.kind.subject, self.settings)
        naive = self.kind(self._plain, plain_noise, self.settings).hypotheses()
        rows = []
        for position, hypothesis in hypotheses.items():
            plain = naive[position]
            assert isinstance(hypothesis, MeanHypothesis) and isinstance(plain, MeanHypothesis)
            row = unconditional_row(hypothesis.build()[0], self.settings)
            row.pvalue_naive = untested(plain.build()[0], self.settings.alternative).pvalue_naive
            rows.append(row)
        return rows

    def notes(self, rows: list[Row], obstacle: NotExactError | None) -> list[Note]:
        return [Note("Estimates use only what was kept back, so the selection does not bias them.")]
