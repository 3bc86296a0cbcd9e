"""The torch layers under batched gradients and `functionalize`, and on a device."""

import functools
import gc
import pickle
import pkgutil
import re
import weakref
from pathlib import Path

import numpy as np
import pytest
from learnable import ARGUMENTS, LAYERS

from disfom import Box, L1Ball, Simplex, prox

torch = pytest.importorskip("torch")
from device import DEVICE, accelerator  # noqa: E402
from torch.autograd.functional import hessian, jacobian  # noqa: E402
from torch.func import functionalize, grad, vmap  # noqa: E402

from disfom import torch as layers  # noqa: E402
from disfom.torch._layers import constants, modes  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

EVERY = LAYERS | {"sparsemax": lambda m, v, *_, dim: m.sparsemax(v, dim)}


def layer_and_arguments(name):
    return functools.partial(EVERY[name], layers, dim=-1), tuple(map(torch.tensor, ARGUMENTS))


@pytest.mark.parametrize("name", EVERY)
def test_a_vectorized_jacobian_is_that_of_a_loop(name):
    layer, arguments = layer_and_arguments(name)
    expected = jacobian(layer, arguments)
    for strategy in ("reverse-mode", "forward-mode"):
        found = jacobian(layer, arguments, vectorize=True, strategy=strategy)
        torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("name", ["sparsemax", "rows", "l2 ball and box"])
def test_batched_gradients_have_gradients(name):
    layer, (v, *rest) = layer_and_arguments(name)

    def second(vectorize):
        first = jacobian(lambda v: layer(v, *rest) ** 3, v, create_graph=True, vectorize=vectorize)
        curvature = hessian(lambda v: (layer(v, *rest) ** 3).sum(), v, vectorize=vectorize)
        return torch.autograd.grad(first.square().sum(), v), curvature

    v.requires_grad_()
    torch.testing.assert_close(second(True), second(False))


@pytest.mark.parametrize("name", EVERY)
def test_functionalize_changes_no_value_and_no_gradient(name):
    layer, (v, *rest) = layer_and_arguments(name)

    def loss(v):
        return layer(v.clone().mul_(2), *rest).square().sum()

    expected = grad(loss)(v)
    torch.testing.assert_close(grad(functionalize(loss))(v), expected)
    torch.testing.assert_close(functionalize(vmap(loss))(v[None])[0], loss(v))
    functionalize(loss)(v.requires_grad_()).backward()
    torch.testing.assert_close(v.grad, expected)


def test_functionalize_takes_a_gradient_of_a_native_case():
    found = functionalize(grad(lambda v: layers.sparsemax(v)[0]))(torch.tensor([1, 0.5, -2]))
    assert found.tolist() == [0.5, -0.5, 0]


def test_a_sets_constants_go_to_a_device_once():
    region = L1Ball(1, [0.25, 0, 0], weights=[1, 2, 1]) & Box(0, [1, 0.25, 1])
    values = np.array([1, 2, 0.5], np.float32)
    with accelerator() as traffic:
        v = torch.tensor(values, device=DEVICE)
        layers.project(v, region)
        traffic.clear()
        x = layers.project(v, region)
        assert (traffic.uploads, traffic.reads) == (0, 0)
        np.testing.assert_allclose(x.cpu(), prox.project(values, region), atol=1e-6)
    assert b"torch" not in pickle.dumps(region)


@pytest.mark.parametrize("first", [torch.inference_mode(), functionalize, lambda f: grad(f)])
def test_kept_constants_outlive_their_first_call_but_not_their_set(first):
    region, v = L1Ball(1, weights=[1, 2]), torch.tensor([3.0, 5.0])

    def layer(v):
        return layers.project(v, region, method="native")[0]

    first(layer)(v)
    layer(v.requires_grad_()).backward()
    torch.testing.assert_close(v.grad, torch.tensor([0.8, -0.4]))
    kept = weakref.ref(constants.on_device(region, v, v.dtype)["ball_weights"])
    assert kept() is not None
    region = None
    gc.collect()
    assert kept() is None


def test_a_set_serves_eager_calls_before_and_after_an_export(tmp_path):
    region, v = Box([0, 1], [2, 3]), torch.tensor([5.0, -5])

    class Clip(torch.nn.Module):
        def forward(self, v):
            return layers.project(v, region, method="native")

    for _ in range(2):
        torch.export.save(torch.export.export(Clip(), (v,)), tmp_path / "m.pt2")
        assert torch.export.load(tmp_path / "m.pt2").module()(v).tolist() == [2, 1]
        assert Clip()(v).tolist() == [2, 1]


class Without:
    """A module that lacks one name. torch itself goes on using the real one."""

    def __init__(self, module, missing):
        self._module, self._missing = module, missing

    def __getattr__(self, name):
        if name == self._missing:
            raise AttributeError(name)
        found = getattr(self._module, name)
        return Without(found, self._missing) if isinstance(found, type(torch)) else found


@pytest.mark.parametrize(
    "name",
    [
        *("_current_level", "maybe_current_level", "is_legacy_batchedtensor"),
        *("_len_torch_dispatch_stack", "get_interpreter_stack"),
        *("is_fake", "_DisableFuncTorch"),
    ],
)
def test_a_private_name_of_torch_may_be_missing(monkeypatch, name):
    monkeypatch.setattr(modes, "torch", Without(torch, name))
    capped = functools.partial(layers.project, constraint=Simplex() & Box(0, [1, 1, 1]))
    for layer in (layers.sparsemax, functools.partial(capped, method="native")):
        for vectorize in (False, True):
            found = jacobian(layer, torch.tensor([1, 0.5, -2]), vectorize=vectorize)
            assert found.tolist() == [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]]


def test_the_private_names_of_torch_exist_and_are_all_known():
    """A new one must first be found in the oldest torch that pyproject.toml declares."""
    known = {
        *("_current_level", "_set_fwd_grad_enabled", "_DisableFuncTorch", "is_fake"),
        *("_len_torch_dispatch_stack", "get_interpreter_stack", "is_functorch_wrapped_tensor"),
        *("is_legacy_batchedtensor", "maybe_current_level", "FunctorchFunctionalizeAPI"),
        *("retrieve_current_functorch_interpreter", "_are_functorch_transforms_active"),
    }
    text = "".join(path.read_text("utf-8") for path in Path(modes.__file__).parent.glob("*.py"))
    text = re.sub(r'from (torch\S*) import |getattr\((torch\S*), "', r"\1\2.", text)
    text = re.sub(r"(?<![\w.])forward_ad\.", "torch.autograd.forward_ad.", text)
    used = set(re.findall(r"(?<![\w.])torch(?:\.\w+)*\._[\w.]+", text))
    assert {name.rpartition(".")[2] for name in used} == known
    for name in used:
        assert pkgutil.resolve_name(name) is not None


def test_a_compiled_layer_takes_the_kernel_even_if_dynamo_reports_an_export(monkeypatch):
    """Releases before 2.12 give that answer wherever dynamo reads the call itself."""
    monkeypatch.setattr(
        torch.compiler, "is_exporting", lambda: torch.compiler.is_dynamo_compiling()
    )
    graphs = []

    def backend(graph, _):
        graphs.append(graph.code)
        return graph.forward

    torch.compile(lambda v: layers.l1_ball(v, 1), backend=backend, fullgraph=True)(torch.ones(3))
    assert "disfom.solve_problem" in graphs[0]
