"""Are the coefficients of all the selected columns made from one input column zero?"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ....numerics.jit import Array
from ....results.notes import Names, Note, Severity, Shown
from ....results.result import Scale
from ...core.answers import Answers
from ...core.event import Event
from ...core.hypothesis import Hypothesis, MeanHypothesis
from ...core.noise import Subject
from ...core.statistic import Statistic
from ..baselines import baseline_levels
from ..curves import shape_contrasts
from ..full_model import FullModelData
from ..terms import Block, blocks_of
from ..variances.pooled import is_rough
from ..variances.sandwich import contrast_rank
from .base import RegressionKind


class Term(RegressionKind):
    name = "term"
    subject = Subject.COEFFICIENTS
    if_empty = "No feature was selected, so there is nothing to test."
    settings = ("features", "units", "target")
    keys = ("feature",)

    @cached_property
    def joint_blocks(self) -> dict[Any, Block]:
        line = self.observed.line
        # Whether some dummies make a whole set must not be the selection's doing.
        joins = self.chosen.target != "full" or isinstance(self.observed.data, FullModelData)
        return (
            blocks_of(line.columns, self.observed.design.X, joins) if line.columns.ids.size else {}
        )

    def hypotheses(self) -> list[Hypothesis]:
        wanted = {position: place for place, position in enumerate(self._asked_positions())}
        places = {
            name: min(found)
            for name, block in self.joint_blocks.items()
            if (found := [wanted[j] for j in block.positions if j in wanted])
        }
        return [
            MeanHypothesis({"feature": name}, partial(self._build, self.joint_blocks[name]))
            for name in sorted(places, key=places.__getitem__)
        ]

    def _build(self, block: Block) -> tuple[Statistic, Event]:
        positions = block.positions
        weights, scales = self._model.joint_weights(positions), list(map(self._scale, positions))
        scaled = weights * np.tile(scales, len(self.observed.model.outcomes))
        contrast = self._contrast(scaled, may_pool=self.observed.data.is_unselected)
        statistic = contrast.length() if contrast.sums[1:].size else contrast.combination()
        if self._outnumbers_groups(weights):
            statistic = replace(statistic, std_error=0.0)
        parts = (self._contrast(x[:, None]).combination() for x in self._simple_shapes(block))
        return replace(statistic, parts=tuple(parts)), self._event_for(positions, block.inputs)

    def is_rough(self, block: Block) -> bool:
        """Tell whether too few rows or groups carry a term for a sharp test of all its columns."""
        weights = self._model.joint_weights(block.positions)
        noise = self.noise.around(weights, ~np.isnan(self._model.response))
        return is_rough(noise, weights) or self._outnumbers_groups(weights)

    def _simple_shapes(self, block: Block) -> list[Array]:
        """Return the contrasts for a rough curve's trend and bend, which few groups can test."""
        is_one_curve = block.is_curve and len(block.inputs) == 1 and block.positions[1:]
        if not (is_one_curve and self.chosen.method == "simultaneous" and self.is_rough(block)):
            return []
        return shape_contrasts(self.observed, self._model, block)

    @cached_property
    def _n_groups(self) -> float:
        if (groups := self.chosen.groups) is None:
            return np.inf
        return len(np.unique(groups[self.observed.line.rows][self.observed.model.row_weights > 0]))

    def _outnumbers_groups(self, weights: Array) -> bool:
        """G groups show a covariance in only G - 1 directions."""
        return weights.shape[1] >= self._n_groups and contrast_rank(weights) >= self._n_groups

    def tested(self) -> Note:
        return self._tested_model()

    def scale(self) -> Scale:
        """A term of one column has an effect, which is read as that of its coefficient."""
        found = baseline_levels(self.observed.design, self.observed.data.record.X)
        blocks = self.joint_blocks.items()
        return self._scale_with(
            found, {x.positions[0]: k for k, x in blocks if not x.positions[1:]}
        )

    def row_notes(self, names: list[Any], answers: Answers) -> list[Note]:
        wide = [
            name
            for name, error in zip(names, answers.std_error)
            if not error and (block := self.joint_blocks.get(name))
            if self._outnumbers_groups(self._model.joint_weights(block.positions))
            if not self._simple_shapes(block)
        ]
        text = (
            "Merge levels of {terms}, or test their dummies: a term needs fewer columns than the "
            "{count} groups, so it has no test."
        )
        note = Note("wide-term", text, Severity.WARNING, terms=Names(wide), count=self._n_groups)
        shaped = [x for x in names if x in self.joint_blocks]
        shaped = [x for x in shaped if self._simple_shapes(self.joint_blocks[x])]
        text = (
            "Few rows or groups carry the curve of {terms}, so its trend and its bend were tested "
            "too, and the least p-value corrected by Bonferroni's bound."
        )
        of_shapes = Note(
            "shapes", text, Severity.BACKGROUND, Shown.EVERYWHERE, terms=Names(shaped, 3, 25)
        )
        notes = [note] * bool(wide) + [of_shapes] * bool(shaped)
        return notes + super().row_notes(names, answers)

    def columns(self, answers: Answers) -> dict[str, Array]:
        return self.joint_columns(self.listed, answers)

    def joint_columns(self, listed: list[Hypothesis], answers: Answers) -> dict[str, Array]:
        """Return each row's number of free columns, which may exceed its degrees of freedom."""
        counts = np.maximum(answers.dims, 1)
        ranks = [
            contrast_rank(self._model.joint_weights(self.joint_blocks[name].positions))
            if dims and self.observed.data.is_unselected
            else 1
            for dims, name in zip(
                answers.dims, (listed[i].keys["feature"] for i in answers.position)
            )
        ]
        pooled = {"df_numerator": counts} if (ranks > counts).any() else {}
        return {
            "n_columns": np.maximum(counts, ranks).astype(int),
            "F": answers.z**2 / counts,
        } | pooled

    def notes(self) -> list[Note]:
        text = (
            "A term of several columns has a p-value, but no one effect size. For those of its "
            'columns, ask for hypothesis="coefficient".'
        )
        widths = [len(block.positions) for block in self.joint_blocks.values()]
        is_joint = max(widths, default=0) * len(self.observed.model.outcomes) > 1
        return [
            *super().notes(),
            *[Note("joint-term", text, Severity.PRINTED)] * is_joint,
        ]
