"""The array form at the ends of float32's range, and on very long segments."""

import itertools

import numpy as np
import pytest

from disfom import Box, L1Ball, L2Ball, Partition, Simplex, prox

torch = pytest.importorskip("torch")
jax = pytest.importorskip("jax")
import disfom.jax  # noqa: E402
import disfom.torch  # noqa: E402

EPS = float(np.finfo(np.float32).eps)
each_framework = pytest.mark.parametrize("framework", ["torch", "jax"])


def natively(framework, function, v):
    """`function(layers, v, **keywords)` along the last axis, and the gradient of its sum."""
    if framework == "torch":
        v = torch.tensor(v, requires_grad=True)
        x = function(disfom.torch, v, dim=-1, method="native")
        return x.detach().numpy(), torch.autograd.grad(x.sum(), v)[0].numpy()

    def both(v):
        x, pull_back = jax.vjp(lambda v: function(disfom.jax, v, axis=-1, method="native"), v)
        return x, *pull_back(jax.numpy.ones_like(x))

    return [np.asarray(a) for a in jax.jit(both)(v)]


@each_framework
@pytest.mark.parametrize("box", [None, Box(-np.inf, np.inf)], ids=["alone", "in a box"])
@pytest.mark.parametrize("weights", [None, 1e20])
def test_an_infinite_radius_leaves_each_good_vector_as_it_is(framework, box, weights):
    v = np.float32([[1, 2, 3], [1e20, -3e38, 0], [np.inf, 1, 2], [np.nan, -np.inf, 2]])
    x, gradient = natively(
        framework, lambda m, v, **k: m.l1_ball(v, np.inf, weights=weights, constraint=box, **k), v
    )
    assert np.array_equal(x[:2], v[:2])
    assert (gradient[:2] == 1).all()
    assert np.isnan(x[2:]).all()


def test_no_value_makes_the_search_gather_out_of_range():
    values = [0, 1, 1e-40, 3e38, -3e38, np.inf, -np.inf, np.nan]
    a, b, amount, other = torch.tensor(list(itertools.product(values, repeat=4))).T
    v, other = torch.stack([a, b], 1), torch.stack([other, torch.ones_like(a)], 1)
    own = {"dim": 1, "method": "native"}
    amount.requires_grad_()  # A set checks the values that are constants.
    for box, metric in itertools.product(
        [Box(0, other.clone().requires_grad_()), None], [other, None]
    ):
        found = [
            disfom.torch.l1_ball(v, amount, constraint=box, metric=metric, **own),
            disfom.torch.l1_ball(v, amount, constraint=box, weights=metric, **own),
            disfom.torch.l1_squared(v, amount, constraint=box, weights=metric, **own),
            disfom.torch.project(v, Simplex(amount) & (box or Box(0, 9)), metric=metric, **own),
        ]
        for x in found:
            assert x[v.isnan().any(1)].isnan().all()


@each_framework
@pytest.mark.parametrize("share", [1, 0.5])
def test_a_capped_simplex_is_right_in_a_metric_of_fifty_orders(rng, framework, share):
    v = rng.standard_normal((200, 40), np.float32)
    caps = np.float32(10 ** rng.uniform(-6, 0, v.shape))
    metric = np.float32(10 ** (rng.uniform(-0.5, 0.5, v.shape) * np.linspace(20, 50, 200)[:, None]))
    region = Simplex(share * caps.sum(1, dtype=float)) & Box(0, caps)
    x, _ = natively(framework, lambda m, v, **k: m.project(v, region, metric=metric, **k), v)
    wanted = caps if share == 1 else prox.project(v, region, metric=metric, axis=1)
    np.testing.assert_allclose(x, wanted, rtol=0, atol=32 * EPS * np.abs(v).max())


@each_framework
def test_a_ball_is_right_in_a_metric_of_fifty_orders(rng, framework):
    v = rng.standard_normal((100, 40), np.float32) * np.float32(10 ** rng.uniform(-6, 6, (100, 1)))
    given = {"metric": np.float32(10 ** rng.uniform(-25, 25, v.shape)), "constraint": Box(-1, 9)}
    radius = 0.5 * np.abs(v.clip(-1, 9)).sum(1)
    x, _ = natively(framework, lambda m, v, **k: m.l1_ball(v, radius, **given, **k), v)
    errors = np.abs(x - prox.l1_ball(v, radius, axis=1, **given)).max(1)
    assert (errors <= 32 * EPS * np.abs(v).max(1)).all()


@each_framework
def test_a_total_that_the_caps_cannot_reach_gives_nan(framework):
    v = np.float32([[1, 2, 3], [1, -np.inf, 3]])
    region = Simplex(2.5) & Box(0, 1)
    x, _ = natively(framework, lambda m, v, **k: m.project(v, region, **k), v)
    assert x[0].tolist() == [0.5, 1, 1]
    assert np.isnan(x[1]).all()


N = 200_000
LABELS = {
    "one": np.zeros(N, int),
    "in turn": np.arange(N) % 2,
    "one among many": np.maximum(np.arange(N) - N // 2, 0) // 4,
}


@pytest.mark.parametrize("kind", LABELS)
def test_a_long_segment_keeps_its_radius_in_jax(kind):
    v, segments = np.resize(np.float32([0.1, 0.1, -0.1]), N), Partition(LABELS[kind])
    x, _ = natively("jax", lambda m, v, **k: m.l1_ball(v, 5000, segments=segments, **k), v)
    assert np.abs(x[LABELS[kind] == 0]).sum(dtype=float) == pytest.approx(5000, rel=64 * EPS)


@each_framework
@pytest.mark.parametrize("region", [L2Ball(3), L1Ball(5000)], ids=repr)
def test_a_long_segment_keeps_the_digits_of_its_answer_and_gradient(framework, region):
    v, segments = np.full(N, 0.1, np.float32), Partition(LABELS["one"])
    x, gradient = natively(
        framework, lambda m, v, **k: 0.1 * m.project(v, region, segments=segments, **k), v
    )
    np.testing.assert_allclose(x, 0.1 * prox.project(v, region), rtol=64 * EPS)
    # A force along the normal moves nothing.
    assert np.abs(gradient).max() <= 0.1 * 64 * EPS
