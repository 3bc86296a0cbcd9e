"""On a device each dispatched operation is a launch, so the array form keeps them few."""

import pytest

from disfom import Box, Simplex

torch = pytest.importorskip("torch")
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: E402

from disfom import torch as layers  # noqa: E402


class Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += 1
        return operation(*args, **(kwargs or {}))


def dispatched(layer, d):
    v = torch.linspace(-1, 1, 2 * d).view(2, d).requires_grad_()
    with Counter() as counter:
        layer(v, dim=-1, method="native")
    return counter.count


@pytest.mark.parametrize(
    ("layer", "most"),
    [
        (layers.sparsemax, 80),
        (lambda v, **k: layers.project(v, Simplex() & Box(0, 0.25), **k), 200),
    ],
    ids=["sparsemax", "capped simplex"],
)
def test_a_simplex_takes_few_operations_at_any_length(layer, most):
    assert dispatched(layer, 10) == dispatched(layer, 50_000) <= most


@pytest.mark.parametrize(
    "layer",
    [
        lambda v, **k: layers.l1_ball(v, 1.0, weights=v.detach().abs(), **k),
        lambda v, **k: layers.l1_squared(v, 1.0, center=0.5, constraint=Box(0, 1), **k),
    ],
    ids=["weights", "box"],
)
def test_the_count_of_a_norm_does_not_grow_with_the_length(layer):
    assert dispatched(layer, 10) == dispatched(layer, 5000)
