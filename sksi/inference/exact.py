"""The exact route: replay a pipeline, or a whole search, at one z."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..adapters import Adapter
from ..adapters.preprocessing import HeldScaler
from ..adapters.scores import ONE, ClusteringScore, RegressionScore, score_name
from ..adapters.validation import split
from ..exceptions import NotExactError
from ..fitting.loop import needs_own_fit
from ..fitting.trace import has_intercept
from ..numerics.ratios import leader
from ..protocol import Line
from ..replay import Outcome, Stage, replay
from ..roles import Role, roles_of
from .data import Candidate, FittedData
from .line_search import Oracle
from .target import Target


class ExactRoute:
    """Raises NotExactError if some step, or the search's score, cannot be replayed."""

    def __init__(self, data: FittedData) -> None:
        adapter = Adapter(data.y_is_random)
        self.chains = [adapter.stages(candidate.steps) for candidate in data.candidates]
        self.intercepts = [has_intercept(candidate.steps) for candidate in data.candidates]
        self.search = data.record.template if data.is_search else None
        if self.search is None:
            return
        if callable(self.search.refit):
            raise NotExactError("the search's refit, which is a function")
        scoring = self.search.scoring
        if isinstance(self.search.refit, str) and isinstance(scoring, dict | list | tuple | set):
            scoring = scoring[self.search.refit] if isinstance(scoring, dict) else self.search.refit
        name = score_name(scoring, data.y_is_random)
        self.scorers = [
            _scorer(adapter, candidate, stages, name, data.y_is_random)
            for candidate, stages in zip(data.candidates, self.chains)
        ]

    def observe(self, line: Line, scores: Any) -> tuple[Line | None, bool]:
        """What the replay selects on the observed data, and whether that has an intercept."""
        best: int | None = 0
        if self.search is None:
            self._hold_scalers(self.chains[0], line)
        else:
            contest = _Contest(self, line)
            best = contest.winner(0.0, -math.inf, math.inf)[0]
            if best is None or not contest.agrees_with(scores):
                return None, True
        return replay(self.chains[best or 0], line, 0.0)[2], self.intercepts[best or 0]

    @staticmethod
    def _hold_scalers(stages: list[Stage], line: Line) -> None:
        for position, stage in enumerate(stages):
            if isinstance(stage.step, HeldScaler):
                reaching = replay(stages[:position], line, 0.0)[2]
                held = HeldScaler(stage.step.scaler, reaching.design if reaching else None)
                stages[position] = replace(stage, step=held)

    def oracle(self, line: Line, target: Target, whole_pieces: bool) -> Oracle:
        """Without `whole_pieces`, a step that rules z out cuts the replay short."""
        guides = [None if whole_pieces else target.guide(stages) for stages in self.chains]

        def finish(candidate: int, z: float) -> tuple[float, float, bool]:
            outcome: Outcome = replay(self.chains[candidate], line, z, guides[candidate])
            return outcome[0], outcome[1], target.matches(outcome[2], self.intercepts[candidate])

        if self.search is None:
            return lambda z: finish(0, z)
        contest = _Contest(self, line)
        finishes = [(0.0, 0.0, False)] * len(self.chains)

        def piece(z: float) -> tuple[float, float, bool]:
            if whole_pieces:
                best, lower, upper = contest.winner(z, -math.inf, math.inf)
                own = (lower, upper, False) if best is None else finish(best, z)
                return max(lower, own[0]), min(upper, own[1]), own[2]
            for candidate, known in enumerate(finishes):
                if not known[0] < z < known[1]:
                    finishes[candidate] = finish(candidate, z)
            lowers, uppers, matches = zip(*finishes)
            lower, upper = max(lowers), min(uppers)
            # Who wins matters only where the candidates disagree about the observed selection.
            if not any(matches) or (all(matches) and contest.always_has_a_winner):
                return lower, upper, matches[0]
            best, lower, upper = contest.winner(z, lower, upper)
            return lower, upper, best is not None and matches[best]

        return piece


def _scorer(
    adapter: Adapter, candidate: Candidate, stages: Any, name: str, regression: bool
) -> Any:
    is_own_pipeline = hasattr(candidate.estimator, "test")
    if not regression:
        return ClusteringScore(stages, name, knows_its_rows=is_own_pipeline)
    if roles_of(candidate.steps)[-1] is not Role.PREDICTOR:
        raise NotExactError("a search whose candidates do not end in a regressor")
    allows_empty = is_own_pipeline and needs_own_fit(candidate.estimator)
    return RegressionScore(stages, adapter.predictor(*candidate.steps[-1]), name, allows_empty)


class _Contest:
    """Every candidate's score on every fold, each redone only when z leaves its interval."""

    def __init__(self, route: ExactRoute, line: Line) -> None:
        search: Any = route.search
        self._scorers, self._error_score = route.scorers, search.error_score
        self.always_has_a_winner = search.error_score != "raise"
        self._folds = []
        for train, test in search.cv:
            response = np.empty((2, 0))
            if line.y is not None:
                test = test[~np.isnan(line.y[test])]
                response = line.response(False)[:, test]
            self._folds.append((split(line, train, test), response))
        shape = (len(self._scorers), len(self._folds))
        self._lower, self._upper = np.zeros(shape), np.zeros(shape)
        self._numerators, self._denominators = np.zeros((*shape, 3)), np.zeros((*shape, 3))
        self._failed = np.zeros(shape, dtype=bool)

    def winner(self, z: float, lower: float, upper: float) -> tuple[int | None, float, float]:
        """The best candidate, or None if the search raises, and the interval where that holds."""
        for cell in zip(*((self._lower >= z) | (self._upper <= z)).nonzero()):
            score = self._scorers[cell[0]].at(*self._folds[cell[1]], z)
            self._lower[cell], self._upper[cell], numerator, self._denominators[cell] = score
            self._failed[cell] = numerator is None
            if numerator is None:
                numerator = ONE * (self._error_score if self.always_has_a_winner else np.nan)
                numerator[1:] = 0.0
            self._numerators[cell] = numerator
        lower, upper = max(lower, self._lower.max()), min(upper, self._upper.min())
        if self._failed.all() if self.always_has_a_winner else self._failed.any():
            return None, lower, upper
        return leader(self._numerators, self._denominators, float(z), float(lower), float(upper))

    def agrees_with(self, scores: Any) -> bool:
        """Whether the scores at z = 0 are the fit's, up to an iterative solver's tolerance."""
        with np.errstate(invalid="ignore"):
            replayed = self._numerators[..., 0] / self._denominators[..., 0]
        size = np.abs(scores[np.isfinite(scores)]).max(initial=0.0)
        return np.allclose(replayed, scores, rtol=0, atol=1e-2 * size + 1e-12, equal_nan=True)
