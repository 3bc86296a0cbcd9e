"""Every code sample runs, and so does the demo."""

import doctest
import importlib.util
import re

import pytest
from processes import ROOT, python, script
from regions import OPERATORS

import disfom

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def samples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", list(filter(samples, PAGES)), ids=lambda page: page.name)
def test_the_code_samples_run(page, tmp_path):
    source = "\n".join(samples(page))
    optional = {"torch", "jax", "sklearn", "pyproximal", "copt"}
    for package in optional & set(re.findall(r"\w+", source)):
        if importlib.util.find_spec(package) is None:
            pytest.skip(f"needs {package}")
    script(source, cwd=tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    "function", [*(getattr(disfom.prox, name) for name in (*OPERATORS, "linf")), disfom.residual]
)
def test_the_docstring_examples_are_right(function):
    (example,) = doctest.DocTestFinder().find(function)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


def test_the_demo_shows_both_new_steps_ahead_of_tuned_sgd(tmp_path):
    printed = python("examples/khan.py", "--plot", tmp_path / "khan.png").stdout
    rows = re.findall(r"(\w+) +\d +([\d.]+) +\d+ of 20 +(\d+) of 2308", printed)
    loss, genes = ({row[0]: float(row[k]) for row in rows} for k in (1, 2))
    assert list(loss) == ["Adaptive", "DualAveraging", "DISFOM", "SGD"]
    assert max(loss["Adaptive"], loss["DualAveraging"]) < loss["SGD"]
    assert genes["DualAveraging"] < 2308 / 3
    assert disfom.prox.isa() in printed
    assert (tmp_path / "khan.png").stat().st_size > 0
