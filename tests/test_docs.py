"""Every example in the manual runs."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sksi

ROOT = Path(__file__).parents[1]
BLOCKS = {
    page.name: blocks
    for page in sorted([ROOT / "README.md", *ROOT.glob("docs/*.md")])
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
}


@pytest.mark.parametrize("page", BLOCKS)
def test_page(page, capsys):
    namespace = {}
    for block in BLOCKS[page]:
        exec(block, namespace)
        printed = capsys.readouterr().out
        assert ("print(" in block) == bool(printed)
        assert "(0 tests" not in printed
    plt.close("all")


def run_example(name):
    return runpy.run_path(str(ROOT / "docs" / "examples" / name))


def test_the_quickstart_makes_its_point():
    table = run_example("quickstart.py")["table"]
    assert table.pvalue_naive.min() < 1e-10 and table.pvalue.min() > 0.05


def test_the_example_step(capsys):
    run_example("own_step.py")
    assert "3 tests, exact" in capsys.readouterr().out


def test_the_figures(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["figures.py", str(tmp_path)])
    run_example("figures.py")
    plt.close("all")
    assert {path.name for path in tmp_path.iterdir()} < {p.name for p in ROOT.glob("docs/images/*")}


def test_the_api_page_is_complete():
    listed = re.findall(r":: (\w+)$", (ROOT / "docs" / "api.rst").read_text(), re.M)
    assert set(listed) - {"sksi"} == set(sksi.__all__)
