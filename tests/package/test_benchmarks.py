"""A reader can repeat the benchmark of real polyhedra from the public files."""

import importlib
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from processes import ROOT


@pytest.fixture
def polyhedra(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "bench")
    return importlib.import_module("polyhedra")


def write(path, A, lower, upper):
    """Writes a problem as the public files hold it, with each vector as a column."""
    m, n = np.shape(A)
    objective = {"P": scipy.sparse.identity(n, format="csc"), "q": np.zeros(n), "r": 0}
    constraints = {"A": scipy.sparse.csc_matrix(A, dtype=float), "l": lower, "u": upper}
    scipy.io.savemat(path, {"m": m, "n": n} | objective | constraints, oned_as="column")
    return path


def test_a_mat_file_gives_its_rows_its_box_and_its_infinities(polyhedra, tmp_path):
    rows = [[1, 2, 0], [0, -1, 4]]
    lower, upper = [3, -1e20, 0, -1e20, -1e10], [3, 5, 1e20, 7, 8]
    region = polyhedra.load(write(tmp_path / "a.mat", [*rows, *np.eye(3)], lower, upper))
    assert region.region.A.toarray().tolist() == rows
    assert region.region.lower.tolist() == [3, -np.inf]
    assert region.region.upper.tolist() == [3, 5]
    assert region.box.lower.tolist() == [0, -np.inf, -1e10]
    assert region.box.upper.tolist() == [np.inf, 7, 8]


def test_bounds_that_matlab_stored_as_integers_are_read(polyhedra, tmp_path):
    lower, upper = np.uint8([1, 0, 0]), np.uint8([1, 2, 3])
    region = polyhedra.load(write(tmp_path / "a.mat", [[1, 1], *np.eye(2)], lower, upper))
    assert region.box.upper.tolist() == [2, 3]


@pytest.mark.parametrize("A", [[[1, 0], [0, 1], [1, 1]], [[1, 0]]])
def test_a_file_in_another_layout_is_refused(polyhedra, tmp_path, A):
    with pytest.raises(ValueError, match="not the identity"):
        polyhedra.load(write(tmp_path / "a.mat", A, np.zeros(len(A)), np.ones(len(A))))


def test_the_manual_lists_the_problems_that_are_run(polyhedra):
    page = (ROOT / "docs" / "bench-polyhedra.md").read_text(encoding="utf-8")
    listed = " ".join(re.findall(r"^> (.*)", page, re.M)).split(", ")
    assert listed == polyhedra.PROBLEMS.split()
