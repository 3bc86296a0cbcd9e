"""The layers in a diagonal metric, on the host and in the array form."""

import functools
from fractions import Fraction

import numpy as np
import pytest
from learnable import ARGUMENTS, LAYERS

from disfom import Box, L1Ball, L2Ball, Polyhedron, Simplex, prox

torch = pytest.importorskip("torch")
jax = pytest.importorskip("jax")
from differences import check_in_jax  # noqa: E402

import disfom.jax  # noqa: E402
import disfom.torch  # noqa: E402

jax.config.update("jax_enable_x64", True)
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

METRIC = np.exp(np.random.default_rng(5).uniform(-1.5, 1.5, ARGUMENTS[0].shape))
ON_HOST = ["capped", "ball", "l1", "turnover", "two balls", "rows", "sparse rows and a simplex"]
ON_HOST += ["l2 ball and simplex", "l2 ball and a radius"]
FORMS = [*[(name, "kernel") for name in ON_HOST], ("capped", "native")]


def check_in_torch(layer, arguments):
    tensors = [torch.tensor(a, requires_grad=True) for a in arguments]
    assert torch.autograd.gradcheck(layer, tensors, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, tensors, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize(("name", "method"), FORMS)
def test_in_torch_every_datum_has_its_first_two_derivatives(name, method):
    layer = functools.partial(LAYERS[name], disfom.torch, metric=METRIC, dim=-1, method=method)
    expected = LAYERS[name](prox, *ARGUMENTS, metric=METRIC, axis=-1)
    np.testing.assert_allclose(layer(*map(torch.tensor, ARGUMENTS)), expected, atol=1e-14)
    check_in_torch(layer, ARGUMENTS)


def test_in_jax_every_datum_has_its_first_two_derivatives(rng):
    layer = functools.partial(LAYERS["l2 ball and simplex"], disfom.jax, metric=METRIC, axis=-1)
    check_in_jax(layer, ARGUMENTS, rng)


@pytest.mark.parametrize("name", ["box", "capped", "row", "sparse rows and a simplex"])
def test_a_gradient_in_v_alone_is_in_the_metric_too(name):
    def layer(v):
        return LAYERS[name](disfom.torch, v, *ARGUMENTS[1:], metric=METRIC[0], dim=-1)

    check_in_torch(layer, ARGUMENTS[:1])


@pytest.mark.parametrize("other", [Box(-0.3, 1), L2Ball(0.5)])
def test_a_learnt_matrix_has_its_derivatives_in_a_metric(rng, other):
    def layer(v, A):
        region = Polyhedron(A, -0.05, 0.05) & other
        return disfom.torch.l1_ball(v, 0.9, metric=METRIC, constraint=region, dim=-1)

    check_in_torch(layer, (ARGUMENTS[0], rng.standard_normal((2, 5))))


@pytest.mark.parametrize(
    ("region", "method"),
    [(Simplex, "kernel"), (L1Ball, "native"), (L2Ball, "kernel")],
)
def test_each_segment_is_solved_in_its_own_part_of_the_metric(region, method):
    labels, v, sizes = np.array([2, 0, 0, 2, 0]), ARGUMENTS[0], np.array([0.6, 1, 0.4])

    def layer(v, sizes):
        keywords = {"metric": METRIC, "dim": 1, "segments": labels, "method": method}
        return disfom.torch.project(v, region(sizes), **keywords)

    x = layer(torch.tensor(v), sizes)
    for k in (0, 2):
        own = labels == k
        expected = prox.project(v[:, own], region(sizes[k]), metric=METRIC[:, own], axis=1)
        np.testing.assert_allclose(x[:, own], expected, atol=1e-14)
    check_in_torch(layer, (v, sizes))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("region", "method"),
    [
        (Simplex(4), "kernel"),
        (Simplex(4), "native"),
        (L1Ball(4), "kernel"),
        (L1Ball(4), "native"),
        (Polyhedron(np.ones(4), 4, 4), "kernel"),
    ],
)
def test_twelve_orders_of_magnitude_keep_the_jacobians_digits(region, method, dtype):
    # Every coordinate stays positive, so the Jacobian is I − r·1ᵀ/Σr for the rates r = 1/metric.
    metric = [2.0**-20, 2.0**-19, 1.0, 2.0**20]
    rates = [1 / Fraction(m) for m in metric]
    expected = [[float((i == j) - rates[i] / sum(rates)) for j in range(4)] for i in range(4)]
    layer = functools.partial(disfom.torch.project, constraint=region, metric=metric, method=method)
    for mode in (torch.func.jacfwd, torch.func.jacrev):
        found = mode(layer)(torch.tensor([2, 1, 1, 1], dtype=dtype))
        np.testing.assert_allclose(found, expected, rtol=0, atol=8 * torch.finfo(dtype).eps)


