"""Run the studies: python -m benchmarks.studies --help."""

import argparse
import re
import sys
import time
from functools import partial
from pathlib import Path

import pandas as pd

from .. import datasets
from ..report import markdown
from . import (
    anomalies,
    assumptions,
    cell_types,
    covariance,
    defaults,
    designs,
    digest,
    effects,
    events,
    everyday,
    figures,
    grouped,
    importance,
    meetings,
    outcomes,
    own_model,
    papers,
    questions,
    randomized,
    real,
    remedies,
    routes,
    runner,
    scores,
    segments,
    simultaneous,
    unequal,
    valleys,
)


def all_settings(folder):
    yield from papers.settings()
    yield from covariance.settings()
    yield from routes.settings()
    yield from unequal.settings()
    yield from randomized.settings()
    yield from events.settings()
    yield from everyday.settings()
    yield from designs.settings()
    yield from valleys.settings(folder)
    yield from outcomes.settings()
    yield from grouped.settings()
    yield from effects.settings()
    yield from defaults.settings()
    yield from simultaneous.settings()
    yield from anomalies.settings()
    yield from meetings.settings()
    yield from segments.settings(folder)
    yield from assumptions.settings()
    yield from remedies.settings()
    yield from own_model.settings()
    yield from questions.settings(folder)
    yield from importance.settings()
    yield from scores.settings()
    for name in ("concrete", "winequality-white") if folder else ():
        for n in (100, 200):
            trial = partial(real.subsample_trial, datasets.read(folder, name), n)
            yield runner.Setting("subsample power", f"{name}, n={n}", trial, 1000)


def real_tables(options):
    tables = {
        "penguin control": partial(real.penguins, control=True),
        "penguins": real.penguins,
        "diabetes": real.diabetes,
        "published outliers": anomalies.published_outliers,
        "breast cancer": real.breast_cancer,
        "every scorer": partial(scores.every_scorer, options),
        "subsets": partial(real.subsets, options.data, options.pbmc),
    }
    if options.data:
        tables["drop-in"] = partial(real.drop_in, options.data)
    if options.data and options.pbmc:
        tables["cell types"] = partial(cell_types.found_groups, options.data)
    if not options.quick:
        tables["clean tables"] = remedies.clean_tables
        tables["obvious effects"] = partial(effects.obvious_effects, options.data)
        tables["importance in real tables"] = importance.obvious_columns
        tables["Monte Carlo accuracy"] = real.monte_carlo_accuracy
    return {name: make() for name, make in tables.items() if re.search(options.only, name)}


def simulated_tables(options):
    rows = {}
    for setting in all_settings(options.data):
        if re.search(options.only, f"{setting.table}: {setting.name}"):
            start, count = time.perf_counter(), 1 if options.quick else setting.count
            count = min(max(count, options.at_least), options.at_most)
            row = runner.summary(setting, runner.run(setting, count, options.cache, options.jobs))
            rows.setdefault(setting.table, []).append(row)
            print(f"{time.perf_counter() - start:4.0f} s  {setting.table}: {row}", file=sys.stderr)
    return {name: pd.DataFrame(table) for name, table in rows.items()}


def with_earlier_rows(table, earlier, studies):
    """Add to a digest the rows of the `earlier` text whose studies were not run again."""
    header, rule, *rows = table.splitlines()
    found = {row.split("|")[1].strip(): row for row in [*earlier.strip().splitlines(), *rows]}
    return "\n".join([header, rule, *(found[s.label] for s in studies if s.label in found)])


def update_page(page, tables):
    """Replace what stands between each table's markers."""

    def replace(match):
        name, earlier = match.groups()
        if studies := digest.DIGESTS.get(name):
            table = markdown(digest.condensed(studies, tables))
            table = table and with_earlier_rows(table, earlier, studies)
        else:
            table = markdown(tables[name]) if name in tables else ""
        return f"<!-- {name} -->\n\n{table}\n\n<!-- end -->" if table else match[0]

    text = re.sub(r"<!-- ([^\n]*) -->\n(.*?)<!-- end -->", replace, page.read_text(), flags=re.S)
    page.write_text(text)
    if "power" in tables and "images/power.png" in text:
        (page.parent / "images").mkdir(exist_ok=True)
        figures.power_curves(tables["power"], page.parent / "images" / "power.png")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one data set per setting")
    parser.add_argument("--at-least", type=int, default=0, help="data sets per setting")
    parser.add_argument("--at-most", type=int, default=10**9, help="data sets per setting")
    parser.add_argument("--only", default="", help="a pattern for 'table: setting'")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--data", help="a folder with the marketing, concrete and wine files")
    parser.add_argument("--pbmc", action="store_true", help="add the PBMC data; needs scanpy")
    parser.add_argument("--page", type=Path, nargs="+", help="pages whose tables to replace")
    parser.add_argument(
        "--cache",
        type=Path,
        default=Path(__file__).parents[1] / "cache",
        help="finished trials are kept here; empty it after changing the library",
    )
    options = parser.parse_args(arguments)
    options.cache.mkdir(parents=True, exist_ok=True)
    tables = simulated_tables(options) | real_tables(options)
    for page in options.page or ():
        update_page(page, tables)
    if not options.page:
        print(*(f"{name}\n\n{markdown(table)}\n" for name, table in tables.items()), sep="\n")
    return tables


if __name__ == "__main__":
    main()
