"""Checkpoints of the torch optimisers. A file in stored/ is never rewritten."""

import io
import pickle

import numpy as np
import pytest
import released
import released_0_5
from processes import ROOT, script
from regions import NAMES, regions
from released_0_4 import half_run, half_step

from disfom import Box, L1Ball, L2Ball, Simplex
from disfom._adaptive import threshold

torch = pytest.importorskip("torch")
import torch.distributed.checkpoint as checkpoint  # noqa: E402
import uneven  # noqa: E402
from torch.distributed.checkpoint.state_dict import (  # noqa: E402
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.nn.utils import parameters_to_vector  # noqa: E402

import disfom.torch  # noqa: E402
from disfom.torch import DISFOM, Adaptive, load_old_checkpoint  # noqa: E402

STORED = ROOT / "tests" / "stored"
pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")


def model():
    layer = torch.nn.Linear(3, 2).double()
    with torch.no_grad():
        layer.weight.copy_(torch.arange(6).view(2, 3) / 32)
        layer.bias.fill_(0.125)
    return layer


def optimizer_of(layer, kind=DISFOM, size=1.0):
    """With size 1, the one that was stored."""
    region = L1Ball(size, np.full(6, 0.125 * size)) & Box(0, 0.5 * size)
    own = {"rho": 3 * size} if kind is DISFOM else {"selectivity": 0.5 / size}
    bias = {"radius": 0.0625 * size} if kind is DISFOM else {}
    groups = [{"params": [layer.weight], "constraint": region}, {"params": [layer.bias], **bias}]
    return kind(groups, 0.5 * size, **own)


def train(optimizer, steps):
    params = [p for group in optimizer.param_groups for p in group["params"]]
    for k in range(steps):
        for p in params:
            p.grad = (p.detach() - torch.linspace(-1, 2 + k % 2, p.numel()).view(p.shape)).to(
                p.dtype
            )
        optimizer.step()
    optimizer.zero_grad()
    return parameters_to_vector(params).detach()


def load(folder, layer, optimizer, options=None, key="optimizer"):
    state = {key: get_optimizer_state_dict(layer, optimizer, options=options)}
    checkpoint.load(state, checkpoint_id=folder)
    set_optimizer_state_dict(layer, optimizer, state[key], options=options)


def test_a_pickled_optimiser_of_format_1_steps():
    stored = pickle.loads((STORED / "format-1-optimizer.pickle").read_bytes())
    assert torch.equal(train(stored, 3), train(optimizer_of(model()), 3))


def test_a_distributed_checkpoint_of_format_1_loads():
    optimizer = optimizer_of(layer := model(), size=2)
    load(STORED / "format-1-checkpoint", layer, optimizer)
    assert torch.equal(train(optimizer, 3), train(optimizer_of(model()), 3))


@pytest.mark.parametrize("kind", [DISFOM, Adaptive])
@pytest.mark.parametrize("flatten", [False, True])
def test_a_distributed_checkpoint_makes_the_round_trip(tmp_path, kind, flatten):
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)
    train(optimizer := optimizer_of(layer := model(), kind), 4)
    state = get_optimizer_state_dict(layer, optimizer, options=options)
    checkpoint.save({"optimizer": state}, checkpoint_id=tmp_path)

    load(tmp_path, other := model(), resumed := optimizer_of(other, kind, size=2), options)
    other.load_state_dict(layer.state_dict())
    assert torch.equal(train(resumed, 4), train(optimizer, 4))


@pytest.mark.parametrize(
    "make", [DISFOM, lambda *args, **keywords: DISFOM(*args, radius=0.01, **keywords), Adaptive]
)
@pytest.mark.parametrize("region", [Box(1, 2), Simplex(9), L2Ball(0.01), L2Ball(9) & Box(1, 2)])
@pytest.mark.parametrize("initialised", [True, False])
def test_saving_and_resuming_move_nothing(make, region, initialised):
    layer = model()
    if not initialised:  # `to_empty` leaves any bits.
        layer.bias.data[0] = torch.nan
    before = parameters_to_vector(layer.parameters()).detach()
    saved, resumed = (make(layer.parameters(), 0.5, constraint=region) for _ in range(2))
    set_optimizer_state_dict(layer, resumed, get_optimizer_state_dict(layer, saved))
    after = parameters_to_vector(layer.parameters()).detach()
    torch.testing.assert_close(after, before, rtol=0, atol=0, equal_nan=True)
    assert saved.param_groups[0]["lr"] == resumed.param_groups[0]["lr"] == 0.5


