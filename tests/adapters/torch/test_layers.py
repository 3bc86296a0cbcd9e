"""The differentiable operators in torch, against finite differences and entmax."""

import tracemalloc

import numpy as np
import pytest
from processes import python
from regions import NAMES, OPERATORS, call, regions

from disfom import Box, InfeasibleError, L1Ball, Simplex, prox

torch = pytest.importorskip("torch")
entmax = pytest.importorskip("entmax")
from disfom import torch as layers  # noqa: E402

D = 6
PARAMETERS = {"project": 0, "l1": 0.15, "l1_squared": 0.3, "l1_ball": 0.7}


def inputs(operator, seed=0):
    rng = np.random.default_rng(seed)
    arrays = (
        0.6 * rng.standard_normal((2, D)),
        PARAMETERS[operator] * np.array([1, 1.3]),
        1 / D + 0.03 * rng.standard_normal(D),
    )
    return [torch.tensor(a, requires_grad=True) for a in arrays]


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("weights", [None, [1, 0, 0.5, 2, 1.3, 0.8]])
def test_the_first_two_derivatives_match_finite_differences(operator, name, weights):
    region, arguments = regions(D)[name], inputs(operator, NAMES.index(name))

    def layer(v, parameter, center):
        return call(layers, operator, v, parameter, region, center, weights, dim=1)

    v, parameter, center = (a.detach().numpy() for a in arguments)
    expected = call(prox, operator, v, parameter, region, center, weights, axis=1)
    np.testing.assert_array_equal(layer(*arguments).detach(), expected)
    assert torch.autograd.gradcheck(layer, arguments)
    assert torch.autograd.gradgradcheck(layer, arguments, fast_mode=True)


@pytest.mark.parametrize("dim", [None, 0, (0, 2), -1, ()])
def test_any_axes_make_a_vector(dim):
    v = torch.randn(3, 2, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    radius, region = torch.tensor(0.9, dtype=torch.float64), L1Ball(0.8, 0.05)
    arguments = v.requires_grad_(), radius.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda v, r: layers.l1_squared(v, r, constraint=region, dim=dim), arguments
    )
    assert torch.autograd.gradcheck(lambda v: layers.sparsemax(v, dim), v)


def test_a_center_is_a_kink_only_where_something_holds_x_there():
    def jacobian(function):
        return torch.func.jacrev(function)(torch.tensor([0.0, 0, 2])).diagonal().tolist()

    assert jacobian(lambda v: layers.l1(v, 1)) == [0, 0, 1]
    assert jacobian(lambda v: layers.l1(v, 1, weights=[1, 0, 1])) == [0, 1, 1]
    assert jacobian(lambda v: layers.l1(v, 0)) == [1, 1, 1]
    assert jacobian(lambda v: layers.l1_ball(v, 5)) == [1, 1, 1]
    assert jacobian(lambda v: layers.project(v, L1Ball(5))) == [1, 1, 1]
    assert jacobian(lambda v: layers.project(v, Box(0, 5))) == [0, 0, 1]
    assert jacobian(lambda v: layers.l1_ball(v, 0)) == [0, 0, 0]


