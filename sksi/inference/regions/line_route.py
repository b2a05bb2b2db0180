"""Routes that test each hypothesis on its own line through the data (Lee et al., 2016).

A subclass finds the part of the line on which the selection stays the same. The rows do not depend
on each other, so joblib's workers share them out.
"""

import copy
import math
import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import or_
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

from ...data.design import residuals
from ...data.matrices import row_chunks
from ...exceptions import CannotTestError, NotExactError, TooSlowError, warn
from ...fitting.draws import OF_X, GaussianDraw
from ...fitting.record import FitRecord
from ...numerics.distributions import RandomizedDistribution
from ...numerics.jit import Array
from ...progress import duration, progress_bar, streaming
from ...results.result import GIVEN_THE_SELECTION, ON_AVERAGE, Note
from ..answers import Answers, Remark, Row, Statistic, row_given, untested
from ..data import Event, FittedData, Observed
from ..hypothesis import Answered, Conditioning, Kind, MeanHypothesis, Request
from ..noise import NoiseModel
from ..settings import Settings

#: A hypothesis's position in the table, and which of its parts is meant.
Test = tuple[int, int]
_MOST_SECONDS = 60


class LineRoute(ABC):
    """A route whose rows are independent of each other, so that workers can share them out.

    Attributes
    ----------
    holds_scale : bool or None
        As in `Answered`.
    unit, work : str and int
        What the progress bar counts, and how many of them a row takes at most.
    tick : callable
        Counts some of them before their row is done.
    """

    holds_scale: bool | None = True
    conditioning: Conditioning | None = None
    unit, work = "test", 1
    tick: Callable[[int], object] = staticmethod(lambda count: None)

    def __init__(self, request: Request) -> None:
        self.data, self.kind, self.settings = request.data, request.kind, request.settings
        self.root = self.data.root(self.kind.needs_removed_rows)
        self.observed = self._observe()

    @classmethod
    def run(cls, request: Request) -> Answered:
        """The function that a plan calls."""
        route = cls(request)
        asked = request.ask(route.observed)
        route.require_time(len(positions := request.positions(asked)))
        answers = route.answer(asked, positions)
        notes, guarantee = route.notes(answers, request.obstacle), GIVEN_THE_SELECTION
        if route.conditioning:
            notes, guarantee = [*route.conditioning.notes, *notes], ON_AVERAGE
        return Answered(asked, answers, notes, guarantee, holds_scale=route.holds_scale)

    def seconds_for_a_row(self) -> float:
        """A rough cost from counts. A clock would make the choice of test depend on the machine."""
        return 0.0

    def require_time(self, n_rows: int) -> None:
        """Give way to a quick route if the rows take long; or if this one was asked for, warn."""
        if (seconds := n_rows * self.seconds_for_a_row()) <= _MOST_SECONDS:
            return
        if self.settings.is_default and not self.settings.is_set("n_draws"):
            raise TooSlowError(
                f"the time that a conditional test would take, about {duration(seconds)}; to run "
                'that, pass conditioning="selection"'
            )
        warn("long-test", f"This test may take about {duration(seconds)}. summary() is quick.")

    def answer(self, asked: Any, positions: Array) -> Answers:
        """Test the hypotheses of a `Kind` at these positions."""
        handoff = Handoff(
            type(self), type(self.data), self.data.record, self.kind, self.settings, asked.noise
        )
        self.adopt(asked.at(positions))
        return Answers.of_rows(positions, _evaluate_all(self, handoff, positions.tolist()))

    def adopt(self, hypotheses: dict[int, Any]) -> None:
        """Get ready to `evaluate` these, here or in a worker."""
        self.hypotheses: dict[int, MeanHypothesis] = hypotheses
        if self.settings.merge_adjacent:  # Merged p-values cannot be cut short at alpha.
            self.settings = replace(self.settings, alpha=None)
        self.conditioning = self.kind.conditioning(self.observed, self.settings)
        self.settings = self.conditioning.settings if self.conditioning else self.settings

    def evaluate(self, position: int) -> Row:
        hypothesis, alternative = self.hypotheses[position], self.settings.alternative
        rows = [self._tested((position, i), *build()) for i, build in enumerate(hypothesis.tests)]
        return merged_row(hypothesis, rows, alternative) if hypothesis.parts else rows[0]

    def _tested(self, test: Test, statistic: Statistic, event: Event) -> Row:
        if not statistic.std_error > 0:
            return row_given(statistic, self.settings)
        statistic, row_of = self._as_selected(statistic), partial(self._row, test, event=event)
        return self.conditioning.row(statistic, row_of) if self.conditioning else row_of(statistic)

    @property
    def _event_in_words(self) -> str:
        """What each test is conditional on, for a methods paragraph."""
        if self.settings.conditioning == "interval":
            return "every choice that the steps made on the way to the selection"
        if self.settings.target == "full":
            return "the selection of the tested feature"
        if self.settings.conditioning == "hypothesis" and not self.data.y_is_random:
            return "the part of the selection that defines each contrast"
        return "the selection"

    @abstractmethod
    def notes(self, answers: Answers, obstacle: NotExactError | None) -> list[Note]:
        """A `statement` of what was run, and any notes. `obstacle` stopped an earlier route."""

    @abstractmethod
    def _observe(self) -> Observed:
        """What the fit selected, after any check that the route can reproduce it."""

    def _as_selected(self, statistic: Statistic) -> Statistic:
        """The statistic with the distribution that it had for steps that saw it with added noise.

        That is the selective distribution of Tian and Taylor (2018).
        """
        if (draw := self.data.gaussian_draw) is None:
            return statistic
        score, information = _along(draw, statistic.slope, self.settings.noise_is_not_of_the_rows)
        if not information:
            return statistic
        law, span = statistic.distribution, statistic.span
        if law.dims and self.settings.gives_noise and draw.family == OF_X:
            more = _through_covariance(draw, residuals(self.data.clean_values()), statistic.slope)
            score, information = score + more[0], max(information + more[1], information / 2)
        noised = RandomizedDistribution(law, information**-0.5, score / information)
        # A length cannot fall below zero, but with noise it can.
        return replace(statistic, distribution=noised, span=Statistic.span if law.dims else span)

    @abstractmethod
    def _row(self, test: Test, statistic: Statistic, event: Event) -> Row:
        """Test one statistic, given its event."""


