"""entmax and its loss in both frameworks, by both methods."""

import numpy as np
import pytest
from entmax_oracle import assert_exact, exact, hard_vectors, loss_and_rates

from disfom import Partition, prox

torch = pytest.importorskip("torch")
jax = pytest.importorskip("jax")
import disfom.jax  # noqa: E402
import disfom.torch  # noqa: E402

METHODS = ["kernel", "native"]
each_method = pytest.mark.parametrize("method", METHODS)
each_way = pytest.mark.parametrize(
    "way", [(f, m) for f in ("torch", "jax") for m in METHODS], ids=str
)
V = np.array([[0.3, -np.inf, 1.1, -4.0, 0.9], [2.0, 1.9, -0.4, 1.2, -1e30]])


def run(way, function, *arrays):
    """`function(layers, *arrays, method=...)`, and the gradients of its sum in the arrays."""
    framework, method = way
    if framework == "torch":
        tensors = [torch.tensor(a, requires_grad=True) for a in arrays]
        found = function(disfom.torch, *tensors, method=method)
        return [t.detach().numpy() for t in (found, *torch.autograd.grad(found.sum(), tensors))]

    def both(*arrays):
        found, pull_back = jax.vjp(lambda *a: function(disfom.jax, *a, method=method), *arrays)
        return found, *pull_back(jax.numpy.ones_like(found))

    with jax.enable_x64(True):
        return [np.asarray(a) for a in jax.jit(both)(*arrays)]


@pytest.mark.parametrize("alpha", [1, 1 + 2.0**-20, 1.3, 1.5, 2])
def test_the_array_forms_are_right_to_rounding(rng, alpha):
    vectors = [v[:50_000].astype(np.float32) for v in hard_vectors(rng, alpha)]
    batch = np.full((len(vectors), 50_000), -np.inf, np.float32)
    for row, v in zip(batch, vectors, strict=True):
        row[: v.size] = v
    for found in (
        disfom.torch.entmax(torch.tensor(batch), alpha, method="native"),
        disfom.jax.entmax(batch, alpha, method="native"),
    ):
        for x, v in zip(np.asarray(found), batch, strict=True):
            assert_exact(x, v, np.float32(alpha))


@each_way
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_gradients_and_the_loss_are_right_for_each_vectors_own_alpha(way, dtype):
    alpha = np.array([1, 1 + 2.0**-20, 1.01, 1.3, 1.5, 1.8, 2], dtype)
    v, target = np.resize(V, (7, 5)).astype(dtype), np.array([0, 1, 2, 2, 3, 0, 4])
    force = np.array([0.5, -1, 2, 0.25, 1], dtype)

    def weighted(layers, v, alpha, **method):
        x = layers.entmax(v, alpha, **method)
        return x * (torch.tensor(force) if layers is disfom.torch else force)

    _, in_v, in_alpha = run(way, weighted, v, alpha)
    found = run(
        way, lambda m, v, a, **k: m.entmax_loss(v, target, a, reduction="none", **k), v, alpha
    )
    # The oracle's differences in alpha are good to 13 digits.
    close = {"rtol": 0, "atol": max(32 * np.finfo(dtype).eps, 1e-12)}
    for k in range(7):
        x = exact(v[k], alpha[k])
        s = np.where(x > 0, x ** (2 - float(alpha[k])), 0)
        loss, x_rates, loss_rate = loss_and_rates(v[k], target[k], alpha[k])
        np.testing.assert_allclose(in_v[k], s * (force - s @ force / s.sum()), **close)
        np.testing.assert_allclose(in_alpha[k], x_rates @ force, **close)
        np.testing.assert_allclose(found[0][k], loss, **close)
        np.testing.assert_allclose(found[1][k], x - np.eye(5)[target[k]], **close)
        np.testing.assert_allclose(found[2][k], loss_rate, **close)


