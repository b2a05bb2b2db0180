"""A result as data frames.

`full_frame` has every column, and `reported_frame` what a summary reports. `shown_frame` shortens
that for a reader, and `store_markers` puts a table of markers where scanpy looks for it.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..data.columns import name_of
from ..data.rows import named_column, on_rows
from ..numerics.jit import Array
from .result import NOVELTY, UNTESTED, Result, Segments, rounded, without_prefixes

ONE_SIDED = ("less", "greater")
EFFECTS = ["estimate", "ci_low", "ci_high"]
#: A reader sees these beside the deviation of an entry of the data.
ENTRY = ("value", "expected")
#: Beside the keys and the extras, these columns are not made floats.
_NOT_FLOATS = ("method", "n_rows", "n_columns")
#: Of several levels that are one baseline together, so many are named.
_MOST_LEVELS = 3
IN_MEANS = "difference in means"
#: What the estimates are, by the hypothesis.
_TITLES = {
    # A Series keeps its name through np.log, so the name of y says nothing of its units.
    **dict.fromkeys(["coefficient", "effect"], "coefficient, in units of the response"),
    "marginal": "coefficient",
    **dict.fromkeys(["outlier", "outlier-feature"], "deviation"),
    "feature-difference": IN_MEANS,
}
#: A frame keeps each ratio per unit as long as a float can hold it.
_LARGEST_FLOAT = 1e300


def full_frame(result: Result) -> pd.DataFrame:
    """Every column of a result."""
    labels = (f"{key}_label" for key in result.keys)
    as_given = {*result.keys, *labels, *result.extras, *_NOT_FLOATS}
    floats = {k: np.array(x, dtype=float) for k, x in result.columns.items() if k not in as_given}
    frame = pd.DataFrame(result.columns | floats)
    if "sample" in result.keys and "sample_label" not in frame:  # An array's rows have positions.
        frame.insert(1, "sample_label", frame["sample"])
    return frame


def is_untested(result: Result) -> Array:
    """A mask of the rows that got no test."""
    methods = result.columns.get("method", [None] * len(result))
    return np.asarray(np.array(methods, dtype=object) == UNTESTED)


def has_several_columns(result: Result) -> Array:
    """A mask of the rows that test a term of several columns, which has no one effect."""
    if "n_columns" not in result.columns:
        return np.zeros(len(result), dtype=bool)
    return np.asarray(np.greater(result.dims, 0) | np.greater(result.columns["n_columns"], 1))


def tested_frame(result: Result) -> pd.DataFrame:
    """Every column, but blank where a row has no test, or no one effect."""
    frame = full_frame(result)
    effects = [name for name in frame if name.startswith(("estimate", "std_error", "ci_"))]
    frame.loc[has_several_columns(result), effects] = np.nan
    of_test = frame.columns.intersection(["pvalue", "pvalue_adjusted", "ci_low", "ci_high"])
    frame.loc[is_untested(result), of_test] = np.nan
    return frame


def reported_frame(
    result: Result, largest: float = _LARGEST_FLOAT, least: float = 1.0
) -> pd.DataFrame:
    """The keys, the effect on its own scale, its interval, and the adjusted p-value.

    A ratio beyond `largest` or within `least`, or their inverses, is given for the step in the
    column ``per``.
    """
    if result.segments:
        return _segment_frame(result.segments)
    table = full_frame(result)
    keys = {key: table.get(f"{key}_label", table[key]) for key in result.keys}
    frame = pd.DataFrame(keys, table.index)
    if "sample" in frame:
        frame.insert(1, "sample_label", frame["sample"])
    if "feature" in frame:
        frame["feature"] = plain_names(frame["feature"], result.prefixes)
    if baselines := dict(result.scale.baselines):
        frame["baseline"] = [_baseline(baselines.get(x), result.prefixes) for x in table["feature"]]
    effects = table.reindex(columns=EFFECTS)
    effects.loc[has_several_columns(result)] = np.nan
    for feature, *sizes in result.average_effects:
        effects.loc[result.columns["feature"].index(feature)] = sizes
    if result.scale.ratio:
        finite = effects.where(np.isfinite(effects)).abs().max(axis=1)
        features, known = table.get("feature", table.index), dict(result.scale.steps)
        size = finite.groupby(features, sort=False).transform("max")
        steps = np.array([known.get(x, 1.0) for x in features])
        steps[~np.where(steps < 1, size > np.log(largest), size < np.log(least))] = 1.0
        if (steps != 1).any():
            frame["per"] = steps
            effects = effects.mul(steps, axis=0)
        with np.errstate(over="ignore"):
            effects = np.exp(effects).rename(columns={"estimate": result.scale.ratio})
    frame = frame.join(table[list(result.extras)]).join(effects)
    frame["pvalue"] = table.get("pvalue_adjusted", table["pvalue"])
    if result.hypothesis == NOVELTY:  # Each new row is a question of its own too.
        frame[["pvalue", "pvalue_adjusted"]] = table[["pvalue", "pvalue_adjusted"]]
    frame.loc[is_untested(result), ["ci_low", "ci_high", "pvalue"]] = np.nan
    return frame


def plain_names(labels: pd.Series, prefixes: Sequence[str]) -> list[Any]:
    """Take the prefixes off features' labels, but for any two that would then be the same."""
    plain = {label: without_prefixes(label, prefixes) for label in labels.tolist()}
    uses = Counter(plain.values())
    return [plain[x] if uses[plain[x]] == 1 else x for x in labels.tolist()]


