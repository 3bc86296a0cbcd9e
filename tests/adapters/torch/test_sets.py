"""Sets that hold tensors, and torch's function transforms, in both forms of the layers."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from learnable import ARGUMENTS, LAYERS, NATIVE

from disfom import Box, L1Ball, Polyhedron, Simplex, prox

torch = pytest.importorskip("torch")
from torch.autograd import forward_ad  # noqa: E402

from disfom import torch as layers  # noqa: E402

FORMS = [(name, "auto") for name in LAYERS] + [(name, "native") for name in NATIVE]
every_form = pytest.mark.parametrize(("name", "method"), FORMS)
both_methods = pytest.mark.parametrize("method", ["auto", "native"])


def layer_of(name, method):
    return lambda *arguments: LAYERS[name](layers, *arguments, dim=-1, method=method)


@every_form
def test_every_datum_has_its_derivatives_in_both_modes(name, method):
    layer, arguments = layer_of(name, method), [torch.tensor(a).requires_grad_() for a in ARGUMENTS]
    expected = LAYERS[name](prox, *ARGUMENTS, axis=-1)
    np.testing.assert_allclose(layer(*arguments).detach(), expected, atol=1e-14)
    assert torch.autograd.gradcheck(layer, arguments, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, arguments, check_fwd_over_rev=True, fast_mode=True)


@every_form
def test_jacfwd_hessian_and_vmap_agree_with_autograd(name, method):
    layer, arguments = layer_of(name, method), tuple(map(torch.tensor, ARGUMENTS))
    found = torch.func.jacfwd(layer, (0, 1, 2, 3, 4))(*arguments)
    torch.testing.assert_close(found, torch.autograd.functional.jacobian(layer, arguments))

    def loss(t):
        return layer(arguments[0], t, *arguments[2:]).square().sum()

    t = arguments[1]
    expected = torch.autograd.functional.hessian(loss, t)
    torch.testing.assert_close(torch.func.hessian(loss)(t), expected)
    torch.testing.assert_close(torch.func.jacfwd(torch.func.jacfwd(loss))(t), expected)
    mapped = torch.func.vmap(loss)(torch.stack([t, 1.1 * t]))
    torch.testing.assert_close(mapped, torch.stack([loss(t), loss(1.1 * t)]))


@both_methods
def test_a_list_of_tensors_keeps_its_gradients(method):
    radii = [torch.tensor(r, requires_grad=True) for r in (1.0, 2.0)]
    v = torch.tensor([[5.0, 0], [-5, 0]])
    x = layers.l1_ball(v, radii, dim=1, method=method)
    x = x + layers.project(v, L1Ball([radii[0], 2.0]), dim=1, method=method)
    assert [g.item() for g in torch.autograd.grad(x.sum(), radii)] == [2, -1]


@both_methods
def test_a_tangent_on_a_bound_is_carried_and_one_on_weights_is_refused(method):
    v = torch.tensor([-1.0, 2])
    with forward_ad.dual_level():
        bound = forward_ad.make_dual(torch.tensor(0.5), torch.tensor(3.0))
        x = layers.project(v, Box(bound), method=method)
        assert forward_ad.unpack_dual(x).tangent.tolist() == [3, 0]
        with pytest.raises(ValueError, match=r"^weights requires a gradient"):
            layers.l1(v, 1, weights=bound, method=method)


@both_methods
@pytest.mark.parametrize("learnt", [False, True])
def test_bounds_may_be_bfloat16(method, learnt):
    cap = torch.tensor([0.5, 0.25, 1], dtype=torch.bfloat16, requires_grad=learnt)
    v = torch.tensor([9, 8, 0], dtype=torch.bfloat16)
    x = layers.project(v, Simplex() & Box(0, cap), method=method)
    assert x.tolist() == [0.5, 0.25, 0.25]
    assert not learnt or torch.autograd.grad(x[2], cap)[0].tolist() == [-1, -1, 0]


def test_a_set_follows_its_parameter_and_prox_refuses_it():
    cap = torch.nn.Parameter(torch.tensor(0.5))
    region = Simplex() & Box(0, cap)
    with torch.no_grad():
        cap += 0.25
    assert layers.project(torch.tensor([9.0, 0]), region).tolist() == [0.75, 0.25]
    for live in (region, Box(torch.zeros(2, device="meta"))):
        with pytest.raises(ValueError, match=r"^constraint's \w+ is learnable, traced or on a"):
            prox.project([9.0, 0], live)
    assert isinstance(Box(cap.detach()).lower, np.ndarray)


@every_form
@pytest.mark.parametrize("learnt", [False, True])
def test_a_nan_number_spoils_its_own_vector_and_no_other(name, method, learnt):
    v, t, *rest = map(torch.tensor, ARGUMENTS)
    clean = layer_of(name, method)(v, t, *rest)
    t[1], rest[2][1, 0] = np.nan, np.nan
    if not learnt:  # a constant set is checked when it is built
        x = layers.l1_ball(v, t, dim=1, method=method)
        assert x.isnan().any(dim=1).tolist() == [False, True, False, False]
        return
    x = layer_of(name, method)(v, t.requires_grad_(), *rest[:2], rest[2].requires_grad_())
    assert x[1].isnan().all()
    assert torch.equal(x[[0, 2, 3]], clean[[0, 2, 3]])


def test_the_backward_pass_pays_only_for_rows_that_bind():
    v = torch.randn(64, 512, requires_grad=True)
    steps = Polyhedron(scipy.sparse.diags([-1.0, 1.0], [0, 1], shape=(511, 512)), -99, 99)
    x = layers.project(v, steps, dim=1)
    tracemalloc.start()
    x.sum().backward()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * v.nbytes
    assert (v.grad == 1).all()
