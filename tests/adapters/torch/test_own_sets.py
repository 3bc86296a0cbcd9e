"""An optimiser's set stays as it was given, whatever becomes of the tensors in it."""

import pytest

from disfom import Box, L1Ball, L2Ball, Polyhedron

torch = pytest.importorskip("torch")
from device import DEVICE, accelerator  # noqa: E402

from disfom.torch import DISFOM, Adaptive  # noqa: E402

both_kinds = pytest.mark.parametrize("kind", [DISFOM, Adaptive])
# Each keeps a single weight within 0.125 of its start.
AROUND = {
    "l2 ball": lambda w: L2Ball(0.125, w),
    "l1 ball and box": lambda w: L1Ball(0.125, w[:]) & Box(-9, 9),
    "box": lambda w: Box(w, w + 0.125),
    "rows": lambda w: Polyhedron([[8 / 9]], upper=w),
}


def push_up(optimizer, *params):
    for _ in range(30):
        for p in params:
            p.grad = -torch.ones_like(p)
        optimizer.step()


@both_kinds
@pytest.mark.parametrize("name", AROUND)
@pytest.mark.parametrize("way", ["default", "group", "added", "assigned"])
def test_a_set_around_the_weights_does_not_follow_them(kind, name, way):
    region = AROUND[name](w := torch.ones(1, requires_grad=True))
    if way == "default":
        optimizer = kind([w], 1, constraint=region)
    elif way == "group":
        optimizer = kind([{"params": [w], "constraint": region}], 1)
    elif way == "added":
        optimizer = kind([torch.ones(1, requires_grad=True)], 1)
        optimizer.add_param_group({"params": [w], "constraint": region})
    else:
        optimizer = kind([w], 1)
        optimizer.param_groups[0]["constraint"] = region
    push_up(optimizer, w)
    assert w.item() == pytest.approx(1.125)


@both_kinds
def test_a_set_does_not_follow_a_detached_view_on_a_device(kind):
    with accelerator():
        w = torch.ones(1).to(DEVICE).requires_grad_()
        push_up(kind([w], 1, constraint=L2Ball(0.125, w.detach())), w)
        assert w.item() == pytest.approx(1.125)


@both_kinds
def test_a_bound_does_not_follow_another_optimisers_parameter(kind):
    cap, w = torch.full((1,), 0.125, requires_grad=True), torch.zeros(1, requires_grad=True)
    optimizer = kind([w], 1, constraint=Box(0, cap))
    push_up(torch.optim.SGD([cap], 1), cap)
    push_up(optimizer, w)
    assert w.item() == 0.125
