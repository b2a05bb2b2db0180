"""The exact route: parametric programming along the line (Shiraishi et al., 2025; Miyata et al.).

Each step gives its output at z, with the interval on which that stays the same. The region is the
union of the intervals on which the pipeline selects what was observed, and the p-value is the tail
of the statistic's null distribution, truncated to it.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.feature_selection import RFE
from sklearn.linear_model import ElasticNetCV, LassoCV

from ...adapters.cross_validation import ClusteringScore, RegressionScore, score_name, split
from ...adapters.linear_models import ITERATIVE, tighter
from ...adapters.preprocessing import HeldScaler
from ...adapters.registry import Adapter
from ...cluster.kmeans import n_starts
from ...exceptions import NotExactError, OnlyInFullModel
from ...fitting.declared import has_intercept, may_select
from ...fitting.loop import needs_own_fit
from ...fitting.roles import Role, roles_of
from ...numerics.bracket import leader
from ...numerics.jit import Array
from ...protocol import Line
from ...replay import Stage, replay
from ...results import sources
from ...results.result import SMALLEST, Names, Note, statement
from ..answers import Answers, Remark, Row, Statistic, untested
from ..data import Event, FittedData, Observed
from ..settings import Settings
from .line_route import LineRoute, Test, tied_row
from .line_search import LineSearch, Oracle

#: A default LassoCV has a hundred penalties on each of five folds.
_PATHS_OF_LASSO_CV = 500
#: Seconds along one line: for a path and a feature, a k-means start and a row, and a pair of rows.
_PATH, _START, _PAIR = 5e-5, 5e-5, 2e-9
_SELECTED, _ELIMINATED = 3e-6, 4e-7


class ExactRoute(LineRoute):
    """Raises NotExactError if some step, or the search's score, cannot be replayed."""

    def _observe(self) -> Observed:
        data, adapter = self.data, self.data.adapter()
        if data.record.moving_folds:
            raise OnlyInFullModel(data.record.moving_folds)
        # The last step of one pipeline is the same at every z, and so has no coefficients anywhere.
        last_selects = data.is_search or data.record.trace.last_selects
        self.chains = [adapter.stages(c.steps, last_selects, c.arguments) for c in data.candidates]
        self.intercepts = [has_intercept(candidate.steps) for candidate in data.candidates]
        self.search = data.record.template if data.is_search else None
        line, best, stages = data.line(self.root), 0, self.chains[0]
        self._scorers = scorers_of(data, adapter, self.chains) if data.is_search else []
        if (scores := data.record.scores) is None:
            for position, stage in enumerate(stages):
                if isinstance(stage.step, HeldScaler):
                    reaching = replay(stages[:position], line, 0.0)[2]
                    held = HeldScaler(stage.step.scaler, reaching.design if reaching else None)
                    stages[position] = replace(stage, step=held)
        else:
            search_replay = SearchReplay(self.search, self._scorers, line)
            winner = search_replay.winner(0.0, -math.inf, math.inf)[0]
            if winner is None or not search_replay.agrees_with(scores):
                raise self._not_reproduced()
            best = winner
        selected = replay(self.chains[best], line, 0.0)[2]
        observed = self.kind.observed_type.if_reproduced(data, selected, self.intercepts[best])
        if observed is None:
            raise self._not_reproduced()
        return observed

    def _not_reproduced(self) -> NotExactError:
        iterative = [x for x in self.data.parts if isinstance(x, ITERATIVE) and may_select(x)]
        advice = f"; {tighter(iterative[0])}" if iterative else ""
        names = Names([stage.name for stage in self.chains[0]], 3, 25)
        # Monte Carlo would repeat a whole cross-validation for each of its draws.
        is_costly = self.data.has_step((LassoCV, ElasticNetCV)) and self.settings.method == "auto"
        return (OnlyInFullModel if is_costly else NotExactError)(
            f"the replay of {names}, which does not reproduce the fit (a loose tol, a tie, or "
            f"a changed scikit-learn){advice}"
        )

    def seconds_for_a_row(self) -> float:
        if self.settings.conditioning == "interval":
            return 0.0
        data, n, ids = self.data, self.data.n_rows, self.observed.line.columns.ids
        width = max(data.width, int(ids.max(initial=-1)) + 1)
        validated = sum(isinstance(part, LassoCV | ElasticNetCV) for part in data.parts)
        paths = _PATHS_OF_LASSO_CV * validated + (len(data.candidates) if self.search else 0)
        starts = sum(n_starts(part) for part in data.parts if isinstance(part, KMeans))
        passes = 20 * starts + 10 * data.has_step(AgglomerativeClustering)
        passes += 3 * (not data.y_is_random)
        seconds = _PATH * paths * width + _START * starts * n + _PAIR * passes * n**2
        if data.y_is_random:  # Each selected or eliminated feature ends pieces of the line.
            seconds += _SELECTED * len(ids) ** 2 + _ELIMINATED * data.has_step(RFE) * width**4
        return seconds * (len(self.search.cv) + 1 if self.search else 1)

    def _row(self, test: Test, statistic: Statistic, event: Event) -> Row:
        oracle = self._oracle(self.data.line(self.root, statistic.slope), event)
        return exact_row(statistic, oracle, self.settings)

    def notes(self, answers: Answers, obstacle: NotExactError | None) -> list[Note]:
        text = "Tests were conditional on {event}, by exact parametric programming ({sources})."
        of_pipelines = sources.SHIRAISHI if self.data.y_is_random else sources.MIYATA
        return [statement("exact", text, sources.LEE, of_pipelines, event=self._event_in_words)]

    def _oracle(self, line: Line, event: Event) -> Oracle:
        """What tells, for any z, its piece of the line and whether that meets the event.

        Unless the test conditions on a whole piece, a step that rules z out cuts the replay short.
        """
        whole_pieces = self.settings.conditioning == "interval"
        guides = [None if whole_pieces else event.guide(stages) for stages in self.chains]

        def finish(candidate: int, z: float) -> tuple[float, float, bool]:
            lower, upper, selected = replay(self.chains[candidate], line, z, guides[candidate])
            return lower, upper, event.matches(selected, self.intercepts[candidate])

        if self.search is None:
            return lambda z: finish(0, z)
        search_replay = SearchReplay(self.search, self._scorers, line)
        finishes = [(0.0, 0.0, False)] * len(self.chains)

        def piece(z: float) -> tuple[float, float, bool]:
            if whole_pieces:
                best, lower, upper = search_replay.winner(z, -math.inf, math.inf)
                won = (lower, upper, False) if best is None else finish(best, z)
                return max(lower, won[0]), min(upper, won[1]), won[2]
            for candidate, known in enumerate(finishes):
                if not known[0] < z < known[1]:
                    finishes[candidate] = finish(candidate, z)
            lowers, uppers, matches = zip(*finishes)
            lower, upper = max(lowers), min(uppers)
            # Who wins matters only where the candidates disagree about the observed selection.
            if not any(matches) or (all(matches) and search_replay.always_has_a_winner):
                return lower, upper, matches[0]
            best, lower, upper = search_replay.winner(z, lower, upper)
            return lower, upper, best is not None and matches[best]

        return piece


