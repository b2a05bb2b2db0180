"""From tested rows to a result."""

import warnings
from typing import Any

from .. import tables
from ..exceptions import SelectiveInferenceWarning
from .evaluation import REMARKS, WARNED, Row
from .hypotheses.multimodality import dip_tests
from .notes import study_notes
from .result import SelectiveTestResult
from .study import Study

KEY_COLUMNS = {
    "coefficient": ["feature"],
    "feature-difference": ["feature", "cluster_a", "cluster_b"],
    "cluster-difference": ["cluster_a", "cluster_b"],
    "outlier": ["sample"],
    "multimodality": ["feature", "cluster_a", "cluster_b"],
}
_NOTHING = {
    "coefficient": "No feature was selected, so there is nothing to test.",
    "feature-difference": "There is no pair of clusters to compare.",
    "cluster-difference": "There is no pair of clusters to compare.",
    "outlier": "No row was flagged, so there is nothing to test.",
}


def dip_result(study: Study) -> SelectiveTestResult:
    if study.settings.confidence_level is not None or study.settings.alternative != "two-sided":
        raise ValueError("The dip test has no confidence interval and no other alternative.")
    rows, notes = dip_tests(study.observed, study.settings)
    rows = study.plan.picked(rows)
    names = [*KEY_COLUMNS[study.kind], "estimate", "std_error", "pvalue", "pvalue_lower"]
    columns = {name: [row[name] for row in rows] for name in [*names, "pvalue_naive"]}
    return SelectiveTestResult(columns | {"method": ["dip"] * len(rows)}, notes, study.kind)


def study_result(study: Study, rows: list[Row]) -> SelectiveTestResult:
    keys = {name: [h.keys[name] for h in study.hypotheses] for name in KEY_COLUMNS[study.kind]}
    labels = tables.row_labels(study.data.record.X)
    if "sample" in keys and labels is not None:
        keys["sample_label"] = list(labels[keys["sample"]])
    notes, method = study_notes(study), "exact" if study.exact else "monte-carlo"
    if study.exact is None:
        cause = f", because of {study.plan.not_exact}" if study.plan.not_exact else ""
        notes.append(
            f"Monte Carlo is used{cause}. It made {sum(row.cost for row in rows)} refits. "
            "pvalue_lower and pvalue lie two standard errors either side of its estimate, "
            "and mc_error is the distance between them."
        )
    if any(hypothesis.parts for hypothesis in study.hypotheses):
        notes.append(
            "Where clusters lie between the two, the p-value merges those of adjacent pairs, "
            "and has no region or interval."
        )
    if not rows:
        notes.append(_NOTHING[study.kind])
    return assemble(keys, rows, method, notes, study.kind, study.settings)


def assemble(
    keys: dict[str, list[Any]],
    rows: list[Row],
    method: str,
    notes: list[str],
    kind: str,
    settings: Any,
) -> SelectiveTestResult:
    """The result of some rows, with a note, and perhaps a warning, for each remark on them."""
    names = ("estimate", "std_error", "pvalue", "pvalue_lower", "pvalue_naive")
    columns = keys | {name: [getattr(row, name) for row in rows] for name in names}
    if settings.confidence_level is not None:
        columns["ci_low"], columns["ci_high"] = ([row.interval[i] for row in rows] for i in (0, 1))
    columns["method"] = [method] * len(rows)
    if method == "monte-carlo":
        columns["mc_error"] = [row.pvalue - row.pvalue_lower for row in rows]
    for remark, text in REMARKS.items():
        if affected := [i for i, row in enumerate(rows) if remark in row.remarks]:
            shown = ", ".join(map(str, affected[:10])) + ", ..." * (len(affected) > 10)
            notes.append(f"In row{'s' * (len(affected) > 1)} {shown}: {text}.")
            if remark in WARNED:
                warnings.warn(notes[-1], SelectiveInferenceWarning, stacklevel=6)
    return SelectiveTestResult(
        columns,
        notes,
        kind,
        regions=[row.region for row in rows],
        degrees_of_freedom=[row.df for row in rows],
        confidence_level=settings.confidence_level,
        alternative=settings.alternative,
    )
