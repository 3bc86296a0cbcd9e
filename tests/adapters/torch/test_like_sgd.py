"""Where the torch optimiser and `torch.optim.SGD` overlap, they behave alike."""

import warnings
from types import SimpleNamespace

import pytest
from processes import python

from disfom import Box, InfeasibleError, L1Ball

torch = pytest.importorskip("torch")
from torch.nn.utils import parameters_to_vector, vector_to_parameters  # noqa: E402
from torch.optim import SGD, lr_scheduler  # noqa: E402

import disfom.torch  # noqa: E402
from disfom.torch import DISFOM, Adaptive  # noqa: E402


def unpenalised(params, lr, **keywords):
    return DISFOM(params, lr, rho=0, **keywords)


def weights(*values):
    return torch.nn.Parameter(torch.tensor(values, dtype=torch.float64))


def descend(w, optimizer, steps, scheduler=None):
    for _ in range(steps):
        w.grad = w.detach().sin() - 0.5
        optimizer.step()
        if scheduler:
            scheduler.step()
    return w.detach()


@pytest.mark.parametrize("in_group", [False, True])
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("weight_decay", [0, 0.3])
def test_maximize_and_weight_decay(in_group, maximize, weight_decay):
    def train(make):
        w, options = weights(1, -2, 0), {"maximize": maximize, "weight_decay": weight_decay}
        optimizer = (
            make([{"params": [w], **options}], 0.1) if in_group else make([w], 0.1, **options)
        )
        return descend(w, optimizer, 5)

    torch.testing.assert_close(train(unpenalised), train(SGD), rtol=0, atol=1e-14)


def test_a_momentum_gets_a_warning_unless_it_is_zero():
    with pytest.warns(UserWarning, match="DISFOM has no momentum"):
        DISFOM([{"params": [weights(1)], "momentum": 0.9}], 0.1)
    with warnings.catch_warnings(action="error"):
        DISFOM([{"params": [weights(1)], "momentum": 0}], 0.1)


@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.LinearLR(o, end_factor=0, total_iters=10),
        lambda o: lr_scheduler.LinearLR(o, 1, 0, total_iters=7),
        lambda o: lr_scheduler.OneCycleLR(
            o, 0.1, 10, anneal_strategy="linear", cycle_momentum=False
        ),
    ],
)
def test_a_schedule_that_ends_at_zero_runs_and_its_checkpoint_loads(schedule):
    def train(make):
        optimizer = make([w := weights(1, -2)], 0.1)
        return descend(w, optimizer, 10, schedule(optimizer)).clone(), w, optimizer

    found, w, optimizer = train(unpenalised)
    torch.testing.assert_close(found, train(SGD)[0], rtol=0, atol=1e-14)
    resumed = unpenalised([w], 1.0)
    resumed.load_state_dict(optimizer.state_dict())
    torch.testing.assert_close(descend(w, resumed, 2), found, rtol=0, atol=1e-15)


@pytest.mark.parametrize("make", [DISFOM, Adaptive])
def test_a_negative_lr_counts_as_zero_except_in_the_constructor(make):
    optimizer = make([w := weights(1, -2)], 0.1)
    optimizer.param_groups[0]["lr"] = -0.01
    optimizer.load_state_dict(optimizer.state_dict())
    assert descend(w, optimizer, 2).tolist() == [1, -2]
    with pytest.raises(ValueError, match=r"^lr must"):
        make([w], -2e-18)


@pytest.mark.parametrize("make", [DISFOM, Adaptive])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_first_step_in_inference_mode_is_like_any_other(make, dtype):
    def train(inference):
        optimizer = make([w := torch.nn.Parameter(torch.tensor([1, -2], dtype=dtype))], 0.5)
        w.grad = torch.ones_like(w)
        with torch.inference_mode(inference):
            optimizer.step()
        return descend(w, optimizer, 3)

    assert torch.equal(train(True), train(False))


@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
def test_a_parameter_that_is_listed_twice_counts_once():
    w = weights(0, 0)
    w.grad = torch.tensor([-3.0, -1], dtype=w.dtype)
    unpenalised([w, w], 1.0, constraint=L1Ball(1.0)).step()
    assert w.tolist() == [1, 0]


@pytest.mark.parametrize("apart", [False, True])
def test_views_of_one_storage_step_as_in_sgd_unless_they_overlap(apart):
    def step(make, *slices):
        storage = torch.arange(6.0)
        params = [torch.nn.Parameter(storage[part]) for part in slices]
        for p in params:
            p.grad = torch.ones_like(p)
        make([{"params": [p]} for p in params] if apart else params, 0.5).step()
        return storage

    interleaved = slice(0, 6, 2), slice(1, 6, 2)
    assert torch.equal(step(unpenalised, *interleaved), step(SGD, *interleaved))
    with pytest.raises(ValueError, match="two parameters that share memory"):
        step(unpenalised, slice(0, 4), slice(3, 6))


@pytest.mark.filterwarnings("ignore:`torch.jit")
def test_torchs_rpc_optimiser_is_refused_where_a_worker_builds_its_part():
    from torch.distributed.optim.optimizer import _LocalOptimizer

    with pytest.raises(TypeError, match=r"^DistributedOptimizer gives each process a part"):
        _LocalOptimizer(DISFOM, [SimpleNamespace(local_value=lambda: weights(1))], 0.1)


def test_weights_outside_the_set_are_told_how_to_get_in():
    params, constraint = [weights(3, -2)], L1Ball(1) & Box(-0.9, 0.9)
    optimizer = DISFOM(params, 0.1, radius=0.05, constraint=constraint)
    with pytest.raises(InfeasibleError, match="Project them first") as caught:
        descend(params[0], optimizer, 1)
    advice = str(caught.value).partition("first: ")[2].partition(", with those")[0]
    functions = {f.__name__: f for f in (parameters_to_vector, vector_to_parameters)}
    eval(advice, functions | {"disfom": disfom, "params": params, "constraint": constraint})
    assert params[0].tolist() == pytest.approx([0.9, -0.1])
    assert constraint.contains(descend(params[0], optimizer, 3).numpy())


def test_the_digits_example_learns():
    pytest.importorskip("sklearn")
    rows = [line.split() for line in python("examples/digits.py").stdout.splitlines()[1:]]
    assert {row[0]: float(row[1][:-1]) > 90 for row in rows} == dict.fromkeys(
        ["Adaptive", "DISFOM", "SGD"], True
    )
