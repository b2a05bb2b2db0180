"""After a Randomizer: hold all that the steps saw. That needs nothing of the steps."""

from collections import defaultdict

import numpy as np

from ...exceptions import NotExactError
from ...fitting.draws import GaussianDraw
from ...numerics.jit import Array
from ...numerics.thinned import Thinned
from ..data import FittedData
from ..event import Event
from ..hypotheses import Hypothesis, Kind, MeanHypothesis
from ..hypotheses.differences import Comparison
from ..noise import NoiseModel
from ..noise.forms import Noise
from ..note import Note
from ..observed import Observed
from ..statistic import Statistic, weighted_sums
from .along_line import LineRoute, Test
from .base import Row
from .blur import by_feature
from .rows import pinned_row, thinned_rows


class ThinningRoute(LineRoute):
    method = "thinning"
    holds_scale = None

    @classmethod
    def serves(cls, data: FittedData, kind: type[Kind], method: str) -> bool:
        return isinstance(data.draw, GaussianDraw) and method in ("auto", cls.method)

    def _observe(self) -> Observed:
        return Observed.as_recorded(self.data)

    def answer(self, hypotheses: dict[int, Hypothesis], noise: NoiseModel) -> list[Row]:
        """Differences in single features are a few matrix products. The rest go one by one."""
        members: dict[Comparison, dict[int, int]] = defaultdict(dict)
        for position, hypothesis in hypotheses.items():
            assert isinstance(hypothesis, MeanHypothesis)
            if hypothesis.difference and not self.data.has_gaps[hypothesis.difference[1]]:
                members[hypothesis.difference[0]][position] = hypothesis.difference[1]
        sharing: dict[int, tuple[Noise, list[Comparison]]] = {}
        for comparison in members:
            own = noise.around(comparison.weights, comparison.rows)
            if own.parts(self.data.n_rows) is not None:
                sharing.setdefault(id(own), (own, []))[1].append(comparison)
        rows: dict[int, Row] = {}
        for own, comparisons in sharing.values():
            rows |= self._together(
                own, {comparison: members[comparison] for comparison in comparisons}
            )
        rest = {i: hypothesis for i, hypothesis in hypotheses.items() if i not in rows}
        rows |= zip(rest, super().answer(rest, noise))
        return [rows[position] for position in hypotheses]

    def _together(self, noise: Noise, members: dict[Comparison, dict[int, int]]) -> dict[int, Row]:
        assert isinstance(self.data.draw, GaussianDraw)
        features = np.unique([j for own in members.values() for j in own.values()])
        weights = [comparison.weights for comparison in members]
        found = by_feature(
            self.data.draw, noise, [w[:, 0] for w in weights], features, self.is_known
        )
        rows: dict[int, Row] = {}
        for own, vector, tilts in zip(members.values(), weights, found):
            at: Array = np.searchsorted(features, list(own.values()))
            estimates = weighted_sums(self.data.centered, vector, features[at])
            errors = np.sqrt(np.maximum(tilts.variances[at], 0.0))
            z = estimates / np.where(errors > 0, errors, np.inf)
            thinned = Thinned(z, tilts.scores[at], tilts.information[at])
            rows |= zip(own, thinned_rows(estimates, errors, thinned, self.settings))
        return rows

    def _row(self, test: Test, statistic: Statistic, event: Event) -> Row:
        law = statistic.law
        if law.dims:
            return pinned_row(statistic, self.settings)
        information = getattr(law, "blur", np.inf) ** -2
        numbers = (statistic.estimate, statistic.std_error, statistic.z, law.offset * information)
        estimate, error, z, score = np.array(numbers)[:, None]
        thinned = Thinned(z, score, np.array([information]), law.residual_df)
        return thinned_rows(estimate, error, thinned, self.settings)[0]

    def notes(self, rows: list[Row], obstacle: NotExactError | None) -> list[Note]:
        return [Note(f"Thinning is used, because of {obstacle}.")] if obstacle else []
