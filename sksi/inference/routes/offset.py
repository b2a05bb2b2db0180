"""Thinning for labels and counts: given what the steps saw, y has its own model with an offset."""

from dataclasses import replace

from ...exceptions import NotExactError
from ...families import Family
from ...fitting.draws import DiscreteDraw
from ...numerics.glm import fit_glm
from ..data import FittedData
from ..hypotheses import Hypothesis, Kind, MeanHypothesis
from ..noise import NoiseModel
from ..noise.base import Uniform
from ..noise.forms import RowVariances
from ..note import Note
from ..observed import Observed
from .base import Route, Row
from .rows import unconditional_row, untested


class OffsetRoute(Route):
    method = "thinning"
    has_plain_estimates = False

    @classmethod
    def serves(cls, data: FittedData, kind: type[Kind], method: str) -> bool:
        return isinstance(data.draw, DiscreteDraw) and method in ("auto", cls.method)

    def _observe(self) -> Observed:
        data, recorded = self.data, Observed.as_recorded(self.data)
        assert isinstance(data.draw, DiscreteDraw) and data.y is not None
        # A filled response is no observation.
        observed = replace(recorded, line=recorded.line.replace(filling=None))
        rows, binary = observed.line.rows, data.family is Family.BINOMIAL
        response, offset = (part[rows] for part in data.draw.held_out(data.y))
        self._plain = replace(observed, expansion=fit_glm(observed.basis, data.y[rows], binary))
        return replace(observed, expansion=fit_glm(observed.basis, response, binary, offset))

    def answer(self, hypotheses: dict[int, Hypothesis], noise: NoiseModel) -> list[Row]:
        assert self._plain.expansion is not None
        variances = RowVariances(self._plain.on_input_rows(self._plain.expansion.variances))
        naive = self.kind(self._plain, Uniform(variances, []), self.settings).hypotheses()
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
