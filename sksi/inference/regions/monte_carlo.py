"""The Monte Carlo route: find each region by fitting the user's own estimator again.

The test is that of the exact route (Lee et al., 2016), with a region that refits along the line
outline. Its p-value comes with a Monte Carlo error.
"""

import re
import traceback
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
from scipy.special import ndtri
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.preprocessing import StandardScaler

from ...adapters.preprocessing import BlockTransformer
from ...data import tables
from ...data.columns import is_one_to_one
from ...data.design import Design
from ...exceptions import CannotTestError, NotExactError, OnlyInFullModel
from ...fitting.roles import Role, fitted_steps, flatten, ignores_y, nested, roles_of, steps_of
from ...fitting.state import rewind
from ...fitting.trace import final_table, selected_table
from ...numerics import intervals, truncated
from ...numerics.distributions import Distribution
from ...numerics.jit import Array
from ...protocol import Line
from ...results import sources
from ...results.result import SMALLEST, Note, Severity, Shown, obstacle_notes, statement
from ..answers import Answers, Remark, Row, Statistic, untested
from ..data import Event, FittedData, Observed
from ..settings import Settings
from .line_route import LineRoute, Test, tied_row
from .line_search import PROBE

#: Seconds for one estimator's fit: for the call, for each entry of X, and for each pair of rows.
_FIT, _ENTRY, _PAIR = 8e-3, 5e-7, 1e-8
#: One fit of these modules' estimators is as much work as many plain ones.
_ITERATE_LONG = "ensemble|manifold|neural_network|gaussian_process|mean_shift|theil_sen|optics|umap"
_FEW_DRAWS = 10
_FIRST_IF_WIDE, _TOL_IF_WIDE = 20, 0.1


class MonteCarloRoute(LineRoute):
    """Works for any estimator that gives the same result when it is fitted twice.

    Attributes
    ----------
    share_out : callable or None
        Takes the place of `probe`, when there are fewer rows than workers.
    """

    share_out: Callable[[Test, Array], Array] | None = None
    unit = "refit"

    def _observe(self) -> Observed:
        if self.data.record.moving_folds:
            raise OnlyInFullModel(self.data.record.moving_folds)
        self._refitter, self.work = Refitter(self.data), self.settings.n_draws
        self.holds_scale = self._refitter.holds_scale
        return self._refitter.observe(self.kind.observed_type, self.kind.needs_removed_rows)

    def seconds_for_a_row(self) -> float:
        n, width = self.data.n_rows, self.data.width
        fits = sum(_n_fits(x, width) for own in self.data.candidates for _, x in own.steps)
        fits *= len(self.data.record.template.cv) + 1 if self.data.is_search else 1
        return self.settings.n_draws * fits * (_FIT + _ENTRY * n * width + _PAIR * n**2)

    def probe(self, test: Test, offsets: Array) -> Array:
        """Which refits at these offsets keep the selection."""
        statistic, event = self.hypotheses[test[0]].tests[test[1]]()
        line = self.data.line(self.root, statistic.slope)
        kept = np.zeros(len(offsets), dtype=bool)
        for position, z in enumerate(offsets):
            kept[position] = self._refitter.keeps(line, event, z)
            self.tick(1)
        return kept

    def _row(self, test: Test, statistic: Statistic, event: Event) -> Row:
        # Seeded by what is tested, so that a row does not depend on the others or on the workers.
        keys = [key for key in self.hypotheses[test[0]].keys.values() if key is not None]
        identity = zlib.crc32(str([str(key) for key in keys]).encode())
        seed = [cast(int, self.settings.random_state), identity, test[1]]
        keeps = partial(self.share_out or self.probe, test)
        return RegionSampler(keeps, statistic, self.settings).row(np.random.default_rng(seed))

    def notes(self, answers: Answers, obstacle: NotExactError | None) -> list[Note]:
        how = "Tests were conditional on {event} ({sources}), whose region was found by refits."
        cost = (
            "Monte Carlo made {count} refits. Each p-value is its estimate plus two Monte Carlo "
            "standard errors."
        )
        return [
            statement("monte-carlo", how, sources.LEE, event=self._event_in_words),
            Note("refits", cost, count=answers.cost.sum()),
            *obstacle_notes("Monte Carlo is used", obstacle, Severity.PRINTED, Shown.IN_TEST),
        ]