def exact_row(statistic: Statistic, oracle: Oracle, settings: Settings) -> Row:
    """Test a statistic that is truncated to the pieces which the `oracle` accepts."""
    alternative, tol = settings.alternative, settings.tol
    row = untested(statistic, alternative)
    search = LineSearch(oracle, statistic, settings.max_pieces)
    if search.on_edge:
        return tied_row(row)
    if settings.conditioning == "interval":
        search.keep_only_first_piece()
    bounds = search.pvalue_bounds(alternative, tol, settings.alpha)
    if settings.confidence_level is not None:
        low, high = search.confidence_interval(alternative, settings.confidence_level, tol)
        row.ci_low, row.ci_high = low * row.std_error, high * row.std_error
        row.estimate_adjusted = search.median_unbiased(tol) * row.std_error
        bounds = search.pvalue_bounds(alternative, tol, settings.alpha)
    row.pvalue_lower, row.pvalue = bounds[0], max(bounds[1], SMALLEST)
    row.region, row.cost = search.region * row.std_error, search.n_pieces
    if search.out_of_budget:
        row.remarks |= Remark.BUDGET
    return row


Scorer = ClusteringScore | RegressionScore


def scorers_of(data: FittedData, adapter: Adapter, chains: list[list[Stage]]) -> list[Scorer]:
    """Return each candidate's exact score, or raise NotExactError if it has none."""
    search = data.record.template
    if callable(search.refit):
        raise NotExactError("the search's refit, which is a function")
    scoring = search.scoring
    if isinstance(search.refit, str) and isinstance(scoring, dict | list | tuple | set):
        scoring = scoring[search.refit] if isinstance(scoring, dict) else search.refit
    name = score_name(scoring, data.y_is_random)
    scorers: list[Scorer] = []
    for candidate, stages in zip(data.candidates, chains):
        is_own_pipeline, last = hasattr(candidate.estimator, "test"), candidate.steps[-1]
        if not data.y_is_random:
            scorers.append(ClusteringScore(stages, name, knows_its_rows=is_own_pipeline))
            continue
        if roles_of(candidate.steps)[-1] is not Role.PREDICTOR:
            raise NotExactError("a search whose candidates do not end in a regressor")
        allows_empty = is_own_pipeline and needs_own_fit(candidate.steps)
        weights = adapter.weights if last[0] in candidate.weighted else None
        if weights is None and adapter.weights is not None and adapter.weights.in_scores:
            raise NotExactError("a search that weighs its scores, but not its last step")
        predictor = adapter.predictor(*last)
        scorers.append(RegressionScore(stages, predictor, name, allows_empty, weights))
    return scorers


class SearchReplay:
    """Every candidate's score on every fold, each redone only when z leaves its interval."""

    def __init__(self, search: Any, scorers: list[Scorer], line: Line) -> None:
        self._scorers, self.always_has_a_winner = scorers, search.error_score != "raise"
        self._error_score = search.error_score if self.always_has_a_winner else np.nan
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
            self._numerators[cell] = (self._error_score, 0, 0) if numerator is None else numerator
        lower, upper = max(lower, self._lower.max()), min(upper, self._upper.min())
        if self._failed.all() if self.always_has_a_winner else self._failed.any():
            return None, lower, upper
        return leader(self._numerators, self._denominators, float(z), float(lower), float(upper))

    def agrees_with(self, scores: Array) -> bool:
        """Whether the scores at z = 0 are the fit's, up to an iterative solver's tolerance."""
        with np.errstate(invalid="ignore"):
            replayed = self._numerators[..., 0] / self._denominators[..., 0]
        size = np.abs(scores[np.isfinite(scores)]).max(initial=0.0)
        return np.allclose(replayed, scores, rtol=0, atol=1e-2 * size + 1e-12, equal_nan=True)
