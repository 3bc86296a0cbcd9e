"""bfloat16 and float16 weights make the progress that float32 weights make."""

import io

import pytest
from regions import NAMES, regions

from disfom import Box

torch = pytest.importorskip("torch")
from disfom.torch import DISFOM, Adaptive  # noqa: E402

pytestmark = pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
MAKERS = {
    "rho": lambda params, region: DISFOM(params, 0.1, constraint=region),
    "radius": lambda params, region: DISFOM(params, 0.1, radius=0.02, constraint=region),
    "adaptive": lambda params, region: Adaptive(params, constraint=region),
}


def pull(w, optimizer, target, steps):
    for _ in range(steps):
        w.grad = (w.detach().float() - target).to(w.dtype)
        optimizer.step()
    return w.detach().double()


@pytest.mark.parametrize("radius", [None, 0.05])
def test_a_bound_that_rounds_outwards_costs_no_progress(dtype, radius):
    w = torch.full((1000,), 0.1, dtype=dtype, requires_grad=True)
    w.data[0] = 0
    optimizer = DISFOM([w], 0.5, radius=radius, constraint=Box(-0.1, 0.1))
    for _ in range(100):
        optimizer.zero_grad()
        ((w[0] - 0.08) ** 2 / 2).backward()
        optimizer.step()
        assert w.double().max() <= 0.1
    assert w[0].item() == pytest.approx(0.08, rel=torch.finfo(dtype).eps)


@pytest.mark.parametrize("kind", ["rho", "radius"])
@pytest.mark.parametrize("name", NAMES)
def test_the_run_follows_float32_on_every_set(dtype, kind, name):
    region, target = regions(12)[name], torch.randn(12, generator=torch.manual_seed(0))

    def train(dtype):
        w = torch.full((12,), 1 / 12, dtype=dtype, requires_grad=True)
        return pull(w, MAKERS[kind]([w], region), target, 25)

    expected = train(torch.float32)
    assert (expected - 1 / 12).abs().sum() > 0.15
    torch.testing.assert_close(train(dtype), expected, rtol=0, atol=2 * torch.finfo(dtype).eps)


def test_steps_below_the_spacing_add_up(dtype):
    w = torch.ones(3, dtype=dtype, requires_grad=True)
    optimizer = DISFOM([w], 2.0**-13, rho=0)
    w.grad = torch.ones_like(w)
    for _ in range(256):
        optimizer.step()
    assert w.tolist() == [1 - 2.0**-5] * 3


@pytest.mark.parametrize("through_data", [False, True])
def test_a_weight_that_the_user_sets_is_honoured(dtype, through_data):
    w = torch.ones(2, dtype=dtype, requires_grad=True)
    optimizer = DISFOM([w], 0.125, rho=0, constraint=Box(-4, 4))
    w.grad = torch.ones_like(w)
    optimizer.step()
    with torch.no_grad():
        (w.data if through_data else w)[0] = -2
    optimizer.step()
    assert w.tolist() == [-2.125, 0.75]


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.parametrize("name", ["box", "everything"])
def test_a_resumed_run_goes_on_as_if_it_had_not_stopped(dtype, kind, name):
    region, target = regions(12)[name], torch.linspace(-1, 1, 12)
    w = torch.full((12,), 1 / 12, dtype=dtype, requires_grad=True)
    pull(w, optimizer := MAKERS[kind]([w], region), target, 5)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    resumed = MAKERS[kind]([copy := w.detach().clone().requires_grad_()], None)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert torch.equal(pull(copy, resumed, target, 9), pull(w, optimizer, target, 9))
    assert torch.equal(resumed.state[copy]["master"], optimizer.state[w]["master"])