def tied_row(row: Row) -> Row:
    """The row of an observation that lies on the edge of its region."""
    row.region = np.full((1, 2), row.estimate)
    row.remarks |= Remark.TIE
    return row


def merged_row(hypothesis: MeanHypothesis, rows: list[Row], alternative: str) -> Row:
    """The hypothesis's row, from one row for each of its tests."""
    merged = untested(hypothesis.build()[0], alternative)
    merged.pvalue = harmonic_merge([row.pvalue for row in rows])
    merged.pvalue_lower = harmonic_merge([row.pvalue_lower for row in rows])
    merged.cost = sum(row.cost for row in rows)
    merged.remarks = reduce(or_, (row.remarks for row in rows))
    return merged


def harmonic_merge(pvalues: list[float]) -> float:
    """A p-value that is valid under any dependence (Vovk and Wang, 2020)."""
    count = len(pvalues)
    # e·log(K) holds from three p-values on; for fewer it is too small.
    factor = count if count <= 2 else math.e * math.log(count)
    smallest = min(pvalues)
    if smallest == 0:
        return 0.0
    return min(1.0, factor * count * smallest / sum(smallest / pvalue for pvalue in pvalues))


def _along(draw: GaussianDraw, slope: Array, is_known: bool) -> tuple[float, float]:
    """Return how much of a Randomizer's noise lies along a statistic's line.

    The data move by a slope b, and the noise by -b, so that the steps see no change. In the noise's
    standard coordinates, the score is its inner product with b, and the information is |b|².
    """
    score = information = 0.0
    for rows in row_chunks(*slope.shape):
        moved = slope[rows, : len(draw.inverse)]
        standard = moved @ draw.inverse
        if is_known:
            require_noise_along(draw, moved, standard)
        standard /= draw.row_scales[rows, None]
        score += float(np.einsum("ij,ij->", standard, draw.standard[rows]))
        information += float(np.einsum("ij,ij->", standard, standard))
    return score, information


def _through_covariance(draw: GaussianDraw, X: Array, slope: Array) -> tuple[float, float]:
    """What the noise's own covariance adds to those: it is that of X, and so moves with X.

    These are the slope and the curvature that it adds to the log density of the noise. An estimate
    from the same rows allows for them by itself. Known noise does not.
    """
    n, width, noise = len(X), len(draw.inverse), draw.standard.astype(float)
    ratio, way = draw.holdout / (1 - draw.holdout) / (n - 1), slope[:, :width] @ draw.inverse
    moved = (np.nan_to_num(X[:, :width]) @ draw.inverse).T @ way
    change, excess = ratio * (moved + moved.T), noise.T @ noise - n * np.eye(len(moved))
    curvature = np.vdot(change, 2 * way.T @ noise + n / 2 * change)
    curvature += np.vdot(change @ change - ratio * way.T @ way, excess)
    return float(np.vdot(change, excess)) / 2, float(curvature)


