"""Does the mean of y in a subgroup differ from that in the other rows?"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy import stats

from ...data import tables
from ...data.responses import coded
from ...exceptions import CannotTestError
from ...fitting.record import Randomized
from ...fitting.trace import Subgroups
from ...numerics.jit import Array
from ...numerics.likelihood import QuadraticApproximation
from ...results.result import Note, Severity
from ..answers import Answers, Contrast, Statistic
from ..data import Event
from ..hypothesis import Hypothesis, MeanHypothesis
from ..noise import Subject
from .data import RegressionData
from .hypotheses import RegressionKind


class Subgroup(RegressionKind):
    name = "subgroup"
    title = "Differences between each subgroup's mean and that of the other rows"
    subject = Subject.COEFFICIENTS
    needs = (
        "a decision tree as the last step, with a default Randomizer before it: "
        "sksi.make_pipeline(sksi.Randomizer(random_state=0), <your steps>)"
    )
    if_empty = "There is only one subgroup, so there is nothing to compare."
    settings = ()
    keys: tuple[str, ...] = ("subgroup",)

    @staticmethod
    def applies(data: RegressionData) -> bool:
        return data.subgroups is not None

    is_default = applies

    def hypotheses(self) -> list[Hypothesis]:
        data, found = self.observed.data, cast(Subgroups, self.observed.data.subgroups)
        self.observed.model.means(np.zeros(0))  # It refuses a y that has none.
        is_estimated = data.gaussian_draw is not None and not self.chosen.states_noise
        # In a pipeline, the Randomizer holds back rows of such a y by itself.
        if is_estimated and abs(stats.skew(data.y, nan_policy="omit")) > 1:
            raise CannotTestError(
                "y is strongly skewed, and added noise does not hide its tail from the choice of "
                'subgroups. Use Randomizer(family="rows").'
            )
        self._codes = data.subgroup_codes[self.observed.line.rows]
        codes = np.unique(found.codes[found.codes >= 0]).tolist() if np.ptp(found.codes) else []
        rules = {} if found.nodes is None else leaf_rules(data, found.nodes)
        self.keys = ("subgroup", "rule") if rules else ("subgroup",)
        names = codes if found.names is None else [found.names[code] for code in codes]
        keys = [{"subgroup": x, "rule": rules.get(c), "code": c} for x, c in zip(names, codes)]
        return [MeanHypothesis(row, partial(self._build, row["code"])) for row in keys]

    def _build(self, code: int) -> tuple[Statistic, Event]:
        observed, inside = self.observed, self._codes == code
        sides = [observed.model.row_weights * rows for rows in (inside, ~inside)]
        shares = np.zeros(len(inside))
        if min(map(np.count_nonzero, sides)) > 1:
            shares = sides[0] / sides[0].sum() - sides[1] / sides[1].sum()
        if observed.approximation is None:
            weights = observed.on_input_rows(shares)[:, None]
            return self._contrast(weights).combination(), self._event
        weights = self._linearized(shares, observed.approximation)
        estimate = np.array([shares @ observed.model.means(observed.approximation.predictor)])
        noise = self.noise.around(weights, inside)
        statistic = Contrast(weights, np.zeros(1, dtype=int), estimate, noise).combination()
        # A subgroup without events is not as precise as its residuals make it seem.
        if observed.approximation.skews is not None:
            constant = observed.model.constant()
            least = constant.information(self._linearized(shares, constant)).item() ** 0.5
            error = max(statistic.std_error, least)
            law = noise.distribution(estimate[0] / (error or 1.0))
            statistic = replace(statistic, std_error=error, distribution=law)
        return statistic, self._event

    def _linearized(self, shares: Array, fit: QuadraticApproximation) -> Array:
        """The weights on the residuals that move the difference of means as they do."""
        means, basis = self.observed.model.means, self.observed.basis
        step = 1e-5 * (1 + np.abs(fit.predictor))
        slopes = (means(fit.predictor + step) - means(fit.predictor - step)) / (2 * step)
        moved = np.linalg.lstsq(fit.information(basis), shares * slopes @ basis)[0]
        return (basis @ moved)[:, None]

    def columns(self, answers: Answers) -> dict[str, Array]:
        """Each subgroup's size and mean, from the rows that its estimate is from."""
        model, fit = self.observed.model, self.observed.approximation
        values = np.nan_to_num(model.y) if fit is None else model.means(fit.predictor)
        codes = [hypothesis.keys["code"] for hypothesis in self.at(answers.position).values()]
        weights = [model.row_weights * (self._codes == code) for code in codes]
        return {
            "n_rows": np.array(list(map(np.count_nonzero, weights)), dtype=int),
            "mean": np.array([w @ values / w.sum() if w.any() else np.nan for w in weights]),
        }

    def notes(self) -> list[Note]:
        classes = self.observed.model.classes
        what = "share of {event!r}" if classes else "mean of y"
        text = f"The estimate is the subgroup's {what}, minus that of the other rows."
        return [Note("subgroup", text, Severity.PRINTED, event=classes[1] if classes else None)]


