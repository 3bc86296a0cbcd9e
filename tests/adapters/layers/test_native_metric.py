"""The layers' array form in a metric of twelve orders of magnitude, compiled and on segments."""

import numpy as np
import pytest

from disfom import Box, L1Ball, L2Ball, Partition, Simplex, prox

torch = pytest.importorskip("torch")
jax = pytest.importorskip("jax")
import disfom.jax  # noqa: E402
import disfom.torch  # noqa: E402

EPS = float(np.finfo(np.float32).eps)
SETS = [Simplex(3), Simplex(3) & Box(0, 0.25), L1Ball(2, 0.125) & Box(-1, 0.5), L2Ball(0.5)]


def answers(module, v, **keywords):
    """The product is there for a compiler to fuse into the layer."""
    v = v * 1.7
    projections = [module.project(v, region, **keywords) for region in SETS]
    return [*projections, module.l1_squared(v, 1e-3, center=0.125, **keywords)]


@pytest.mark.parametrize("framework", ["torch", "jax"])
@pytest.mark.parametrize("segments", [None, Partition(np.arange(300) % 3)], ids=["whole", "cut"])
def test_it_gives_the_kernels_answers_in_float32(rng, framework, segments):
    v = rng.standard_normal((6, 300), np.float32)
    metric = np.float32(10 ** rng.uniform(-8, 4, v.shape))
    given = {"metric": metric, "segments": segments}
    if framework == "torch":
        own = given | {"metric": torch.tensor(metric), "method": "native"}
        found = answers(disfom.torch, torch.tensor(v), dim=1, **own)
    else:
        run = jax.jit(lambda v, m: answers(disfom.jax, v, axis=1, **given | {"metric": m}))
        found = run(v, metric)
    for x, expected in zip(found, answers(prox, v, axis=1, **given), strict=True):
        np.testing.assert_allclose(x, expected, rtol=0, atol=32 * EPS * 1.7 * np.abs(v).max())
    for x, region in zip(found, SETS, strict=False):
        assert region.contains(np.asarray(x), axis=1, segments=segments).all()


def test_an_l2_ball_in_a_metric_has_first_and_second_derivatives():
    def layer(v, radius, center):
        metric = torch.tensor([0.01, 1, 30, 2], dtype=torch.float64)
        return disfom.torch.project(v, L2Ball(radius, center), metric=metric, method="native")

    data = ([2.0, 0.9, -1.1, 0.7], 0.8, [0.3, 0.2, 0.2, 0.25])
    arguments = [torch.tensor(a, dtype=torch.float64, requires_grad=True) for a in data]
    assert torch.autograd.gradcheck(layer, arguments)
    assert torch.autograd.gradgradcheck(layer, arguments)


def test_an_l2_ball_of_radius_0_grows_along_the_metric_times_v():
    def layer(radius):
        v, metric = torch.tensor([1.0, 8]), torch.tensor([3, 0.5])
        return disfom.torch.project(v, L2Ball(radius), metric=metric, method="native")

    assert torch.func.jacrev(layer)(torch.tensor(0.0)).tolist() == pytest.approx([0.6, 0.8])