def _n_fits(step: Any, width: int) -> int:
    """Count roughly the plain fits that one fit of a step makes."""
    given = step.get_params(deep=False) if hasattr(step, "get_params") else {}
    count, module = 1, type(step).__module__
    for name, usual in (("n_estimators", 100), ("n_init", 1), ("cv", 5)):
        if name in given:
            count *= given[name] if isinstance(given[name], int) else usual
    if module.startswith("sklearn.feature_selection") and given.keys() & {"step", "direction"}:
        count *= width * (1 if "step" in given else max(width // 3, 1))
    elif count == 1 and re.search(_ITERATE_LONG, module):
        count = 100
    elif not module.startswith(("sklearn.", "sksi.")) or "score_func" in given:
        count = max(count, 5)
    return count * max((_n_fits(x, width) for x in nested(list(given.values()))), default=1)


_Observed = TypeVar("_Observed", bound=Observed)


class RefitError(CannotTestError):
    """Names the step that failed, with its own message."""


def _culprit(error: BaseException, estimator: Any) -> str:
    steps = flatten(steps_of(estimator))
    for frame, _ in traceback.walk_tb(error.__traceback__):
        for name, step in steps:
            if frame.f_locals.get("self") is step:
                return f"step {name!r} ({type(step).__name__})"
    return "the pipeline"


class Refitter:
    """Fits clones of the user's estimator.

    Attributes
    ----------
    holds_scale : bool
        Whether a StandardScaler is held at its fitted scale, as on the exact route.
    """

    def __init__(self, data: FittedData) -> None:
        self._data, self._template, self.holds_scale = data, data.template(), False
        try:
            self._observed = self._fit(*data.fit_arguments(data.line(data.root()), 0.0))
        except RefitError as error:
            raise CannotTestError(
                f"The pipeline cannot be fitted again to its own data, as floats: {error}"
            ) from error
        if data.y_is_random:
            self._refuse_features_made_from_y()
        elif not data.is_search:
            self._hold_scalers()

    def _fit(self, X: Any, y: Any) -> Any:
        """Fit a clone of the user's estimator, and return it."""
        data, estimator = self._data, clone(self._template)
        rewind(estimator)
        try:
            with warnings.catch_warnings(action="ignore"):
                return data.record.arguments.refit(
                    estimator, tables.private_copy(X), tables.private_copy(y)
                )
        # scikit-learn's gamma score raises AttributeError while it words its refusal of a y.
        except (ValueError, ArithmeticError, AttributeError) as error:
            raise RefitError(f"{_culprit(error, estimator)} raised: {error}") from error

    def _hold_scalers(self) -> None:
        for name, fitted in self._observed.steps:
            inner = list(nested(fitted))
            if type(fitted) is StandardScaler or (
                type(fitted) is BlockTransformer
                and all(type(p) is StandardScaler or hasattr(p, "steps") for p in inner[1:])
            ):
                self._template.set_params(**{name: FrozenEstimator(fitted)})
                self.holds_scale = True
            elif not (is_one_to_one(fitted) or hasattr(fitted, "fit_resample")):
                break  # Other columns might reach a later scaler.

    def _refuse_features_made_from_y(self) -> None:
        """A feature that moves with y has no fixed coefficient to test."""
        steps, response = fitted_steps(self._observed), self._data.seen[1]
        for position, ((name, step), role) in enumerate(zip(steps, roles_of(steps))):
            if role is not Role.TRANSFORMER or ignores_y(step):
                continue
            observed = ~np.isnan(response)
            X = tables.take_rows(self._data.table, np.flatnonzero(observed))
            X, y = final_table(steps, X, position), response[observed]
            noise = np.random.default_rng(0).normal(size=len(y)) * (y.std() or 1.0)
            with warnings.catch_warnings(action="ignore"):
                fits = [clone(step).fit(tables.private_copy(X), y + noise / k) for k in (1000, 500)]
                first, second = (
                    tables.as_floats(x.transform(tables.private_copy(X))) for x in fits
                )
            if first.shape == second.shape and not np.allclose(first, second, 1e-9, 0, True):
                raise OnlyInFullModel(
                    f"step {name!r} ({type(step).__name__}), which builds features from y: use one "
                    "that does not read y, such as OneHotEncoder"
                )

    def observe(self, observed_type: type[_Observed], with_holdout: bool) -> _Observed:
        """What a refit to the observed data selects. It must be what the user got."""
        outcome = self._outcome(self._observed, with_holdout)
        observed = observed_type.if_reproduced(self._data, *outcome)
        recorded, scores = self._data.record.scores, self._observed._record.scores
        if recorded is not None and scores is not None:
            observed = observed if np.allclose(scores, recorded, 1e-4, equal_nan=True) else None
        if observed is None:
            raise OnlyInFullModel(
                "a second fit, which does not reproduce the first: give every step a random_state, "
                "and let none keep state between fits"
            )
        return observed

    def _outcome(self, fitted: Any, with_holdout: bool = False) -> tuple[Line | None, bool]:
        trace, table = fitted._record.trace, self._data.table
        columns = trace.columns

        def design(rows: Array, holdout: Design | None) -> Design:
            def build() -> Any:
                X = tables.take_rows(table, rows)
                return tables.as_floats(selected_table(fitted_steps(fitted), X, columns))

            return Design(build, rows, columns, holdout)

        holdout = design(np.arange(self._data.n_rows), None) if with_holdout else None
        line = Line(design(trace.rows, holdout), labels=trace.labels, filling=trace.filling)
        return line, trace.fit_intercept

    def keeps(self, line: Line, event: Event, z: float) -> bool:
        """Whether a refit at `z` meets the event."""
        try:
            fitted = self._fit(*self._data.fit_arguments(line, z))
        except RefitError as error:
            if abs(z) > PROBE:  # Further along, a fit that fails has not made the selection.
                return False
            raise CannotTestError(
                f"The test must move {'y' if self._data.y_is_random else 'X'} a little, and the "
                f"pipeline cannot be fitted then: {error}\nUse a step that takes any real "
                "numbers. For counts or labels in y, end the pipeline in PoissonRegressor or a "
                "classifier."
            ) from error
        return event.matches(*self._outcome(fitted))


#: Fixed, so that the answer does not depend on the number of workers.
_BATCH = 8
_STANDARD_ERRORS = 2.0


class RegionSampler:
    """Refits at chosen offsets, and the region that they outline.

    Stratified draws find the region's intervals; the rest of the budget halves the cells, between
    neighbouring draws, that leave the p-value most in doubt. Those are mostly the region's edges.
    `keeps` tells which refits, at some offsets from the observed statistic, meet the event.
    """

    def __init__(
        self, keeps: Callable[[Array], Array], statistic: Statistic, settings: Settings
    ) -> None:
        self._keeps, self._statistic, self._settings = keeps, statistic, settings
        self._distribution, self._z = statistic.distribution, statistic.z
        self._span, self._at, self._inside = statistic.span, np.zeros(1), np.ones(1, dtype=bool)

    def row(self, random: np.random.Generator) -> Row:
        """Test the statistic. Its p-value's bounds lie two Monte Carlo errors from the estimate."""
        row = untested(self._statistic, alternative := self._settings.alternative)
        if not (self._span[0] < -PROBE and self._span[1] > PROBE):
            return tied_row(row)
        self._refit(np.array([-PROBE, PROBE]))
        if not self._inside.all():
            return tied_row(row)
        self._sample(random)
        pvalue, variances = self._estimate(0.0, alternative)
        error = _STANDARD_ERRORS * pvalue * float(np.sqrt(variances.sum()))
        row.pvalue_lower = max(pvalue - error, 0.0)
        row.pvalue = max(min(pvalue + error, 1.0), SMALLEST)
        if (level := self._settings.confidence_level) is not None:
            ends = truncated.confidence_interval(*self._truncated, alternative, level)
            row.estimate_adjusted = truncated.median_unbiased(*self._truncated) * row.std_error
            row.ci_low, row.ci_high = (ends[0] * row.std_error, ends[1] * row.std_error)
        row.region, row.cost = self.region * row.std_error, self.n_refits
        n_kept = int(self._status().sum()) - 3  # Three lie at the observation itself.
        width = row.pvalue - row.pvalue_lower
        if width > (0.01 * row.pvalue if n_kept < _FEW_DRAWS else max(0.5 * row.pvalue, 0.01)):
            row.remarks |= Remark.DRAWS
        return row

    @property
    def n_refits(self) -> int:
        return len(self._at) - 1

    @property
    def _truncated(self) -> tuple[Distribution, float, Array, Array]:
        return self._distribution, self._z, self.region, intervals.EMPTY

    def _refit(self, offsets: Array) -> None:
        offsets = np.setdiff1d(offsets, self._at)
        offsets = offsets[(self._span[0] < offsets) & (offsets < self._span[1])]
        at = np.append(self._at, offsets)
        order = np.argsort(at)
        self._at, self._inside = at[order], np.append(self._inside, self._keeps(offsets))[order]

    def _sample(self, random: np.random.Generator) -> None:
        """Spend at most ``n_draws`` refits: first on finding the region, and then on its edges."""
        settings, alternative = self._settings, self._settings.alternative
        n_draws, tol, level = settings.n_draws, settings.tol, settings.confidence_level
        n_first = max(n_draws - 2, 0) * 2 // 5
        if settings.target == "full":  # The region is wide, and has few edges.
            n_first, tol = min(n_first, _FIRST_IF_WIDE), tol and max(tol, _TOL_IF_WIDE)
        self._refit(self._first_draws(n_first, level is not None, random))
        while (budget := min(_BATCH, n_draws - self.n_refits)) > 0:
            targets = [(0.0, alternative)]
            if level is not None:
                ends = truncated.confidence_interval(*self._truncated, alternative, level)
                tails = truncated.tails_of_ends(self._distribution, alternative)
                targets += [(end, tail) for end, tail in zip(ends, tails) if np.isfinite(end)]
            doubts = np.zeros(len(self._at) + 1)
            for shift, tail in targets:
                doubts += self._estimate(shift, tail)[1] * (0.1 if shift else 1.0)
            if 2 * _STANDARD_ERRORS * np.sqrt(doubts.sum()) <= tol:
                return
            worst = np.argsort(-doubts, kind="stable")[:budget]
            before = self.n_refits
            self._refit(self._middles()[worst[doubts[worst] >= 0.05 * doubts.max()]])
            if self.n_refits == before:
                return

    def _first_draws(self, count: int, far: bool, random: np.random.Generator) -> Array:
        def strata(share: float) -> Array:
            size = int(share * count)
            return (np.arange(size) + random.uniform(size=size)) / max(size, 1)

        null, reach = self._distribution.mode - self._z, abs(self._distribution.mode - self._z) + 4
        draws = [
            1.5 * ndtri(strata(0.4)),  # The papers' proposal, around the observation.
            null + 1.5 * ndtri(strata(0.2)),
            2 * null + ndtri(strata(0.1)),  # Where the other tail begins.
            null + reach * (2 * strata(0.15 if far else 0.3) - 1),
        ]
        if far:  # An interval's ends can lie hundreds of standard errors out.
            distances = 3 * 200 ** strata(0.075)
            draws += [distances, -distances]
        return np.concatenate(draws)

    def _status(self) -> Array:
        if self._settings.conditioning != "interval":
            return self._inside
        runs = np.cumsum(~self._inside)
        return self._inside & (runs == runs[np.searchsorted(self._at, 0.0)])

    def _middles(self) -> Array:
        """A point inside each cell. The first and last cell reach the ends of the span."""
        first = max((self._span[0] + self._at[0]) / 2, self._at[0] - 2)
        last = min((self._span[1] + self._at[-1]) / 2, self._at[-1] + 2)
        return np.concatenate([[first], (self._at[1:] + self._at[:-1]) / 2, [last]])

    @property
    def region(self) -> Array:
        """The estimate: each draw speaks for the line up to halfway to its neighbours."""
        edges = np.concatenate([self._span[:1], self._middles()[1:-1], self._span[1:]])
        cells = np.column_stack([edges[:-1], edges[1:]])
        return intervals.union(cells[self._status()]) + self._z

    def _estimate(self, shift: float, alternative: str) -> tuple[float, Array]:
        """The p-value, and the squared relative error that each cell adds to it."""
        distribution = self._distribution.shifted(shift)
        if (pvalue := truncated.beyond_reach(distribution, self._z, alternative)) is not None:
            return pvalue, np.zeros(len(self._at) + 1)
        edges = truncated.zone_edges(distribution, self._z, alternative)
        known = truncated.total(distribution.zone_masses(self.region, edges))
        pvalue = truncated.bounds_from_masses(known, np.full(3, -np.inf), alternative)[1]
        bounds = np.concatenate([self._span[:1], self._at, self._span[1:]])
        masses = distribution.zone_masses(
            np.column_stack([bounds[:-1], bounds[1:]]) + self._z, edges
        )
        in_tail, factor = np.array([True, False, True]), 1.0
        if alternative == "equal-tailed":
            in_tail, factor = np.arange(3) == 2 * (known[2] < known[0]), 2.0
        with np.errstate(invalid="ignore"):
            shares = np.exp(masses - np.logaddexp(masses, np.logaddexp.reduce(known)))
        effects = shares @ np.where(in_tail, factor - pvalue, pvalue)
        relative = np.minimum(effects / max(pvalue, 1e-300), 1e100)
        return pvalue, relative**2 * self._uncertainty(bounds)

    def _uncertainty(self, bounds: Array) -> Array:
        """The variance of the share of each cell that lies in the region."""
        status = self._status()
        flips = np.concatenate([[False], status[1:] != status[:-1], [False]])
        middles, widths = self._middles(), np.minimum(np.diff(bounds), 4.0)

        def count_near(points: Array, distance: Array) -> Array:
            return points.searchsorted(middles + distance) - points.searchsorted(middles - distance)

        # A cell whose ends agree may hide an interval, the more so among other edges.
        crowding = np.maximum(count_near(middles[flips], 4 * widths) - 1, 0) / 4
        near_region = count_near(self._at[status], 1 + widths) > 0
        hidden = np.minimum(np.maximum(crowding, 0.3 * widths * near_region) ** 2 / 8, 0.1)
        return np.where(flips, 1 / 12, hidden)
