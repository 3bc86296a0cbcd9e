"""An operator that nothing knows is refused by each dispatch, and is never taken for another."""

import dataclasses

import numpy as np
import pytest

from disfom import Box, L2Ball, Polyhedron, Simplex, _operators, interop, prox
from disfom._array import operators, search
from disfom._array.backend import Backend
from disfom._autodiff import derivative, host
from disfom._problem.operator import Operator
from disfom._problem.record import Problem
from disfom._solvers.solve import solve

HUBER = Operator("huber", "delta")
V = np.array([0.25, 0.75])
PROBLEM = Problem(HUBER, {"v": V, "parameter": np.ones(1)})


def refusal_by(user):
    return pytest.raises(ValueError, match=f"^{user} cannot take the operator huber$")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "region", [None, Box(0, 1), Simplex(), L2Ball(1), Polyhedron(np.eye(2), 0)], ids=repr
)
def test_the_kernels_refuse_it(region, dtype):
    with refusal_by("the kernels"):
        solve(HUBER, V.astype(dtype), 1, region)


@pytest.mark.parametrize("method", ["sort", "bisect", "admm"])
def test_the_papers_methods_refuse_it(method):
    with refusal_by("the kernels"):
        solve(HUBER, V, 1, None, method=method)


@pytest.mark.parametrize(("v", "keywords"), [(V * 1j, {}), (V, {"groups": [0, 0]})])
def test_groups_refuse_it(v, keywords):
    with refusal_by("complex values and groups"):
        solve(HUBER, v, 1, None, **keywords)


def test_the_array_form_refuses_it():
    assert not operators.covers(HUBER, PROBLEM.fields)
    with refusal_by("method 'native'"):
        operators.solve(Backend(), search.by_newton, PROBLEM)


def test_the_layers_work_on_the_host_and_its_derivative_refuse_it():
    with refusal_by("the kernels"):
        host.solve(PROBLEM)
    face = derivative.Face(np, np.asarray, None, {"x": V}, {}, None)
    with refusal_by("a layer's derivative"):
        derivative.derivative_of(PROBLEM, face)


@pytest.mark.parametrize(
    ("framework", "module", "name"),
    [("torch", "torch._layers.call", "TorchCall"), ("jax.numpy", "jax._call", "JaxCall")],
)
def test_the_layers_refuse_it(framework, module, name):
    v = pytest.importorskip(framework).asarray(V)
    call = getattr(pytest.importorskip(f"disfom.{module}"), name)
    for user, method, group_axis in [
        ("a layer", "auto", None),
        ("a layer", "kernel", None),
        ("method 'native'", "native", None),
        ("complex values and groups", "auto", 0),
    ]:
        with refusal_by(user):
            call(v, None, None, method, None, group_axis).apply(HUBER, None, 1.0)


def test_a_torch_graph_that_names_it_is_refused():
    torch = pytest.importorskip("torch")
    pytest.importorskip("disfom.torch")
    with refusal_by("torch's operations"):
        torch.ops.disfom.solve_problem("huber", False, "v", [torch.ones(2)])


@pytest.fixture
def listed(monkeypatch):
    """Lists the operator and gives it a public function, but no value."""
    monkeypatch.setattr(prox, "huber", lambda v, delta: solve(HUBER, v, delta, None), raising=False)
    _operators.OPERATORS.append(HUBER)
    yield prox.huber
    _operators.OPERATORS.remove(HUBER)


def test_the_adapters_refuse_it(listed):
    with refusal_by("an adapter"):
        interop.to_copt(listed, 1.0)


def test_an_error_advises_weights_only_if_the_operator_takes_them():
    bare = dataclasses.replace(_operators.L1, fields=HUBER.fields)
    for operator, ending in [(_operators.L1, "use weights$"), (bare, r"batch shape \(\)$")]:
        with pytest.raises(ValueError, match=ending):
            solve(operator, V, [1, 2], None)
