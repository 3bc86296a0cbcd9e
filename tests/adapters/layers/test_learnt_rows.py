"""The layers' derivatives on polyhedra: in a dense A, and with many sparse rows."""

import functools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import sparse_rows
from regions import call

from disfom import Box, L1Ball, L2Ball, Polyhedron, Simplex, prox

torch = pytest.importorskip("torch")
jax = pytest.importorskip("jax")
from differences import check_in_jax  # noqa: E402

import disfom.jax  # noqa: E402
import disfom.torch  # noqa: E402

jax.config.update("jax_enable_x64", True)
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

D = 6
MIDDLE = np.full(D, 1 / D)
OTHERS = {
    "alone": None,
    "box": Box(-0.1, 0.45),
    "simplex": Simplex(),
    "ball": L1Ball(1.2, MIDDLE / 2),
    "l2 ball": L2Ball(0.35, MIDDLE) & Box(-0.02, 1),
    "constant row": Polyhedron(scipy.sparse.csr_array([[1.0, 0, 1, 0, 0, 0]]), 1 / 3, 1 / 3),
}
PARAMETERS = {"project": 0.0, "l1": 0.1, "l1_squared": 0.1, "l1_ball": 0.9}


def problem(module, operator, other, batch, **keywords):
    """A layer of v, A, the rows' upper bounds and the parameter, with its arguments."""
    rng = np.random.default_rng(4)
    A = rng.standard_normal((*batch, 3, D))
    arguments = rng.standard_normal((2, D)), A, A @ MIDDLE + 0.05, np.array(PARAMETERS[operator])
    keywords["dim" if module is disfom.torch else "axis"] = -1

    def layer(v, A, upper, parameter):
        region = Polyhedron(A, upper - 0.1, upper)
        region = region if OTHERS[other] is None else region & OTHERS[other]
        return call(module, operator, v, parameter, region, 0.9 * MIDDLE, **keywords)

    return layer, arguments


def learnable(arrays):
    return [torch.tensor(a, requires_grad=True) for a in arrays]


