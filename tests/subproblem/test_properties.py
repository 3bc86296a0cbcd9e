"""Promises 1 and 4 over the whole range of finite floats."""

import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import FUNCTIONS, Subproblem

from disfom import InfeasibleError, L1Ball


@st.composite
def subproblems(draw, function, width, with_center, with_box, with_ball):
    d = draw(st.integers(1, 4 if with_ball else 12))
    dtype = np.dtype(f"float{width}")
    anything = st.floats(allow_nan=False, allow_infinity=False, width=width)
    # Unrelated floats rarely interact, so most values are small multiples of one shared size.
    size = draw(anything) / 16
    related = st.integers(-16, 16).map(float) | st.floats(-16, 16)
    value = anything | related.map(lambda a: float(dtype.type(a * size)))

    def vector():
        return np.array(draw(st.lists(value, min_size=d, max_size=d)))

    nonnegative = st.floats(0, allow_infinity=False)
    radius = nonnegative | st.floats(0, 64).map(lambda a: min(a * abs(size), sys.float_info.max))
    return Subproblem(
        function,
        vector().astype(dtype),
        draw(radius if function == "l1_ball" else nonnegative | st.floats(0, 8)),
        vector() if with_center else None,
        tuple(np.sort([vector(), vector()], axis=0)) if with_box else None,
        (draw(radius), vector()) if with_ball else None,
    )


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("width", [32, 64])
@pytest.mark.parametrize("parts", ["", "center", "center box", "center ball", "center ball box"])
@given(data=st.data())
def test_the_answer_is_exact_or_the_set_is_empty(data, function, width, parts):
    flags = (part in parts for part in ("center", "box", "ball"))
    problem = data.draw(subproblems(function, width, *flags))
    exact = problem.exact()
    if exact is not None:
        problem.assert_exact(problem.solve(), exact)
        if problem.constraint is None:
            problem.assert_exact(problem.solve(method="sort"), exact)
        return
    try:
        x = problem.solve()
    except InfeasibleError:
        return
    # The sets miss each other by no more than rounding.
    assert problem.constraint.contains(x)
    if function == "l1_ball":
        reach = problem.parameter + (256 * problem.eps * problem.alpha if problem.ball else 0)
        if problem.ball:
            reach += float((256 * problem.eps * np.abs(problem.w) + 1e-320).sum())
        assert L1Ball(reach, problem.center).contains(x, tol=256 * problem.eps)