def test_a_step_at_lr_0_with_a_gradient_still_projects():
    w = torch.zeros(2, requires_grad=True)
    w.grad = torch.tensor([0.0, 1])
    DISFOM([w], 0, constraint=Simplex()).step()
    assert w.tolist() == [0.5, 0.5]


def test_a_cleared_state_starts_afresh_though_it_is_saved_first():
    train(optimizer := Adaptive((layer := model()).parameters()), 3)
    optimizer.state.clear()
    get_optimizer_state_dict(layer, optimizer)
    layer.load_state_dict(model().state_dict())
    assert torch.equal(train(optimizer, 3), train(Adaptive(model().parameters()), 3))


def test_a_load_hook_sees_the_stored_form_before_it_is_read():
    def repair(_, state):
        assert state["param_groups"][0]["constraint"]["type"] == "Intersection"
        return state | {"param_groups": [g | {"format": 1} for g in state["param_groups"]]}

    state = (optimizer := optimizer_of(model())).state_dict()
    state["param_groups"][0] |= {"format": 99, "rho": 7}
    with pytest.raises(ValueError, match="format 99"):
        optimizer.load_state_dict(state)
    assert optimizer.param_groups[0]["rho"] == 3
    optimizer.register_load_state_dict_pre_hook(repair)
    optimizer.load_state_dict(state)
    assert optimizer.param_groups[0]["rho"] == 7


@pytest.mark.parametrize("kind", [DISFOM, Adaptive])
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_set_resumes_exactly_with_torch_loads_defaults(kind, name, dtype):
    region, w = regions(8)[name], torch.full((8,), 1 / 8, dtype=dtype, requires_grad=True)
    train(optimizer := kind([w], 0.5, constraint=region, weight_decay=0.1), 4)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    resumed = kind([w.detach().clone().requires_grad_()], 9)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    found = train(resumed, 4)
    assert torch.equal(found, train(optimizer, 4))
    assert region is None or region.contains(found.numpy())


def test_a_state_for_other_parameters_is_refused():
    train(optimizer := Adaptive([torch.zeros(3, requires_grad=True)]), 2)
    with pytest.raises(ValueError, match=r"has shape \(3,\), but the parameters need \(4,\)"):
        Adaptive([torch.zeros(4, requires_grad=True)]).load_state_dict(optimizer.state_dict())


def run_of_format_2():
    w = torch.full((8,), 1 / 8, dtype=torch.bfloat16, requires_grad=True)
    region = Simplex() & L1Ball(0.5, np.full(8, 1 / 8), weights=np.arange(8) / 4) & Box(0, 0.5)
    return w, Adaptive([w], selectivity=0.5, constraint=region, weight_decay=0.25)


def test_a_state_dict_of_format_2_opens_whole_and_goes_on():
    stored = torch.load(STORED / "format-2.pt")
    resumed = Adaptive([stored["weights"].requires_grad_()], 9)
    resumed.load_state_dict(stored["optimizer"])
    (state,), (old,) = resumed.state.values(), stored["optimizer"]["state"].values()
    assert torch.equal(state["master"], old["master"])
    assert torch.equal(state["start"], old["anchor"])
    _, fresh = run_of_format_2()
    for key in ("lr", "selectivity", "constraint", "weight_decay"):
        assert repr(resumed.param_groups[0][key]) == repr(fresh.param_groups[0][key])
    torch.testing.assert_close(train(resumed, 40), train(fresh, 44), rtol=0, atol=0.02)


def old_run(source):
    """A regression stored after 60 steps, with weights near 1, 1, 1 and a bias near 0.5."""
    if source == "pickle":
        return pickle.loads((STORED / "format-2-optimizer.pickle").read_bytes())
    layer, stored = torch.nn.Linear(40, 1).double(), torch.load(STORED / "format-2-running.pt")
    layer.load_state_dict(stored["model"])
    optimizer = Adaptive(layer.parameters(), 9)
    if source == "state_dict":
        optimizer.load_state_dict(stored["optimizer"])
    else:
        load_old_checkpoint(STORED / f"format-2-{source}", layer, optimizer)
    return layer, optimizer


@pytest.mark.parametrize("source", ["state_dict", "pickle", "checkpoint", "flat-checkpoint"])
def test_a_run_of_format_2_goes_on_without_a_jolt(source):
    (layer, optimizer), generator = old_run(source), torch.manual_seed(0)
    assert repr(optimizer.param_groups[0]["constraint"]) == repr(Box(-2, 2))
    assert dict(optimizer.param_groups[0]["numbers"])["steps"] == 60
    for _ in range(100):
        X = torch.randn(32, 41, generator=generator, dtype=torch.float64)
        optimizer.zero_grad()
        errors = layer(X[:, :40])[:, 0] - X[:, :3].sum(1) - 0.5 - 0.3 * X[:, 40]
        errors.square().mean().backward()
        optimizer.step()
        assert (layer.weight[0] - (torch.arange(40) < 3).double()).abs().max() < 0.35
        # The released step itself strays by up to 0.26 here, as lr stays at 1.
    assert layer.bias.item() == pytest.approx(0.5, abs=0.2)


