"""The layers on segments, beside the same layers on each segment alone."""

import numpy as np
import pandas as pd
import pytest

from disfom import Box, InfeasibleError, L1Ball, L2Ball, Partition, Polyhedron, Simplex, prox

torch = pytest.importorskip("torch")
jax = pytest.importorskip("jax")
from device import DEVICE, accelerator  # noqa: E402

import disfom.jax  # noqa: E402
import disfom.torch  # noqa: E402

jax.config.update("jax_enable_x64", True)
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
sparsemax = disfom.torch.sparsemax

COUNT = 6
LABELS = np.array([3, 0, 3, 1, 3, 4, 0, 3, 4, 3, 0, 4])  # Segments 2 and 5 are empty.
PARTS = Partition(LABELS, count=COUNT)
# Each takes v, a number for each vector, a center and upper bounds.
NATIVE = {
    "simplex": lambda m, v, t, c, hi, **k: m.project(v, Simplex(t), **k),
    "capped": lambda m, v, t, c, hi, **k: m.project(v, Simplex(t / 2) & Box(0, hi), **k),
    "box": lambda m, v, t, c, hi, **k: m.project(v, Box(c, hi), **k),
    "l2 ball": lambda m, v, t, c, hi, **k: m.project(v, L2Ball(t, c), **k),
    "l1": lambda m, v, t, c, hi, **k: m.l1(v, t / 3, center=c, **k),
    "l1_squared": lambda m, v, t, c, hi, **k: m.l1_squared(
        v, t, center=c, constraint=Box(-1, hi), **k
    ),
    "l1_ball": lambda m, v, t, c, hi, **k: m.l1_ball(v, t, center=c, weights=2, **k),
}
HOSTED = {
    "turnover": lambda m, v, t, c, hi, **k: m.l1_ball(
        v, t + 0.3, center=c, constraint=Simplex(), **k
    ),
    "two balls": lambda m, v, t, c, hi, **k: m.l1_squared(v, t / 9, constraint=L1Ball(t, c), **k),
    "l2 ball and box": lambda m, v, t, c, hi, **k: m.l1(
        v, t / 9, constraint=L2Ball(t, c) & Box(-1, hi), **k
    ),
}
LAYERS = NATIVE | HOSTED


def arguments(rng):
    """With two heads, on the last axis."""
    n = LABELS.size
    v, t = 2 * rng.standard_normal((n, 2)), rng.uniform(0.8, 1.2, (COUNT, 2))
    return v, t, rng.uniform(0.05, 0.1, (n, 1)), rng.uniform(0.65, 0.9, (n, 2))


def tracked(arrays):
    return [torch.tensor(array, requires_grad=True) for array in arrays]


def one_by_one(name, arrays, g):
    """The answer and the gradients, from the layer on each segment."""
    v, t, c, hi = tensors = tracked(arrays)
    x = torch.zeros_like(v)
    for k in np.unique(LABELS):
        own = torch.from_numpy(k == LABELS)
        x[own] = LAYERS[name](disfom.torch, v[own], t[k], c[own], hi[own], dim=0)
    return x.detach(), *torch.autograd.grad(x, tensors, torch.tensor(g), materialize_grads=True)


def assert_close(found, wanted):
    for a, b in zip(found, wanted, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "method"), [*((k, "auto") for k in LAYERS), *((k, "native") for k in NATIVE)]
)
def test_torch_has_each_segments_value_and_gradients(rng, name, method):
    arrays, g = arguments(rng), rng.standard_normal((LABELS.size, 2))

    def layer(*tensors):
        return LAYERS[name](disfom.torch, *tensors, dim=0, segments=PARTS, method=method)

    wanted, tensors = one_by_one(name, arrays, g), tracked(arrays)
    x = layer(*tensors)
    assert_close([x.detach()], [LAYERS[name](prox, *arrays, axis=0, segments=PARTS)])
    found = torch.autograd.grad(x, tensors, torch.tensor(g), materialize_grads=True)
    assert_close([x.detach(), *found], wanted)
    v = tensors[0]
    x = layer(v, *map(torch.tensor, arrays[1:]))
    assert_close(torch.autograd.grad(x, v, torch.tensor(g)), wanted[1:2])
    assert torch.autograd.gradgradcheck(layer, tensors, fast_mode=True, check_fwd_over_rev=True)


