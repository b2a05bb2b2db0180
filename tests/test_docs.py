"""Every example in the manual runs, and prints what the manual shows."""

import dataclasses
import doctest
import inspect
import re
import runpy
import sys
from decimal import Decimal

import matplotlib.pyplot as plt
import pytest
import scanpy as sc
import sklearn
from packaging.version import Version

import sksi
from docs import supported
from docs.refresh import EXAMPLE, PAGES, ROOT, run

TEXTS = {page.name: page.read_text() for page in PAGES if "```python" in page.read_text()}
NUMBER = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?)")
HAS_THE_MANUALS_SKLEARN = Version(sklearn.__version__) >= Version("1.9")
COLUMNS = set("feature quantity model cluster_a sample estimate ci_low ci_high pvalue".split())


@pytest.fixture
def cells(tmp_path, monkeypatch):
    """Counts from the cells that come with scanpy, in place of a download."""
    logged = sc.datasets.pbmc68k_reduced().raw.to_adata()
    counts = sc.AnnData(logged.X.expm1().rint(), var=logged.var[[]])
    monkeypatch.setattr(sc.datasets, "pbmc3k", lambda: counts)
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", TEXTS)
def test_page(page, cells):
    namespace = {}
    for code, shown in EXAMPLE.findall(TEXTS[page]):
        printed = run(code, namespace)
        assert ("print(" in code) == bool(printed) and "(0 tests" not in printed
        if shown := shown.strip().removeprefix("```text\n").strip("`"):
            assert layout(printed) == layout(shown)
            if HAS_THE_MANUALS_SKLEARN and "pbmc3k" not in TEXTS[page]:
                assert says_the_same(printed, shown), f"Run docs/refresh.py. It prints:\n{printed}"
    plt.close("all")


def says_the_same(printed, shown):
    """Whether the words are equal, and each number is within one of its last digit."""
    found, expected = (NUMBER.split(" ".join(text.split())) for text in (printed, shown))
    if found[::2] != expected[::2]:
        return False
    pairs = [[Decimal(x.replace(",", "")) for x in two] for two in zip(found[1::2], expected[1::2])]
    return all(a == b or abs(a - b) <= last_digit(a, b) for a, b in pairs)


def last_digit(*numbers):
    """The step of the finer of two rounded numbers. Labels and small counts must be equal."""
    step = Decimal(10) ** min(number.as_tuple().exponent for number in numbers)
    return 0 if step == 1 and max(map(abs, numbers)) < 100 else step


def test_a_wrong_number_in_the_manual_is_noticed():
    shown = "age 1.52 3.1e-05 1,288\nof 3 tests"
    assert says_the_same("age  1.53 3e-05 1,289 of 3 tests", shown)
    for old, new in [
        ("1.52", "1.55"),
        ("1.52", "-1.52"),
        ("e-05", "e-06"),
        (" 3 ", " 4 "),
        ("age", "bmi"),
    ]:
        assert not says_the_same(shown.replace(old, new), shown)


def layout(text):
    """The words of a printout up to its first table's column names, and those of later tables.

    Figures, selected rows and notes differ with an old scikit-learn, and for the stand-in cells.
    """
    lines = text.splitlines()
    headers = [i for i, line in enumerate(lines) if len(COLUMNS & set(line.split())) > 1]
    kept = lines[: headers[0]] + [lines[i] for i in headers] if headers else lines[:1]
    return [re.findall(r"[^\W\d]{2,}", re.sub(r"\btests\b", "test", line)) for line in kept]


def test_the_layout_tells_printouts_apart():
    shown = "A test (2 tests, exact)\n feature estimate pvalue\n 0 age 1.5 0.01\n"
    assert layout(shown) == layout(shown.replace("0 age 1.5", "0 bmi 2"))
    for old, new in [("exact", "valley"), ("estimate", "odds_ratio"), ("pvalue", "pvalue df")]:
        assert layout(shown) != layout(shown.replace(old, new))


def run_example(name):
    return runpy.run_path(str(ROOT / "docs" / "examples" / name))


def test_the_quickstart_finds_real_effects_and_not_noise():
    found = run_example("quickstart.py")

    def findings(result, column="pvalue"):
        return set(result.to_frame().query(f"{column} < 0.05").feature)

    assert findings(found["selective"]) == {"bmi", "bp", "s3", "s5"}
    assert "noise18" in findings(found["selective"], "pvalue_naive")
    assert findings(found["simultaneous"]) == {"bmi", "bp", "s5"}
    assert {"bmi", "s5"} <= findings(found["report"]["importance"])
    petals = found["petals"].to_frame()
    assert petals.pvalue_naive.max() < 0.05 and (petals.pvalue < 0.05).sum() == 2


@pytest.mark.filterwarnings("ignore")
def test_the_figures(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["figures.py", str(tmp_path)])
    run_example("figures.py")
    plt.close("all")
    drawn = {path.name for path in tmp_path.iterdir()} | {"power.png"}  # A study draws that.
    assert drawn == {path.name for path in ROOT.glob("docs/images/*")}


def test_the_page_of_what_is_supported_is_the_plans():
    assert (ROOT / "docs" / "supported.md").read_text() == supported.page(), "Run docs/refresh.py."


def test_the_citation_has_the_version():
    assert f"\nversion: {sksi.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_references_have_every_source_that_the_code_links():
    code = "".join(path.read_text() for path in ROOT.glob("sksi/**/*.py"))
    linked = set(re.findall(r"(?:doi:|doi.org/)(10\.[^\s\"]+)", code))
    references = (ROOT / "docs" / "references.md").read_text()
    assert linked and not [doi for doi in linked if doi not in references]


def test_the_api_page_is_complete():
    listed = re.findall(r":: (\w+)$", (ROOT / "docs" / "api.rst").read_text(), re.M)
    assert set(listed) - {"sksi", "summary", "test", "remove_data"} == set(sksi.__all__)


@pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")
@pytest.mark.parametrize("name", sksi.__all__)
def test_every_public_name_has_an_example_that_runs(name):
    text, report = inspect.cleandoc(getattr(sksi, name).__doc__), []
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=report.append)
    plt.close("all")
    assert "Examples\n--------" in text and outcome.attempted and not outcome.failed, report


@pytest.mark.parametrize("owner", [sksi.SIPipeline, sksi.SIGridSearchCV, sksi.SIRandomizedSearchCV])
def test_help_shows_every_setting(owner):
    shown = list(inspect.signature(owner.test).parameters.values())[1:]
    defaults = {field.name: field.default for field in dataclasses.fields(sksi.SelectiveTest)}
    assert {parameter.name: parameter.default for parameter in shown} == defaults
    assert all(f"\n{name} : " in inspect.getdoc(owner.test) for name in defaults)
