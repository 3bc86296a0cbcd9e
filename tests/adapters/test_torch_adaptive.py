"""The untuned step as a torch optimiser."""

import numpy as np
import pytest

from disfom import Box, Simplex, prox

torch = pytest.importorskip("torch")
from disfom.torch import Adaptive  # noqa: E402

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
