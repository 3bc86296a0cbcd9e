"""Small subproblems with answers from rational arithmetic."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from oracle import Subproblem

import disfom

CASES = json.loads((Path(__file__).parent / "cases.json").read_text())
# `make test-narrow` sets the variable, since NumPy cannot tell that its build is forced to be so.
NARROW = (
    np.finfo(np.longdouble).maxexp == np.finfo(float).maxexp
    or os.environ.get("HAS_WIDE_LONG_DOUBLE") == "0"
)


def numbers(value):
    return np.array(value, dtype=object).astype(float)


def subproblem(case):
    return Subproblem(
        case["function"],
        numbers(case["v"]).astype(case["dtype"]),
        float(case["parameter"]),
        numbers(case["center"]) if "center" in case else None,
        tuple(map(numbers, case["box"])) if "box" in case else None,
        case.get("ball"),
    )


def error_of(case):
    """Returns the error that a case must raise on this platform, or None if it has an answer."""
    if NARROW and case["name"] == "the sum overflows":
        return OverflowError
    return getattr(disfom, case["raises"], ValueError) if "raises" in case else None


def with_methods(methods, raises):
    return [
        pytest.param(case, method, id=f"{case['function']}, {case['name']}, {method}")
        for case in CASES
        for method in methods
        if bool(error_of(case)) == raises
        and not (method == "sort" and case.keys() & {"box", "ball"})
    ]


@pytest.mark.parametrize(("case", "method"), with_methods(["auto", "sort"], raises=False))
def test_exact_methods_give_the_known_answer(case, method):
    problem, expected = subproblem(case), np.array(case["expected"])
    x = problem.solve(method=method)
    assert x.dtype == case["dtype"]
    assert np.abs(x - expected).max() <= case["tolerance"]
    resting = (expected == problem.c) | (expected == problem.lower) | (expected == problem.upper)
    assert x[resting].tobytes() == expected[resting].astype(x.dtype).tobytes()


@pytest.mark.parametrize(("case", "method"), with_methods(["bisect", "admm"], raises=False))
def test_iterative_methods_come_close_to_the_known_answer(case, method):
    problem = subproblem(case)
    error = np.abs(problem.solve(method=method) - np.array(case["expected"])).max()
    assert error <= case["tolerance"] + 1e-7 * np.abs(problem.v).max()


@pytest.mark.parametrize("case", [c for c in CASES if "expected" in c], ids=lambda c: c["name"])
def test_the_oracle_gives_the_known_answer(case):
    assert np.abs(subproblem(case).exact()[0] - case["expected"]).max() <= case["tolerance"]


@pytest.mark.parametrize(
    ("case", "method"), with_methods(["auto", "sort", "bisect", "admm"], raises=True)
)
def test_bad_cases_raise(case, method):
    with pytest.raises(error_of(case)):
        subproblem(case).solve(method=method)
