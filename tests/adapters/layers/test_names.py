"""The layers take labels, complex centers and groups on x ≥ 0 as `disfom.prox` does."""

import numpy as np
import pandas as pd
import pytest

from disfom import Box, L1Ball, L2Ball, Partition, Simplex

torch = pytest.importorskip("torch")
jax = pytest.importorskip("jax")

import disfom.jax  # noqa: E402
import disfom.torch  # noqa: E402

V, SHOPS = np.float32([1, 2, 3, 4]), ["west", "east"] * 2
TOTALS = pd.Series({"west": 100.0, "north": 1, "east": 10})
IDS, BY_ID = Partition([10**5, 1] * 2), np.where(np.arange(10**5 + 1) == 1, 10.0, 100)
REGION, PARTS = Simplex(TOTALS), Partition(SHOPS)
SHRUNK = V * np.tile([1 - 10**-0.5, 1 - 0.1 * 20**-0.5], 2)
# Each has a call on a module, v and a method, and its answer.
CALLS = {
    "total": (lambda m, v, k: m.project(v, REGION, segments=PARTS, **k), [49, 4, 51, 6]),
    "bare labels": (lambda m, v, k: m.project(v, REGION, segments=SHOPS, **k), [49, 4, 51, 6]),
    "set inside": (
        lambda m, v, k: m.project(v, Simplex(TOTALS), segments=PARTS, **k),
        [49, 4, 51, 6],
    ),
    "by id": (lambda m, v, k: m.project(v, Simplex(BY_ID), segments=IDS, **k), [49, 4, 51, 6]),
    "penalty": (lambda m, v, k: m.linf(v, TOTALS / 100, segments=PARTS, **k), [1, 2, 2, 3.9]),
    "weights": (lambda m, v, k: m.l1(v, 0.01, weights=TOTALS, groups=PARTS, **k), SHRUNK),
    "cone": (
        lambda m, v, k: m.l1(v - 2, 0.5, groups=PARTS, constraint=Box(0), **k),
        [0, 0, 0.5, 1.5],
    ),
    "l2 center": (lambda m, v, k: m.project(v[2:3] + 5j, L2Ball(1, 1j), **k), [0.6 + 1.8j]),
    "l1 center": (lambda m, v, k: m.project(v[2:3] + 5j, L1Ball(1, [1j]), **k), [0.6 + 1.8j]),
}
FRAMEWORKS = [(disfom.torch, torch.tensor), (disfom.jax, jax.numpy.array)]


@pytest.mark.parametrize("method", ["kernel", "native"])
@pytest.mark.parametrize(("module", "array"), FRAMEWORKS)
@pytest.mark.parametrize("name", CALLS)
def test_a_layer_gives_the_answer_by_the_labels(name, module, array, method):
    call, wanted = CALLS[name]
    np.testing.assert_allclose(call(module, array(V), {"method": method}), wanted, rtol=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["total", "set inside", "by id", "weights", "cone"])
def test_compiling_changes_no_answer(name):
    call, wanted = CALLS[name]
    torch.compiler.reset()
    whole = name in ("by id", "cone")  # A look-up by pandas breaks the graph.
    layer = torch.compile(lambda v: call(disfom.torch, v, {}), backend="eager", fullgraph=whole)
    np.testing.assert_allclose(layer(torch.tensor(V)), wanted, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(lambda v: call(disfom.jax, v, {}))(V), wanted, rtol=1e-6)


def test_groups_on_a_cone_have_a_gradient():
    v = torch.tensor([3, -4, 2, -1, 0.1], dtype=torch.float64, requires_grad=True)
    keywords = {"groups": [0, 0, 0, 1, 2], "constraint": Box(0)}
    assert torch.autograd.gradcheck(lambda v: disfom.torch.l1(v, 1, **keywords), v)


@pytest.mark.parametrize("method", ["kernel", "native"])
@pytest.mark.parametrize(("module", "array"), FRAMEWORKS)
def test_what_cannot_be_taken_is_named(module, array, method):
    v, cap = array(V), pd.Series(V, list("abcd"))
    for center in (1j, 1j * V):
        with pytest.raises(TypeError, match=r"^constraint's center is complex"):
            module.project(v, L2Ball(1, center), method=method)
    with pytest.raises(ValueError, match=r"^groups cannot be combined with a constraint"):
        module.l1(v, 1, center=v, groups=SHOPS, constraint=Box(0), method=method)
    with pytest.raises(ValueError, match=r"^center and groups have the same labels in another"):
        module.l1(v, 1, center=cap, groups=cap[::-1], method=method)


def test_an_optimiser_refuses_a_complex_center():
    with pytest.raises(TypeError, match=r"^constraint's center is complex"):
        disfom.torch.DISFOM([torch.zeros(2, requires_grad=True)], 0.1, constraint=L2Ball(1, 1j))