def require_noise_along(draw: GaussianDraw, moved: Array, standard: Array) -> None:
    """An estimate from the same rows stays in the directions that have noise. Others may not."""
    scales = np.linalg.norm(draw.root, axis=0)
    if len(draw.root) < np.count_nonzero(scales):
        scales[scales == 0] = np.inf
        missed = np.abs((moved - standard @ draw.root) / scales).max()
        if missed > 1e-6 * np.abs(moved / scales).max():
            raise CannotTestError(
                "The Randomizer's noise has the covariance of the rows, which is singular here: "
                "there are more features than rows, or some are collinear. It keeps nothing back "
                "in the directions of this sigma or covariance. Use the default covariance."
            )


_worker = threading.local()
_TASKS_PER_WORKER = 16


@dataclass(frozen=True)
class Handoff:
    """All that a worker needs to rebuild a route. Random choices are already made."""

    route: type[LineRoute]
    data: type[FittedData]
    record: FitRecord
    kind: type[Kind]
    settings: Settings
    noise: NoiseModel

    def rebuild(self) -> LineRoute:
        data = self.data(self.record, self.settings)
        route = self.route(Request(data, self.kind, self.settings))
        asked = self.kind(route.observed, self.noise, self.settings)
        route.adopt(dict(enumerate(asked.hypotheses())))
        return route

    def __sizeof__(self) -> int:
        # Dask sends an argument once per worker only if it knows it to be large.
        return 10_000 + 8 * len(self.record.trace.rows) * len(self.record.trace.columns.ids)


def _route(token: str, handoff: Handoff | None) -> Any:
    """The worker's own route, kept between tasks so that they share its caches; or None."""
    if getattr(_worker, "token", None) != token:
        if handoff is None:
            return None
        # Threads would share the data, and joblib waits a second for memory maps that are kept.
        _worker.route, _worker.token = copy.deepcopy(handoff).rebuild(), token
    return _worker.route


def _evaluate_some(token: str, handoff: Handoff, positions: list[int]) -> list[Row]:
    return list(map(_route(token, handoff).evaluate, positions))


def _probe_some(token: str, handoff: Handoff | None, test: Test, offsets: Array) -> Array | None:
    """Refit at some offsets on a worker, or return None if that lacks the data.

    None asks for the data: draws come in many small rounds, which must not each carry them.
    """
    route = _route(token, handoff)
    return None if route is None else route.probe(test, offsets)


def _evaluate_all(route: LineRoute, handoff: Handoff, positions: list[int]) -> list[Row]:
    """Every row, in order, and the same for any number of workers."""
    progress, rows = handoff.settings.progress, _each_row(route, handoff, positions)
    if not (progress and positions) or (progress == "auto" and len(positions) * route.work < 2):
        return list(rows)
    done = []
    with progress_bar(len(positions) * route.work, route.unit, progress) as bar:
        route.tick = bar.update
        for row in rows:
            done.append(row)
            bar.update(len(done) * route.work - bar.n)
    return done


def _each_row(route: LineRoute, handoff: Handoff, positions: list[int]) -> Iterator[Row]:
    count, n_jobs = len(positions), handoff.settings.n_jobs
    workers, token = effective_n_jobs(n_jobs), uuid.uuid4().hex
    if 0 < count < workers and hasattr(route, "share_out"):
        with Parallel(n_jobs=n_jobs) as parallel:

            def share_out(test: Test, offsets: Array) -> Array:
                shares = np.array_split(offsets, max(min(workers, len(offsets)), 1))
                task = delayed(_probe_some)
                done = parallel(task(token, None, test, share) for share in shares)
                again = [share for share, kept in zip(shares, done) if kept is None]
                redone = iter(parallel(task(token, handoff, test, share) for share in again))
                route.tick(len(offsets))
                return np.concatenate([next(redone) if kept is None else kept for kept in done])

            route.share_out = share_out
            yield from map(route.evaluate, positions)
    elif workers == 1 or count < 2:
        yield from map(route.evaluate, positions)
    else:
        shares = np.array_split(positions, min(count, workers * _TASKS_PER_WORKER))
        tasks = (delayed(_evaluate_some)(token, handoff, share.tolist()) for share in shares)
        for rows in streaming(n_jobs)(tasks):
            yield from rows
