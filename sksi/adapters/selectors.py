"""scikit-learn's selectors that read y: alone, with weights, or in a ColumnTransformer."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from sklearn import feature_selection as stock
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LogisticRegression

from .._compat import l1_share
from ..data.columns import Columns
from ..data.design import Design
from ..exceptions import NotExactError, StepFailedError
from ..feature_selection.filters import marginal_scores
from ..feature_selection.linear import LinearFit, LinearModel
from ..fitting.roles import Role, flatten, given_parts, ignores_y, parts_of, roles_of
from ..fitting.state import Recorded
from ..numerics.bracket import Bracket
from ..numerics.jit import Array
from ..protocol import Line, Selection
from ..replay import Stage, StagesOf, replay
from .cross_validation import Weights
from .linear_models import linear_model
from .preprocessing import Refitted, side_by_side


def stock_selector(step: Any) -> Any:
    """The replay of a stock selector."""
    if type(step) in (stock.SelectKBest, stock.SelectPercentile):
        if step.score_func is not stock.f_regression:
            raise NotExactError("the exact test covers only score_func=f_regression")
        return BestScores(step)
    if type(step) not in (stock.SelectFromModel, stock.RFE):
        raise NotExactError("it may look at y, and it has no exact truncation region")
    if step.importance_getter not in ("auto", "coef_"):
        raise NotExactError("the exact test does not cover its importance_getter")
    model = linear_model(step.estimator)
    splitter = getattr(step.estimator, "cv", None)
    draws = isinstance(getattr(splitter, "random_state", 0), Recorded)
    if type(step) is stock.RFE and draws and getattr(splitter, "shuffle", True):
        raise NotExactError("its folds change from round to round; give the splitter a seed")
    return Elimination(step, model) if type(step) is stock.RFE else FromModel(step, model)


@dataclass(frozen=True, eq=False)
class BestScores:
    """The F statistic ranks features as the absolute correlation does."""

    step: Any

    def selection_interval(self, line: Line, z: float) -> Selection:
        scores, bracket = marginal_scores(line, True, True), Bracket(z)
        d = scores.shape[1]
        if isinstance(self.step, stock.SelectKBest):  # Of tied features it keeps the last.
            k = d if self.step.k == "all" else self.step.k
            kept = bracket.largest_magnitude(scores[:, ::-1], k)[::-1].copy()
        else:
            kept = self._above_percentile(scores, bracket)
        return Selection(bracket.lower, bracket.upper, features=kept)

    def _above_percentile(self, scores: Array, bracket: Bracket) -> Array:
        d, percentile = scores.shape[1], self.step.percentile
        # Ties at the threshold fill a quota that differs by one from the count above it.
        rank = (d - 1) * ((100 - percentile) / 100)
        quota, above = int(d * percentile / 100), d - 1 - int(rank + 1e-9)
        on_a_score = abs(rank - round(rank)) < 1e-9
        if on_a_score and rank != round(rank) and max(quota, above) != above + (rank < round(rank)):
            raise NotExactError(
                f"rounding decides how many of {d} features percentile={percentile} keeps; "
                "SelectKBest is exact"
            )
        ordered = np.sort(np.abs(scores[0] + bracket.z * scores[1]))
        tied = on_a_score or np.isclose(ordered[int(rank)], ordered[int(rank) + 1], 1e-12, 0)
        return bracket.largest_magnitude(scores, max(quota, above) if tied else above)


def _sizes(fit: LinearFit, n_features: int, bracket: Bracket) -> Array:
    bracket.meet(fit.lower, fit.upper)
    return bracket.magnitudes(fit.dense(n_features), fit.origin)


class FromModel:
    """SelectFromModel, around a linear model."""

    def __init__(self, step: stock.SelectFromModel, model: LinearModel) -> None:
        if callable(step.max_features):
            raise NotExactError("its max_features is a function")
        self.model, self._max_features, threshold = model, step.max_features, step.threshold
        if threshold is None:
            ratios = getattr(step.estimator, "l1_ratio", 0.0)
            if isinstance(step.estimator, LogisticRegression):
                ratios = l1_share(step.estimator)
            pure = np.isclose(np.atleast_1d(ratios), 1.0)
            if pure.any() and not pure.all():
                raise NotExactError("its default threshold depends on the chosen l1_ratio")
            threshold = 1e-5 if "Lasso" in type(step.estimator).__name__ or pure.all() else "mean"
        self._scale, self._reference = threshold, None
        if isinstance(threshold, str):
            scale, _, reference = threshold.rpartition("*")
            self._scale, self._reference = float(scale or 1), reference.strip()

    def selection_interval(self, line: Line, z: float) -> Selection:
        fit, bracket, d = self.model.linear_fit(line, z), Bracket(z), len(line.columns.ids)
        sizes = _sizes(fit, d, bracket)
        kept = np.ones(d, dtype=bool)
        if self._scale != -np.inf:
            threshold = self._scale * self._reference_size(sizes, bracket, fit.origin)
            noise = 1e-13 * float(np.abs(sizes[:2]).max()) if self._reference else 0.0
            kept = ~bracket.positive(threshold - sizes, noise, fit.origin)
        if self._max_features is not None:
            kept &= bracket.largest(sizes, self._max_features, fit.origin)
        return Selection(bracket.lower, bracket.upper, features=kept)

    def _reference_size(self, sizes: Array, bracket: Bracket, origin: float) -> Array:
        if self._reference is None:
            return np.eye(len(sizes), 1)
        d = sizes.shape[1]
        middle = np.ones(d, dtype=bool)
        if self._reference == "median":
            upper, lower = ((d - 1) // 2, d // 2 + 1)
            middle = bracket.largest(sizes, lower, origin) & ~bracket.largest(sizes, upper, origin)
        return sizes[:, middle].mean(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Elimination:
    """RFE, around a linear model."""

    step: stock.RFE
    model: LinearModel

    def selection_interval(self, line: Line, z: float) -> Selection:
        d, wanted, stride = len(line.columns.ids), self.step.n_features_to_select, self.step.step
        if not isinstance(wanted, Integral):
            wanted = d // 2 if wanted is None else int(d * wanted)
        stride = int(max(1, stride * d)) if stride < 1 else int(stride)
        if d < 2 or wanted == 0:
            raise StepFailedError("RFE needs two features, and must keep one.")
        bracket, kept = Bracket(z), np.ones(d, dtype=bool)
        while (left := int(kept.sum())) > wanted:
            fit = self.model.linear_fit(line.keep_columns(kept), z)
            sizes = _sizes(fit, left, bracket)
            weakest = bracket.largest(-sizes, min(stride, left - wanted), fit.origin)
            kept[np.flatnonzero(kept)[weakest]] = False
        return Selection(bracket.lower, bracket.upper, features=kept)


@dataclass(frozen=True, eq=False)
class Weighted:
    """A selector that sees the rows with their weights."""

    step: Any
    weights: Weights

    @property
    def model(self) -> Any:
        return getattr(self.step, "model", None)

    def selection_interval(self, line: Line, z: float) -> Selection:
        return self.step.selection_interval(self.weights.on(line), z)


class SelectingParts:
    """A ColumnTransformer in which parts select by y. Each is replayed, and the outputs joined."""

    def __init__(self, step: ColumnTransformer, stages_of: StagesOf) -> None:
        if step.transformer_weights:
            raise NotExactError("it has transformer_weights")
        self._step, self._stages = step, {}
        for name, part in given_parts(step).items():
            if not ignores_y(part):
                steps = flatten([(name, part)])
                if not set(roles_of(steps)) <= {Role.SELECTOR, Role.TRANSFORMER}:
                    raise NotExactError(f"its part {name!r} does more than select and transform")
                self._stages[name] = stages_of(steps)

    def selection_interval(self, line: Line, z: float) -> Selection:
        parts = line.design.memo(self, lambda: dict(self._parts(line.design)))
        lower, upper, made = -math.inf, math.inf, {}
        for name, (stages, given) in parts.items():
            part_line = line.memo((self, name), partial(line.replace, design=given))
            low, high, output = replay(stages, part_line, z)
            lower, upper = max(lower, low), min(upper, high)
            if output is None:
                return Selection(lower, upper, fails=True)
            made[name] = output.design
        design = line.design.recent((self, *made.values()), lambda: self._joined(line.design, made))
        joined = line.recent(design, lambda: line.replace(design=design))
        return Selection(lower, upper, output=joined)

    def _parts(self, design: Design) -> Iterator[tuple[str, tuple[list[Stage], Design]]]:
        """The name, the stages and the input of each part that has columns."""
        for name, _, chosen, positions in parts_of(self._step, design.table):
            if name in self._stages:
                yield name, (self._stages[name], design.take_columns(positions))
            else:  # Wrapped, it gets its columns in the form that it expects.
                part = ("part", given_parts(self._step)[name], chosen)
                alone = ColumnTransformer([part], verbose_feature_names_out=False)
                stage = Stage(name, Role.TRANSFORMER, Refitted(alone, Role.TRANSFORMER))
                yield name, ([stage], design)

    def _joined(self, incoming: Design, made: dict[str, Design]) -> Design:
        prefixes = [f"{name}__" if self._step.verbose_feature_names_out else "" for name in made]
        columns = Columns.joined([x.columns for x in made.values()], prefixes, incoming.columns)
        return side_by_side(list(made.values()), incoming, columns)
