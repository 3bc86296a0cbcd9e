"""`Adaptive` as a torch optimiser."""

import copy
import warnings

import numpy as np
import pytest
from regions import regions

from disfom import Box, Simplex, prox

torch = pytest.importorskip("torch")
from torch.optim.lr_scheduler import LinearLR  # noqa: E402

from disfom.torch import DISFOM, Adaptive  # noqa: E402

STEPS = 300


def fit(make, w, start=0.0):
    """Least squares on a stream, with the weights in two parameters and a linear schedule."""
    generator = torch.Generator().manual_seed(0)
    params = [torch.full_like(part, start).requires_grad_() for part in w.split(len(w) - 3)]
    optimizer = make(params)
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, STEPS)
    for _ in range(STEPS):
        X = torch.randn(64, len(w) + 1, generator=generator).to(w.dtype)
        optimizer.zero_grad()
        errors = X[:, 1:] @ (torch.cat(params) - w) - X[:, 0] * w.norm() / 2
        (errors.square().mean() / 2).backward()
        optimizer.step()
        scheduler.step()
    return torch.cat(params).detach()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_finds_a_sparse_signal_and_beats_sgd_at_any_step(dtype):
    w = (torch.arange(1000) < 5).to(dtype)
    found = fit(Adaptive, w)
    tuned = min(
        (fit(lambda p, s=s: torch.optim.SGD(p, s), w) - w).norm() for s in (0.01, 0.03, 0.1)
    )
    assert (found - w).norm() < tuned / 3
    assert found.count_nonzero() < 50


@pytest.mark.parametrize("region", [Box(-0.1, 0.1), Simplex()], ids=type)
def test_it_nears_the_minimiser_on_a_set(region):
    w = torch.linspace(-0.4, 0.4, 20, dtype=torch.float64)
    found = fit(lambda p: Adaptive(p, constraint=region), w, start=0.05).numpy()
    best = prox.project(w.numpy(), region)
    assert region.contains(found)
    assert np.linalg.norm(found - best) < 0.1 * np.linalg.norm(best)


def test_lr_multiplies_its_own_step():
    def first_step(lr):
        w = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        w.grad = torch.tensor([3.0, -4], dtype=w.dtype)
        Adaptive([w], lr).step()
        return w.detach()

    assert first_step(1.0).sign().tolist() == [-1, 1]
    torch.testing.assert_close(first_step(0.25), first_step(1.0) / 4)


def test_a_step_that_raises_leaves_the_run_as_it_was():
    def run(spoil):
        params = [torch.zeros(4, requires_grad=True) for _ in range(2)]
        optimizer = Adaptive([{"params": [p]} for p in params])
        for k in range(9):
            for p in params:
                p.grad = p.detach() - torch.arange(4.0) + k % 2 / 8
            if spoil and k == 4:
                kept, params[1].grad = params[1].grad, torch.full((4,), torch.nan)
                with pytest.raises(ValueError, match="group 1, the gradient of parameter 0"):
                    optimizer.step()
                params[1].grad = kept
            optimizer.step()
        return torch.cat(params)

    assert torch.equal(run(True), run(False))


@pytest.mark.parametrize("region", [None, Box(-5, 5)])
def test_a_parameter_stays_while_it_has_no_gradient(region):
    params = [torch.zeros(3, requires_grad=True) for _ in range(2)]
    optimizer = Adaptive(params, constraint=region)
    for k in range(200):
        idle = k % 4 < 2 and params[k % 4]
        for p in params:
            p.grad = None if p is idle else p.detach() - 1
        before = idle is not False and idle.tolist()
        optimizer.step()
        assert idle is False or idle.tolist() == before
    torch.testing.assert_close(torch.cat(params), torch.ones(6), rtol=0, atol=0.05)


def test_an_lr_that_looks_like_adams_gets_a_warning():
    with pytest.warns(UserWarning, match="lr is 0.001, but for Adaptive"):
        Adaptive([torch.zeros(1, requires_grad=True)], 1e-3)
    with warnings.catch_warnings(action="error"):
        LinearLR(Adaptive([torch.zeros(1, requires_grad=True)]), 1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_lr_and_no_gradient_gives_anything_but_a_finite_step_or_a_clear_error(rng, dtype):
    decades, moved, refusals = -np.log10(torch.finfo(dtype).tiny), 0, []
    for _ in range(60):
        optimizer = Adaptive([w := torch.zeros(5, dtype=dtype, requires_grad=True)])
        size = 10 ** rng.uniform(-decades, decades - 1)
        for _ in range(25):
            size = 10 ** rng.uniform(-decades - 5, decades - 1) if rng.random() < 0.1 else size
            optimizer.param_groups[0]["lr"] = rng.choice([0, 1e-320, 1e-40, 1e-9, 1, 1, 1, 1e9])
            w.grad = torch.tensor(size * rng.integers(-1, 2, 5)).to(dtype)
            before = w.detach().clone()
            try:
                optimizer.step()
                moved += not torch.equal(w, before)
            except ValueError as error:
                refusals.append(str(error))
                assert torch.equal(w, before)
            assert w.isfinite().all()
            assert all(t.isfinite().all() for t in optimizer.state[w].values())
    # Half of the steps have an lr of 1 or more. A quarter have a gradient whose square overflows.
    assert moved > 60 * 25 / 4 > len(refusals)
    assert all("overflows" in message for message in refusals)


@pytest.mark.parametrize("region", [None, Box(-5, 5)])
def test_pruned_weights_stay_zero(region):
    w = torch.randn(50, generator=torch.manual_seed(0)).requires_grad_()
    optimizer, kept = Adaptive([w], constraint=region), torch.ones(50)
    for k in range(120):
        if k == 40:
            kept[::2] = 0
            w.data *= kept
        w.grad = kept * (w.detach() - 1 + 0.1 * torch.randn(50))
        optimizer.step()
    assert not w[::2].any()
    assert (w[1::2] - 1).abs().max() < 0.3


@pytest.mark.parametrize("name", ["none", "box", "ball", "simplex", "capped simplex", "rows"])
@pytest.mark.parametrize("kind", [Adaptive, DISFOM])
def test_the_array_form_takes_the_steps_of_the_c_form(monkeypatch, kind, name):
    def run():
        generator, seen = torch.manual_seed(0), []
        params = [
            torch.full((n,), 1 / 37, dtype=torch.float64, requires_grad=True) for n in (30, 7)
        ]
        optimizer = kind(params, 0.5, constraint=regions(37)[name])
        for k in range(40):
            for p in params:
                noise = torch.randn(p.shape, generator=generator, dtype=p.dtype) / 4
                p.grad = (p.detach() - torch.arange(len(p)) % 3 + noise) * (noise < 0.2)
                p.grad *= 100 if k == 9 else 1
            optimizer.step()
            seen.append(
                [torch.cat(params).detach(), copy.deepcopy(optimizer.state_dict()["state"])]
            )
        return seen

    in_c = run()
    monkeypatch.setattr("disfom.torch._optim.transfers.is_on_host", lambda _: False)
    if name != "rows" and kind is Adaptive:
        monkeypatch.setattr(torch.Tensor, "numpy", None)  # nothing may go to the host
    torch.testing.assert_close(run(), in_c, rtol=1e-9, atol=1e-9)
