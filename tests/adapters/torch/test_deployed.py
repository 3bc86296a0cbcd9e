"""The layers off the host, exported, traced and compiled."""

import numpy as np
import pytest
from learnable import ARGUMENTS, HOSTED, LAYERS, NATIVE
from processes import script

from disfom import Box, L1Ball, Polyhedron, Simplex, prox

torch = pytest.importorskip("torch")
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: E402

from disfom import torch as layers  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


class Model(torch.nn.Module):
    def __init__(self, names):
        super().__init__()
        self.names = list(names)

    def forward(self, *arguments):
        found = [LAYERS[name](layers, *arguments, dim=-1) for name in self.names]
        return torch.stack([*found, layers.sparsemax(arguments[0])])


def examples():
    """Arguments to record with, others to run on, and the kernels' answers for those."""
    later = [ARGUMENTS[0][::-1] * 1.5, *ARGUMENTS[1:]]
    return tuple(map(torch.tensor, ARGUMENTS)), tuple(map(torch.tensor, later)), later


def expected(names, arguments):
    found = [LAYERS[name](prox, *arguments, axis=-1) for name in names]
    return np.stack([*found, prox.project(arguments[0], Simplex(), axis=-1)])


@pytest.mark.parametrize("name", LAYERS)
def test_the_meta_device_works_forward_and_backward(name):
    arguments = [torch.tensor(a, device="meta", requires_grad=True) for a in ARGUMENTS]
    x = LAYERS[name](layers, *arguments, dim=-1)
    (gradient,) = torch.autograd.grad(x.sum(), arguments[0])
    assert x.is_meta
    assert gradient.shape == x.shape == arguments[0].shape


@pytest.mark.parametrize("name", NATIVE)
def test_the_host_reads_no_value(name):
    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            seen.add(operation)
            return operation(*args, **(kwargs or {}))

    seen, arguments = set(), [torch.tensor(a, requires_grad=True) for a in ARGUMENTS]
    with Recorder():
        NATIVE[name](layers, *arguments, dim=-1, method="native").sum().backward()
    reads = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
    assert seen
    assert not [op for op in seen if op.namespace == "disfom" or reads & set(op.tags)]


@pytest.mark.parametrize("how", ["export", "trace", "export to the host"])
def test_a_saved_program_runs_in_a_new_process(tmp_path, how):
    names = HOSTED if "host" in how else NATIVE
    recorded, later, arrays = examples()
    if how == "trace":
        with pytest.warns(Warning):  # noqa: PT030 (of checks on shapes)
            torch.jit.trace(Model(names), recorded, check_trace=False).save(tmp_path / "m.pt2")
    else:
        torch.export.save(torch.export.export(Model(names), recorded), tmp_path / "m.pt2")
    torch.save(later, tmp_path / "inputs.pt")
    script(
        f"""
        import sys, torch
        {"import disfom.torch" if "host" in how else "sys.modules['disfom'] = None"}
        model = torch.{"jit.load('m.pt2')" if how == "trace" else "export.load('m.pt2').module()"}
        v, *rest = torch.load("inputs.pt")
        x = model(v.requires_grad_(), *rest)
        torch.save((x, *torch.autograd.grad(x.square().sum(), v)), "x.pt")
        """,
        cwd=tmp_path,
    )
    x, gradient = torch.load(tmp_path / "x.pt")
    np.testing.assert_allclose(x.detach(), expected(names, arrays), atol=1e-14)
    v = later[0].requires_grad_()
    torch.testing.assert_close(
        gradient, *torch.autograd.grad(Model(names)(*later).square().sum(), v)
    )


def test_onnx_runtime_gives_the_kernels_answers_at_any_size(tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")

    class Head(torch.nn.Module):
        def forward(self, v):
            capped = layers.project(v, Simplex(2.0) & Box(0, 0.5), dim=-1)
            return layers.sparsemax(v), capped, layers.l1_squared(v[:, :4], 0.3, center=0.1, dim=1)

    sizes = {0: torch.export.Dim("batch"), 1: torch.export.Dim("length", min=5, max=64)}
    torch.onnx.export(
        Head().eval(), (torch.randn(3, 8),), tmp_path / "m.onnx", dynamic_shapes=[sizes]
    )
    v = np.random.default_rng(0).standard_normal((7, 50), np.float32)
    v[:, 9] = -np.inf
    found = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"v": v})
    wanted = (
        prox.project(v, Simplex(), axis=1),
        prox.project(v, Simplex(2) & Box(0, 0.5), axis=1),
        prox.l1_squared(v[:, :4], 0.3, center=0.1, axis=1),
    )
    for x, answer in zip(found, wanted, strict=True):
        np.testing.assert_allclose(x, answer, atol=1e-6)


@pytest.mark.parametrize("name", [n for n in LAYERS if "sparse" not in n])
def test_a_set_built_inside_a_compiled_forward_keeps_the_graph_whole(name):
    torch.compiler.reset()
    model, arguments = Model([name]), [torch.tensor(a, requires_grad=True) for a in ARGUMENTS]
    found, wanted = (
        f(*arguments).square().sum()
        for f in (torch.compile(model, fullgraph=True, backend="aot_eager"), model)
    )
    torch.testing.assert_close(found, wanted)
    gradients = (torch.autograd.grad(y, arguments, materialize_grads=True) for y in (found, wanted))
    torch.testing.assert_close(*gradients)


def test_a_compiled_set_of_plain_numbers_follows_them():
    torch.compiler.reset()
    capped = torch.compile(
        lambda v, cap: layers.project(v, Simplex() & Box(0) & Box(0, cap)),
        backend="aot_eager",
        fullgraph=True,
    )
    for cap in (0.5, 0.75, 0.625):
        assert capped(torch.tensor([9.0, 0]), cap).tolist() == [cap, 1 - cap]


@pytest.mark.parametrize(
    "region", [Simplex(), L1Ball(1.0), Polyhedron([[1, 2, 3], [1, 0, -1]], 0.5, 1) & Box(-1, 1)]
)
def test_backward_goes_through_a_compiled_vmap(region):
    torch.compiler.reset()
    mapped = torch.func.vmap(lambda v: layers.project(v, region).square().sum())
    v = torch.tensor(ARGUMENTS[0][:, :3], requires_grad=True)
    (found,) = torch.autograd.grad(
        torch.compile(mapped, fullgraph=True, backend="aot_eager")(v).sum(), v
    )
    (wanted,) = torch.autograd.grad(layers.project(v, region, dim=1).square().sum(), v)
    torch.testing.assert_close(found, wanted)


def test_a_second_process_hits_the_compile_cache(tmp_path):
    source = """
        import torch, disfom.torch
        from torch._dynamo.utils import counters
        rows = disfom.Polyhedron([[1, 2, 3], [1, 0, -1]], 0.5, 1)
        f = torch.compile(lambda v: disfom.torch.project(disfom.torch.sparsemax(v), rows, dim=1))
        f(torch.ones(2, 3))
        print(counters["inductor"]["fxgraph_cache_hit"], counters["inductor"]["fxgraph_cache_miss"])
    """
    runs = [script(source, TORCHINDUCTOR_CACHE_DIR=str(tmp_path)).stdout.split() for _ in range(2)]
    assert runs == [["0", "1"], ["1", "0"]]