def test_an_old_checkpoint_opens_for_a_compiled_model():
    layer = torch.compile(torch.nn.Linear(40, 1).double(), backend="eager")
    optimizer = Adaptive(layer.parameters())
    load_old_checkpoint(STORED / "format-2-checkpoint", layer, optimizer)
    assert dict(optimizer.param_groups[0]["numbers"])["steps"] == 60


def test_an_old_checkpoint_for_other_parameters_is_refused():
    layer = torch.nn.Linear(40, 1, bias=False)
    with pytest.raises(ValueError, match="other parameters"):
        load_old_checkpoint(STORED / "format-2-checkpoint", layer, Adaptive(layer.parameters()))
    with pytest.raises(ValueError, match=r"^key has 'optim'"):
        load_old_checkpoint(STORED / "format-2-checkpoint", layer, None, key="optim")


def run_of_format_3(kind, source):
    """The run that `released.regression` began, as stored after 60 steps."""
    if source == "pickle":
        return pickle.loads((STORED / "format-3-optimizers.pickle").read_bytes())[kind]
    layer, optimizer = released.regression(kind)
    stored = torch.load(STORED / "format-3-running.pt")[kind]
    layer.load_state_dict(stored["model"])
    # The settings are spoilt, so that only a load can make them right.
    weights, bias = optimizer.param_groups
    weights |= {"lr": 9.0, "constraint": L1Ball(9, weights=np.ones(40)) & Box(-9, 9)}
    bias |= {"lr": 9.0, "constraint": Box(-9, 9)}
    if source == "state_dict":
        optimizer.load_state_dict(stored["optimizer"])
    else:
        options = StateDictOptions(flatten_optimizer_state_dict=source == "flat-checkpoint")
        load(STORED / f"format-3-{source}", layer, optimizer, options, kind)
        layer.load_state_dict(stored["model"])
    return layer, optimizer


SOURCES = ["state_dict", "pickle", "checkpoint", "flat-checkpoint"]


@pytest.mark.parametrize("kind", ["Adaptive", "DISFOM"])
@pytest.mark.parametrize("source", SOURCES)
def test_a_run_of_format_3_opens_whole(kind, source):
    stored = torch.load(STORED / "format-3-running.pt")[kind]["optimizer"]
    found = run_of_format_3(kind, source)[1].state_dict()
    for key, tensors in stored["state"].items():
        # The scale is 1 in a ball, and to rounding for a lone weight. So the variances stay too.
        torch.testing.assert_close(found["state"][key], tensors, rtol=1e-12, atol=0)
    for group, old in zip(found["param_groups"], stored["param_groups"], strict=True):
        keys = old.keys() - {"format", "numbers"}
        np.testing.assert_equal(*(as_numpy({key: g[key] for key in keys}) for g in (group, old)))
        if kind == "Adaptive":
            assert [value for _, value in group["numbers"][:12]] == list(old["numbers"][:12])