#: A split that takes more ranges of the input column is told in the column that the tree saw.
_MOST_RANGES = 3


def leaf_rules(data: RegressionData, nodes: dict[str, Array]) -> dict[int, str]:
    """The rule of each leaf, found by seeing which values of an input column go which way."""
    record, kept = data.record, cast(Randomized, data.record.randomized)
    seen = tables.as_floats(kept.design).astype(np.float32)
    inputs = tables.take_rows(record.X, record.trace.rows)
    names, rules = tables.given_labels(record.X), {}

    def described(key: int, allowed: Array) -> list[str]:
        """A key is an input column, or from -1 down a column that only the tree has."""
        if key < 0:
            return _describe(kept.columns.labels[-1 - key], seen[:, -1 - key], allowed)
        return _describe(names[key], tables.column(inputs, key), allowed)

    def walk(node: int, conditions: dict[int, Array]) -> None:
        if nodes["children_left"][node] < 0:
            options = [described(*item) for item in conditions.items()]
            clauses = [f"({' or '.join(x)})" if x[1:] else "".join(x) for x in options]
            rules[node] = " and ".join(clauses)
            return
        j = int(nodes["feature"][node])
        nan_goes_left = nodes["missing_go_to_left"][node] > 0
        left = np.where(np.isnan(seen[:, j]), nan_goes_left, seen[:, j] <= nodes["threshold"][node])
        key = int(kept.columns.terms[j])
        codes = coded(tables.column(inputs, key))[0] if key >= 0 else None
        # Equal values must go the same way. Those imputed from other columns do not.
        is_decided = codes is not None and not np.isin(codes[left], codes[~left]).any()
        key = key if is_decided and 0 < len(described(key, left)) <= _MOST_RANGES else -1 - j
        for child, side in (("children_left", left), ("children_right", ~left)):
            walk(int(nodes[child][node]), conditions | {key: conditions.get(key, True) & side})

    walk(0, {})
    return rules


def _describe(label: Any, column: Any, allowed: Array) -> list[str]:
    """The values of a column in the `allowed` rows, as conditions of which one holds.

    There are none if the values are neither numbers nor categories.
    """
    name, (codes, levels) = label if isinstance(label, str) else f"x{label}", coded(column)
    inside = np.unique(codes[allowed & (codes >= 0)])
    parts = []
    if len(inside) and (isinstance(levels[0], str | bool) or hasattr(column, "cat")):
        chosen = [levels[code] for code in inside]
        parts.append(f"{name} in {chosen}" if chosen[1:] else f"{name} == {chosen[0]!r}")
    elif len(inside):
        if not isinstance(levels[0], int | float):
            return []
        runs = np.split(inside, np.flatnonzero(np.diff(inside) > 1) + 1)
        parts += [_range(name, levels, run[0], run[-1]) for run in runs]
    return [*parts, f"{name} is missing"] if allowed[codes < 0].any() else parts


def _range(name: str, levels: list[Any], first: int, last: int) -> str:
    lower = _between(levels[first - 1], levels[first]) if first else None
    upper = _between(levels[last], levels[last + 1]) if last + 1 < len(levels) else None
    if upper is None:
        return f"{name} is not missing" if lower is None else f"{name} > {lower}"
    return f"{name} <= {upper}" if lower is None else f"{lower} < {name} <= {upper}"


def _between(below: float, above: float) -> str:
    """The number with fewest digits that parts two neighbouring values."""
    for digits in range(-math.ceil(math.log10(max(abs(below), abs(above)))), 17):
        if below <= (cut := round((below + above) / 2, digits)) < above:
            return f"{cut:.15g}"
    return repr(below)
