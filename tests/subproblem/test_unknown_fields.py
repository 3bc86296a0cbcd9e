"""A set that no solver has listed is refused by each of them, and so is never ignored."""

import numpy as np
import pytest

import disfom
from disfom import Box, L1Ball, L2Ball, Polyhedron, Simplex, prox
from disfom._array import operators, search
from disfom._array.backend import Backend
from disfom._autodiff import host, locate
from disfom._operators import L1_SQUARED, PROJECT
from disfom._problem.fields import AMOUNT, FIELDS, Field, Scope
from disfom._problem.record import Problem
from disfom._sets.base import KINDS, ConvexSet

V = np.array([0.25, 0.75])
REFUSAL = "cannot take the constraint's Cone"


@pytest.fixture
def cone(monkeypatch):
    field = Field(Scope.VECTOR, "Cone", "angle", AMOUNT)
    field.name = "angle"
    monkeypatch.setitem(FIELDS, "angle", field)
    monkeypatch.setitem(KINDS, "Cone", None)

    class Cone(ConvexSet):
        _fields = ("angle",)

        def __init__(self, angle):
            self._hold(angle)

        def _holds(self, p, tol):
            return np.ones(len(p.v), bool)

    return Cone(1.0)


@pytest.mark.parametrize("operator", [prox.l1, prox.l1_squared, prox.l1_ball, None])
@pytest.mark.parametrize(
    "others",
    [
        None,
        Box(0, 1),
        Simplex(),
        L1Ball(1),
        L2Ball(1),
        Polyhedron([1, 1], 0),
        Polyhedron(np.eye(2)),
    ],
    ids=repr,
)
def test_the_solvers_on_the_host_refuse_it(cone, operator, others):
    with pytest.raises(ValueError, match=REFUSAL):
        operator(V, 1, constraint=cone & others) if operator else prox.project(V, cone & others)


@pytest.mark.parametrize("method", ["sort", "bisect", "admm"])
def test_the_papers_methods_refuse_it(cone, method):
    with pytest.raises(ValueError, match=f"^method '{method}' {REFUSAL}"):
        prox.l1_squared(V, 1, constraint=cone, method=method)


def test_the_kernel_the_mirror_step_and_the_residual_refuse_it(cone):
    with pytest.raises(ValueError, match=f"^prox.project {REFUSAL}"):
        disfom._prox.solve(Problem(PROJECT, {"v": V[None], "angle": 1.0}), np.empty(2), 1, False)
    with pytest.raises(ValueError, match=f"^mirror_step {REFUSAL}"):
        prox.mirror_step(V, V, 1, constraint=cone)
    with pytest.raises(ValueError, match=f"^residual {REFUSAL}"):
        disfom.residual(V, V, cone)


@pytest.mark.usefixtures("cone")
@pytest.mark.parametrize("operator", [PROJECT, L1_SQUARED])
def test_both_forms_of_the_layers_and_their_derivative_refuse_it(operator):
    own = {} if operator is PROJECT else {"parameter": np.ones(1)}
    p = Problem(operator, {"v": V, "angle": np.ones(1), **own})
    assert operators.covers(operator, ["v", *own])
    assert not operators.covers(operator, p.fields)
    with pytest.raises(ValueError, match=REFUSAL):
        operators.solve(Backend(), search.by_newton, p)
    with pytest.raises(ValueError, match=REFUSAL):
        host.solve(p)
    with pytest.raises(ValueError, match=REFUSAL):
        locate.locate(p, {"x": V, "multipliers": np.ones(len(own))})
