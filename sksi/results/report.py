"""A report as it is read: an opening, some summaries, and their methods."""

import io
from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from typing import Any

import pandas as pd

from .summary import Summary
from .table import (
    WIDTH,
    Html,
    Latex,
    Markdown,
    Table,
    joined,
    methods_paragraph,
    paper_table,
    plain_text,
    printed_summary,
    warnings_of,
)

_TITLES = {
    "score": "How well does it predict?",
    "models": "Which candidates are worse than the best?",
    "coefficients": "What are the coefficients?",
    "marginal": "Which features go with y, each alone?",
    "importance": "Which columns does it need?",
    "clusters": "How do the clusters differ?",
    "outcome": "Do the clusters differ in the outcome?",
    "outliers": "What is off in the flagged rows?",
}


class Report(Mapping[str, Summary]):
    """All that can be said of an estimator, as a mapping of `Summary` objects.

    `report` makes one. Its keys are those of these that apply: ``"score"``, ``"models"``,
    ``"coefficients"``, ``"marginal"``, ``"importance"``, ``"clusters"``, ``"outcome"`` and
    ``"outliers"``.

    Attributes
    ----------
    description : str
        What was fitted, and on how many rows.
    omitted : dict
        For each part that could not be given, the reason.
    notes : list of str
        The failed checks come first, then what was omitted, and then each part's own notes.
    methods : str
        A paragraph for each part, with the references of all.

    See Also
    --------
    report : Fit an estimator, and test all that applies to it.
    Summary : One part.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> found = sksi.report(Ridge(), *load_diabetes(return_X_y=True, as_frame=True))
    >>> found["score"].to_frame().quantity.tolist()
    ['score', 'baseline', 'gain']
    """

    def __init__(
        self,
        description: str,
        parts: dict[str, Summary],
        omitted: dict[str, str],
        warnings: list[str],
        remarks: list[str],
    ) -> None:
        self.description, self.omitted = description, omitted
        self._parts, self._warnings, self._remarks = parts, warnings, remarks

    def __getitem__(self, key: str) -> Summary:
        if key not in self._parts:
            reason = self.omitted.get(key, "")
            raise KeyError(f"This report has {list(self)}, and no {key!r}. {reason}".strip())
        return self._parts[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    @property
    def notes(self) -> list[str]:
        of_parts = (note for part in self.values() for note in part.notes)
        return list(dict.fromkeys([*self._failed_checks(), *self._other_remarks(), *of_parts]))

    @property
    def methods(self) -> str:
        paragraphs = methods_paragraph(*(part._result for part in self.values()))
        return f"{self.description}\n\n{paragraphs}"

    def plot(self) -> dict[str, Any]:
        """Draw each part on a figure of its own, and return the displays by the parts' keys."""
        return {key: part.plot() for key, part in self.items()}

    def to_markdown(self, max_rows: int | None = 40) -> str:
        """Return the opening, the tables and the methods. `max_rows` is as for `Summary`."""
        return joined(self._blocks(Markdown(), max_rows)) + "\n"

    def to_latex(self, max_rows: int | None = 40) -> str:
        """Return the same for the body of a LaTeX document that uses the package booktabs."""
        return joined(self._blocks(Latex(), max_rows)) + "\n"

    def to_html(self, max_rows: int | None = 40) -> str:
        """Return the same as one page that holds its plots, and needs no other file."""
        writer = Html()
        if find_spec("matplotlib"):
            plots = {key: writer.image(_png(part), _TITLES[key]) for key, part in self.items()}
        else:
            plots = dict.fromkeys(self, writer.paragraph("For a plot, install matplotlib."))
        return writer.document("Report", self._blocks(writer, max_rows, plots))

    def __repr__(self) -> str:
        blocks = [plain_text(Table(self.description, pd.DataFrame(), self._opening()))]
        for key, part in self.items():
            table = plain_text(printed_summary(part._result, is_alone=False))
            blocks.append(f"{_TITLES[key]}  [{key!r}]\n{'-' * WIDTH}\n{table}")
        return joined([*blocks, "See .notes for all the notes, and .methods for a paper."])

    def _repr_html_(self) -> str:
        return Html().section(self._blocks(Html(), 20, has_methods=False))

    def _failed_checks(self) -> list[str]:
        return self._warnings + warnings_of(*(part._result for part in self.values()))

    def _other_remarks(self) -> list[str]:
        omissions = (f"The part {key!r} is left out. {why}" for key, why in self.omitted.items())
        return [*self._remarks, *omissions]

    def _opening(self) -> list[str]:
        return [*(f"Warning: {text}" for text in self._failed_checks()), *self._other_remarks()]

    def _blocks(
        self,
        writer: Markdown | Latex | Html,
        max_rows: int | None,
        plots: dict[str, str] | None = None,
        has_methods: bool = True,
    ) -> Iterator[str]:
        yield from map(writer.paragraph, [self.description, *self._opening()])
        for key, part in self.items():
            yield writer.heading(_TITLES[key])
            yield writer.table(paper_table(part._result, max_rows))
            if plots:
                yield plots[key]
        if has_methods:
            yield writer.heading("Methods")
            yield from map(writer.paragraph, self.methods.splitlines()[1:])


def _png(summary: Summary) -> bytes:
    import matplotlib.pyplot as plt

    with plt.ioff(), io.BytesIO() as file:
        figure = summary.plot().figure_
        figure.savefig(file, format="png", dpi=110)
        plt.close(figure)
        return file.getvalue()
