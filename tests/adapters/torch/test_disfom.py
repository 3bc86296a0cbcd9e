"""The PyTorch optimiser."""

import copy
import io
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from oracle import Subproblem
from processes import ROOT, python

from disfom import Box, L1Ball, Polyhedron, prox

torch = pytest.importorskip("torch")
from torch.nn.utils import parameters_to_vector  # noqa: E402

from disfom.torch import DISFOM  # noqa: E402


def parameters(dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    params = [torch.rand(shape, generator=generator).to(dtype) / 4 for shape in [(2, 3), (), (2,)]]
    params[0] = params[0].T.contiguous().T  # stored in another order than it is flattened
    for p in params:
        p.requires_grad_().grad = torch.randn(p.shape, generator=generator).to(dtype)
    return params


def flat(tensors):
    return np.concatenate([t.detach().double().reshape(-1).numpy() for t in tensors])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("radius", [None, 0.7])
@pytest.mark.parametrize("parts", [{}, {"box": (0, 0.5)}, {"box": (0, 0.5), "ball": (1.5, None)}])
def test_a_step_solves_the_subproblem_of_the_whole_group(dtype, radius, parts):
    params = parameters(dtype)
    x, gradient = flat(params), flat(p.grad for p in params)
    problem = Subproblem(
        "l1_ball" if radius else "l1_squared", x - gradient / 2, radius or 1.5, x, **parts
    )
    DISFOM(params, 0.5, rho=1.5, radius=radius, constraint=problem.constraint).step()
    expected = problem.exact()[0]
    np.testing.assert_allclose(flat(params), expected, rtol=0, atol=4 * torch.finfo(dtype).eps)
    np.testing.assert_array_equal(flat(params) == x, expected == x)
    np.testing.assert_array_equal(flat(p.grad for p in params), gradient)


def test_with_no_penalty_it_is_sgd_with_groups_closures_and_a_scheduler():
    def train(make):
        torch.manual_seed(0)
        model = torch.nn.Sequential(torch.nn.Embedding(5, 3, sparse=True), torch.nn.Linear(3, 1))
        optimizer = make([{"params": model[0].parameters(), "lr": 0.05}])
        optimizer.add_param_group({"params": model[1].parameters()})
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 4)

        def closure():
            optimizer.zero_grad()
            loss = model(torch.tensor([0, 1, 1])).square().mean()
            loss.backward()
            return loss

        losses = [(optimizer.step(closure).item(), scheduler.step())[0] for _ in range(6)]
        return np.append(losses, parameters_to_vector(model.parameters()).detach())

    expected = train(lambda groups: torch.optim.SGD(groups, 0.1))
    np.testing.assert_allclose(
        train(lambda groups: DISFOM(groups, 0.1, rho=0)), expected, atol=1e-6
    )


@pytest.mark.parametrize("region", [L1Ball(1.2), Polyhedron(np.ones(9), upper=1.2) & Box(0)])
def test_a_parameter_without_a_gradient_stays_and_counts_towards_the_constraint(region):
    params = parameters()
    params[0].grad, before = None, flat(params[:1])
    for p in params[1:]:
        p.grad.fill_(-9)
    DISFOM(params, 1, constraint=region).step()
    np.testing.assert_array_equal(flat(params[:1]), before)
    assert flat(params).sum() == pytest.approx(1.2)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("lr", [0, 0.1])
def test_a_gradient_that_is_not_finite_raises_before_any_group_changes(bad, lr):
    params = parameters()
    params[2].grad[1], before = bad, flat(params)
    optimizer = DISFOM([{"params": params[:1]}, {"params": params[1:], "lr": lr}], 0.1)
    with pytest.raises(ValueError, match="group 1, the gradient of parameter 1 is not finite"):
        optimizer.step()
    np.testing.assert_array_equal(flat(params), before)


@pytest.mark.parametrize("options", [{}, {"constraint": Box(-1, 1), "weight_decay": 0.1}])
def test_a_step_keeps_nothing_and_takes_under_a_byte_for_each_weight(options):
    params = [torch.zeros(100_000, requires_grad=True) for _ in range(10)]
    for seed, p in enumerate(params):
        p.grad = torch.randn(len(p), generator=torch.manual_seed(seed))
    optimizer = DISFOM(params, 0.1, maximize=True, **options)
    with torch.profiler.profile(profile_memory=True) as profile:
        optimizer.step()
    by_torch = sum(max(event.self_cpu_memory_usage, 0) for event in profile.events())
    tracemalloc.start()
    optimizer.step()
    kept, by_numpy = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert flat(params).any()
    assert not optimizer.state
    assert by_torch + by_numpy < 100_000
    assert kept < 10_000


@pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's private mappings")
@pytest.mark.parametrize("region", [None, Box(-9, 9)])
def test_a_tensor_in_which_nothing_moves_is_not_written(tmp_path, region):
    """A private mapping follows its file only until it is first written."""
    np.zeros((2, 2**16), np.float32).tofile(path := tmp_path / "weights")
    params = [torch.from_numpy(row) for row in np.memmap(path, np.float32, "c", shape=(2, 2**16))]
    params[0].grad, params[1].grad = torch.ones(2**16), torch.linspace(-0.5, 0.5, 2**16)
    DISFOM(params, 1, constraint=region).step()
    np.memmap(path, np.float32, "r+")[:] = 5
    assert (params[0] < 0).all()
    assert (params[1] == 5).all()


def test_a_backward_pass_notices_that_a_step_has_changed_its_weights():
    w = torch.ones(2, requires_grad=True)
    loss, w.grad = w.square().sum(), torch.ones(2)
    DISFOM([w], 1).step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("options", [{"constraint": Box(-1, 1)}, {"weight_decay": 0.1}])
def test_with_a_set_or_decay_a_weight_that_is_not_finite_raises(dtype, options):
    params = parameters(dtype)
    params[2].data[1], params[2].grad[1], before = np.nan, 0, flat(params[:2])
    with pytest.raises(ValueError, match="group 0, parameter 2 is not finite"):
        DISFOM(params, 0.1, **options).step()
    np.testing.assert_array_equal(flat(params[:2]), before)


def optimizer_of_format_1(params):
    rows = Polyhedron(scipy.sparse.csr_array([[1.0, -1]]), 0, 0.125)
    groups = [
        {"params": params[:1], "constraint": L1Ball(1, np.full(6, 0.125)) & Box(0, 0.5)},
        {"params": params[1:2], "radius": 0.0625},
        {"params": params[2:], "lr": np.float64(0.25), "constraint": rows},
    ]
    return DISFOM(groups, 0.5, rho=3)


@pytest.mark.parametrize("source", ["stored", "saved now", "copied"])
def test_a_state_dict_opens_with_torch_loads_defaults_and_resumes(source):
    expected, params = parameters(), parameters()
    original, resumed = (
        optimizer_of_format_1(expected),
        DISFOM([{"params": [p]} for p in params], 9),
    )
    file = io.BytesIO((ROOT / "tests" / "stored" / "format-1.pt").read_bytes())
    if source == "saved now":
        torch.save(original.state_dict(), file := io.BytesIO())
        file.seek(0)
    resumed.load_state_dict(torch.load(file))
    if source == "copied":
        params, resumed = copy.deepcopy((params, resumed))
    original.step()
    resumed.step()
    np.testing.assert_array_equal(flat(params), flat(expected))


def test_bad_input_is_named():
    for keywords in [{"lr": -1}, {"rho": np.nan}, {"radius": -1}]:
        with pytest.raises(ValueError, match=f"^{next(iter(keywords))} must"):
            DISFOM([{"params": parameters(), **keywords}], 0.1)
    with pytest.raises(TypeError, match=r"^params must be dense real"):
        DISFOM([torch.zeros(2, dtype=torch.complex64)], 0.1)
    with pytest.raises(ValueError, match=r"^state_dict has format None"):
        DISFOM(parameters(), 0.1).load_state_dict(torch.optim.SGD(parameters()).state_dict())


def test_two_processes_stay_identical_and_match_one_on_the_joined_batch(tmp_path):
    def train(processes):
        folder = tmp_path / str(processes)
        launch = ["torch.distributed.run", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
        launch += ["--local-addr=127.0.0.1", f"--nproc-per-node={processes}"]
        python("-m", *launch, "examples/distributed.py", "--save", folder, GLOO_SOCKET_IFNAME="lo")
        return [torch.load(folder / f"rank{rank}.pt") for rank in range(processes)]

    (first, second), (alone,) = train(2), train(1)
    assert len(first) == 4
    for name in first:
        assert torch.equal(first[name], second[name])
        assert (first[name][0, :5] - 1).abs().max() < 0.1
        torch.testing.assert_close(first[name], alone[name[0], False], rtol=0, atol=1e-11)


@pytest.mark.parametrize("gradient_format", [torch.channels_last, torch.contiguous_format])
def test_a_weight_in_channels_last_takes_the_step_of_its_logical_order(rng, gradient_format):
    x, gradient, room = rng.uniform([-1, -1, 0], [1, 1, 0.2], (3, 4, 5, 6, 3)).T
    box = Box((x - room).ravel(), (x + room).ravel())
    w = torch.nn.Parameter(torch.tensor(x).contiguous(memory_format=torch.channels_last))
    w.grad = torch.tensor(gradient).contiguous(memory_format=gradient_format)
    DISFOM([w], 0.5, rho=0.02, constraint=box).step()
    wanted = prox.l1_squared((x - gradient / 2).ravel(), 0.02, center=x.ravel(), constraint=box)
    np.testing.assert_allclose(w.detach().numpy().ravel(), wanted, atol=1e-14)
    assert w.is_contiguous(memory_format=torch.channels_last)
