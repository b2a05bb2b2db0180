"""Condense each study to one row of a table in the manual."""

from typing import NamedTuple

import pandas as pd
from scipy.stats import binom

from ..report import cell


class Study(NamedTuple):
    """The columns of a study's `table` that hold error rates and power, in the settings `only`."""

    label: str
    table: str
    errors: tuple[str, ...] = ()
    power: str | None = None
    only: str = ""


ANY, FALSE, DEFAULT = ("findings",), ("false tables",), ("default",)
PAPERS, RANDOMIZED = ("sksi", "interval", "estimated noise"), "with a Randomizer"
DIGESTS = {
    "digest of summaries": (
        Study("Six families, on real designs", "simultaneous, null", ANY),
        Study("Five events per feature", "few events", FALSE, "power"),
        Study("Poisson, ten rows", "small tables of rates", ANY, "power"),
        Study("Other libraries' steps", "composed pipelines", FALSE, "power"),
        Study("Factors and splines, heteroskedastic", "whole terms", ("rejected",), "power"),
        Study("After Cook's distance", "robust fit", ANY, "power"),
        Study("Series and panels", "time order", ANY),
        Study("Violated assumptions, by default", "remedies", ANY),
        Study("The same, with an effect", "remedies' power", power="default"),
        Study("Pairwise contrasts", "pairs of arms", ANY, "power"),
        Study("Marginal, gene counts", "marginal", (*ANY, "discoveries"), only="^(?!.*noisier)"),
        Study("The same, with effects", "marginal power", power="power"),
        Study("Marginal, permutations", "permutations, null", ANY),
        Study("Marginal, series", "marginal in a series", ANY, "power"),
    ),
    "digest of conditional tests": (
        Study("The default test", "default test, null", DEFAULT),
        Study("The same, with an effect", "default test, power", power="default"),
        Study("Its second test, beside a suppressor", "default test, a suppressor", FALSE),
        Study("Skewed, sparse and collinear designs", "random designs, null", DEFAULT),
        Study("Full target, hybrid, Randomizer", "full and hybrid, null", ("sksi",)),
        Study("Logistic", "logistic null", DEFAULT),
        Study("Poisson", "Poisson null", DEFAULT),
        Study("Groups", "groups, null", ("groups", RANDOMIZED)),
        Study("Weights", "weights, null", ("weights", RANDOMIZED)),
        Study("Weights and groups", "weights and groups, null", DEFAULT),
        Study("Multinomial, Cox, subgroups", "outcomes, null", (*DEFAULT, "intervals miss")),
        Study("Wide tables, few groups, small leaves", "where features meet, null", ("sksi",)),
    ),
    "digest of clusters": (
        Study("Valley test, six clusterers", "separation, null", ("false splits",)),
        Study("Valley test, curves and sheets", "separation, null shapes", ("false splits",)),
        Study("Valley test, two groups", "separation, power", power="found"),
        Study("Valley test, grids and rings", "separation, patterns", power="found"),
        Study("Markers, tuning distributions", "valley markers, null", ("valley",)),
        Study("Markers, other distributions", "valley markers, null, other noise", ("valley",)),
        Study("Markers, 1,000 features", "valley markers, wide", ("valley",), "markers found"),
        Study("Categories", "categories without a Randomizer", ("a share differs",), only="^two"),
        Study("After a Randomizer", "segments, null", ("rows", "tables, after Holm")),
        Study("The same, two groups", "segments, power", power="default"),
        Study("Default test, non-Gaussian columns", "giving way, null", ANY),
        Study("Default test, two groups", "giving way, power", power="findings"),
        Study("Duplicate rows", "duplicate rows in clusters", ANY, only="^one"),
        Study("An outcome", "outcome of clusters", ANY, "power"),
        Study("A zero-inflated outcome", "a small cluster's outcome", ANY),
    ),
    "digest of anomalies": (
        Study("`summary()`", "flagged rows, null", ANY),
        Study("The same, with outliers", "flagged rows, power", power="power"),
        Study("`test()`, Holm-adjusted", "flagged rows by default, null", ANY),
        Study("`novelty_test`, real tables", "new rows", ("level",), "power"),
    ),
    "digest of scores": (
        Study("Cross-validated intervals", "score coverage", ("covered",), "power"),
        Study("Test-set intervals", "test sets", ("covered",), "power"),
        Study("Gain on pure noise", "score on noise", ("significant gain",)),
        Study(
            "Gain with drift or few groups", "score on provoking noise", ("false gains",), "power"
        ),
        Study("Gain with dependent rows", "refits of dependent rows", FALSE, "power", "^score"),
        Study(
            "Importance with dependent rows", "refits of dependent rows", FALSE, "power", "^feat"
        ),
        Study("Calibration", "calibration of a test set", FALSE, "power"),
        Study("Comparisons", "model comparison", ("equal models told apart",), "power"),
    ),
    "digest of the papers": (
        Study("Clustering pipelines", "clustering null", PAPERS),
        Study("Regression pipelines", "regression null", PAPERS),
        Study("DBSCAN's anomalies", "anomaly null", PAPERS),
        Study("Non-Gaussian errors", "non-Gaussian null", ("sksi", "estimated noise")),
        Study(
            "Ward, direct and merged",
            "post-clustering null",
            ("sksi", "merged", "estimated noise", "merged, estimated"),
        ),
        Study("Ward, pair variance", "post-clustering null", ("pair", "merged, pair")),
        Study("Ward, dip test", "post-clustering null", ("dip",)),
        Study("Ward, direct, two groups", "post-clustering power", power="sksi"),
        Study("Ward, merged, two groups", "post-clustering power", power="merged"),
        Study("Ward, dip test, two groups", "post-clustering power", power="dip"),
    ),
}


def span(values):
    ends = dict.fromkeys([cell(min(values)), cell(max(values))]) if len(values) else ()
    return "–".join(ends)


def error_rates(study, table):
    """Each setting's highest error rate, in percent. That of an interval is its non-coverage."""
    rates = table.reindex(columns=study.errors).astype(float)
    if "covered" in rates:
        rates["covered"] = (100 - rates["covered"]).round(1)
    return rates.max(axis=1).dropna()


def row(study, table):
    """A study's row. It names each setting whose error rate is above what chance explains."""
    counts, rates = table["Data sets"], error_rates(study, table)
    limits = (100 * binom.ppf(0.975, counts, 0.05) / counts).round(1)
    high = rates[rates > limits[rates.index]]
    columns = table.reindex(columns=["naive" if study.errors else None, study.power])
    naive, power = (span(values.dropna().tolist()) for _, values in columns.items())
    return {
        "Study": study.label,
        "Settings": len(table),
        "Sets": span(counts.tolist()),
        "Error rate": span(rates.tolist()),
        "Naive": naive,
        "Power": power,
        "Above the level": "; ".join(f"{table.Setting[i]}: **{cell(x)}**" for i, x in high.items()),
    }


def condensed(studies, tables):
    """A row for each of the studies that has settings among the `tables`."""
    rows = []
    for study in (study for study in studies if study.table in tables):
        table = tables[study.table]
        if len(table := table[table.Setting.str.contains(study.only)]):
            rows.append(row(study, table))
    return pd.DataFrame(rows)
