"""What each of several processes runs for tests/adapters/torch/test_sharded.py."""

import contextlib
import copy
import functools
import itertools
import sys
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoint
from device import DEVICE, accelerator
from regions import NAMES, regions
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard, distribute_tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from disfom import Box, InfeasibleError, L1Ball, L2Ball, Simplex, prox
from disfom._operators import L1_BALL, L1_SQUARED, PROJECT
from disfom.torch import DISFOM, Adaptive
from disfom.torch._optim import candidates, projection, transfers
from disfom.torch._optim.pieces import GroupLayout

D = 37
MAKERS = {
    "rho": lambda params, region: DISFOM(params, 0.3, constraint=region),
    "radius": lambda params, region: DISFOM(params, 0.3, radius=0.1, constraint=region),
    "adaptive": lambda params, region: Adaptive(params, constraint=region),
}


def network(sharded):
    """The last layer has one row, so a rank holds none of it. `extra` is a plain tensor."""
    model = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 1)).double()
    for p in model.parameters():
        p.data.copy_((1 + 0.1 * torch.arange(p.numel()).sin().view(p.shape)) / D)
    extra, copied = torch.full((2, 3), 1 / D, dtype=torch.float64)
    if sharded:
        mesh = dist.init_device_mesh("cpu", (dist.get_world_size(),))
        fully_shard(model, mesh=mesh)
        copied = distribute_tensor(copied, mesh, [Replicate()])
    return model, [*model.parameters(), nn.Parameter(extra.clone()), nn.Parameter(copied.clone())]


def backward(model, params, k):
    X = torch.randn(16, 4, generator=torch.manual_seed(k), dtype=torch.float64)
    model.zero_grad()
    (model(X)[:, 0] - X[:, 0]).square().mean().backward()
    for p in params[4:]:
        p.grad = (p.detach() - 0.1) * X[0, 0].exp().item() / 4


def train(model, params, optimizer, steps):
    for k in steps:
        backward(model, params, k)
        optimizer.step()
    return flat(params)


def flat(params):
    wholes = [p.full_tensor() if isinstance(p, DTensor) else p for p in params]
    return torch.cat([whole.detach().cpu().ravel() for whole in wholes])