@pytest.mark.parametrize("shape", [(5, 3), (4, 130), (2, 5000)])
@pytest.mark.parametrize("ties", [False, True])
def test_sparsemax_and_its_gradient_match_entmax(shape, ties):
    torch.manual_seed(0)
    v, g = torch.randn(2, *shape, dtype=torch.float64)
    v = ((2 * v).round() / 2 if ties else v / 4).requires_grad_()
    ours, theirs = layers.sparsemax(v), entmax.sparsemax(v, dim=-1)
    general = layers.project(v, Simplex() & Box(), dim=-1)
    for x in (ours, general):
        torch.testing.assert_close(x, theirs)
        torch.testing.assert_close(
            *(torch.autograd.grad(y, v, g, retain_graph=True) for y in (x, theirs))
        )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_padded_attention_has_finite_outputs_and_gradients(dtype):
    scores = torch.tensor(
        [[1, 0.5, -np.inf], [-np.inf] * 3, [0, 0, 0]], dtype=dtype, requires_grad=True
    )
    with torch.autocast("cpu"):
        x = layers.sparsemax(scores)
    assert x.dtype == dtype
    assert x[:2].tolist() == [[0.75, 0.25, 0], [0, 0, 0]]
    x.backward(torch.tensor([[1, 0, np.inf], [1, 2, 3], [3, 0, 0]], dtype=dtype))
    assert scores.grad.tolist() == [[0.5, -0.5, 0], [0, 0, 0], [2, -1, -1]]
    with pytest.raises(InfeasibleError, match="vector 1"):
        layers.project(scores, Simplex(), dim=1)


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("name", ["none", "simplex", "everything"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_vector_is_nan_and_leaves_the_others(operator, name, bad):
    results = []
    for spoil in (False, True):
        v, parameter, center = inputs(operator)
        v.data[0, 1] = bad if spoil else 0
        x = call(layers, operator, v, parameter, regions(D)[name], center, dim=1)
        results.append((x, *torch.autograd.grad(x, v, torch.arange(2.0 * D).view(2, D))))
    for clean, spoilt in zip(*results, strict=True):
        assert spoilt[0].isnan().all()
        assert torch.equal(clean[1], spoilt[1])


@pytest.mark.parametrize("name", ["simplex", "weighted ball and box", "rows"])
@pytest.mark.parametrize("operator", ["project", "l1_squared"])
def test_function_transforms_agree_with_autograd(name, operator):
    v, parameter, center = inputs(operator)

    def layer(v, parameter):
        return call(layers, operator, v, parameter, regions(D)[name], center.detach())

    def loss(v, parameter):
        return layer(v, parameter).square().sum()

    mapped = torch.func.vmap(torch.func.grad(loss), (1, 0))(v.T, parameter)
    for i in range(2):
        torch.testing.assert_close(
            mapped[i], torch.autograd.grad(loss(v[i], parameter[i]), v)[0][i]
        )
    expected = torch.autograd.functional.jacobian(lambda v: layer(v, 0.3), v[0])
    torch.testing.assert_close(torch.func.jacrev(layer)(v[0], 0.3), expected)
    torch.testing.assert_close(expected, expected.T)


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_a_compiled_graph_is_whole_and_follows_its_set(backend):
    def model(v, radius, center, region):
        x = layers.l1_ball(2 * v, radius, center=center, constraint=region, dim=1)
        return (x.square() + layers.sparsemax(v) * v + layers.project(v, region, dim=1).sin()).sum()

    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, backend=backend)
    for name in ["capped simplex", "rows", "box"][: 3 if backend == "aot_eager" else 1]:
        arguments, region = inputs("l1_ball"), regions(D)[name]
        found, expected = (f(*arguments, region) for f in (compiled, model))
        torch.testing.assert_close(found, expected)
        torch.testing.assert_close(*(torch.autograd.grad(y, arguments) for y in (found, expected)))


def test_a_contiguous_tensor_is_not_copied():
    v = torch.randn(64, 16384)
    layers.sparsemax(v)
    tracemalloc.start()
    with torch.profiler.profile(profile_memory=True) as profile:
        layers.sparsemax(v)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak + sum(max(e.self_cpu_memory_usage, 0) for e in profile.events()) < 1.5 * v.nbytes


def test_bad_input_is_named():
    v, learnt = torch.ones(2, 3), torch.ones(3, requires_grad=True)
    for bad, error, match in [
        (lambda: layers.l1(v, 1, weights=learnt), ValueError, "^weights requires a gradient"),
        (lambda: layers.l1(v, {"w": 1}), TypeError, "^penalty must hold real numbers"),
        (lambda: layers.l1(v, 1, constraint=Simplex(), method="native"), ValueError, "^method 'n"),
        (lambda: layers.l1(v, -1), ValueError, "^penalty must"),
        (lambda: layers.l1(v, 1, weights=-1), ValueError, "^weights must"),
        (lambda: layers.l1_ball(v, learnt, dim=1), ValueError, "^radius has shape"),
        (lambda: layers.sparsemax(v, 2), ValueError, "^dim 2 is out of bounds"),
        (lambda: layers.sparsemax(v.long()), TypeError, "^v must be a dense tensor"),
    ]:
        with pytest.raises(error, match=match):
            bad()


def test_the_attention_example_learns_and_draws(tmp_path):
    pytest.importorskip("sklearn")
    printed = python("examples/attention.py", "--plot", tmp_path / "attention.png").stdout
    accuracy, rows = (float(line.split()[-1].rstrip("%")) for line in printed.splitlines()[:2])
    assert accuracy > 90
    assert rows < 5
    assert (tmp_path / "attention.png").stat().st_size > 0