def test_a_wider_turnover_limit_is_shared_by_the_rates_of_the_purchases_and_of_the_sales():
    metric, v = np.array([1.3e-6, 0.7e6, 1e6, 3e6]), torch.tensor([2, 2, -0.5, 1 / 6]).double()

    def layer(radius):
        return disfom.torch.l1_ball(v, radius, center=1, metric=metric, constraint=Simplex(5))

    rates = 1 / metric.reshape(2, 2)
    expected = [[0.5], [-0.5]] * rates / rates.sum(axis=1, keepdims=True)
    found = torch.func.jacfwd(layer)(v.new_tensor(3))
    np.testing.assert_allclose(found, expected.ravel(), rtol=0, atol=1e-14)


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
@pytest.mark.parametrize("name", ["l2 ball and box", "turnover", "l2 ball and a radius"])
def test_in_float32_a_metrics_scale_changes_no_jacobian_under_limits_alone(name, scale):
    def jacobians(metric, dtype):
        layer = functools.partial(LAYERS[name], disfom.torch, metric=metric, dim=-1)
        found = torch.func.jacrev(layer, (0, 1, 2))(*(torch.tensor(a).to(dtype) for a in ARGUMENTS))
        return [jacobian.double() for jacobian in found]

    expected = jacobians(METRIC, torch.float64)
    torch.testing.assert_close(
        jacobians(scale * METRIC, torch.float32), expected, rtol=0, atol=2e-5
    )


@pytest.mark.parametrize("method", ["kernel", "native"])
def test_at_a_vertex_the_metric_decides_which_coordinate_moves_next(method):
    # The third coordinate is further from its bound than the second, but is pulled less.
    def layer(total):
        v, region = torch.tensor([9.0, -1, -2]), Simplex(total) & Box(0, 1)
        return disfom.torch.project(v, region, metric=[9, 4, 1], method=method)

    assert torch.func.jacrev(layer)(torch.tensor(1.0)).tolist() == [0, 0, 1]


@pytest.mark.parametrize("method", ["kernel", "native"])
def test_a_metric_may_be_mapped_over_and_a_nan_spoils_only_its_vector(method):
    v, metrics = np.array([1.0, 1]), np.array([[1, 3], [np.nan, 1], [4, 1]])
    expected = [[0.25, 0.75], [np.nan] * 2, [0.8, 0.2]]
    for module, vmap, array in (
        (disfom.torch, torch.func.vmap, torch.tensor),
        (disfom.jax, jax.vmap, np.array),
    ):
        layer = functools.partial(module.project, array(v), Simplex(), method=method)
        found = vmap(lambda metric, layer=layer: layer(metric=metric))(array(metrics))
        np.testing.assert_allclose(found, expected)


def test_a_compiled_layer_takes_a_metric_as_an_input():
    def loss(v, metric):
        return disfom.torch.project(v, Simplex(), metric=metric)[0]

    v = torch.ones(2, requires_grad=True)
    torch.compile(loss, fullgraph=True, backend="aot_eager")(v, torch.tensor([1.0, 3])).backward()
    assert v.grad.tolist() == [0.25, -0.75]


@pytest.mark.parametrize("module", [disfom.torch, disfom.jax])
@pytest.mark.parametrize("method", ["kernel", "native"])
def test_a_bad_metric_is_named(module, method):
    array, axis = (torch.tensor, "dim") if module is disfom.torch else (jax.numpy.array, "axis")
    v, layer = array([1.0, 2]), functools.partial(module.l1, penalty=1, method=method)
    for metric in (0, -1.0, [1, np.inf], np.float32([1, 0])):
        with pytest.raises(ValueError, match=r"^metric must be finite and above 0"):
            layer(v, metric=metric)
    with pytest.raises(ValueError, match=r"^metric has shape \(3,\)"):
        layer(v, metric=[1, 2, 3])
    with pytest.raises(TypeError, match=r"^metric must be real"):
        layer(v, metric=1j * v)
    for point, keywords in ((1j * v, {}), (v, {"groups": [0, 0]}), (v, {f"group_{axis}": 0})):
        with pytest.raises(ValueError, match=r"^metric cannot be combined with complex .* groups"):
            layer(point, metric=2, **keywords)
    grad = torch.func.grad if module is disfom.torch else jax.grad
    with pytest.raises(ValueError, match=r"^metric .* a metric are constants"):
        grad(lambda metric: layer(v, metric=metric).sum())(v)
    if method == "native":
        assert np.isnan(np.asarray(layer(v, metric=-v))).all()
    else:
        with pytest.raises(ValueError, match=r"^metric must be finite and above 0"):
            layer(v, metric=-v)