@pytest.mark.parametrize("source", SOURCES)
def test_disfom_of_format_3_goes_on_as_if_never_stored(source):
    resumed, unbroken = run_of_format_3("DISFOM", source), released.regression("DISFOM")
    released.train(*unbroken, 60, 0)
    torch.testing.assert_close(
        released.train(*resumed, 20, 1), released.train(*unbroken, 20, 1), rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("source", SOURCES)
def test_adaptive_of_format_3_goes_on_near_its_minimiser(source):
    resumed = run_of_format_3("Adaptive", source)
    best = torch.tensor([1.0] * 3 + [0] * 37 + [0.5])
    for seed in range(1, 30):
        assert (released.train(*resumed, 1, seed) - best).abs().max() < 0.3


@pytest.mark.parametrize("source", ["state_dict", "checkpoint"])
@pytest.mark.parametrize("version", [3, 4])
def test_a_run_with_uneven_noise_takes_the_step_that_its_own_release_took(
    version, source, monkeypatch
):
    # Those releases took the level from the normal distribution.
    monkeypatch.setattr(threshold, "student_level", lambda n, level, variance: level)
    (layer, optimizer), name = uneven.fresh(), f"format-{version}-uneven"
    stored = torch.load(STORED / f"{name}.pt")
    if source == "state_dict":
        optimizer.load_state_dict(stored["optimizer"])
    else:
        load(STORED / f"{name}-checkpoint", layer, optimizer)
    layer.load_state_dict(stored["model"])
    total = sum(state["variance"].sum().item() for state in optimizer.state.values())
    assert dict(optimizer.param_groups[0]["numbers"])["variance"] == pytest.approx(total)
    before = parameters_to_vector(layer.parameters()).detach()
    found = uneven.step(layer, optimizer, uneven.STEPS)
    # The rule has changed since format 3, and so has the noise that this very step adds.
    share = {3: 0.5, 4: 1e-9}[version]
    assert (found - stored["next"]).norm() < share * (stored["next"] - before).norm()


@pytest.mark.parametrize("kind", ["Adaptive", "DISFOM"])
def test_a_pickled_run_of_format_4_takes_the_step_that_its_own_release_took(kind):
    run, expected = pickle.loads((STORED / "format-4-optimizers.pickle").read_bytes())[kind]
    torch.testing.assert_close(released.train(*run, 1, 1), expected, rtol=0, atol=1e-12)


def load_half_run(source, layer, optimizer):
    stored = torch.load(STORED / "format-4-half.pt")
    if source == "state_dict":
        optimizer.load_state_dict(stored["optimizer"])
    else:
        options = StateDictOptions(flatten_optimizer_state_dict=source == "flat-checkpoint")
        load(STORED / f"format-4-half-{source}", layer, optimizer, options)
    layer.load_state_dict(stored["model"])


@pytest.mark.parametrize("source", SOURCES)
def test_disfom_in_half_precision_with_decay_takes_the_step_that_its_own_release_took(source):
    if source == "pickle":
        run = pickle.loads((STORED / "format-4-half.pickle").read_bytes())
    else:
        load_half_run(source, *(run := half_run(size=2)))
    expected = torch.load(STORED / "format-4-half.pt")["next"]
    # The half dtypes round these weights by up to 2e-3, so this holds only with the masters.
    torch.testing.assert_close(half_step(*run, 5), expected, rtol=0, atol=3e-7)


@pytest.mark.parametrize("source", ["state_dict", "checkpoint", "flat-checkpoint"])
@pytest.mark.parametrize("kind", ["Adaptive", "DISFOM"])
def test_a_run_of_format_5_opens_in_a_default_optimiser(kind, source):
    layer, optimizer = released_0_5.run(kind, {})
    stored = torch.load(STORED / "format-5.pt")[kind]
    if source == "state_dict":
        optimizer.load_state_dict(stored["optimizer"])
    else:
        options = StateDictOptions(flatten_optimizer_state_dict=source == "flat-checkpoint")
        load(STORED / f"format-5-{source}", layer, optimizer, options, kind)
    assert optimizer.param_groups[0].items() >= released_0_5.SETTINGS[kind].items()
    found = optimizer.state_dict()["state"]
    torch.testing.assert_close(found, stored["optimizer"]["state"], rtol=0, atol=0)
    assert found[0]["master"].min() > 1


@pytest.mark.parametrize("source", ["checkpoint", "flat-checkpoint"])
def test_an_old_checkpoint_that_lacks_the_masters_opens_with_one_call(source):
    layer, _ = released.regression("DISFOM")
    optimizer = DISFOM([{"params": [p]} for p in layer.bfloat16().parameters()], 9)
    load_old_checkpoint(STORED / f"format-3-{source}", layer, optimizer, key="DISFOM")
    layer.weight.grad = -torch.eye(1, 40, dtype=torch.bfloat16)
    optimizer.step()
    # One weight moves, by lr / (1 + rho).
    assert optimizer.state[layer.weight]["master"].sum().item() == pytest.approx(0.1 / 3)


def test_the_names_of_release_0_4_open_as_todays():
    names = pickle.loads((STORED / "names-torch-0.4.pickle").read_bytes())
    assert len(names) == 9
    assert names.items() <= released.public_names(disfom.torch).items()


def as_numpy(tree):
    return torch.utils._pytree.tree_map_only(torch.Tensor, torch.Tensor.numpy, tree)


def test_the_pickles_of_release_0_3_work_in_a_fresh_process():
    script(r"""
        import pickle, sys
        load = pickle.loads(b"cdisfom.torch._checkpoint\nload_old_checkpoint\n.")
        names = pickle.load(open("tests/stored/names-torch-0.3.pickle", "rb"))
        runs = pickle.load(open("tests/stored/format-3-optimizers.pickle", "rb"))
        sys.path.append("tests/support")
        import disfom.torch, released
        assert load is disfom.torch.load_old_checkpoint
        assert names.items() <= released.public_names(disfom.torch).items()
        for run in runs.values():
            assert released.train(*run, 5, 1)[:3].min() > 0.5
    """)
