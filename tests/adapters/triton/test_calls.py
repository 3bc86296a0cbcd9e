"""Method "triton" among torch's other features, and what it refuses."""

import functools
import json

import pytest
from processes import python, script

from disfom import Box, L1Ball, L2Ball, Simplex

torch = pytest.importorskip("torch")
pytest.importorskip("triton")
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: E402

import disfom.torch as layers  # noqa: E402

CAPPED = Simplex(2) & Box(0, 0.75)
LAYERS = {
    "sparsemax": layers.sparsemax,
    "entmax": layers.entmax,
    "capped": functools.partial(layers.project, constraint=CAPPED),
    "l1_ball": functools.partial(layers.l1_ball, radius=2, center=0.25, constraint=Box(-1, 1)),
    "l1_squared": functools.partial(layers.l1_squared, rho=0.5),
}


def scores(device, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(device)


def both_passes(layer, v):
    v = v.detach().requires_grad_()
    x = layer(v)
    return x, *torch.autograd.grad(x, v, scores(v.device, *x.shape).flip(-1).to(x.dtype))


@pytest.mark.parametrize("dim", [0, (0, 2), None])
def test_any_axes_of_a_strided_tensor_may_be_the_vector(device, dim):
    v = scores(device, 5, 2, 4)[..., ::2]
    found, wanted = (
        both_passes(functools.partial(LAYERS["l1_ball"], dim=dim, method=method), v)
        for method in ("triton", "kernel")
    )
    torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (2, 1)])
def test_the_smallest_shapes_work(device, shape):
    x, gradient = both_passes(
        lambda v: layers.sparsemax(v, method="triton"), scores(device, *shape)
    )
    assert x.shape == gradient.shape == shape
    assert (x == 1).all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", LAYERS)
def test_each_pass_is_one_operation_even_in_half_precision_under_autocast(device, name, dtype):
    seen, v = [], scores(device, 2, 9).to(dtype).requires_grad_()

    class Count(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            seen.extend([] if function.is_view else [function.name()])
            return function(*arguments, **keywords or {})

    g = v.detach().flip(-1)
    with torch.autocast(torch.device(device).type, dtype), Count():
        x = LAYERS[name](v, dim=-1, method="triton")
        found = x, *torch.autograd.grad(x, v, g)
    assert seen == ["disfom::triton_forward", "disfom::triton_backward"]
    x = LAYERS[name](v, dim=-1, method="kernel")
    wanted = x, *torch.autograd.grad(x, v, g)
    torch.testing.assert_close(found, wanted, rtol=torch.finfo(dtype).eps, atol=1e-6)


def test_a_compiled_graph_serves_every_length(device):
    alpha = torch.tensor(1.3, device=device, requires_grad=True)

    def model(v, method):
        x = layers.project(v, CAPPED, dim=-1, method=method)
        return layers.entmax_loss(3 * x, [0, 1], alpha, method=method)

    compiled = torch.compile(model, fullgraph=True, dynamic=True)
    for length in (5, 40):
        v = scores(device, 2, length).requires_grad_()
        with torch.compiler.set_stance("default" if length == 5 else "fail_on_recompile"):
            losses = compiled(v, "triton"), model(v, "kernel")
        torch.testing.assert_close(*[(y, *torch.autograd.grad(y, (v, alpha))) for y in losses])


@pytest.mark.parametrize(
    ("call", "what"),
    [
        (lambda v, **k: layers.l1(v, 1, **k), "the operator l1"),
        (lambda v, **k: layers.sparsemax(v.double(), **k), "a v of torch.float64"),
        (lambda v, **k: layers.sparsemax(v, segments=[0, 0, 1], **k), "segments"),
        (lambda v, **k: layers.l1_ball(v * 1j, 1, **k), "a complex v"),
        (lambda v, **k: layers.l1_ball(v, 1, groups=[0, 0, 1], **k), "a complex v or groups"),
        (lambda v, **k: layers.l1_ball(v, 1, weights=v, **k), "weights"),
        (lambda v, **k: layers.project(v, Simplex(), metric=v, **k), "metric"),
        (lambda v, **k: layers.project(v, L1Ball(1), **k), "the constraint's L1Ball"),
        (lambda v, **k: layers.project(v, Simplex() & L2Ball(1), **k), "the constraint's L2Ball"),
        (lambda v, **k: layers.project(v, Box(0, 1), **k), "a projection with no Simplex"),
        (
            lambda v, **k: layers.l1_ball(v, 1, constraint=Simplex(), **k),
            "the constraint's Simplex",
        ),
        (lambda v, **k: torch.vmap(layers.sparsemax)(v[None], **k), "forward mode or a transform"),
        (
            lambda v, **k: torch.func.jvp(functools.partial(layers.entmax, **k), (v,), (v,)),
            "forward mode",
        ),
        (
            lambda v, **k: torch.jit.trace(lambda v: layers.entmax(v, **k), v),
            "an export or a trace",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_case_that_it_lacks_is_refused_by_name(device, call, what):
    with pytest.raises(ValueError, match=f"^method 'triton' cannot take {what}"):
        call(torch.ones(3, device=device), method="triton")


def test_only_this_method_needs_triton_and_a_gpu():
    source = """
        import sys
        sys.modules["triton"] = None
        import pytest, torch, disfom.torch
        disfom.torch.sparsemax(torch.ones(3, requires_grad=True))[0].backward()
        with pytest.raises(ImportError, match="pip install triton"):
            disfom.torch.sparsemax(torch.ones(3), method="triton")
        del sys.modules["triton"]
        with pytest.raises(ValueError, match="needs a CUDA tensor, but v is on cpu"):
            disfom.torch.sparsemax(torch.ones(3), method="triton")
    """
    script(source, TRITON_INTERPRET="0")


def test_every_kernel_compiles_for_sm_80_and_sm_90_and_a_row_of_4096_does_not_spill(tmp_path):
    own = {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    cases = [
        *("80,4096,float32,arrays", "90,4096,bfloat16,arrays", "90,50257,float16,arrays"),
        *("80,50257,bfloat16,numbers", "90,1,float32,numbers"),
    ]
    kernels = json.loads(python("tests/support/triton_compiler.py", *cases, **own).stdout)
    assert len(kernels) == 12 * len(cases)
    assert [k for k in kernels if ",4096," in k["case"] and k["stack"] + k["local"]] == []
