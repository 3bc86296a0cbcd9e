"""What MkDocs needs beyond docs/: the root's pages, the reference, sources, and mathematics."""

import ast
import html
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
OUTSIDE_DOCS = re.compile(r"(?<=\]\()\.\./([^)#]+)")
# These files in the root are pages of the site too.
ROOT_PAGES = {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}
# The reference shows these modules and names first. Any other public one follows them.
MOST_USED = {
    "disfom.prox": "project l1_ball l1_squared l1 linf mirror_step",
    "disfom": """Box Simplex L1Ball L2Ball Polyhedron minimize Adaptive Newton Accelerated
        L1Squared L1TrustRegion DualAveraging Euclidean Mirror Minibatch Spider FullBatch History
        residual Intersection InfeasibleError SolverError""",
    "disfom.torch": "sparsemax project l1_ball l1_squared l1 linf Adaptive DISFOM",
    "disfom.jax": "sparsemax project l1_ball l1_squared l1 linf",
    "disfom.sklearn": "DISFOMClassifier DISFOMRegressor",
    "disfom.problems": "Smooth LinearModel FiniteSum",
    "disfom.theory": "plan diminishing",
    "disfom.interop": "to_pyproximal to_copt",
}


def ordered(names: Collection[str], first: Collection[str]) -> list[str]:
    """Returns all the names, beginning with those that are in `first`."""
    return [name for name in first if name in names] + [name for name in names if name not in first]


def public_modules() -> dict[str, Path]:
    """Returns the source file of each public module, by the module's name."""
    package = ROOT / "src" / "disfom"
    found = {"disfom": package / "__init__.py"}
    found |= {f"disfom.{path.stem}": path for path in package.glob("[!_]*.py")}
    found |= {f"disfom.{path.parent.name}": path for path in package.glob("[!_]*/__init__.py")}
    return {module: found[module] for module in ordered(sorted(found), MOST_USED)}


def reference(module: str) -> str:
    """Returns a module's page, which has each name in `__all__` that is not itself a module."""
    modules = public_modules()
    source = modules[module].read_text(encoding="utf-8")
    listed = ast.literal_eval(re.search(r"__all__ = (\[.*?\])", source, re.DOTALL)[1])
    names = [f"{module}.{name}" for name in ordered(listed, MOST_USED.get(module, "").split())]
    return "\n\n".join([f"# {module}", *(f"::: {name}" for name in names if name not in modules)])


def in_site(path: str) -> str:
    """Any other file from outside docs/ than the root's pages is shown as plain text."""
    return ROOT_PAGES.get(path, f"source/{path}.txt")


def on_config(config: Any) -> None:
    pages = [{module: f"reference/{module}.md"} for module in public_modules()]
    config.nav.append({"Reference": pages})


def on_files(files: Any, config: Any) -> Any:
    for path, page in ROOT_PAGES.items():
        text = (ROOT / path).read_text(encoding="utf-8")
        content = re.sub(r"\]\((?!http)", "](../", text).replace("](../docs/", "](")
        files.append(File.generated(config, page, content=content))
    for module in public_modules():
        files.append(File.generated(config, f"reference/{module}.md", content=reference(module)))
    pages = [file.content_string for file in files.documentation_pages()]
    for path in {path for page in pages for path in OUTSIDE_DOCS.findall(page)} - ROOT_PAGES.keys():
        files.append(File.generated(config, in_site(path), content=(ROOT / path).read_bytes()))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return OUTSIDE_DOCS.sub(lambda link: in_site(link[1]), markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Browsers typeset MathML themselves, so the pages load no script for it."""

    def typeset(found: re.Match[str]) -> str:
        display = "block" if found[1] == "div" else "inline"
        return f"<{found[1]}>{convert(html.unescape(found[2]), display=display)}</{found[1]}>"

    pattern = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(pattern, typeset, content, flags=re.DOTALL)
