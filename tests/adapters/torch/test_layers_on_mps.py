"""The layers on a default device that refuses what Apple's does. The CPU gives the answers."""

import numpy as np
import pytest
from learnable import ARGUMENTS, LAYERS, WEIGHTS

from disfom import Box, L1Ball, Partition, Simplex

torch = pytest.importorskip("torch")
from device import DEVICE, accelerator  # noqa: E402

import disfom.torch  # noqa: E402

LABELS = [1, 0, 1, 1, 0]
CASES = LAYERS | {
    "constant set": lambda m, v, *_, **k: m.project(v, Simplex() & Box(0, WEIGHTS / 2), **k),
    "constants": lambda m, v, *_, **k: m.l1(v, np.ones(4), center=WEIGHTS, metric=WEIGHTS + 1, **k),
    "a list": lambda m, v, t, *_, **k: m.l1_ball(v, [t[0], 1.0, t[2], 2], **k),
    "segments": lambda m, v, *_, **k: m.sparsemax(v, segments=Partition(LABELS), **k),
    "ball on segments": lambda m, v, *_, **k: m.project(v, L1Ball(0.5), segments=LABELS, **k),
    "groups": lambda m, v, t, *_, **k: m.l1_ball(v, t, groups=LABELS, **k),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", ["auto", "kernel"])
def test_values_and_gradients_are_those_of_the_cpu(name, method):
    def run():
        arguments = [torch.tensor(a, dtype=torch.float32, requires_grad=True) for a in ARGUMENTS]
        x = CASES[name](disfom.torch, *arguments, dim=-1, method=method)
        gradients = torch.autograd.grad(x.sin().sum(), arguments, materialize_grads=True)
        return [tensor.cpu() for tensor in (x, *gradients)]

    expected = run()
    with accelerator(like_mps=True), torch.device(DEVICE):
        found = run()
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-5)


def test_a_float64_parameter_on_the_host_gets_its_gradient():
    radius = torch.tensor([1.0], dtype=torch.float64, requires_grad=True)
    with accelerator(like_mps=True):
        disfom.torch.l1_ball(torch.tensor([[5.0, 0]]).to(DEVICE), radius, dim=1).sum().backward()
    assert radius.grad.tolist() == [1]
