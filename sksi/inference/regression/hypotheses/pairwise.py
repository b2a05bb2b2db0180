"""Does each level of a category differ from each other one? Other columns keep their rows."""

from functools import cached_property, partial

import numpy as np

from ....exceptions import CannotTestError
from ....numerics.jit import Array
from ....results.notes import Names, Note, Severity, Shown, statement
from ....results.result import Scale
from ...core.event import Event
from ...core.hypothesis import Hypothesis, MeanHypothesis
from ...core.statistic import Statistic
from ..pairs import Level, categories_of, pairs_of
from .effect import Effect

#: Beyond so many levels, the pairs are too many to read.
_MOST_LEVELS = 50


class Pairwise(Effect):
    settings = (*Effect.settings, "contrasts")

    @cached_property
    def _offered(self) -> list[list[Level]]:
        """The categories that ``features`` names, or else all whose levels can be told apart."""
        design, is_determined = self.observed.design, self._model.is_determined
        named = set(self._asked_positions()) if self.chosen.features is not None else None
        return [
            levels
            for levels in categories_of(design, self.observed.data.record.X)
            if (dummies := {x.position for x in levels if x.position is not None})
            if is_determined[list(dummies)].all() and (named is None or named & dummies)
        ]

    @cached_property
    def _categories(self) -> list[list[Level]]:
        """Those whose pairs are compared. Blocks and fixed effects keep their usual rows."""
        found = [
            levels
            for levels in self._offered
            if len(levels) <= _MOST_LEVELS
            if sum(x.position not in self._fixed_effects for x in levels) > 1
        ]
        if not found:
            raise CannotTestError(
                f'contrasts="pairwise" needs a category of up to {_MOST_LEVELS} levels, with a '
                "dummy for each or for all but one, and in no interaction. Encode it by "
                "OneHotEncoder."
            )
        return found

    @cached_property
    def _paired(self) -> set[int | None]:
        return {level.position for levels in self._categories for level in levels}

    def _has_own_row(self, position: int) -> bool:
        return position not in self._paired and super()._has_own_row(position)

    def _difference(self, first: Level, second: Level) -> dict[int, float]:
        """Return the loading of each coefficient. The level without a dummy has none."""
        signs = zip((first.position, second.position), (1, -1))
        return {j: sign * self._scale(j) for j, sign in signs if j is not None}

    def single_combinations(self) -> Array:
        pairs = [pair for levels in self._categories for pair in pairs_of(levels)]
        pairs = [x for x in pairs if self._fixed_effects.isdisjoint(level.position for level in x)]
        chosen = np.zeros((len(pairs), len(self.observed.line.columns.ids)))
        for row, pair in zip(chosen, pairs):
            loadings = self._difference(*pair)
            row[list(loadings)] = list(loadings.values())
        of_pairs = np.kron(np.eye(len(self.observed.model.outcomes)), chosen)
        return np.vstack([super().single_combinations(), of_pairs])

    def hypotheses(self) -> list[Hypothesis]:
        others, asked = super().hypotheses(), set(self._asked_positions())
        self.keys = ("feature", "baseline", *self.keys[1:])
        labels = self.observed.line.columns.labels.tolist()
        baselines = {labels[j]: levels for j, levels in self._baseline_levels.items()}
        for hypothesis in others:
            levels = baselines.get(hypothesis.keys["feature"], [])
            hypothesis.keys["baseline"] = ", ".join(map(str, levels[:3]))
        pairs: list[Hypothesis] = [
            MeanHypothesis(
                {"feature": first.label, "baseline": str(second.baseline), "outcome": name},
                partial(self._build_pair, first, second, outcome),
            )
            for levels in self._categories
            if asked & {level.position for level in levels}
            for first, second in pairs_of(levels)
            for outcome, name in enumerate(self.observed.model.outcomes)
        ]
        return pairs + others

    def _build_pair(self, first: Level, second: Level, outcome: int) -> tuple[Statistic, Event]:
        loadings = self._difference(first, second)
        weights = self._model.weights(list(loadings), outcome) @ np.c_[list(loadings.values())]
        return self._combination(weights, list(loadings)), self._event

    def scale(self) -> Scale:
        scale, labels = super().scale(), self.observed.line.columns.labels.tolist()
        forms = self._forms({j: labels[j] for j in self._paired if j is not None})
        return scale._replace(baselines=(), forms=(*scale.forms, *forms))

    def notes(self) -> list[Note]:
        labels = self.observed.line.columns.term_labels
        compared = (labels[levels[-1].position or 0] for levels in self._categories)
        text = "Every pair of levels was compared for {names}."
        notes = [statement("pairwise", text, names=Names(compared))]
        if self.chosen.features is not None:
            text = (
                "The pairs of other categories are not allowed for, so these must have been named "
                "before the data were seen."
            )
            notes.append(Note("named-pairs", text, Severity.PRINTED, Shown.EVERYWHERE))
        elif sum(len(x) > 2 for x in self._categories) > 1:
            text = "If you chose one category beforehand, name it in features for more power."
            notes.append(Note("cure", text, Severity.PRINTED))
        return [*notes, *super().notes()]
