"""What users hold of a result: the full table of a test, and its summary."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from .._pickles import Versioned
from ..numerics.intervals import EMPTY
from ..numerics.jit import Array
from . import frames, table
from .effect_plots import CalibrationDisplay, EffectsDisplay, ForestDisplay, VolcanoDisplay
from .result import NOVELTY, WHATEVER_WAS_SELECTED, Result, Shown, adjust
from .selection_plots import (
    MarkerDisplay,
    NoveltyDisplay,
    QQDisplay,
    RegionDisplay,
    SeparationDisplay,
)
from .table import Html, Latex, Markdown


class Summary:
    """What a fit found, as a table to report, with p-values that allow for multiple testing.

    ``summary()`` of a fit or of a result makes one. It presents a test and runs none of its own.

    Parameters
    ----------
    result : SelectiveTestResult
        Unless it is simultaneous or already adjusted, Holm's correction is applied.
    call : str, optional
        The code that gives the same numbers, if ``summary()`` chose the test.

    Attributes
    ----------
    result : SelectiveTestResult
        The test behind it, with standard errors and naive p-values.
    notes : list of str
        The most important come first. Printing shows three.
    methods : str
        A paragraph for a paper, with its references.

    See Also
    --------
    SIPipeline.summary : Choose a test for a fitted pipeline, and summarise it.
    Report : Several summaries of one estimator.

    References
    ----------
    Holm (1979). A simple sequentially rejective multiple test procedure. Scandinavian Journal of
    Statistics 6, 65-70.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.ensemble import RandomForestRegressor
    >>> from sklearn.feature_selection import SelectFromModel
    >>> from sklearn.linear_model import LinearRegression
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    >>> forest = SelectFromModel(RandomForestRegressor(20, random_state=0), threshold=0.15)
    >>> summary = sksi.make_pipeline(forest, LinearRegression()).fit(X, y).summary()
    >>> summary.to_frame().round(1)
      feature  estimate  ci_low  ci_high  pvalue
    0     bmi       5.6     3.5      7.7     0.0
    1      s5      68.5    25.6    111.3     0.0
    """

    def __init__(self, result: Any, call: str | None = None) -> None:
        self.result = result if result._result.holds_for_whole_table else result.adjust("holm")
        self.call = call
        self._result.raise_warnings(Shown.IN_SUMMARY)

    @property
    def _result(self) -> Result:
        return self.result._result

    def to_frame(self) -> pd.DataFrame:
        """The keys of each row, its effect, ``ci_low``, ``ci_high`` and ``pvalue``.

        The effect is ``estimate``, or a ratio such as ``odds_ratio``, with the interval on that
        scale. The p-value allows for multiple testing, and is NaN where there was no test. A
        dummy's ``baseline`` is the level that it is compared with. A row of X is named by its
        ``sample_label``, as in every frame: its index label, or else its position.
        """
        frame = frames.reported_frame(self._result)
        return frame.drop(columns=frames.EFFECTS) if self._result.hypothesis == NOVELTY else frame

    def to_markdown(self, max_rows: int | None = 40) -> str:
        """Return a table for a paper, with a caption and notes.

        Of more than `max_rows` rows, it has those of smallest p-value. None keeps them all.
        """
        return Markdown().table(table.paper_table(self._result, max_rows)) + "\n"

    def to_latex(self, max_rows: int | None = 40) -> str:
        """Return the same table for a LaTeX document that uses the package booktabs."""
        return Latex().table(table.paper_table(self._result, max_rows)) + "\n"

    def to_html(self, max_rows: int | None = 40) -> str:
        """Return the same table as a piece of HTML."""
        return Html().table(table.paper_table(self._result, max_rows)) + "\n"

    @property
    def notes(self) -> list[str]:
        return [note.text(self._result.prefixes) for note in table.summary_notes(self._result)]

    @property
    def methods(self) -> str:
        return table.methods_paragraph(self._result)

    def plot(self, **options: Any) -> Any:
        """Draw the effects and intervals, a marginal test's volcano, or the scores of new rows.

        `options` are for ``from_summary`` of `EffectsDisplay` or `VolcanoDisplay`.
        """
        if self._result.hypothesis == NOVELTY:
            return NoveltyDisplay(self.to_frame()).plot(**options)
        if self._result.hypothesis == "calibration":
            return CalibrationDisplay(self._result.curves[0], self._result.confidence_level).plot(
                **options
            )
        if self._result.volcano is not None:
            return VolcanoDisplay.from_summary(self, **options)
        return EffectsDisplay.from_summary(self, **options)

    def __repr__(self) -> str:
        return table.plain_text(table.printed_summary(self._result, self.call))

    def _repr_html_(self) -> str:
        return Html().table(table.printed_summary(self._result, self.call))


class SelectiveTestResult(Versioned):
    """The full table of a test, with one row per hypothesis.

    ``test()`` of a fit makes one. Use `to_frame` for the numbers, `adjust` to correct for multiple
    testing, and `summary` for a table to report.

    Attributes
    ----------
    pvalues : ndarray of shape (n_rows,)
        Valid even where the search stopped early: each is an upper bound.
    regions : list of ndarray of shape (k, 2)
        For each row, the explored values of the estimate that give the same selection. Pass
        ``tol=0`` to explore the whole line.
    notes : list of str
        What was estimated, held fixed or approximated. Printing shows the three that matter most.
    separate_groups : list of lists, or None
        After a test of clusters: their labels, in lists within which no valley was shown.
    hypothesis, alternative : str
        What each row asks, and in which direction.
    confidence_level : float or None
        That of the intervals, if there are any.
    degrees_of_freedom : list of int
        Those of a chi statistic; 0 for a normal one.

    See Also
    --------
    SelectiveTest : The settings of a test.
    Summary : The table to report.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> pipeline = sksi.make_pipeline(sksi.SIKMeans(2, random_state=0)).fit(X)
    >>> list(pipeline.test().adjust("holm").to_frame())[:4]
    ['feature', 'cluster_a', 'cluster_b', 'estimate']
    """

    # What plots need of some tests, beside the result.
    _laws: Sequence[tuple[float, float, float]] = ()
    _tilts: Mapping[int, list[list[float]]] = MappingProxyType({})
    _is_of_raw = False
    _valleys: Sequence[dict[str, Any]] = ()
    separate_groups: list[list[Any]] | None = None

    def __init__(self, result: Result) -> None:
        self._result = result
        self.regions = [EMPTY] * len(result)

    def __len__(self) -> int:
        return len(self._result)

    @property
    def notes(self) -> list[str]:
        return [note.text() for note in self._result.notes_shown(Shown.IN_TEST)]

    @property
    def hypothesis(self) -> str:
        return self._result.hypothesis

    @property
    def alternative(self) -> str:
        return self._result.alternative

    @property
    def confidence_level(self) -> float | None:
        return self._result.confidence_level

    @property
    def degrees_of_freedom(self) -> list[int]:
        return self._result.dims or [0] * len(self)

    @property
    def pvalues(self) -> Array:
        return np.array(self._result.columns["pvalue"], dtype=float)

    def to_frame(self) -> pd.DataFrame:
        """The table. A difference is ``cluster_a`` minus ``cluster_b``."""
        return frames.full_frame(self._result)

    def adjust(self, method: str = "holm") -> "SelectiveTestResult":
        """A copy with the column ``pvalue_adjusted``, corrected over all the rows.

        Simultaneous p-values allow for all the rows already, and stay as they are. So do those
        that the default test took from a simultaneous one, unless a sensitivity analysis is weaker.

        Parameters
        ----------
        method : str, default="holm"
            ``"holm"`` or ``"bonferroni"`` for the family-wise error, and ``"benjamini-yekutieli"``
            (``"by"``) for the false discovery rate, hold under any dependence. ``"hochberg"`` and
            ``"benjamini-hochberg"`` (``"bh"``) assume positive dependence, which is not assured.
        """
        # A finding must survive its sensitivity analyses at the adjusted level too.
        retested = np.array(self._result.sensitivity_pvalues or 0.0)
        pvalues, name = adjust(np.maximum(self.pvalues, retested), method)
        bounds = np.maximum(self._result.familywise_bounds or 1.0, len(self) * retested)
        pvalues = np.minimum(pvalues, bounds)
        is_done = self._result.guarantee == WHATEVER_WAS_SELECTED
        columns = {"pvalue_adjusted": (self.pvalues if is_done else pvalues).tolist()}
        adjusted = copy.copy(self)
        adjusted._result = replace(
            self._result,
            columns=self._result.columns | columns,
            correction=None if is_done else name,
        )
        return adjusted

    def summary(self) -> Summary:
        """The table as it would be reported: plain names, ratios, and one p-value for each row.

        That is ``pvalue_adjusted`` after `adjust`, ``pvalue`` after a simultaneous test, and
        otherwise Holm's.
        """
        return Summary(self)

    def to_anndata(
        self, adata: Any, labels: Any, *, key: str = "rank_genes_groups", layer: str | None = None
    ) -> None:
        """Store a table of markers where scanpy's ``rank_genes_groups`` plots look for it.

        It goes to ``adata.uns[key]``, and each cell's group to ``adata.obs[key]``. A group of
        several clusters is called such as ``"0+3"``. Without an earlier `adjust`, the adjusted
        p-values are Benjamini and Yekutieli's.

        Parameters
        ----------
        adata : AnnData
        labels : str or array-like
            The clusters that were tested, or their column of ``obs``.
        key : str, default="rank_genes_groups"
        layer : str, optional
            The layer that the plots should show.
        """
        result = self if self._result.correction else self.adjust("by")
        frames.store_markers(adata, result.to_frame(), labels, key, layer, self._is_of_raw)

    def plot(self, kind: str | None = None, **options: Any) -> Any:
        """Draw the result.

        Parameters
        ----------
        kind : {"forest", "markers", "separation", "region", "qq"}, optional
            The default is ``"separation"`` for that hypothesis, and otherwise ``"forest"``.
        **options
            For ``from_result`` of `ForestDisplay`, `MarkerDisplay`, `SeparationDisplay`,
            `RegionDisplay` or `QQDisplay`.

        Returns
        -------
        display
            With the attributes ``ax_`` and ``figure_``.
        """
        displays: dict[str, Any] = {
            "forest": ForestDisplay,
            "markers": MarkerDisplay,
            "separation": SeparationDisplay,
            "region": RegionDisplay,
            "qq": QQDisplay,
        }
        kind = kind or ("separation" if self.hypothesis == "separation" else "forest")
        if kind not in displays:
            raise ValueError(f"kind must be one of {tuple(displays)}, but is {kind!r}.")
        return displays[kind].from_result(self, **options)

    def __repr__(self) -> str:
        return table.plain_text(table.printed_test(self._result))

    def _repr_html_(self) -> str:
        return Html().table(table.printed_test(self._result))