class Exchanges(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if DTensor in types:
            return NotImplemented
        if "c10d" in operation.namespace:
            sent = tree_leaves(args)[0]
            self.seen.append((operation.__name__, sent.numel()))
        return operation(*args, **(kwargs or {}))


def every_set_matches_one_process(_):
    for name in NAMES:
        for kind, make in MAKERS.items():
            found = []
            for sharded in (False, True):
                model, params = network(sharded)
                optimizer = make(params, regions(D)[name])
                found.append(train(model, params, optimizer, range(10)))
            torch.testing.assert_close(
                *found, rtol=0, atol=1e-9, msg=f"{name}, {kind}: {{}}".format
            )
            for p, state in optimizer.state.items():
                for tensor in state.values():
                    assert isinstance(tensor, DTensor) == isinstance(p, DTensor)
                    assert getattr(tensor, "placements", None) == getattr(p, "placements", None)

            backward(model, params, 11)
            with Exchanges() as exchanges:
                optimizer.step()
            in_place = ("weighted ball and box", "simplex", "capped simplex", "l2 ball")
            if kind == "adaptive" and name in ("none", "box", *in_place):
                assert exchanges.seen
                assert all("allreduce" in op and n <= 14 for op, n in exchanges.seen), (
                    exchanges.seen
                )
            elif name in ("none", "box") or (kind, name) == ("adaptive", "ball"):
                # The kernel's messages have one size. Gathering would send each parameter.
                gathers = [op for op, _ in exchanges.seen if "allreduce" not in op]
                assert gathers == ["allgather_.default"] * 2, exchanges.seen


def a_step_in_which_few_move_takes_few_small_exchanges(_):
    """Half precision adds an exchange for its candidates, and one for the range of its dtype."""
    place = placer(dist.init_device_mesh("cpu", (dist.get_world_size(),)), Shard(0))
    gradients = torch.randn(3, 400, 500, generator=torch.manual_seed(0))
    for dtype, most in ((torch.float32, 2), (torch.bfloat16, 4)):
        for region, radius in itertools.product([None, Box(-1, 1)], [None, 0.1]):
            params = [nn.Parameter(place(torch.zeros_like(g, dtype=dtype))) for g in gradients]
            for p, gradient in zip(params, gradients, strict=True):
                p.grad = place(gradient.to(dtype))
            (optimizer := DISFOM(params, 0.1, radius=radius, constraint=region)).step()
            with Exchanges() as exchanges:
                optimizer.step()
            assert 0 < len(exchanges.seen) <= most, exchanges.seen
            assert all(n < 2000 for _, n in exchanges.seen), exchanges.seen
            assert 0 < flat(params).count_nonzero() < 50


def a_bad_gradient_on_one_rank_raises_on_all(_):
    for name in ("none", "simplex", "rows"):
        for make in MAKERS.values():
            model, params = network(True)
            before = train(model, params, optimizer := make(params, regions(D)[name]), range(3))
            stored = copy.deepcopy(optimizer.state_dict()["state"])
            if dist.get_rank() == 1:
                params[1].grad.to_local()[0] = torch.inf
            with pytest.raises(ValueError, match="the gradient of parameter 1 is not finite"):
                optimizer.step()
            assert torch.equal(train(model, params, optimizer, ()), before)
            for key, state in optimizer.state_dict()["state"].items():
                assert all((state[n] == stored[key][n]).all() for n in state)


def resume_and_save(folder):
    """Takes five steps on from the checkpoint, if there is one, and checks them against one run."""
    model, params = network(dist.get_world_size() > 1)
    optimizer = Adaptive(params[:4], constraint=regions(D - 6)["ball"])
    weights, state = get_state_dict(model, optimizer)
    whole = {"model": weights, "optimizer": state, "done": 0}
    if checkpoint.FileSystemReader(folder).fs.exists(f"{folder}/.metadata"):
        checkpoint.load(whole, checkpoint_id=folder)
        set_state_dict(
            model, optimizer, model_state_dict=whole["model"], optim_state_dict=whole["optimizer"]
        )
    done = whole["done"] + 5
    found = train(model, params[:4], optimizer, range(done - 5, done))
    weights, state = get_state_dict(model, optimizer)
    checkpoint.save({"model": weights, "optimizer": state, "done": done}, checkpoint_id=folder)

    model, params = network(False)
    optimizer = Adaptive(params[:4], constraint=regions(D - 6)["ball"])
    torch.testing.assert_close(
        found, train(model, params[:4], optimizer, range(done)), rtol=0, atol=1e-9
    )
    print("done", done)


def pulled(make, region, placers, steps=3):
    """The weights after some steps. Each placer turns a whole tensor into a parameter's data."""
    start = torch.full((3, 2), 1 / (6 * len(placers)), dtype=torch.float64)
    params = [nn.Parameter(place(start.clone())) for place in placers]
    optimizer = make(params, region)
    for k in range(steps):
        gradients = torch.randn(len(params), 3, 2, generator=torch.manual_seed(k)).double()
        for p, place, gradient in zip(params, placers, gradients, strict=True):
            p.grad = place(gradient)
        optimizer.step()
        if k == 1:
            optimizer.load_state_dict(gathered_state(optimizer))
    return flat(params)


def gathered_state(optimizer):
    return tree_map_only(DTensor, DTensor.full_tensor, optimizer.state_dict())


def placer(mesh, *placements):
    return lambda whole: distribute_tensor(whole, mesh, placements, src_data_rank=None)


def assert_match_one_process(placers, sets):
    for name, region in sets.items():
        for kind, make in MAKERS.items():
            expected = pulled(make, region, [torch.clone] * len(placers))
            found = pulled(make, region, placers)
            message = f"{name}, {kind}: {{}}".format
            torch.testing.assert_close(found, expected, rtol=0, atol=1e-9, msg=message)


def solved(placers, x, gradient, operator, parameter, region):
    """The optimisers' subproblem at x − gradient, with an equal part of them in each parameter."""
    params = []
    for place, own, g in zip(
        placers, x.chunk(len(placers)), gradient.chunk(len(placers)), strict=True
    ):
        params.append(nn.Parameter(place(own.clone())))
        params[-1].grad = place(g.clone())
    if operator == PROJECT:
        return projected(params, region)
    term = {"rho": parameter} if operator == L1_SQUARED else {"radius": parameter}
    DISFOM(params, 1, constraint=region, **term).step()
    return flat(params)


@torch.no_grad()
def projected(params, region):
    """`Adaptive`'s projection of the plain gradient step."""
    layout = GroupLayout(params, region)
    layout.prepare(pieces := layout.pieces({}), {})
    for c in pieces:
        c.x -= 0 if c.gradient is None else c.gradient
    projection.project(layout, pieces)
    return flat(params)


def by_prox(x, gradient, operator, parameter, region):
    v = (x - gradient).numpy()
    if operator == PROJECT:
        return torch.from_numpy(prox.project(v, region))
    function = prox.l1_squared if operator == L1_SQUARED else prox.l1_ball
    return torch.from_numpy(function(v, parameter, center=x.numpy(), constraint=region))


def with_small_limits():
    """Makes a short vector take the rounds that a long one would."""
    limits = contextlib.ExitStack()
    limits.enter_context(mock.patch.multiple(candidates, _TILE=16, _FEW=4))
    limits.enter_context(mock.patch("disfom.torch._optim.pieces._MOST_RAMPS", 300))
    return limits


def hard_steps(d, dtype):
    """Steps in which from one coordinate to all of them move, on gradients of several kinds."""
    seed = torch.manual_seed(0)
    normal, uniform = torch.randn(2, d, generator=seed, dtype=dtype), torch.rand(d, generator=seed)
    x = normal[0].clamp(-1, 1) / 16
    gradients = {
        "normal": normal[1],
        "tied": normal[1].sign(),
        "tied at 1e20": normal[1].sign() * 1e20,
        "heavy": normal[1] / normal[0],
        "on one rank": normal[1] * (torch.arange(d) < d // 12),
        "zero": 0 * x,
    }
    weights, narrow = (uniform * 4).floor().numpy(), Box(-1 / 16, (1 + uniform.numpy()) / 16)
    for kind, gradient in gradients.items():
        for amount in (0.5, d / 25, 3.0 * d):
            cases = {
                "rho": (L1_SQUARED, 1 / amount, None),
                "rho, from outside a box": (L1_SQUARED, 1 / amount, Box(-0.05, 0.3)),
                "radius in a box": (L1_BALL, amount, narrow),
                "weighted ball": (PROJECT, 0, L1Ball(amount, x.numpy(), weights=weights)),
                "ball and box": (PROJECT, 0, L1Ball(amount) & Box(-0.5, 0.25)),
                "simplex": (PROJECT, 0, Simplex(amount)),
                "capped simplex": (PROJECT, 0, Simplex(amount) & Box(0.1 / d, 1.5 * amount / d)),
            }
            for name, case in cases.items():
                yield f"{name}, {kind}, {amount}", (x, gradient, *case)


def assert_match_the_kernel(placers, d, dtype, keep):
    """Returns the answers. Each keeps its set and its budget, and has the kernel's own accuracy."""
    eps, answers = torch.finfo(dtype).eps, []
    for name, step in hard_steps(d, dtype):
        x, gradient, operator, parameter, region = step
        if not keep(operator):
            continue
        with with_small_limits():
            found, expected = solved(placers, *step), by_prox(*step)
        size = torch.cat([x - gradient, expected]).abs().max().item()
        assert (found - expected).abs().max() <= 32 * eps * size, name
        assert region is None or region.contains(found.numpy()), name
        moved = [(a.double() - x).abs().sum().item() for a in (found, expected)]
        if operator == L1_BALL:
            assert moved[0] <= parameter * (1 + 64 * eps), name
        if "1e20" in name and "rho" not in name:
            assert moved[0] == pytest.approx(moved[1], rel=1e-3), name
        answers.append(found)
    return torch.stack(answers)


def hard_steps_match_the_kernel_and_copies_keep_the_same_bits(_):
    ranks = dist.get_world_size()
    mesh = dist.init_device_mesh("cpu", (ranks // 2, 2))
    placers = [placer(mesh, Shard(0), Shard(0)), placer(mesh, Replicate(), Shard(0)), torch.clone]
    turns = itertools.cycle([True] + [False] * (ranks - 2) * 2)
    dtype = torch.float32 if ranks == 2 else torch.float64
    own = assert_match_the_kernel(placers, 3 * 401, dtype, lambda _: next(turns))
    dist.broadcast(first := own.clone(), 0)
    assert torch.equal(own, first)


def each_rank_may_pick_its_own_candidates(folder):
    """These are the same steps, taken as on a device."""
    with mock.patch.object(transfers, "is_on_host", return_value=False):
        hard_steps_match_the_kernel_and_copies_keep_the_same_bits(folder)


def a_frozen_shard_counts_towards_the_set(_):
    place = placer(dist.init_device_mesh("cpu", (dist.get_world_size(),)), Shard(0))
    x, gradient = torch.full((4,), 0.125), torch.tensor([-2.0, 0.5, 0, -2.25])
    for region in (Simplex(), L1Ball(1)):
        params = [nn.Parameter(place(x.clone())) for _ in range(2)]
        params[1].grad = place(gradient)
        found = projected(params, region)
        torch.testing.assert_close(found, torch.tensor([0.125] * 5 + [0, 0, 0.375]))


def a_set_that_is_empty_on_one_rank_raises_on_all(_):
    place = placer(dist.init_device_mesh("cpu", (dist.get_world_size(),)), Shard(0))
    x, ones = torch.tensor([0.0, 0, 0, 9]), torch.ones(4)
    for case in [
        (L1_BALL, 1.0, Box(0, 1)),
        (PROJECT, 0, Simplex(5) & Box(0, 1)),
        (PROJECT, 0, Simplex() & Box(-2, [1, 1, 1, -1])),
        (PROJECT, 0, L1Ball(1) & Box([0.6, 0, 0, 0.6], 1)),
    ]:
        with pytest.raises(InfeasibleError):
            solved([place], x, ones, *case)


def square_mesh():
    return dist.init_device_mesh("cpu", (2, 2), mesh_dim_names=("rows", "columns"))


def each_dimension_of_a_mesh_may_shard_a_parameter(_):
    mesh, gradient = square_mesh(), torch.tensor([-4.0, 0])
    placers = [placer(mesh[name], Shard(0)) for name in ("rows", "columns")]
    params = [nn.Parameter(place(torch.zeros(2))) for place in placers]
    for p, place in zip(params, placers, strict=True):
        p.grad = place(gradient)
    DISFOM(params, 1, radius=2).step()
    assert flat(params).tolist() == [1, 0, 1, 0]


def any_slices_of_a_mesh_match_one_process(_):
    mesh, line = square_mesh(), dist.init_device_mesh("cpu", (4,))
    crossed = [placer(mesh["rows"], Shard(0)), placer(mesh["columns"], Shard(1)), torch.clone]
    names = ("none", "simplex", "l2 ball", "l2 ball and box")
    assert_match_one_process(crossed, {name: regions(18)[name] for name in names})
    nested = [crossed[0], placer(mesh, Replicate(), Shard(0)), placer(line, Shard(0))]
    assert_match_one_process(nested, {"ball": regions(18)["ball"]})


def a_mesh_that_leaves_out_a_rank_is_refused_on_all(_):
    low, high, line = (dist.DeviceMesh("cpu", ranks) for ranks in ([0, 1], [2, 3], [0, 1, 2, 3]))
    for other in (high, line):
        for make in MAKERS.values():
            with pytest.raises(ValueError, match=r"^params holds DTensors whose meshes leave out"):
                pulled(make, None, [placer(low, Shard(0)), placer(other, Shard(0))])
    with pytest.raises(TypeError, match=r"^params holds a DTensor that is Partial"):
        Adaptive([nn.Parameter(DTensor.from_local(torch.ones(2), line, [Partial()]))])


def shards_may_be_offloaded_from_their_device(_):
    """FSDP's CPUOffloadPolicy leaves DTensors whose mesh is the device's, with parts on the CPU."""
    sets = {name: regions(12)[name] for name in ("none", "ball", "l2 ball", "l2 ball and box")}
    sets["vector box"] = Box(-torch.linspace(0, 0.01, 12), 0.1)
    with accelerator():
        place = placer(dist.DeviceMesh.from_group(dist.group.WORLD, DEVICE.type), Shard(0))

        def offloaded(whole):
            return place(whole).cpu()

        example = offloaded(torch.ones(2))
        assert (example.to_local().is_cpu, example.device_mesh.device_type) == (True, DEVICE.type)
        assert_match_one_process([offloaded, offloaded], sets)


def an_l2_ball_resumes_beside_a_frozen_shard(folder):
    """The weights start outside the ball. The resumed run has another until it has loaded."""
    center = torch.full((D - 6,), 1 / D, dtype=torch.float64)

    def start(make, sharded, radius):
        model, params = network(sharded)
        params[1].requires_grad_(False)
        return model, params[:4], make(params[:4], L2Ball(radius, center))

    for kind, make in MAKERS.items():
        model, params, optimizer = start(make, True, 0.006)
        train(model, params, optimizer, range(4))
        whole = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
        checkpoint.save(whole, checkpoint_id=f"{folder}/{kind}")

        model, params, optimizer = start(make, True, 1e-6)
        weights, state = get_state_dict(model, optimizer)
        checkpoint.load({"model": weights, "optimizer": state}, checkpoint_id=f"{folder}/{kind}")
        set_state_dict(model, optimizer, model_state_dict=weights, optim_state_dict=state)
        found = train(model, params, optimizer, range(4, 8))
        expected = train(*start(make, False, 0.006), range(8))
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-9)
        assert (found - center).norm().item() <= 0.006 * (1 + 1e-9)
        assert torch.equal(found[20:25], flat(network(False)[1][1:2]))


def a_wrapper_that_deals_out_the_parameters_is_refused(_):
    params, alone = network(False)[1], dist.new_subgroups(1)[0]
    for make in MAKERS.values():
        build = functools.partial(make, region=L1Ball(1))
        with pytest.raises(TypeError, match=r"^ZeroRedundancyOptimizer gives each process a part"):
            ZeroRedundancyOptimizer(params, build)
        assert ZeroRedundancyOptimizer(params, build, alone).optim.param_groups[0]["constraint"]

        # Other wrappers swap a finished optimiser's parameters for a flat copy, or a part of one.
        optimizer, whole = build(params), torch.ones(D)
        part = whole.clone().chunk(dist.get_world_size())[dist.get_rank()]
        whole.grad, part.grad = torch.ones_like(whole), torch.ones_like(part)
        optimizer.param_groups[0] |= {"params": [whole], "constraint": Box(0, 1)}
        optimizer.step()
        assert whole.sum() < D
        optimizer.param_groups[0]["params"] = [part]
        with pytest.raises(TypeError, match=r"^params were replaced by a part of the weights"):
            optimizer.step()


def a_ball_around_a_sharded_parameter_stays(_):
    place = placer(dist.init_device_mesh("cpu", (dist.get_world_size(),)), Shard(0))
    w = nn.Parameter(place(torch.arange(4.0)))
    optimizer = DISFOM([w], 1, rho=0, constraint=L2Ball(1, w))
    w.grad = place(-torch.ones(4))
    for _ in range(3):
        optimizer.step()
    assert flat([w]).tolist() == [0.5, 1.5, 2.5, 3.5]


def half_precision_shards_resume_with_their_masters(folder):
    place = placer(dist.init_device_mesh("cpu", (dist.get_world_size(),)), Shard(0))

    def fresh(**settings):
        model = nn.ParameterList([place(torch.ones(3, dtype=torch.bfloat16))])
        return model, DISFOM(model, 2.0**-11, rho=0, **settings)

    model, optimizer = fresh(maximize=True)
    for k in range(4):
        model[0].grad = place(torch.ones(3, dtype=torch.bfloat16))
        for _ in range(4):
            optimizer.step()
        checkpoint.save({"run": get_state_dict(model, optimizer)[1]}, checkpoint_id=f"{folder}/{k}")
        weights, (model, optimizer) = model.state_dict(), fresh()
        state = {"run": get_state_dict(model, optimizer)[1]}
        checkpoint.load(state, checkpoint_id=f"{folder}/{k}")
        set_state_dict(model, optimizer, model_state_dict=weights, optim_state_dict=state["run"])
    assert flat(model).tolist() == [1 + 2.0**-7] * 3


if __name__ == "__main__":
    dist.init_process_group("gloo")
    for check in sys.argv[2:]:
        globals()[check](sys.argv[1])
        print(f"passed {check}", flush=True)
    dist.barrier()
    dist.destroy_process_group()
