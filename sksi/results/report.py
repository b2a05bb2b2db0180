"""A report as it is read: an opening, some summaries, and their methods."""

import base64
import io
import re
from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from typing import Any

import pandas as pd

from . import table
from .summary import Summary
from .table import Html, Latex, Markdown, joined, plain_text

_TITLES = {
    "score": "Predictive performance",
    "calibration": "Calibration",
    "models": "Comparison of the candidates",
    "coefficients": "Coefficients",
    "marginal": "Marginal associations",
    "importance": "Feature importance",
    "clusters": "Differences between the clusters",
    "outcome": "Outcome by cluster",
    "outliers": "Outliers",
}
_PAGE = (
    '<!DOCTYPE html>\n<html lang="en">\n<head><meta charset="utf-8"><title>Report</title>'
    "<style>{style}</style></head>\n<body>\n<h1>Report</h1>\n{body}\n</body>\n</html>\n"
)
_STYLE = (
    "body{font:16px/1.45 system-ui,sans-serif;max-width:54em;margin:2em auto;padding:0 1em}"
    "table{border-collapse:collapse;border-block:2px solid;margin:.7em 0}"
    "thead{border-bottom:1px solid}th,td{padding:.2em .7em}"
    "td{font-variant-numeric:tabular-nums}ul{font-size:.9em}img{max-width:100%}"
)


class Report(Mapping[str, Summary]):
    """All that can be said of an estimator, as a mapping of `Summary` objects.

    `report` makes one. Its keys are those of these that apply: ``"score"``, ``"calibration"``,
    ``"models"``, ``"coefficients"``, ``"marginal"``, ``"importance"``, ``"clusters"``,
    ``"outcome"`` and ``"outliers"``.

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
        return list(dict.fromkeys([*self._opening(mark=""), *of_parts]))

    @property
    def methods(self) -> str:
        paragraphs = table.methods_paragraph(*(part._result for part in self.values()))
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
        body = joined(self._blocks(Html(), max_rows, has_plots=True))
        page = _PAGE.format(style=_STYLE, body=body)
        return page.encode("ascii", "xmlcharrefreplace").decode()  # It suits any encoding.

    def __repr__(self) -> str:
        opening = self._opening()
        blocks = [plain_text(table.Table(self.description, pd.DataFrame(), opening))]
        said = set(self._opening(mark=""))
        for key, part in self.items():
            laid_out = table.printed_summary(part._result, said=said)
            said.update(laid_out.notes)
            blocks.append(f"{_TITLES[key]}  [{key!r}]\n{'-' * table.WIDTH}\n{plain_text(laid_out)}")
        return joined([*blocks, "See .notes for all the notes, and .methods for a paper."])

    def _repr_html_(self) -> str:
        return Html().section(self._blocks(Html(), 20, opening=self._opening()))

    def _failed_checks(self, in_full: bool = False) -> list[str]:
        of_parts = table.warnings_of(*(part._result for part in self.values()), in_full=in_full)
        return [*map(_fact if in_full else str, self._warnings), *of_parts]

    def _opening(self, mark: str = "Warning: ") -> list[str]:
        omissions = (f"The part {key!r} is left out. {why}" for key, why in self.omitted.items())
        return [*(mark + text for text in self._failed_checks()), *self._remarks, *omissions]

    def _opening_of_paper(self) -> list[str]:
        """The same without advice."""
        warnings = (f"Warning: {text}" for text in self._failed_checks(in_full=True))
        omissions = (f"{_TITLES[key]}: not given. {_fact(x)}" for key, x in self.omitted.items())
        return [*warnings, *map(_fact, self._remarks), *omissions]

    def _blocks(
        self,
        writer: Markdown | Latex | Html,
        max_rows: int | None,
        has_plots: bool = False,
        opening: list[str] | None = None,
    ) -> Iterator[str]:
        yield from map(writer.paragraph, [self.description, *(opening or self._opening_of_paper())])
        for key, part in self.items():
            yield writer.heading(_TITLES[key])
            yield writer.table(table.paper_table(part._result, max_rows))
            if has_plots:
                yield _image(part, _TITLES[key])
        yield writer.heading("Methods")
        yield from map(writer.paragraph, self.methods.splitlines()[1:])


def _fact(remark: str) -> str:
    """Return a remark's first sentence. The others are for the analyst."""
    return re.split(r"(?<=\.) (?=[A-Z])", remark)[0]


def _image(summary: Summary, description: str) -> str:
    if not find_spec("matplotlib"):
        return Html().paragraph("For a plot, install matplotlib.")
    import matplotlib.pyplot as plt

    with plt.ioff(), io.BytesIO() as png:
        figure = summary.plot().figure_
        figure.savefig(png, format="png", dpi=110)
        plt.close(figure)
        source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return f'<img alt="{description}" src="{source}">'
