"""The optimisers on the simulated accelerator. The kernels on the CPU give the expected values."""

import contextlib
import itertools

import numpy as np
import pytest
from processes import ROOT, script
from regions import NAMES, regions

from disfom import Box, L2Ball, prox
from disfom._operators import L1_SQUARED, PROJECT

torch = pytest.importorskip("torch")
from device import DEVICE, accelerator  # noqa: E402
from ranks import assert_match_the_kernel, solved  # noqa: E402
from torch import nn  # noqa: E402
from torch.distributed.checkpoint.state_dict import (  # noqa: E402
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

from disfom.torch import DISFOM, Adaptive, load_old_checkpoint  # noqa: E402
from disfom.torch._optim import transfers  # noqa: E402

D = 12
SETS = regions(D) | {"vector box": Box(-np.linspace(0, 0.1, D), 0.09)}
# Their noise is small, since `Adaptive` takes back a step that does not stand out from it.
NOISE = torch.randn(3, D, generator=torch.Generator().manual_seed(0)) / 16
GRADIENTS = torch.linspace(-2, 1, D) + NOISE
both_kinds = pytest.mark.parametrize("kind", [DISFOM, Adaptive])


def weights(device, n_tensors=2, dtype=torch.float32):
    parts = torch.full((n_tensors, D // n_tensors), 1 / D, dtype=dtype, device="cpu")
    return nn.ParameterList(part.clone().to(device) for part in parts)


def set_gradients(params, gradient):
    for p, part in zip(params, gradient.chunk(len(params)), strict=True):
        p.grad = part.to(p.device, p.dtype) if p.requires_grad else None


def train(params, optimizer, gradients):
    for gradient in gradients:
        set_gradients(params, gradient)
        optimizer.step()
    return torch.cat([p.detach().cpu() for p in params])


@both_kinds
@pytest.mark.parametrize(
    ("name", "frozen"),
    [(name, False) for name in SETS]
    + [(name, True) for name in NAMES if name.startswith("l2") or name == "simplex"],
)
def test_every_set_works_on_a_default_device_without_float64(kind, name, frozen):
    def run(device, context):
        params = weights(device)
        params[0].requires_grad_(not frozen)
        with context:
            train(params, first := kind(params, 0.5, constraint=SETS[name]), GRADIENTS[:1])
            (resumed := kind(params, 9)).load_state_dict(first.state_dict())
            return train(params, resumed, GRADIENTS[1:2])

    expected = run("cpu", contextlib.nullcontext())
    with accelerator(like_mps=True):
        found = run(DEVICE, torch.device(DEVICE))
    assert (expected != 1 / D).any()
    torch.testing.assert_close(found, expected, rtol=0, atol=32 * torch.finfo(found.dtype).eps)


def test_steps_are_written_on_torchs_lazy_device():
    script("""
        import torch, torch._lazy.ts_backend
        from disfom import Box, L2Ball, Simplex
        from disfom.torch import DISFOM, Adaptive

        def train(kind, region, device):
            params = [torch.full((2, 3), 0.1).to(device).requires_grad_() for _ in range(2)]
            optimizer = kind(params, 0.5, constraint=region)
            for _ in range(2):
                for i, p in enumerate(params):
                    p.grad = torch.linspace(-1, 2 + i, 6).view(2, 3).to(device)
                optimizer.step()
                torch._lazy.mark_step()
            assert (params[0].data_ptr() == 0) == (device == "lazy")
            return torch.cat([p.detach().cpu() for p in params])

        torch._lazy.ts_backend.init()
        for kind in (DISFOM, Adaptive):
            for region in (None, Box(-1, 1), Simplex(), L2Ball(0.2), L2Ball(1) & Box(0, 0.5)):
                expected = train(kind, region, "cpu")
                assert (expected - 0.1).abs().max() > 1e-4
                torch.testing.assert_close(train(kind, region, "lazy"), expected, rtol=0, atol=1e-6)
    """)


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_an_old_checkpoint_opens_under_a_default_device():
    optimizer = Adaptive((layer := nn.Linear(40, 1).double()).parameters())
    with accelerator(like_mps=True), torch.device(DEVICE):
        load_old_checkpoint(ROOT / "tests/stored/format-2-checkpoint", layer, optimizer)
    assert dict(optimizer.param_groups[0]["numbers"])["steps"] == 60


def test_adaptive_keeps_the_weights_of_an_l2_ball_on_the_device():
    with accelerator() as traffic:
        params = nn.ParameterList([torch.ones(100).to(DEVICE)])
        set_gradients(params, -torch.ones(100))
        Adaptive(params, constraint=L2Ball(2, np.full(100, 0.5))).step()
        assert traffic.longest_read < 100
        assert params[0].tolist() == pytest.approx([0.7] * 100)


@both_kinds
@pytest.mark.parametrize("name", ["vector box", "l2 ball, ball and rows"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_full_state_dict_resumes_a_set_with_vectors(kind, name, dtype):
    options = StateDictOptions(full_state_dict=True)
    with accelerator():
        params = weights(DEVICE, dtype=dtype)
        train(params, optimizer := kind(params, 0.5, constraint=SETS[name]), GRADIENTS[:1])
        state = get_optimizer_state_dict(params, optimizer, options=options)
        others = nn.ParameterList(p.detach().clone() for p in params)
        train(others, resumed := kind(others, 0.25, constraint=SETS[name]), GRADIENTS[2:3])
        others.load_state_dict(params.state_dict())
        set_optimizer_state_dict(others, resumed, state, options=options)
        expected = train(params, optimizer, GRADIENTS[1:2])
        assert torch.equal(train(others, resumed, GRADIENTS[1:2]), expected)


@both_kinds
@pytest.mark.parametrize("name", ["none", "box", "simplex", "l2 ball", "l2 ball and box"])
def test_the_host_reads_no_more_often_for_more_tensors(kind, name):
    def reads(n_tensors):
        params, counts = weights(DEVICE, n_tensors, torch.bfloat16), []
        optimizer = kind(params, 0.5, constraint=SETS[name])
        for gradient in GRADIENTS[:2]:
            set_gradients(params, gradient)
            traffic.clear()
            optimizer.step()
            counts.append(traffic.reads)
        return counts

    with accelerator() as traffic:
        assert reads(6) == reads(1)


def test_hard_steps_on_the_device_match_the_kernel():
    turns = itertools.cycle([True, False, False, False])

    def keep(operator):
        return next(turns) or operator != PROJECT

    with accelerator(like_mps=True):
        assert_match_the_kernel([lambda t: t.to(DEVICE)], 300, torch.float32, keep)


@pytest.mark.parametrize("region", [None, Box(-1, 1)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(("rho", "most_reads"), [(2, 10), (4e-5, 20)])
def test_the_host_reads_little_more_than_what_moves(region, dtype, rho, most_reads):
    gradient = torch.randn(1_000_000, generator=torch.Generator().manual_seed(0)).to(dtype)
    with accelerator() as traffic:
        params = nn.ParameterList(x.to(DEVICE) for x in torch.zeros(10, 100_000, dtype=dtype))
        set_gradients(params, gradient)
        traffic.clear()
        DISFOM(params, 0.1, rho=rho, constraint=region).step()
        reads, longest, x = traffic.reads, traffic.longest_read, train(params, None, [])
    expected = prox.l1_step(np.zeros(len(x)), gradient.double(), 0.1, rho=rho)
    np.testing.assert_allclose(x.double(), expected, rtol=torch.finfo(dtype).eps, atol=1e-7)
    # One read brings the weight and the gradient of each candidate.
    assert longest / 2 <= 20 + 1.25 * x.count_nonzero() < len(x) / 7
    assert reads <= most_reads


@pytest.mark.parametrize("options", [{}, {"constraint": Box(-1, 1), "weight_decay": 0.1}])
def test_a_step_copies_no_model_and_writes_only_the_tensors_that_move(options):
    gradient = torch.randn(40, 5000, generator=torch.Generator().manual_seed(0))
    gradient[7] *= 10
    with accelerator() as traffic:
        params = nn.ParameterList(torch.zeros(5000).to(DEVICE) for _ in gradient)
        set_gradients(params, gradient.ravel())
        versions = [p._version for p in params]
        traffic.clear()
        DISFOM(params, 0.01, **options).step()
    assert traffic.longest_made == 5000
    assert [i for i, p in enumerate(params) if p._version != versions[i]] == [7]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("kind", ["transposed", "sparse"])
@pytest.mark.parametrize("options", [{}, {"weight_decay": 0.5, "maximize": True}])
def test_the_candidates_of_any_layout_go_back_to_their_places(monkeypatch, dtype, kind, options):
    monkeypatch.setattr(transfers, "is_on_host", lambda _: False)
    x, gradient = torch.randn(2, 30, 20, 9, generator=torch.Generator().manual_seed(0)).to(dtype)
    gradient[::3], upper = 0, x.double().numpy().ravel() + np.linspace(0, 1, x.numel())
    w = nn.Parameter(x.clone() if kind == "sparse" else x.mT.contiguous().mT)
    w.grad = gradient.to_sparse(1) if kind == "sparse" else gradient
    DISFOM([w], 0.5, rho=0.25, constraint=Box(-9, upper), **options).step()
    x, gradient = x.double().ravel(), gradient.double().ravel()
    v = x + (gradient - x / 2) / 2 if options else x - gradient / 2
    expected = prox.l1_squared(v, 0.25, center=x, constraint=Box(-9, upper))
    assert 5 < np.count_nonzero(expected - x.numpy()) < 100
    found = w.detach().double().ravel()
    np.testing.assert_allclose(found, expected, rtol=torch.finfo(dtype).eps, atol=1e-6)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize(("operator", "name"), [(L1_SQUARED, "box"), (PROJECT, "simplex")])
def test_a_value_that_is_not_finite_is_not_dropped_with_the_resting_ones(bad, operator, name):
    gradient = torch.tensor([bad, -9, *[0] * (D - 2)], dtype=torch.float32)
    with accelerator(), pytest.raises((OverflowError, ValueError), match=r"^$|is not finite"):
        solved([lambda t: t.to(DEVICE)], torch.zeros(D), gradient, operator, 2.0, SETS[name])


def test_tensors_of_mixed_devices_reach_the_host_in_order_and_in_bounded_batches(monkeypatch):
    monkeypatch.setattr(transfers, "_JOINED_ENTRIES", 4)
    with accelerator() as traffic:
        parts = enumerate(torch.arange(14.0).split(2))
        transfers.concatenate(
            [t if i == 1 else t.to(DEVICE) for i, t in parts], out := torch.empty(14)
        )
    assert out.tolist() == list(range(14))
    assert (traffic.reads, traffic.longest_read) == (4, 4)
