"""The layers and the optimisers on the device of `make test-gpu`, which is otherwise the CPU."""

import corners
import numpy as np
import pytest
from regions import regions

from disfom import prox

torch = pytest.importorskip("torch")
import torch.distributed.checkpoint as checkpoint  # noqa: E402
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict  # noqa: E402

import disfom.torch  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")
LABELS = np.array([0, 1, 0])
NATIVE = corners.NATIVE | {
    "entmax": lambda m, a, **k: m.entmax(a["v"], 1 + a["t"][0] / 4, **k),
    "linf": lambda m, a, **k: m.linf(a["v"], a["t"][0], **k),
    "segments": lambda m, a, **k: m.l1_ball(a["v"], a["t"][0], segments=LABELS, **k),
    "groups": lambda m, a, **k: m.l1(a["v"], a["t"][0], groups=LABELS, **k),
    "metric": lambda m, a, **k: m.l1_squared(a["v"], a["t"][0], metric=1 + corners.WEIGHTS, **k),
}
CASES = NATIVE | corners.HOSTED
# The data in the order of `corners.DATA`, at which no case has a corner.
POINT = np.concatenate(
    [
        [2.31, -1.47, 0.93],
        [1.29, 1.73],
        [0.31, 0.12, 0.43],
        [0.41, 0.62, 0.55],
        [-0.4] * 3,
        [1.17] * 3,
    ]
)
G = np.array([0.3, -1.0, 0.6])


def assert_right(case, x, gradient):
    """The answer is that of `disfom.prox`, and the gradient is its central differences."""

    def answer(flat):
        return CASES[case](prox, corners.named(flat))

    steps = 1e-5 * np.eye(len(POINT))
    differences = [G @ (answer(POINT + step) - answer(POINT - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(x, answer(POINT), atol=1e-5)
    np.testing.assert_allclose(gradient, differences, atol=1e-4)


@pytest.mark.parametrize("case", CASES)
def test_a_layer_of_torch_is_right_under_each_method(device, case):
    flat = torch.tensor(POINT, dtype=torch.float32, device=device, requires_grad=True)
    for method in ["auto", "kernel", *["native"] * (case in NATIVE)]:
        x = CASES[case](disfom.torch, corners.named(flat), method=method)
        assert x.device == flat.device
        (gradient,) = torch.autograd.grad(x, flat, x.new_tensor(G))
        assert_right(case, x.detach().cpu(), gradient.cpu())


@pytest.mark.parametrize("method", ["auto", "kernel"])
@pytest.mark.parametrize(
    "case", ["capped simplex", "l1_squared in a box", "entmax", "segments", "row and box"]
)
def test_a_layer_of_jax_is_right_under_jit(device, case, method):
    jax = pytest.importorskip("jax")
    import disfom.jax

    if device != "cpu" and jax.default_backend() == "cpu":
        pytest.skip("this JAX was installed without CUDA")

    def both(flat):
        x, pull_back = jax.vjp(
            lambda a: CASES[case](disfom.jax, corners.named(a), method=method), flat
        )
        return x, *pull_back(np.float32(G))

    flat = jax.device_put(np.float32(POINT), jax.devices(torch.device(device).type)[0])
    x, gradient = jax.jit(both)(flat)
    assert x.devices() == flat.devices()
    assert_right(case, x, gradient)


@pytest.mark.parametrize("name", ["none", "box", "capped simplex", "l2 ball", "rows"])
@pytest.mark.parametrize("kind", [disfom.torch.DISFOM, disfom.torch.Adaptive])
def test_an_optimiser_resumes_from_each_kind_of_checkpoint(device, tmp_path, kind, name):
    noise = torch.randn(3, 12, generator=torch.Generator().manual_seed(0))
    gradients = torch.linspace(-2, 1, 12) + noise / 16

    def start(device, lr):
        model = torch.nn.ParameterList(torch.full((6,), 1 / 12, device=device) for _ in range(2))
        return model, kind(model.parameters(), lr, constraint=regions(12)[name])

    def train(model, optimizer, gradients):
        for gradient in gradients:
            for p, part in zip(model, gradient.chunk(2), strict=True):
                p.grad = part.to(p.device, copy=True)
            optimizer.step()
        optimizer.zero_grad()
        return torch.cat([p.detach().cpu() for p in model])

    def state(model, optimizer):
        return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))

    wanted, first = train(*start("cpu", 0.5), gradients), start(device, 0.5)
    train(*first, gradients[:2])
    torch.save([part.state_dict() for part in first], tmp_path / "whole.pt")
    checkpoint.save(state(*first), checkpoint_id=tmp_path / "sharded")

    whole, sharded = start(device, 9), start(device, 9)
    for part, saved in zip(whole, torch.load(tmp_path / "whole.pt", "cpu"), strict=True):
        part.load_state_dict(saved)
    checkpoint.load(saved := state(*sharded), checkpoint_id=tmp_path / "sharded")
    set_state_dict(*sharded, model_state_dict=saved["model"], optim_state_dict=saved["optimizer"])
    for resumed in (whole, sharded):
        torch.testing.assert_close(train(*resumed, gradients[2:]), wanted)
