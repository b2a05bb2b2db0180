"""A coefficient for each plain column, and one test for the whole of each spline or polynomial."""

from functools import cached_property
from typing import Any

from ....numerics.jit import Array
from ....results.notes import Names, Note, Severity
from ...core.answers import Answers
from ...core.hypothesis import Hypothesis
from ..data import RegressionData
from ..terms import Block
from .coefficient import Coefficient
from .term import Term


class Effect(Coefficient):
    name = "effect"

    @staticmethod
    def is_default(data: RegressionData) -> bool:
        return False

    @cached_property
    def terms(self) -> Term:
        """The tests of whole terms, of which this kind asks those of the curves."""
        return Term(self.observed, self.noise, self.chosen)

    @cached_property
    def joint_blocks(self) -> dict[Any, Block]:
        blocks = self.terms.joint_blocks.items()
        return {name: block for name, block in blocks if block.is_curve and block.positions[1:]}

    def _has_own_row(self, position: int) -> bool:
        return position in self._plain_positions

    @cached_property
    def _plain_positions(self) -> set[int]:
        every, joint = (
            {j for block in blocks.values() for j in block.positions}
            for blocks in (self.terms.joint_blocks, self.joint_blocks)
        )
        # A product of two columns is in both of their terms, and is also an interaction by itself.
        alone = (x.positions[0] for x in self.terms.joint_blocks.values() if not x.positions[1:])
        return (every - joint) | set(alone)

    def hypotheses(self) -> list[Hypothesis]:
        singles, blocks = super().hypotheses(), self.joint_blocks
        joint = [x for x in self.terms.listed if x.keys["feature"] in blocks]
        for hypothesis in joint:
            hypothesis.keys["outcome"] = "all"
        places = {label: j for j, label in enumerate(self.observed.line.columns.labels.tolist())}
        places |= {name: block.positions[0] for name, block in blocks.items()}
        return sorted([*singles, *joint], key=lambda hypothesis: places[hypothesis.keys["feature"]])

    def columns(self, answers: Answers) -> dict[str, Array]:
        return self.terms.joint_columns(self.listed, answers)

    def row_notes(self, names: list[Any], answers: Answers) -> list[Note]:
        weak = [
            name
            for name, pvalue in zip(names, answers.pvalue)
            if pvalue > 0.05 and (block := self.joint_blocks.get(name))
            if self.terms.is_rough(block)
        ]
        few = "rows" if self.chosen.groups is None else "groups or blocks of time"
        text = (
            f"Do not read the large p-value of {{names}} as no effect: a few {few} carry its "
            "curve, so only a trend or a bend could well be found."
        )
        note = Note("weak-curve", text, Severity.FINDING, names=Names(weak, 3, 25))
        others = self.terms.row_notes(names, answers)
        return [note, *(x for x in others if x.code != "lost-effect")] if weak else others

    def notes(self) -> list[Note]:
        text = "A spline or a polynomial has one p-value for all its columns, interactions included"
        if self.chosen.method != "simultaneous":
            notes = [Note("curves", f"{text}, and no one effect size.", Severity.PRINTED)]
        else:
            text += ". Any sizes are at its first and last deciles, against its median."
            hint = Note("cure", "See each whole curve with .plot().", Severity.PRINTED)
            notes = [Note("curves", text, Severity.PRINTED), hint]
        return [*notes * bool(self.joint_blocks), *super().notes()]
