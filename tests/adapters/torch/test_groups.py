"""The torch layers on complex values and groups."""

import numpy as np
import pytest
from layer_groups import CASES, LABELS, OPERATORS, caller, problem

from disfom import Box, L1Ball, L2Ball, Partition, prox

torch = pytest.importorskip("torch")
layers = pytest.importorskip("disfom.torch")
METHODS = ["auto", "native"]


def renamed(keywords, method):
    return {k.replace("axis", "dim"): a for k, a in keywords.items()} | {"method": method}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("operator", OPERATORS)
def test_values_match_prox_and_gradients_match_differences(rng, operator, case, method):
    arrays, keywords = problem(rng, case, operator)
    call = caller(layers, operator, renamed(keywords, method))
    tensors = [torch.tensor(a, requires_grad=True) for a in arrays]
    x, wanted = call(*tensors).detach().numpy(), caller(prox, operator, keywords)(*arrays)
    np.testing.assert_allclose(x, wanted, rtol=0, atol=1e-14)
    if operator != "linf":
        assert np.array_equal(x == arrays[2], wanted == arrays[2])
    assert torch.autograd.gradcheck(call, tensors, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(call, tensors, fast_mode=True)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [(torch.complex128, s) for s in (1e200, 1e-200)]
    + [(torch.complex64, s) for s in (1e25, 1e-25)],
)
def test_extreme_values_keep_their_gradient(dtype, scale, method):
    v = (scale * torch.tensor([3 + 4j, 0, 1j, -4], dtype=dtype)).requires_grad_()
    x = layers.l1_ball(v, 4 * scale, method=method)
    x[0].real.backward()
    tolerance = {"rtol": 0, "atol": 16 * torch.finfo(dtype).eps}
    np.testing.assert_allclose(x.detach().numpy() / scale, [1.5 + 2j, 0, 0, -1.5], **tolerance)
    np.testing.assert_allclose(v.grad.numpy(), [0.5, 0, 0, 0.3], **tolerance)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1, 1e25])
def test_a_group_of_zeros_is_held_or_free(method, scale):
    def gradient(layer, amount, **keywords):
        v = torch.tensor([[0.0, 0], [3 * scale, 4 * scale]], requires_grad=True)
        layer(v, amount * scale, group_dim=1, method=method, **keywords).sum().backward()
        assert v.grad.isfinite().all()
        return v.grad[0].tolist()

    assert gradient(layers.l1, 1) == gradient(layers.l1_ball, 1) == [0, 0]
    assert gradient(layers.l1, 0) == gradient(layers.l1_ball, 9) == [1, 1]
    assert gradient(layers.l1, 1, weights=[[0], [1]]) == gradient(layers.linf, 1) == [1, 1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("ball", [L1Ball, L2Ball])
def test_a_complex_vector_is_projected_onto_a_ball(rng, ball, method):
    v, center = rng.standard_normal((2, 5, 2)) @ [1, 1j], rng.standard_normal(5)
    tensors = [torch.tensor(a, requires_grad=True) for a in (v, np.array([1.0, 2]), center)]

    def call(v, radius, center):
        return layers.project(v, ball(radius, center), dim=1, method=method)

    wanted = prox.project(v, ball([1, 2], center), axis=1)
    np.testing.assert_allclose(call(*tensors).detach(), wanted, rtol=0, atol=1e-14)
    assert torch.autograd.gradcheck(call, tensors)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_keeps_a_budget(rng, dtype):
    v = torch.tensor(rng.standard_normal((200, 6, 3))).to(dtype)
    x = layers.l1_ball(v, 2, dim=(1, 2), group_dim=2)
    spent = x.double().norm(dim=2).sum(1)
    assert x.dtype == layers.linf(v, 2, group_dim=2).dtype == dtype
    assert 2 - 2 * torch.finfo(dtype).eps <= spent.min() <= spent.max() <= 2 + 1e-6


def test_groups_are_compiled_mapped_and_exported(rng):
    parts = Partition(LABELS)

    class Shrink(torch.nn.Module):
        def forward(self, v):
            x = layers.l1_ball(v, 2.0, dim=-1, groups=parts)
            return layers.linf(x.unflatten(-1, (4, 2)), 0.5, dim=(-2, -1), group_dim=-1)

    v = torch.tensor(rng.standard_normal((5, 8)))
    x = prox.l1_ball(v.numpy(), 2, axis=1, groups=parts).reshape(5, 4, 2)
    wanted = prox.linf(x, 0.5, axis=(1, 2), group_axis=2)
    exported = torch.export.export(Shrink(), (v[:3],), dynamic_shapes=[{0: torch.export.Dim("n")}])
    compiled = torch.compile(Shrink(), fullgraph=True, backend="aot_eager")
    for call in (compiled, torch.func.vmap(Shrink()), exported.module()):
        np.testing.assert_allclose(call(v), wanted, rtol=0, atol=1e-14)
    soft = torch.compile(lambda z: layers.l1(z, 2.5), fullgraph=True, backend="aot_eager")
    assert soft(torch.tensor([3 + 4j, 1j])).tolist() == [1.5 + 2j, 0]


def test_nan_spoils_only_its_own_vector_and_an_empty_tensor_passes():
    x = layers.l1(torch.tensor([[torch.nan, 0], [3 + 4j, 0]]), 2.5, dim=1)
    assert x[0].isnan().all()
    assert x[1].tolist() == [1.5 + 2j, 0]
    for shape in [(0, 3), (3, 0)]:
        assert layers.l1_ball(torch.zeros(shape), 1, group_dim=1).shape == shape


V = np.arange(6.0).reshape(2, 3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda v: layers.l1(v, 1, group_dim=0, constraint=Box(1)), ValueError, "^group_dim.*Box"),
        (lambda v: layers.sparsemax(v * 1j), ValueError, "^a complex v.*Simplex"),
        (lambda v: layers.l1(v, 1, group_dim=0, center=1j), TypeError, "^center is complex"),
        (lambda v: layers.l1(v * 1j, 1, center=[1, 2]), ValueError, "^center has shape"),
        (lambda v: layers.l1(v, 1, group_dim=0, weights=v), ValueError, "cannot differ inside"),
        (lambda v: layers.l1(v, 1, group_dim=0, dim=1), ValueError, "^group_dim must be among"),
        (lambda v: layers.l1(v, 1, group_dim=0, groups=[0]), ValueError, "with group_dim"),
        (lambda v: layers.l1(v, 1, groups=[0, 1]), ValueError, "^groups covers 2"),
        (lambda v: layers.linf(v, torch.tensor(-1.0, requires_grad=True)), ValueError, "^penalty"),
        (lambda v: layers.linf(v, [1, 2, 3]), ValueError, r"^penalty has shape.*\(\)$"),
    ],
)
def test_errors_say_why(call, error, message):
    with pytest.raises(error, match=message):
        call(torch.tensor(V))
