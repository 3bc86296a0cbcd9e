"""`Adaptive` neither jumps, stalls nor diverges; its decoupled decay; and a sparse resumed run."""

import copy
import itertools

import numpy as np
import pytest

from disfom import Box, Polyhedron

torch = pytest.importorskip("torch")
import unsteady  # noqa: E402

from disfom.torch import DISFOM, Adaptive  # noqa: E402


@pytest.mark.parametrize("seed", range(4))
def test_at_a_constant_lr_the_error_has_no_spikes(seed):
    errors = unsteady.stream_errors(seed)
    assert errors.max() < 12 * np.median(errors) < 12 * 0.015


@pytest.mark.parametrize("seed", range(3))
def test_an_equality_leaves_the_error_small(seed):
    errors = unsteady.stream_errors(seed, 500, Polyhedron(np.ones((1, 40)), 2, 2))
    assert np.median(errors) < 0.06


@pytest.mark.parametrize("factor", [1e-30, 1e-8, 0.11, 1e8])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_length_of_the_first_gradient_does_not_matter(factor, dtype):
    assert unsteady.error_after_first_gradient(factor, dtype) < 1e-3


@pytest.mark.parametrize("seed", range(12))
def test_batches_of_two_do_not_spoil_a_confident_model(seed):
    # It starts at the true weights, so no step can be expected to gain.
    assert unsteady.confident_model(seed, size=5, boldness=1) < 1.02


@pytest.mark.parametrize("seed", [3, 12, 13])
def test_two_first_gradients_that_are_both_tiny_do_not_start_a_runaway(seed):
    """On these seeds two gradients agree in length, many orders of magnitude below the next."""
    assert unsteady.confident_model(seed) < 1.5


@pytest.mark.parametrize("seed", range(4))
def test_a_loud_bias_does_not_stall_a_factorisation(seed):
    assert unsteady.factorisation(seed) < 0.1


@pytest.mark.parametrize(("size", "seed"), [(1, 0), *itertools.product([50, 256], range(3))])
def test_a_trend_in_a_stream_is_learnt(size, seed):
    pytest.importorskip("sklearn")
    assert unsteady.trend(seed, size) < 0.25


@pytest.mark.parametrize("in_group", [False, True])
@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_a_decoupled_decay_is_that_of_an_adamw_whose_step_is_as_long(in_group, size):
    start = torch.tensor([1.0, -2, 3, 4], dtype=torch.float64)

    def first_step(make):
        w = start.clone().requires_grad_()
        w.grad = size * torch.tensor([1.0, 1, -1, 0], dtype=w.dtype)
        make([w]).step()
        return w.detach()

    lr = (start - first_step(Adaptive))[0].item()
    expected = first_step(lambda p: torch.optim.AdamW(p, lr, eps=1e-30, weight_decay=0.5))
    decay = {"weight_decay": 0.5, "decoupled_weight_decay": True}
    found = first_step(
        lambda p: Adaptive([{"params": p, **decay}]) if in_group else Adaptive(p, **decay)
    )
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("region", [None, Box(-2, 2), Polyhedron(np.ones((1, 8)), upper=7)])
def test_a_decoupled_decay_does_not_drown_a_small_loss_and_is_stored(region):
    def run(decoupled):
        w, generator = torch.full((8,), 0.25, requires_grad=True), torch.manual_seed(0)
        optimizer = Adaptive(
            [w], constraint=region, weight_decay=0.01, decoupled_weight_decay=decoupled
        )
        for k in range(100):
            if k == 50:
                state, optimizer = optimizer.state_dict(), Adaptive([w])
                optimizer.load_state_dict(state)
            optimizer.param_groups[0]["lr"] = 1 - k / 100
            w.grad = 1e-3 * (w.detach() - 0.75 + 0.1 * torch.randn(8, generator=generator))
            optimizer.step()
        return (w - 0.75).abs().max()

    assert run(True) < 0.1 < 0.5 < run(False)


def test_disfom_refuses_a_decoupled_decay_by_name():
    group = {"params": [torch.zeros(1, requires_grad=True)], "decoupled_weight_decay": True}
    with pytest.raises(ValueError, match="DISFOM has no decoupled_weight_decay"):
        DISFOM([group], 0.1)


@pytest.mark.parametrize("kind", [Adaptive, DISFOM])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_with_a_box_and_sparse_gradients_a_resumed_run_has_the_same_bits(kind, dtype):
    def run(resumes):
        generator, w = torch.manual_seed(0), torch.zeros(200, 3, dtype=dtype, requires_grad=True)
        optimizer = kind([w], 0.5, constraint=Box(-1, 1))
        for k in range(40):
            if resumes and k % 4 == 3:
                state, optimizer = copy.deepcopy(optimizer.state_dict()), kind([w], 9)
                optimizer.load_state_dict(state)
            rows = torch.randint(200, (50,), generator=generator)
            values = w.detach()[rows] - 0.7 + torch.randn(50, 3, generator=generator, dtype=dtype)
            w.grad = torch.sparse_coo_tensor(rows[None], values, w.shape, check_invariants=True)
            optimizer.step()
        return w

    assert torch.equal(run(True), run(False))