@pytest.mark.parametrize("name", ["simplex", "capped", "l2 ball", "l1_squared", "turnover"])
def test_jax_has_them_with_traced_labels(rng, name):
    arrays, g = arguments(rng), rng.standard_normal((LABELS.size, 2))

    @jax.jit
    def both(labels, *inputs):
        parts = Partition(labels, count=COUNT)
        x, back = jax.vjp(lambda *a: LAYERS[name](disfom.jax, *a, axis=0, segments=parts), *inputs)
        return x, *back(g)

    wanted = one_by_one(name, arrays, g)
    assert_close(both(LABELS, *arrays), wanted)
    assert_close([LAYERS[name](disfom.jax, *arrays, axis=0, segments=PARTS)], wanted[:1])


@pytest.mark.parametrize("method", ["auto", "native"])
def test_each_sum_follows_its_total_at_a_vertex(method):
    totals, cap = tracked([[2.0, 1, 0], 1.0])
    v = torch.tensor([5.0, 9, 3, 0, -1, 4, 2], dtype=torch.float64)
    region = Simplex(totals) & Box(0, cap)
    x = disfom.torch.project(v, region, segments=[0, 1, 0, 0, 0, 1, 2], method=method)
    assert_close([x.detach()], [[1, 1, 1, 0, 0, 0, 0]])
    assert_close(torch.autograd.grad(x.sum(), [totals, cap]), [[1, 1, 1], 0])


@pytest.mark.parametrize("method", ["auto", "native"])
def test_a_masked_segment_gives_zeros_and_a_nan_spoils_only_its_own(method):
    v = torch.tensor([[-np.inf, 1, -np.inf, 0.5, np.nan, 2], [1, 1, 1, -np.inf, 1, 1]])
    x = sparsemax(v.requires_grad_(), segments=torch.tensor([0, 1, 0, 1, 2, 2]), method=method)
    wanted = [[0, 0.75, 0, 0.25, np.nan, np.nan], [0.5, 1, 0.5, 0, 0.5, 0.5]]
    np.testing.assert_array_equal(x.detach(), wanted)
    (gradient,) = torch.autograd.grad(x[:, 1].sum(), v)
    np.testing.assert_array_equal(gradient[:, :4], [[0, 0.5, 0, -0.5], [0, 0, 0, 0]])


@pytest.mark.parametrize("method", ["auto", "native"])
def test_vmap_may_give_each_example_its_own_labels(rng, method):
    v, g = torch.tensor(rng.standard_normal((2, 3, LABELS.size)))
    labels = torch.tensor(np.array([rng.permutation(LABELS) for _ in v]))

    def loss(v, g, labels):
        return sparsemax(v, segments=Partition(labels, count=COUNT), method=method) @ g

    found = torch.func.vmap(torch.func.grad_and_value(loss))(v, g, labels)
    for i, own in enumerate(tracked(v.numpy())):
        value = loss(own, g[i], labels[i])
        assert_close([a[i] for a in found], [*torch.autograd.grad(value, own), value.detach()])


