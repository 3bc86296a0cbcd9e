"""The backward pass in C, against differences of `disfom.prox` and against the general path."""

import functools
import weakref

import corners
import numpy as np
import pytest

from disfom import Box, L1Ball, L2Ball, Simplex, prox

torch = pytest.importorskip("torch")
from disfom import torch as layers  # noqa: E402
from disfom.torch._layers import autograd  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def penalised(name):
    return lambda m, v, t, c, lo, hi, **k: getattr(m, name)(
        v, t, center=c, constraint=Box(lo, hi), **k
    )


CASES = {
    **{name: penalised(name) for name in ("l1", "l1_squared", "l1_ball")},
    "box": lambda m, v, t, c, lo, hi, **k: m.project(v, Box(lo, hi), **k),
    "capped": lambda m, v, t, c, lo, hi, **k: m.project(v, Simplex(t) & Box(lo, hi), **k),
    "ball": lambda m, v, t, c, lo, hi, **k: m.project(v, L1Ball(t, c) & Box(lo, hi), **k),
    "l2 ball": lambda m, v, t, c, lo, hi, **k: m.project(v, L2Ball(t, c) & Box(lo, hi), **k),
}
# The shapes of v, of a number for each vector and of the other data, and the keywords. 300 rows are
# several blocks, and 150 coordinates are whole blocks of registers and a part of one.
LAYOUTS = {
    "shared": ((300, 150), (), (150,), {"dim": -1}),
    "numbers": ((3, 150), (3,), (), {"dim": 1}),
    "one vector": ((3, 5), (), (5,), {"dim": None}),
    "first axis": ((6, 2, 3), (1, 2, 1), (6, 1, 3), {"dim": 0}),
    "segments": ((3, 9), (3,), (9,), {"dim": 1, "segments": [2, 0, 0, 2, 1, 0, 1, 2, 1]}),
}


@pytest.fixture
def only_in_c(monkeypatch):
    def refuse(*_):
        raise AssertionError("the general path was taken")

    monkeypatch.setattr(autograd, "derivative", refuse)


def data(rng, layout):
    v, number, other, _ = LAYOUTS[layout]
    ends = [(0.3, 0.9), (0.0, 0.1), (-0.4, -0.1), (0.35, 0.6)]
    shapes = [number, other, other, other]
    others = [np.array(rng.uniform(*e, shape)) for e, shape in zip(ends, shapes, strict=True)]
    return [rng.standard_normal(v), *others]


@pytest.mark.usefixtures("only_in_c")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("varied", [[0], [0, 1], [2], [0, 1, 2, 3, 4]], ids=str)
@pytest.mark.parametrize("scaled", [False, True])
def test_each_gradient_matches_differences(rng, name, layout, varied, scaled):
    arguments, own = data(rng, layout), dict(LAYOUTS[layout][3])
    dim = own.pop("dim")
    for key in ["metric", "weights"][: scaled * (1 + name.startswith("l1"))]:
        own[key] = rng.uniform(0.5, 2, arguments[0].shape[-1])
    tensors = [torch.tensor(a, requires_grad=i in varied) for i, a in enumerate(arguments)]
    x = CASES[name](layers, *tensors, dim=dim, **own) + 0 * sum(t.sum() for t in tensors)
    g = rng.standard_normal(x.shape)
    x.backward(torch.tensor(g))
    for i in varied:
        step = 1e-8 * rng.standard_normal(arguments[i].shape)
        ahead, behind = (
            CASES[name](
                prox, *arguments[:i], arguments[i] + h, *arguments[i + 1 :], axis=dim, **own
            )
            for h in (step, -step)
        )
        expected = np.vdot(g, ahead - behind) / 2
        assert np.vdot(tensors[i].grad, step) == pytest.approx(expected, rel=1e-5, abs=2e-13)