def _baseline(levels: list[Any] | None, prefixes: Sequence[str]) -> str:
    if levels is None:
        return ""
    if len(levels) > _MOST_LEVELS:
        return f"{len(levels)} other levels"
    return ", ".join(without_prefixes(str(level), prefixes) for level in levels)


def _segment_frame(segments: Segments) -> pd.DataFrame:
    """Each cluster's means beside those of the rest, in the usual columns but with no test."""
    counts, means, sizes = map(np.array, (segments.counts, segments.means, segments.sizes))
    totals, width = np.nan_to_num(counts * means), len(segments.features)
    with np.errstate(invalid="ignore", divide="ignore"):
        rest = (totals.sum(axis=0) - totals) / (counts.sum(axis=0) - counts)
    columns = {
        "feature": segments.features * len(sizes),
        "cluster_a": [name for name in segments.clusters for _ in range(width)],
        "cluster_b": "rest",
        "estimate": (means - rest).ravel(),
        **dict.fromkeys(["ci_low", "ci_high", "pvalue"], np.nan),
        "mean_a": means.ravel(),
        "mean_b": rest.ravel(),
        "share_of_rows": np.repeat(sizes / sizes.sum(), width),
    }
    return pd.DataFrame(columns)


def effect_name(frame: pd.DataFrame) -> str:
    """The column of a `reported_frame` that holds the effects: ``estimate``, or a ratio."""
    return str(frame.columns[frame.columns.get_loc("ci_low") - 1])


def effect_title(result: Result, frame: pd.DataFrame) -> str:
    """Say what the effects of a `shown_frame` are. Odds are named for their event."""
    if result.segments:
        return "the cluster's mean, minus that of the other rows"
    if result.scale.unit:
        return result.scale.unit
    if result.scale.ratio:
        title, classes = effect_name(frame).replace("_", " "), result.scale.classes
        return f"{title} of {classes[1]!r}" if len(classes) == 2 and classes[1] != 1 else title
    if result.volcano and result.volcano.effect.endswith(IN_MEANS):
        return IN_MEANS
    return _TITLES.get(result.hypothesis, "estimate")


#: A ratio outside this range, or its inverse, is shown for another step than one unit.
_LEAST_SHOWN, _LARGEST_SHOWN = 1.005, 1e6
#: A category with more rows is always shown as one line.
MOST_DUMMIES = 10