def check_in_torch(layer, arguments):
    tensors = learnable(arguments)
    assert torch.autograd.grad(layer(*tensors).square().sum(), tensors[1])[0].abs().max() > 0.01
    assert torch.autograd.gradcheck(layer, tensors, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, tensors, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize(
    ("operator", "other", "batch"),
    [
        ("project", "alone", ()),
        ("project", "ball", (2,)),
        ("l1", "box", (2,)),
        ("l1", "l2 ball", ()),
        ("l1_squared", "simplex", (2,)),
        ("l1_squared", "constant row", ()),
        ("l1_ball", "box", ()),
        ("l1_ball", "l2 ball", (2,)),
    ],
)
def test_the_first_two_derivatives_in_torch_match_differences(operator, other, batch):
    check_in_torch(*problem(disfom.torch, operator, other, batch))


@pytest.mark.parametrize(
    ("operator", "other", "batch"),
    [
        ("project", "box", (2,)),
        ("l1", "simplex", ()),
        ("l1_squared", "l2 ball", (2,)),
        ("l1_ball", "ball", ()),
    ],
)
def test_the_first_two_derivatives_in_jax_match_differences(rng, operator, other, batch):
    check_in_jax(*problem(disfom.jax, operator, other, batch), rng)


@pytest.mark.parametrize("module", [disfom.torch, disfom.jax])
def test_an_inner_gradient_in_v_has_an_outer_one_in_a_row(module):
    # On the plane a·x = 0, the slope of x₀ in v₀ is 1 − a₀²/|a|².
    tools, array = (torch.func, torch.tensor) if module is disfom.torch else (jax, np.array)

    def slope(a):
        return tools.grad(lambda v: module.project(v, Polyhedron(a, 0, 0))[0])(array([1.0, 5]))[0]

    for outer in (tools.grad, tools.jacfwd):
        np.testing.assert_allclose(outer(slope)(array([1.0, 2])), [-8 / 25, 4 / 25], 1e-6)


@pytest.mark.parametrize("module", [disfom.torch, disfom.jax])
def test_an_inner_gradient_in_a_row_has_an_outer_one_in_v(module):
    # On the plane a·x = 0, x₀ = v₀ − a₀(a·v)/|a|², so the order of the two makes no difference.
    tools, array = (torch.func, torch.tensor) if module is disfom.torch else (jax, np.array)

    def slope(v):
        return tools.grad(lambda a: module.project(v, Polyhedron(a, 0, 0))[0])(array([1.0, 2]))[0]

    for outer in (tools.grad, tools.jacfwd):
        np.testing.assert_allclose(outer(slope)(array([1.0, 5])), [-8 / 25, -6 / 25], 1e-6)


def test_where_an_l2_ball_only_touches_x_follows_the_centers_projection():
    (a,) = learnable([np.array([3.0, 4])])
    region = Polyhedron(a, lower=5) & L2Ball(1)
    found = torch.autograd.grad(disfom.torch.project(a.new_tensor([2, -1]), region)[0], a)
    # The multipliers are those of a ball that is 2⁻²⁶ wider, whose answer is about 2⁻¹³ away.
    expected = torch.autograd.grad(5 * a[0] / (a @ a), a)
    torch.testing.assert_close(found, expected, rtol=2.0**-12, atol=0)


def test_third_derivatives_in_a_row_are_those_of_the_closed_form():
    v, a = torch.tensor([[3.0, 1, 2], [1, 2, 0.5]], dtype=torch.float64)

    def third(f, modes):
        return functools.reduce(lambda f, mode: mode(f), modes, f)(a)

    forward, reverse = torch.func.jacfwd, torch.func.jacrev
    expected = third(lambda a: v - a * (a @ v - 1) / (a @ a), [reverse] * 3)
    for modes in ([forward] * 3, [reverse] * 3, [reverse, forward, forward]):
        found = third(lambda a: disfom.torch.project(v, Polyhedron(a, upper=1)), modes)
        torch.testing.assert_close(found, expected)


def test_at_a_vertex_x_stays_on_a_row_that_turns():
    a = torch.ones(4, dtype=torch.float64, requires_grad=True)
    x = disfom.torch.project(a.new_tensor([5, 3, 0, -1]), Polyhedron(a, 2, 2) & Box(0, 1))
    assert x.tolist() == [1, 1, 0, 0]
    assert torch.autograd.grad(a @ x, a)[0].abs().max() < 1e-14


def test_repeated_rows_share_the_gradient_of_one():
    a, v = learnable([np.array([1, 2, -1.0]), np.array([3, 1, 0.5])])

    def gradients(A, upper):
        return torch.autograd.grad(disfom.torch.project(v, Polyhedron(A, upper, upper))[0], (a, v))

    torch.testing.assert_close(gradients(torch.stack([a, 3 * a, a]), [1, 3, 1]), gradients(a, 1))


def test_torchs_transforms_agree_on_the_gradient():
    layer, arguments = problem(disfom.torch, "project", "box", ())
    v, A, upper, rho = learnable(arguments)

    def loss(A, v=v):
        return layer(v, A, upper, rho).sin().sum()

    expected = torch.autograd.grad(loss(A), A)[0]
    each = torch.func.vmap(torch.func.grad(loss), (None, 0))(A, v)
    torch.testing.assert_close(each.sum(0), expected)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(torch.autograd.grad(compiled(A), A)[0], expected)
    hessians = [torch.autograd.functional.hessian(loss, A, vectorize=k) for k in (True, False)]
    torch.testing.assert_close(*hessians)
    narrow = A.detach().float().requires_grad_()
    with torch.autocast("cpu"):
        found = torch.autograd.grad(loss(narrow, v.float()), narrow)[0]
    torch.testing.assert_close(found, expected.float())


def test_a_matrix_with_nan_spoils_only_its_own_vector():
    layer, arguments = problem(disfom.torch, "project", "box", (2,))
    results = []
    for entry in (0.5, np.nan):
        v, A, *others = learnable(arguments)
        A.data[0, 0, 0] = entry
        results.append(torch.autograd.grad(layer(v, A, *others).square().sum(), (v, A)))
    for clean, spoilt in zip(*results, strict=True):
        assert spoilt[0].isnan().all()
        torch.testing.assert_close(spoilt[1], clean[1])


def test_a_sparse_tensor_is_refused():
    A = torch.eye(3).to_sparse().requires_grad_()
    with pytest.raises(TypeError, match=r"^constraint's A must be dense"):
        disfom.torch.project(torch.ones(3), Polyhedron(A, upper=0))


def test_on_a_long_rising_sequence_the_gradient_is_each_plateaus_mean(rng):
    d = 5000
    rising = Polyhedron(sparse_rows.rising(d), lower=0)
    v, g = np.linspace(0, d / 10, d) + rng.standard_normal(d), rng.standard_normal(d)
    (tensor,) = learnable([v])
    x = disfom.torch.project(tensor, rising)
    tracemalloc.start()
    x.backward(torch.tensor(g))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    plateau = np.cumsum(np.diff(prox.project(v, rising), prepend=-np.inf) > 1e-8) - 1
    means = np.bincount(plateau, g) / np.bincount(plateau)
    np.testing.assert_allclose(tensor.grad, means[plateau], atol=1e-11)
    assert peak < 100 * v.nbytes


def test_a_sum_that_the_rows_imply_changes_no_gradient(rng):
    # The sums of a square's rows and columns are dependent, and together they fix its total.
    lines = scipy.sparse.eye(12), np.ones((1, 12))
    sums = scipy.sparse.vstack([scipy.sparse.kron(*lines), scipy.sparse.kron(*lines[::-1])])
    (v,) = learnable([rng.standard_normal(144) / 4])
    g, found = torch.tensor(rng.standard_normal(144)), []
    for region in (
        Polyhedron(sums, 1, 1) & Simplex(12),
        Polyhedron(sums.tocsr()[1:], 1, 1) & Box(0),
    ):
        found.append(torch.autograd.grad(disfom.torch.project(v, region), v, g)[0])
    torch.testing.assert_close(*found, rtol=0, atol=1e-11)
    assert np.abs(sums @ found[0].numpy()).max() < 1e-11 < found[0].abs().max()
