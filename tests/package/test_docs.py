"""Every code sample runs, and so does the demo."""

import doctest
import importlib
import importlib.util
import inspect
import pkgutil
import re

import pytest
from processes import ROOT, python, script

import disfom

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def samples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", list(filter(samples, PAGES)), ids=lambda page: page.name)
def test_the_code_samples_run(page, tmp_path):
    source = "\n".join(samples(page))
    optional = {"torch", "jax", "sklearn", "pyproximal", "copt", "numba", "statsmodels", "triton"}
    for package in optional & set(re.findall(r"\w+", source)):
        if importlib.util.find_spec(package) is None:
            pytest.skip(f"needs {package}")
    script(source, cwd=tmp_path)


def test_the_readme_prints_what_its_comments_say():
    source = "\n".join(samples(ROOT / "README.md"))
    assert script(source).stdout.splitlines() == re.findall(r"^print.*  # (.*)", source, re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def with_references(thing):
    """Returns a docstring, and those of the operators and layers that it sends a reader to."""
    text = inspect.getdoc(thing)
    named = re.findall(r"`(disfom\.(?:prox|torch|jax)\.[a-z]\w+)`", text)
    return "\n".join([text, *(with_references(pkgutil.resolve_name(name)) for name in named)])


@pytest.mark.parametrize(
    ("module", "needs"),
    [
        *(
            (name, "numpy")
            for name in ("disfom", "disfom.prox", "disfom.problems", "disfom.theory")
        ),
        *((f"disfom.{name}", name) for name in ("torch", "jax", "sklearn")),
        ("disfom.interop", "pyproximal"),
    ],
)
def test_each_public_name_documents_its_parameters_and_has_an_example_that_is_right(
    module, needs, monkeypatch
):
    pytest.importorskip(needs)
    monkeypatch.chdir(ROOT)
    module = importlib.import_module(module)
    public = {name: getattr(module, name) for name in module.__all__}
    for name, thing in public.items():
        if inspect.ismodule(thing):
            continue
        text = inspect.getdoc(thing)
        if not (inspect.isclass(thing) and issubclass(thing, Exception)):
            whole = with_references(thing)
            listed = re.findall(
                r"\w+", " ".join(re.findall(r"^([\w, ]+)(?: :.*)?\n    ", whole, re.M))
            )
            assert set(inspect.signature(thing).parameters) <= set(listed), name
            assert (
                inspect.isclass(thing) or "Returns\n" in whole or name == "load_old_checkpoint"
            ), name
        example = doctest.DocTestParser().get_doctest(text, dict(public), name, None, 0)
        failed, attempted = doctest.DocTestRunner().run(example)
        assert (failed, attempted > 0) == (0, True), name


@pytest.mark.skipif(not (ROOT / "examples/data/khan.npz").exists(), reason="the sdist has no data")
def test_the_demo_shows_three_solvers_that_agree_the_papers_claim_and_a_sparse_model(tmp_path):
    printed = python("examples/khan.py", "--plot", tmp_path / "khan.png").stdout
    differences = dict(re.findall(r"^(bisection|ADMM) .* (\S+e-\d+)$", printed, re.M))
    assert list(differences) == ["bisection", "ADMM"]
    assert max(map(float, differences.values())) < 1e-6
    rows = re.findall(r"(\w+) +\d +([\d.]+) +\d+ of 20 +(\d+) of 2308", printed)
    loss, genes = ({row[0]: float(row[k]) for row in rows} for k in (1, 2))
    assert list(loss) == ["DualAveraging", "DISFOM", "Adaptive", "SGD", "Lasso"]
    assert max(loss["Adaptive"], loss["DualAveraging"]) < loss["SGD"]
    assert genes["DualAveraging"] < 2308 / 3
    stream = re.findall(r"^(?:DISFOM|SGD), .* +([\d.]+) +\S+ +(\S+)$", printed, re.M)
    (_, ours), (_, fixed), (_, tuned) = stream
    assert fixed == "diverges" or float(fixed) > 10
    assert float(ours) < float(tuned) / 3
    assert disfom.prox.isa() in printed
    assert (tmp_path / "khan.png").stat().st_size > 0