def shown_frame(result: Result, most: float, most_dummies: float = MOST_DUMMIES) -> pd.DataFrame:
    """The reported rows for a reader, with one line for each category of many, or no, tests.

    Where more than `most` rows remain, every category gets one line. It has their least p-value.
    """
    frame = reported_frame(result, _LARGEST_SHOWN, _LEAST_SHOWN)
    frame = frame.drop(columns="sample_label", errors="ignore")
    if forms := dict(result.scale.forms):
        frame["feature"] = [
            forms[key].replace("{}", name_of(name), 1) if key in forms else name
            for key, name in zip(result.columns["feature"], frame["feature"])
        ]
    if result.values:  # So far out in a fitted tail, a limit is of no use to a reader.
        frame.insert(2, "value", result.values)
        frame.insert(3, "expected", frame["value"] - frame["estimate"])
        frame[["ci_low", "ci_high"]] = np.nan
    if result.is_loss:  # A gain is already a fall in loss.
        rows = frame.index[frame.get("quantity", frame.index) != "gain"]
        frame.loc[rows, EFFECTS] = 0.0 - frame.loc[rows, ["estimate", "ci_high", "ci_low"]].values
        frame[list(result.extras)] *= -1
    if result.keys == ("model",):  # The best is not tested against itself.
        frame.loc[frame.index[:1], ["ci_low", "ci_high", "pvalue"]] = np.nan
    if result.hypothesis == "importance":
        frame = _by_importance(result, frame)
    if "sample" in result.keys or result.volcano:
        frame = frame.sort_values("pvalue", kind="stable")
    if not (known := dict(result.scale.categories)):
        return frame if result.segments else without_mirror(result, frame)
    categories = pd.Series([known.get(x) for x in result.columns["feature"]], dtype=object)
    counts = categories.map(categories.value_counts()).fillna(1)
    only_adjusts = frame["pvalue"].isna().groupby(categories, dropna=False).transform("all")
    most_of_each = np.where(only_adjusts, 2, most_dummies)
    n_lines = np.where(counts > most_of_each, 1 / counts, 1).sum()
    is_collapsed = counts > (most_of_each if round(n_lines) <= most else 2)
    frame = frame.astype({"feature": object}) if is_collapsed.any() else frame
    for name, rows in frame[is_collapsed].groupby(categories, sort=False):
        first, count = rows.index[0], rows["feature"].nunique()
        frame.loc[first, frame.select_dtypes(float).columns] = np.nan
        frame.loc[first, frame.columns.intersection(["baseline", "outcome"])] = ""
        frame.loc[first, "feature"] = f"{without_prefixes(name, result.prefixes)} ({count} dummies)"
        frame.loc[first, "pvalue"] = rows["pvalue"].min()
        frame = frame.drop(rows.index[1:])
    return frame


def _by_importance(result: Result, frame: pd.DataFrame) -> pd.DataFrame:
    """Add the correlated feature groups and the shares of the gain, and put the largest first."""
    frame = pd.DataFrame([*frame.to_numpy(object).tolist(), *result.joint_rows], columns=[*frame])
    if result.gain:
        shares = frame["estimate"] / result.gain
        frame.insert(1, "share_of_gain", ["" if np.isnan(x) else f"{x:z.0%}" for x in shares])
    return frame.sort_values("estimate", ascending=False, kind="stable")


def with_heights(result: Result, frame: pd.DataFrame) -> pd.DataFrame:
    """Put lines under each curve of a `shown_frame`, which say how far it is from its median."""
    names, lines = result.columns.get("feature", ()), []
    for curve in result.curves if names else ():
        place = names.index(curve.feature)
        for height in curve.heights if place in frame.index else ():
            x, median = (rounded(value, abs(height.x - height.median)) for value in height[:2])
            effects = np.exp(np.clip(height[2:], -700, 700)) if result.scale.ratio else height[2:]
            name = f"{name_of(frame['feature'][place])} at {x}, against {median}"
            line = {"feature": name, "baseline": "", "outcome": curve.outcome, "place": place}
            lines.append(line | dict(zip([effect_name(frame), "ci_low", "ci_high"], effects)))
    if not lines:
        return frame
    added = pd.DataFrame(lines).set_index("place").reindex(columns=frame.columns)
    whole = pd.concat([frame.astype({"feature": object}), added])
    return whole.sort_index(kind="stable", ignore_index=True)


def without_mirror(result: Result, frame: pd.DataFrame) -> pd.DataFrame:
    """Of two groups that are each compared with the rest, keep the first against the second."""
    sides = list(dict.fromkeys(frame.get("cluster_a", ())))
    if len(sides) != 2 or set(frame["cluster_b"]) != {"rest"} or result.alternative in ONE_SIDED:
        return frame
    first, second = (frame[[x == side for x in frame["cluster_a"]]] for side in sides)
    estimates = np.array(result.columns["estimate"], dtype=float)
    ours, theirs = estimates[first.index], estimates[second.index]
    if len(ours) != len(theirs) or not np.allclose(ours, -theirs, equal_nan=True):
        return frame
    return first.assign(cluster_b=[sides[1]] * len(first))


