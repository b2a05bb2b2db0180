"""The studies run, and a small seeded share of them guards against invalid tests."""

import pytest
from scipy.stats import binom

from benchmarks.studies import __main__ as studies
from benchmarks.studies import runner

SETTINGS = {f"{setting.table}: {setting.name}": setting for setting in studies.all_settings(None)}


def test_the_quick_mode_fills_the_page(tmp_path):
    page = tmp_path / "measurements.md"
    page.write_text("before\n<!-- coverage -->\nstale\n<!-- end -->\n<!-- power -->\n<!-- end -->")
    options = ["--quick", "--jobs=1", f"--cache={tmp_path}", f"--page={page}"]
    tables = studies.main(options)
    assert sum(len(table) for table in tables.values() if "Setting" in table) == len(SETTINGS)
    assert "| op2 | 1 |" in page.read_text() and "stale" not in page.read_text()
    assert (tmp_path / "images" / "power.png").exists()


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