@pytest.mark.parametrize("case", [*corners.NATIVE, "l2 ball and box"])
@pytest.mark.parametrize("varied", ["v", "vt", corners.DATA.keys()], ids=["v", "vt", "all"])
def test_at_a_corner_it_gives_the_gradients_of_the_general_path(rng, case, varied):
    points, g = torch.tensor(corners.points(case, 60)), torch.tensor([1.0, 10, 100]).double()

    def loss(some, others):
        return (corners.CASES[case](layers, others | some) * g).sum() + 0 * some["v"].sum()

    named = torch.func.vmap(corners.named)(points)
    expected = torch.func.vmap(torch.func.grad(loss))({k: named[k] for k in varied}, named)
    for i, point in enumerate(map(corners.named, points)):
        some = {k: point[k].clone().requires_grad_() for k in varied}
        found = torch.autograd.grad(loss(some, point), [*some.values()], materialize_grads=True)
        torch.testing.assert_close(found, tuple(expected[k][i] for k in varied))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("layout", ["first axis", "segments"])
@pytest.mark.parametrize("varied", [[0, 1], [0, 1, 2, 3, 4]], ids=str)
def test_its_gradients_have_gradients(rng, name, layout, varied):
    tensors = [torch.tensor(a, requires_grad=i in varied) for i, a in enumerate(data(rng, layout))]
    layer = functools.partial(CASES[name], layers, **LAYOUTS[layout][3])
    assert torch.autograd.gradgradcheck(layer, tensors, fast_mode=True)
    loss, inputs = layer(*tensors).square().sum(), [tensors[i] for i in varied]
    both = [
        torch.autograd.grad(loss, inputs, create_graph=graph, materialize_grads=True)
        for graph in (True, False)
    ]
    torch.testing.assert_close(*both)


@pytest.mark.parametrize("create_graph", [False, True])
def test_v_may_be_changed_after_the_call_and_may_also_be_the_center(create_graph):
    start = torch.tensor([3.0, -1, 2], requires_grad=True)
    v = 1 * start
    x = layers.l1_ball(v, 1, center=v / 2)  # Only the first coordinate and the last one move.
    v.zero_()
    (gradient,) = torch.autograd.grad(x[0], start, create_graph=create_graph)
    assert gradient.tolist() == [0.75, 0, -0.25]


def test_the_graph_does_not_keep_v():
    v = 1 * torch.ones(4, requires_grad=True)
    storage, x = weakref.ref(v.untyped_storage()), layers.sparsemax(v)
    del v
    assert storage() is None
    assert x.requires_grad


def test_threads_do_not_change_a_bit(rng):
    arguments, threads = data(rng, "shared"), torch.get_num_threads()
    arguments[0] = rng.standard_normal((3000, 150))

    def gradients(count):
        torch.set_num_threads(count)
        tensors = [torch.tensor(a, dtype=torch.float32, requires_grad=True) for a in arguments]
        return torch.autograd.grad(CASES["l1_ball"](layers, *tensors, dim=1).sin().sum(), tensors)

    try:
        torch.testing.assert_close(gradients(3), gradients(1), rtol=0, atol=0)
    finally:
        torch.set_num_threads(threads)


@pytest.mark.usefixtures("only_in_c")
def test_a_vertex_of_a_capped_simplex_and_an_infinite_cotangent_stay_in_c():
    v = torch.tensor([[5.0, 3, 0, -1], [0.5, 0.25, 0.25, -9]], requires_grad=True)
    x = layers.project(v, Simplex([2, 1]) & Box(0, 1), dim=1)
    x.backward(torch.tensor([[1.0, 2, np.inf, 4], [3, 0, 0, np.inf]]))
    assert v.grad.tolist() == [[0, 0, 0, 0], [2, -1, -1, 0]]


@pytest.mark.parametrize("keywords", [{}, {"group_dim": 1}, {"groups": [0, 1, 1, 0]}], ids=str)
def test_complex_values_and_groups_give_the_bits_of_prox_and_have_gradients(rng, keywords):
    z = rng.standard_normal((3, 4)) + 1j * rng.standard_normal((3, 4))
    tensors = torch.tensor(z, requires_grad=True), torch.tensor(0.7).double().requires_grad_()
    layer = functools.partial(layers.l1_squared, dim=1, **keywords)
    own = {key.replace("dim", "axis"): value for key, value in keywords.items()}
    expected = prox.l1_squared(z, tensors[1].item(), axis=1, **own)
    np.testing.assert_array_equal(layer(*tensors).detach(), expected)
    assert torch.autograd.gradcheck(lambda *a: layer(*a).mul_(2), tensors, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, tensors, fast_mode=True)
