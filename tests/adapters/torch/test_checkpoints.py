"""A run that is resumed from a distributed checkpoint is the run that was never stopped."""

import copy

import numpy as np
import pytest

from disfom import Box, L1Ball, L2Ball, Polyhedron, Simplex

torch = pytest.importorskip("torch")
import torch.distributed.checkpoint as checkpoint  # noqa: E402
from torch import nn  # noqa: E402
from torch.distributed.checkpoint.state_dict import (  # noqa: E402
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

from disfom.torch import DISFOM, Adaptive  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
flat_or_not = pytest.mark.parametrize("flat", [False, True])
both_kinds = pytest.mark.parametrize("kind", [DISFOM, Adaptive])


def weights(dtype=torch.float64):
    return nn.ParameterList(torch.ones(2, 3, dtype=dtype).unbind())


def train(params, optimizer, steps):
    for _ in range(steps):
        for p in params:
            p.grad = torch.tensor([1, -0.5, 0.25], dtype=p.dtype)
        optimizer.step()
    optimizer.zero_grad()
    return torch.cat(list(params)).detach()


def resume(folder, flat, saved, fresh):
    """Each run is a pair of a model and its optimiser."""
    options = StateDictOptions(flatten_optimizer_state_dict=flat)
    checkpoint.save(
        {"run": get_optimizer_state_dict(*saved, options=options)}, checkpoint_id=folder
    )
    state = {"run": get_optimizer_state_dict(*fresh, options=options)}
    checkpoint.load(state, checkpoint_id=folder)
    set_optimizer_state_dict(*fresh, state["run"], options=options)
    fresh[0].load_state_dict(saved[0].state_dict())
    return fresh


@flat_or_not
@pytest.mark.parametrize(
    ("kind", "first", "second"),
    [
        (DISFOM, {"maximize": True, "weight_decay": 0.01, "rho": 0.5}, {"radius": 0.125}),
        (Adaptive, {"maximize": True, "selectivity": 0.25}, {"weight_decay": 0.5}),
        (Adaptive, {"weight_decay": 0.5, "decoupled_weight_decay": True}, {"lr": 0.5}),
    ],
)
def test_a_default_optimiser_gets_every_setting_of_each_group(tmp_path, flat, kind, first, second):
    params, others = weights(), weights()
    optimizer = kind([{"params": [params[0]]} | first, {"params": [params[1]]} | second], 0.25)
    train(params, optimizer, 3)
    fresh = kind([{"params": [p]} for p in others], 1)
    resume(tmp_path, flat, (params, optimizer), (others, fresh))
    for group, settings in zip(fresh.param_groups, (first, second), strict=True):
        assert {key: group[key] for key in settings} == settings
    assert torch.equal(train(others, fresh, 3), train(params, optimizer, 3))


def test_a_full_state_dict_of_format_4_opens():
    options = StateDictOptions(full_state_dict=True)
    train(params := weights(), optimizer := Adaptive(params, 0.5, selectivity=0.25), 3)
    state = get_optimizer_state_dict(params, optimizer, options=options)
    state["param_groups"][0]["format"] = 4
    others = copy.deepcopy(params)
    set_optimizer_state_dict(others, fresh := Adaptive(others), state, options=options)
    assert fresh.param_groups[0].items() >= {"lr": 0.5, "selectivity": 0.25}.items()


def test_a_setting_that_is_edited_in_a_state_dict_is_the_one_that_is_loaded():
    state = (optimizer := DISFOM(weights(), 1, weight_decay=0.5)).state_dict()
    state["param_groups"][0]["weight_decay"] = 0.25
    optimizer.load_state_dict(state)
    assert optimizer.param_groups[0]["weight_decay"] == 0.25


@flat_or_not
@both_kinds
@pytest.mark.parametrize(
    ("saved", "built"),
    [
        (L1Ball(9, weights=np.arange(6)), L1Ball(9)),
        (
            L1Ball(9) & L2Ball(9) & Polyhedron(np.ones(6), upper=9),
            L1Ball(9) & L2Ball(9),
        ),
    ],
)
def test_a_set_that_would_load_only_in_part_is_refused(tmp_path, flat, kind, saved, built):
    runs = [(p := weights(), kind(p, 1, constraint=region)) for region in (saved, built)]
    with pytest.raises(ValueError, match="build the optimiser with the same kind of set"):
        resume(tmp_path, flat, *runs)


@flat_or_not
@pytest.mark.parametrize("has_gradients", [False, True])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_steps_below_the_spacing_add_up_across_checkpoints(tmp_path, flat, has_gradients, dtype):
    def fresh():
        params = weights(dtype)
        for p in params if has_gradients else ():
            p.grad = torch.ones_like(p)
        return params, DISFOM(params, lr, rho=0)

    lr = torch.finfo(dtype).eps / 8
    run = fresh()
    for k in range(4):
        train(*run, 1)
        run = resume(tmp_path / str(k), flat, run, fresh())
    assert train(*run, 0)[0].item() == 1 - 4 * lr


@flat_or_not
@both_kinds
def test_a_half_precision_parameter_may_never_have_had_a_gradient(tmp_path, flat, kind):
    run, fresh = [(p := weights(torch.bfloat16), kind(p, 0.125)) for _ in range(2)]
    train([run[0][0]], run[1], 3)
    assert torch.equal(train(*resume(tmp_path, flat, run, fresh), 3), train(*run, 3))


def test_a_checkpoint_before_the_first_step_leaves_the_run_as_it_is():
    """Rounding has put the weights further outside the simplex than the radius reaches."""
    params = nn.ParameterList([torch.full((3,), 1 / 3, dtype=torch.bfloat16)])
    saved = params, DISFOM(params, 1, radius=1e-3, constraint=Simplex() & Box(0, 1))
    untouched = copy.deepcopy(saved)
    get_optimizer_state_dict(*saved)
    assert torch.equal(train(*saved, 20), train(*untouched, 20))


@both_kinds
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_fresh_optimiser_may_itself_be_passed_to_load(tmp_path, kind, dtype):
    params, lr = weights(dtype), 1 if kind is Adaptive else 0.01
    train(params, optimizer := kind(params, lr=lr), 8)
    twins = copy.deepcopy(params)
    checkpoint.save({"run": optimizer}, checkpoint_id=tmp_path)
    checkpoint.load({"run": (fresh := kind(twins, lr=lr))}, checkpoint_id=tmp_path)
    assert torch.equal(train(twins, fresh, 20), train(params, optimizer, 20))