@each_method
def test_forward_mode_and_higher_derivatives_match_differences(method):
    def layer(v, alpha):
        loss = disfom.torch.entmax_loss(v, [2, 3], alpha, method=method)
        return disfom.torch.entmax(v, alpha, method=method), loss

    def gradients(v, alpha):
        return torch.autograd.grad(layer(v, alpha)[0][:, 0].sum(), (v, alpha), create_graph=True)

    given = [torch.tensor(a, requires_grad=True) for a in (V, np.array([1.01, 1.7]))]
    assert torch.autograd.gradcheck(layer, given, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, given, check_fwd_over_rev=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(gradients, given, fast_mode=True)


@each_method
def test_the_hessian_of_the_loss_in_jax_is_the_jacobian_of_entmax(method):
    x = exact(V[0], 1.25)
    s = x**0.75
    hessian = jax.jit(jax.hessian(lambda v: disfom.jax.entmax_loss(v, 2, 1.25, method=method)))
    np.testing.assert_allclose(hessian(V[0]), np.diag(s) - np.outer(s, s) / s.sum(), atol=1e-6)


@each_way
def test_a_mask_never_puts_nan_in_the_loss_or_its_gradient(way):
    v = np.array([V[0], V[0], [-np.inf] * 5, [np.nan] * 5])
    alpha, target = np.array([1.0, 1.5, 1.3, 2.0]), np.array([2, 1, 0, -100])
    losses, in_v, in_alpha = run(
        way, lambda m, v, a, **k: m.entmax_loss(v, target, a, reduction="none", **k), v, alpha
    )
    assert 0 < losses[0] < np.inf
    assert losses[1:].tolist() == [np.inf, 0, 0]
    np.testing.assert_allclose(in_v[1], exact(V[0], 1.5) - np.eye(5)[1], atol=1e-15)
    assert np.isfinite(in_alpha).all()
    assert not in_v[2:].any()
    assert not in_alpha[2:].any()


@each_method
def test_a_target_that_leads_by_the_margin_has_no_loss_and_no_gradient(method):
    alpha = torch.linspace(1.1, 2, 50, requires_grad=True)
    v = torch.tensor([[7.0, 17.1, 0.3]]).repeat(50, 1).requires_grad_()
    loss = disfom.torch.entmax_loss(v, [1] * 50, alpha, reduction="sum", method=method)
    loss.backward()
    assert loss == 0
    assert not v.grad.any()
    assert not alpha.grad.any()


@each_way
def test_segments_have_their_own_alpha_and_a_bad_one_spoils_no_other(rng, way):
    labels, alpha = np.arange(12) % 4, np.array([1.2, 1.5, 1.9, 1.4])
    v, segments = rng.standard_normal(12), Partition(labels)
    v[labels == 2], v[3] = -np.inf, np.nan
    x, in_v, in_alpha = run(
        way, lambda m, *a, **k: m.entmax(*a, segments=segments, **k) ** 2, v, alpha
    )
    for k in range(2):
        own = exact(v[labels == k], alpha[k])
        np.testing.assert_allclose(x[labels == k], own**2, atol=1e-15)
        rates = loss_and_rates(v[labels == k], 0, alpha[k])[1]
        np.testing.assert_allclose(in_alpha[k], 2 * own @ rates, atol=1e-12)
    assert [*x[labels == 2], *in_v[labels == 2], in_alpha[2]] == [0] * 7
    assert np.isnan(x[labels == 3]).all()
    assert np.isfinite(in_v[labels != 3]).all()


@each_method
def test_an_infinite_gradient_of_a_zero_reaches_nothing(method):
    v = torch.tensor(V, requires_grad=True)
    alpha = torch.tensor(1.5, requires_grad=True)
    disfom.torch.entmax(v, alpha, method=method).sqrt().sum().backward()
    assert v.grad.isfinite().all()
    assert alpha.grad.isfinite()


@pytest.mark.parametrize("reduction", ["none", "sum", "mean"])
def test_at_an_alpha_of_1_the_loss_is_cross_entropy(rng, reduction):
    v, target = torch.tensor(rng.standard_normal((4, 6, 3))), rng.integers(0, 6, (4, 3))
    given = {"ignore_index": int(target[0, 0]), "reduction": reduction}
    wanted = torch.nn.functional.cross_entropy(v, torch.tensor(target), **given)
    torch.testing.assert_close(disfom.torch.entmax_loss(v, target, 1, dim=1, **given), wanted)
    found = disfom.jax.entmax_loss(v.numpy(), target, 1, axis=1, **given)
    np.testing.assert_allclose(found, wanted, atol=1e-5)


def test_a_batch_of_padding_has_a_mean_of_0():
    assert disfom.torch.entmax_loss(torch.ones(2, 3), [-100, -100]) == 0


@each_method
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_rounded_once(rng, method, dtype):
    v = torch.tensor(rng.standard_normal((3, 300)), dtype=dtype, requires_grad=True)
    x = disfom.torch.entmax(v, 1.3, method=method)
    loss = disfom.torch.entmax_loss(v, [0, 1, 2], 1.3, reduction="sum", method=method)
    loss.backward()
    wanted = torch.tensor(prox.entmax(v.detach().double(), 1.3, axis=1))
    close = {"rtol": 0.51 * torch.finfo(dtype).eps, "atol": 1e-6}
    assert (x.dtype, v.grad.dtype, loss.dtype) == (dtype, dtype, torch.float32)
    torch.testing.assert_close(x.double(), wanted, **close)
    torch.testing.assert_close(v.grad.double(), wanted - torch.eye(3, 300), **close)


@pytest.mark.parametrize("layers", [disfom.torch, disfom.jax])
def test_bad_arguments_are_refused_by_name(layers):
    v = torch.ones(2, 3) if layers is disfom.torch else np.ones((2, 3))
    for target, keywords, error, words in [
        ([0, 1], {"alpha": 0.5}, ValueError, "alpha must be from 1 to 2"),
        ([0, 1], {"alpha": 2.5, "method": "native"}, ValueError, "alpha must be from 1 to 2"),
        ([0, 1], {"alpha": [1.5] * 3}, ValueError, r"alpha has shape \(3,\)"),
        ([0.0, 1.0], {}, TypeError, "target must hold integers"),
        ([0], {}, ValueError, r"target has shape \(1,\)"),
        ([0, 1], {"reduction": "all"}, ValueError, "reduction must be"),
    ]:
        with pytest.raises(error, match=words):
            layers.entmax_loss(v, target, **keywords)


@pytest.mark.parametrize("target", [-1, 3])
def test_a_target_out_of_range_is_an_error_in_torch_and_nan_in_jax(target):
    with pytest.raises(RuntimeError, match=f"index {target} is out of bounds"):
        disfom.torch.entmax_loss(torch.ones(3), target)
    assert np.isnan(disfom.jax.entmax_loss(np.ones(3), target))


class Model(torch.nn.Module):
    def forward(self, v, alpha):
        return disfom.torch.entmax(v, alpha)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_an_export_runs_in_onnx_runtime_and_is_right_near_softmax(rng):
    pytest.importorskip("onnxruntime")
    alpha = np.float32([1, 1 + 2.0**-20, 1.001, 1.3, 1.5, 2])
    v = rng.standard_normal((6, 8), np.float32)
    program = torch.onnx.export(
        Model().eval(), (torch.ones(6, 8), torch.full((6,), 1.5)), verbose=False
    )
    (found,) = program(torch.tensor(v), torch.tensor(alpha))
    for x, own, a in zip(found.numpy(), v, alpha, strict=True):
        assert_exact(x, own, a)


def test_the_loss_compiles_to_one_graph_and_maps_over_a_batch():
    v, target = torch.tensor(V, requires_grad=True), torch.tensor([2, 0])
    wanted = np.stack([exact(row, 1.5) for row in V]) - np.eye(5)[target]
    compiled = torch.compile(disfom.torch.entmax_loss, fullgraph=True, backend="aot_eager")
    compiled(v, target, reduction="sum").backward()
    np.testing.assert_allclose(v.grad, wanted, atol=1e-15)
    each = torch.func.vmap(torch.func.grad(disfom.torch.entmax_loss))(v.detach(), target)
    np.testing.assert_allclose(each, wanted, atol=1e-15)


def test_a_jax_export_of_the_loss_takes_any_shape():
    specs = jax.export.symbolic_args_specs((np.float32(V), np.int32([0, 0])), ("b, n", "b"))
    exported = jax.export.export(jax.jit(disfom.jax.entmax_loss))(*specs)
    wanted = np.mean([loss_and_rates(row, 2, 1.5)[0] for row in V])
    assert exported.call(np.float32(V), np.int32([2, 2])) == pytest.approx(wanted, rel=1e-6)


def test_the_loss_of_half_precision_scores_does_not_overflow():
    v, target = torch.zeros(30_000, 10).half(), torch.zeros(30_000).long()
    loss = disfom.torch.entmax_loss(v, target, 1, reduction="sum")
    assert loss.item() == pytest.approx(30_000 * np.log(10), rel=1e-5)


def test_padding_makes_no_nan_on_the_way_to_the_loss():
    with jax.debug_nans(True):
        loss = disfom.jax.entmax_loss(np.zeros((2, 4), np.float32), np.array([0, -100]), 1)
    assert float(loss) == pytest.approx(np.log(4))
