"""Parameters that are frozen, sparse, added or dropped."""

import copy

import pytest

from disfom import Box, L1Ball, L2Ball, Polyhedron, Simplex
from disfom._problem.fields import FIELDS, Field, Scope

torch = pytest.importorskip("torch")
import torch.distributed.checkpoint as checkpoint  # noqa: E402
from torch import nn  # noqa: E402
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict  # noqa: E402

from disfom.torch import DISFOM, Adaptive  # noqa: E402

pytestmark = [
    pytest.mark.parametrize("kind", [DISFOM, Adaptive]),
    pytest.mark.filterwarnings("ignore:torch.distributed is disabled"),
]


def pull(optimizer, params, steps):
    for k in range(steps):
        for p in params:
            p.grad = p.detach() - torch.linspace(-1, 2 + k % 2 / 8, p.numel()).view(p.shape)
            p.grad = p.grad if p.requires_grad else None
        optimizer.step()
    optimizer.zero_grad()


@pytest.mark.parametrize("region", [None, Box(-0.5, 0.5), Box(-torch.linspace(0.3, 1, 120), 1)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_sparse_gradient_takes_the_step_of_its_dense_form(kind, region, dtype):
    def train(sparse):
        torch.manual_seed(0)
        table = nn.Embedding(40, 3, sparse=sparse).to(dtype)
        optimizer = kind(table.parameters(), 0.5, constraint=region)
        for _ in range(30):
            optimizer.zero_grad()
            (table(torch.randperm(40)[:6]) - 0.3).square().sum().backward()
            optimizer.step()
        return table.weight

    torch.testing.assert_close(train(True), train(False))


@pytest.mark.parametrize("region", [None, L2Ball(1e6)])
@pytest.mark.parametrize(("dtype", "entry"), [(torch.bfloat16, 1), (torch.float16, 32)])
def test_the_repeats_of_a_sparse_gradient_add_up_in_float32(kind, region, dtype, entry):
    """In its own dtype the sum would stall at 256, or pass the largest float16."""
    narrow, wide = (nn.Parameter(torch.zeros(2, dtype=own)) for own in (dtype, torch.float32))
    indices, entries = torch.tensor([[0] * 4096 + [1]]), torch.full((4097,), entry, dtype=dtype)
    narrow.grad = torch.sparse_coo_tensor(indices, entries, (2,), check_invariants=True)
    wide.grad = torch.tensor([4096.0 * entry, entry])
    optimizers = [kind([p], 1 / 16, constraint=region) for p in (narrow, wide)]
    for _ in range(2):  # The first step is dense, and without a set the second goes by rows.
        for optimizer in optimizers:
            optimizer.step()
        torch.testing.assert_close(optimizers[0].state[narrow]["master"], wide.detach())


def test_a_sparse_step_touches_only_its_rows(kind):
    table = nn.Embedding(100_000, 8, sparse=True)
    optimizer = kind(table.parameters(), 0.5, constraint=Box(-9, 9))
    for _ in range(4):
        optimizer.zero_grad()
        table(torch.arange(5)).square().sum().backward()
        with torch.profiler.profile(profile_memory=True) as profile:
            optimizer.step()
    assert (
        sum(max(e.self_cpu_memory_usage, 0) for e in profile.events()) < table.weight.nbytes / 100
    )


@pytest.mark.parametrize("region", [None, Box(-5, 5)])
def test_frozen_parameters_of_any_kind_cost_no_state_and_change_nothing(kind, region):
    frozen = [torch.ones(4, dtype=torch.int8), torch.full((3,), -torch.inf)]
    frozen = [nn.Parameter(t, requires_grad=False) for t in frozen]
    heads = [nn.Parameter(torch.zeros(5)) for _ in range(2)]
    pull(optimizer := kind([*frozen, heads[0]], 0.5, constraint=region), heads[:1], 9)
    pull(kind(heads[1:], 0.5, constraint=region), heads[1:], 9)
    assert torch.equal(*heads)
    assert not any(optimizer.state.get(p) for p in frozen)


def test_frozen_float32_weights_may_meet_their_row_only_to_rounding(kind):
    frozen, w = (
        nn.Parameter(torch.full((3,), 1 / 3), requires_grad=False),
        nn.Parameter(torch.zeros(2)),
    )
    region = Polyhedron([[1, 1, 1, 0, 0], [0, 0, 0, 1, 1]], [1, 0], [1, 0])
    pull(kind([frozen, w], 0.5, constraint=region), [w], 80)
    torch.testing.assert_close(w.detach(), torch.tensor([-1.53, 1.53]), rtol=0, atol=0.1)


@pytest.mark.parametrize(("box", "expected"), [(None, 4), (Box(-9, 9), 4), (Box(-9, 3.5), 3.5)])
def test_a_frozen_weight_takes_its_part_of_an_l2_ball(kind, box, expected):
    frozen, w = nn.Parameter(torch.tensor([3.0]), requires_grad=False), nn.Parameter(torch.zeros(1))
    optimizer = kind([frozen, w], 0.5, constraint=L2Ball(5) & box)
    for _ in range(80):
        w.grad = w.detach() - 10
        optimizer.step()
    assert (frozen.item(), w.item()) == (3, pytest.approx(expected))


def test_a_field_that_the_optimisers_do_not_know_is_refused(kind, monkeypatch):
    monkeypatch.setitem(FIELDS, "spacing", Field(Scope.COORDINATE, "Box", "spacing"))
    box, w = Box(0, 1), nn.Parameter(torch.zeros(2))
    box._data["spacing"] = 0.5
    with pytest.raises(ValueError, match="cannot take the constraint's Box with spacing"):
        kind([w], 0.5, constraint=box)
    optimizer = kind([w], 0.5)
    optimizer.param_groups[0]["constraint"] = box
    with pytest.raises(ValueError, match="cannot take the constraint's Box with spacing"):
        pull(optimizer, [w], 1)


@pytest.mark.parametrize("region", [L2Ball([1, 2]), L1Ball([1, 2]), Simplex([1, 2])])
def test_a_batch_of_sets_is_refused(kind, region):
    with pytest.raises(ValueError, match=r"^constraint's (radius|total) has shape \(2,\), but"):
        kind([nn.Parameter(torch.zeros(2))], 0.5, constraint=region)


def test_a_run_with_a_layer_frozen_midway_resumes_exactly(kind, tmp_path):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 2))
    model.unused = nn.Parameter(torch.zeros(2))
    used = list(model.parameters())[1:]
    pull(optimizer := kind(model.parameters(), 0.5), used, 6)
    model[0].requires_grad_(False)
    pull(optimizer, used, 6)
    checkpoint.save({"optimizer": get_state_dict(model, optimizer)[1]}, checkpoint_id=tmp_path)

    other = copy.deepcopy(model)
    resumed = kind(other.parameters(), 0.25)
    weights, state = get_state_dict(other, resumed)
    checkpoint.load(loaded := {"optimizer": state}, checkpoint_id=tmp_path)
    set_state_dict(other, resumed, model_state_dict=weights, optim_state_dict=loaded["optimizer"])
    pull(optimizer, used, 6)
    pull(resumed, list(other.parameters())[1:], 6)
    torch.testing.assert_close(other.state_dict(), model.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("region", [None, L1Ball(50)])
def test_a_group_may_be_reordered_extended_and_cut(kind, region):
    def train(reorder):
        params = [nn.Parameter(torch.zeros(n, dtype=torch.float64)) for n in (3, 4, 2)]
        pull(optimizer := kind(params[:2], 0.5, constraint=region), params[:2], 20)
        listed = optimizer.param_groups[0]["params"]
        listed[:] = listed[::-1] if reorder else listed
        pull(optimizer, listed, 5)
        listed.append(params[2])
        pull(optimizer, listed, 100)
        listed[:] = [p for p in listed if p is not params[0]]
        pull(optimizer, listed, 5)
        return torch.cat(params).detach()

    found = train(True)
    torch.testing.assert_close(found, train(False), rtol=0, atol=1e-9)
    assert found[-2:].tolist() == pytest.approx([-1, 2.06], abs=0.15)


def test_a_set_may_hold_tensors_that_change(kind):
    w, cap = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.tensor([0.5, 0.5]))
    optimizer = kind([w], 0.5, constraint=Box(-cap.detach(), cap))
    for most in (0.5, 0.25):
        cap.data.fill_(most)
        pull(optimizer, [w], 60)
        assert w.tolist() == [-0.5, most]
    kind([w], 0.5).load_state_dict(optimizer.state_dict())


def test_the_optimiser_may_be_compiled_and_scaled(kind):
    def train(wrap, scaler):
        w = nn.Parameter(torch.zeros(4))
        optimizer = kind([w], 0.5)
        step = wrap(lambda: scaler.step(optimizer))
        for _ in range(8):
            optimizer.zero_grad()
            scaler.scale((w - torch.arange(4)).square().sum()).backward()
            step()
            scaler.update()
        return w

    plain = train(lambda f: f, torch.amp.GradScaler("cpu", enabled=False))
    assert torch.equal(train(lambda f: f, torch.amp.GradScaler("cpu")), plain)
    compiled = train(
        lambda f: torch.compile(f, backend="eager"), torch.amp.GradScaler("cpu", enabled=False)
    )
    assert torch.equal(compiled, plain)
