"""The studies run, and a small seeded share of them guards against invalid tests."""

import re
from pathlib import Path

import pandas as pd
import pytest
from scipy.stats import binom

from benchmarks.studies import __main__ as studies
from benchmarks.studies import digest, runner

SETTINGS = {f"{setting.table}: {setting.name}": setting for setting in studies.all_settings(None)}


def test_the_quick_mode_fills_the_page(tmp_path):
    page = tmp_path / "measurements.md"
    digests = "".join(f"<!-- {name} -->\n<!-- end -->\n" for name in digest.DIGESTS)
    page.write_text(f"![](images/power.png)\n<!-- coverage -->\nstale\n<!-- end -->\n{digests}")
    options = ["--quick", "--jobs=1", f"--cache={tmp_path}", f"--page={page}"]
    tables = studies.main(options)
    assert sum(len(table) for table in tables.values() if "Setting" in table) == len(SETTINGS)
    assert "| op2 | 1 |" in page.read_text() and "stale" not in page.read_text()
    assert (tmp_path / "images" / "power.png").exists()
    for study in (study for rows in digest.DIGESTS.values() for study in rows):
        columns = set(tables[study.table])
        assert set(study.errors) <= columns and f"| {study.label} |" in page.read_text(), study
        # The one data set may have been refused, and then has no power.
        assert study.power in {None, *columns} or "refused" in columns, study


def test_a_digest_names_high_rates_and_keeps_the_studies_that_were_not_run(tmp_path):
    def table(**columns):
        return pd.DataFrame({"Setting": ["a", "b"], "Data sets": [200, 1000], **columns})

    page = tmp_path / "page.md"
    page.write_text("<!-- digest of scores -->\n<!-- end -->")
    studies.update_page(page, {"score on noise": table(**{"significant gain": [7.5, 7.0]})})
    for covered in ([50.0, 50.0], [96.0, 90.0]):
        studies.update_page(page, {"test sets": table(covered=covered, power=[30.0, None])})
    assert page.read_text().splitlines()[4:-2] == [
        "| Test-set intervals | 2 | 200–1,000 | 4–10 |  | 30 | b: **10** |",
        "| Gain on pure noise | 2 | 200–1,000 | 7–7.5 |  |  | b: **7** |",
    ]


def test_the_manual_has_every_row_of_the_digests():
    docs = Path(__file__).parents[1] / "docs"
    text = (docs / "measurements.md").read_text() + (docs / "papers.md").read_text()
    for name, rows in digest.DIGESTS.items():
        table = text.split(f"<!-- {name} -->")[1].split("<!-- end -->")[0]
        assert re.findall(r"^\| (.*?) \|", table, re.M)[2:] == [study.label for study in rows]


def test_a_run_resumes_from_its_cache(tmp_path):
    setting = SETTINGS["other exact routes, null: Lasso"]
    first = runner.run(setting, 3, tmp_path)
    spent = runner.Setting(setting.table, setting.name, trial=None)
    assert runner.run(spent, 3, tmp_path).equals(first)
    assert runner.run(setting, 3).equals(first)


@pytest.mark.parametrize(
    "name",
    [
        "clustering null: option2, features correlated at 0.8",
        "regression null: op2, n=100, d=20",
        "other exact routes, null: Ward, cluster-difference",
        "other exact routes, null: k-NN outliers",
        "tied null: Ward",
        "unequal clusters, null: Ward, spread 3 to 1",
        "unequal responses, null: 5 degrees of freedom",
        "Randomizer, null: correlated noise, n=100",
        "logistic null: lasso, balanced, n=200",
        "where features meet, null: wide, 20 groups",
    ],
)
def test_null_rejections(name):
    """A test fails above 7.6%, which one that truly rejects 10% passes once in 25 runs."""
    outcomes = runner.run(SETTINGS[name], 500)
    rejections = outcomes.drop(columns=["naive", "remedied"], errors="ignore").sum().max()
    assert rejections <= binom(500, 0.05).ppf(0.995) < outcomes.naive.sum()