def test_labels_on_a_device_are_never_read_and_a_kept_partition_goes_there_once(rng):
    v = rng.standard_normal((LABELS.size, 2), np.float32)
    offsets = np.append(0, np.bincount(LABELS, minlength=COUNT).cumsum())
    with accelerator() as traffic:
        scores, labels, starts = (torch.tensor(a).to(DEVICE) for a in (v, LABELS, offsets))
        sparsemax(scores, 0, segments=PARTS)
        traffic.clear()
        ways = [PARTS, Partition(labels, count=COUNT), Partition(offsets=starts)]
        found = [sparsemax(scores, 0, segments=parts) for parts in ways]
        assert (traffic.reads, traffic.uploads) == (0, 0)
        with pytest.raises(ValueError, match=r"on a device.*count="):
            sparsemax(scores, 0, segments=labels)
        for x, own in zip(found, [LABELS, LABELS, np.sort(LABELS)], strict=True):
            wanted = prox.project(v, Simplex(), axis=0, segments=own)
            np.testing.assert_allclose(x.cpu(), wanted, atol=1e-6)


@pytest.mark.parametrize("how", ["compile", "export"])
def test_a_graph_takes_its_labels_as_an_input(rng, how):
    class Model(torch.nn.Module):
        def forward(self, v, labels):
            own = sparsemax(v, 0, segments=Partition(labels, count=COUNT))
            return own + sparsemax(v, 0, segments=PARTS)

    v, later = torch.tensor(rng.standard_normal((2, LABELS.size, 2)))
    if how == "compile":
        model = torch.compile(Model(), fullgraph=True, backend="aot_eager")
    else:
        model = torch.export.export(Model(), (v, torch.tensor(LABELS))).module()
    labels, wanted = torch.tensor(rng.permutation(LABELS)), []
    for run in (model, Model()):
        x = run(later.requires_grad_(), labels)
        wanted.append([x.detach(), *torch.autograd.grad(x.square().sum(), later)])
    assert_close(*wanted)


def test_traced_labels_or_offsets_at_fault_give_nan():
    v = np.array([1.0, 0.5, 7, 7])
    by_labels = jax.jit(lambda i: disfom.jax.sparsemax(v, segments=Partition(i, count=2)))
    np.testing.assert_array_equal(by_labels(np.array([1, 1, -1, 2])), [0.75, 0.25, np.nan, np.nan])
    by_offsets = jax.jit(lambda i: disfom.jax.sparsemax(v, segments=Partition(offsets=i)))
    assert by_offsets(np.array([0, 2, 4])).tolist() == [0.75, 0.25, 0.5, 0.5]
    for offsets in ([0, 5, 4], [1, 2, 4], [0, 2, 5]):
        assert np.isnan(by_offsets(np.array(offsets))).all()


@pytest.mark.parametrize("module", [disfom.torch, disfom.jax])
def test_bad_input_is_named(module):
    array = torch.tensor if module is disfom.torch else jax.numpy.array
    v, cap = array([1.0, 2, 3]), pd.Series([1.0, 2, 3], list("abc"))
    for call, error, match in (
        (lambda: module.sparsemax(v, segments=[0, 1]), ValueError, "^segments covers 2"),
        (lambda: module.sparsemax(v, segments=array([0, 0.5, 1])), ValueError, "^segments must h"),
        (lambda: module.l1(v, [1, 2, 3], segments=[0, 1, 1]), ValueError, "^penalty has shape"),
        (lambda: module.project(v, Polyhedron(cap), segments=[0] * 3), ValueError, "Polyhedron"),
        (
            lambda: module.project(v, Simplex() & Box(0, 0.6), segments=[0, 1, 0]),
            InfeasibleError,
            "in segment 1$",
        ),
        (
            lambda: module.l1(v, 1, center=cap[::-1], constraint=Box(0, cap)),
            ValueError,
            "^center and",
        ),
    ):
        with pytest.raises(error, match=match):
            call()
    assert module.sparsemax(v[:0], segments=[]).shape == (0,)
    kept = module.l1_ball(
        array([[3.0, 1], [3, 1]]),
        array([[1.0], [2]]),
        **{"dim" if module is disfom.torch else "axis": 1},
    )
    assert kept.tolist() == [[1, 0], [2, 0]]