def leading_rows(result: Result, frame: pd.DataFrame, most: int) -> pd.DataFrame:
    """Those rows of a `shown_frame` with the least p-values; of segments, that differ most."""
    if segments := result.segments:
        features = most_different_features(segments, max(most // len(segments.sizes), 1))
        return frame[np.isin(np.arange(len(frame)) % len(segments.features), features)]
    if result.is_ranked:
        return frame.head(most)
    # A correction ties many rows at 1, and so may the test.
    ties = full_frame(result).reindex(frame.index, columns=["pvalue_naive", "pvalue"]).to_numpy().T
    ties = () if result.hypothesis == "importance" else ties  # Its rows are sorted by size.
    order = np.lexsort((*ties, frame["pvalue"]))[:most]
    return frame.iloc[order if result.volcano else np.sort(order)]


def most_different_features(segments: Segments, most: int) -> Array:
    """The positions of the features whose means differ most, in their standard deviations."""
    spreads = np.array(segments.spreads)
    differences = np.ptp(segments.means, axis=0) / np.where(spreads > 0, spreads, np.inf)
    return np.argsort(-np.nan_to_num(differences), kind="stable")[:most]


#: The fields of scanpy's ``rank_genes_groups``, with our columns for them.
_SCANPY_FIELDS = {
    "names": "feature",
    "scores": "score",
    "pvals": "pvalue",
    "pvals_adj": "pvalue_adjusted",
    "logfoldchanges": "log2_fold_change",
}


def members(side: Any) -> tuple[Any, ...]:
    """The clusters on one side of a comparison, which is a cluster, a tuple of them or "rest"."""
    return side if isinstance(side, tuple) else (side,)


def side_name(side: Any) -> str:
    """A name such as "0+3"."""
    return "+".join(map(str, members(side)))


def store_markers(
    cells: Any, table: pd.DataFrame, labels: Any, key: str, layer: str | None, use_raw: bool
) -> None:
    """Write ``uns[key]``, and each cell's group to ``obs[key]``. An error changes nothing."""
    references = set(map(side_name, table.get("cluster_b", ())))
    if "feature" not in table or len(references) != 1:
        raise ValueError('scanpy needs one reference for all. Test with clusters="rest".')
    sides = [*table["cluster_a"], *(b for b in table["cluster_b"].unique() if b != "rest")]
    groups = _cell_groups(cells, labels, list(dict.fromkeys(sides)))
    use_raw = use_raw and layer is None and cells.raw is not None
    if absent := list(set(table["feature"]) - set((cells.raw if use_raw else cells).var_names))[:5]:
        raise ValueError(f"The tested features {absent} are not among var_names.")
    table = table.assign(score=-np.sign(table["estimate"]) * ndtri(table["pvalue"] / 2))
    table = table.sort_values(["score", "estimate"], ascending=False)
    markers = dict(list(table.groupby(table["cluster_a"].map(side_name))))
    names = [name for name in groups.categories if name in markers]
    params = {"groupby": key, "reference": references.pop(), "method": "sksi"}
    stored: dict[str, Any] = {"params": params | {"use_raw": use_raw, "layer": layer}}
    for field, column in _SCANPY_FIELDS.items():
        if column in table:
            arrays = [markers[name][column].to_numpy() for name in names]
            stored[field] = np.rec.fromarrays(arrays, [(x, a.dtype) for x, a in zip(names, arrays)])
    cells.obs[key], cells.uns[key] = groups, stored


def _cell_groups(cells: Any, labels: Any, sides: list[Any]) -> pd.Categorical:
    """The name of each cell's side; or of its cluster, if that was not tested."""
    if isinstance(labels, str):
        labels = named_column(cells, None, labels, "labels")[1]
    labels = pd.Series(np.asarray(on_rows(labels, cells.obs, "labels"), dtype=object))
    groups = {label: side_name(side) for side in sides for label in members(side)}
    if unknown := [label for label in groups if not (labels == label).any()]:
        raise ValueError(f"labels has no cluster {unknown[0]!r}. Pass the labels that were tested.")
    named = labels.map(lambda label: groups.get(label, None if pd.isna(label) else str(label)))
    return pd.Categorical(named, list(dict.fromkeys([*map(side_name, sides), *named.dropna()])))
