"""The layers' gradients where several faces meet, in torch and JAX, and in both forms."""

import corners
import numpy as np
import pytest

from disfom import Box, L1Ball, L2Ball, Polyhedron, Simplex, prox

torch = pytest.importorskip("torch")
jax = pytest.importorskip("jax")
import disfom.jax  # noqa: E402
import disfom.torch  # noqa: E402

jax.config.update("jax_enable_x64", True)
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
FORMS = ["torch on the host", "torch native", "jax on the host", "jax native"]


@pytest.fixture
def jacobians(form):
    """Gives those of `layer(module, data, **keywords)` for each row of data, by both modes."""
    keywords = {"method": "native" if "native" in form else "kernel"}

    def find(layer, data, dtype=float):
        in_torch, data = "torch" in form, np.asarray(data, dtype)
        module, tools = (disfom.torch, torch.func) if in_torch else (disfom.jax, jax)

        def own(a):
            return layer(module, a, **keywords)

        both = tools.vmap(lambda a: (tools.jacfwd(own)(a), tools.jacrev(own)(a)))
        forward, reverse = both(torch.tensor(data)) if in_torch else jax.jit(both)(data)
        np.testing.assert_allclose(forward, reverse, atol=64 * np.finfo(dtype).eps)
        return np.asarray(reverse)

    return find


# Both frameworks share the choice of a face, so JAX compiles only some of the cases.
IN_JAX = ["simplex", "capped simplex", "l2 ball", "weighted l1 in a box", "l1_ball in a box"]
PAIRS = [
    *[("torch on the host", case) for case in corners.CASES],
    *[("torch native", case) for case in corners.NATIVE],
    *[("jax native", case) for case in [*IN_JAX, "weighted l1_squared in a box"]],
    *[("jax on the host", case) for case in ["simplex and row", "l1_ball on a ball and a box"]],
]


@pytest.mark.parametrize(("form", "case"), PAIRS)
def test_the_jacobian_is_a_limit_of_those_nearby(jacobians, case):
    data = corners.points(case, 40)
    found = jacobians(lambda m, a, **k: corners.CASES[case](m, corners.named(a), **k), data)
    for flat, jacobian in zip(data, found, strict=True):
        assert corners.is_a_limit(case, flat, jacobian), corners.named(flat)
    if case in ("simplex", "capped simplex"):
        total = np.eye(data.shape[1])[corners.D]
        np.testing.assert_allclose(found.sum(axis=1) - total, 0, atol=1e-14)


def top(m, a, **k):
    """The data are the scores, the total and the cap."""
    return m.project(a[:-2], Simplex(a[-2]) & Box(0, a[-1]), **k)


@pytest.mark.parametrize("form", FORMS)
def test_the_sum_of_a_top_five_follows_its_total(jacobians, rng):
    data = np.c_[10 * rng.standard_normal((60, 100)), np.tile([[5, 1], [0.5, 0.1]], (30, 1))]
    found = jacobians(lambda m, a, **k: top(m, a, **k).sum(), data, np.float32)
    np.testing.assert_allclose(found - np.eye(102)[100], 0, atol=1e-5)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", [Simplex, L1Ball])
def test_at_a_vertex_the_sum_or_the_norm_follows_its_bound_and_v_moves_nothing(jacobians, kind):
    data = [[5, 3, 0, -1, 2, 1], [5, 3, 0, 0, 2, 1], [5, 5, -1, -1, 2, 1], [5, 5, 1, 1, 2, 1]]
    found = jacobians(lambda m, a, **k: m.project(a[:4], kind(a[4]) & Box(0, a[5]), **k), data)
    np.testing.assert_array_equal(found[..., :4], 0)
    np.testing.assert_array_equal(found[..., 4:].sum(axis=1), [[1, 0]] * 4)


@pytest.mark.parametrize("form", ["torch on the host", "jax on the host"])
def test_at_a_vertex_a_row_follows_its_bound(jacobians):
    def total(m, a, **k):
        return m.project(a[:4], Polyhedron(np.ones(4), a[4], a[4]) & Box(0, a[5]), **k).sum()

    assert jacobians(total, [[5, 3, 0, -1, 2, 1]]).tolist() == [[0, 0, 0, 0, 1, 0]]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("layer", "data", "expected"),
    [
        (lambda m, a, **k: m.l1_ball(a[1:], a[0], **k), [0, 3, 1], [1, 0]),
        (lambda m, a, **k: m.project(a[1:], Box(0, a[0]), **k), [0, 3, -1], [1, 0]),
        (
            lambda m, a, **k: m.l1_ball(a[1:], 0.5, center=a[0], constraint=Box(0, 1), **k),
            [1, -2],
            [1],
        ),
        (lambda m, a, **k: m.project(a[1:], L2Ball(a[0]), **k), [0, 3, -4], [0.6, -0.8]),
    ],
    ids=["radius 0", "cap 0", "center on a bound", "l2 radius 0"],
)
def test_a_datum_at_the_end_of_its_range_has_its_one_derivative(jacobians, layer, data, expected):
    np.testing.assert_allclose(jacobians(layer, [data])[0, :, 0], expected, atol=1e-7)


@pytest.mark.parametrize("form", ["torch on the host", "jax on the host"])
def test_an_l2_ball_of_radius_0_grows_into_its_box(jacobians):
    found = jacobians(
        lambda m, a, **k: m.project(a[1:], L2Ball(a[0]) & Box(0, 1), **k), [[0, 3, -7, 4]]
    )
    np.testing.assert_allclose(found[0], np.c_[[0.6, 0, 0.8], np.zeros((3, 3))], atol=1e-7)


@pytest.mark.parametrize("form", ["torch on the host"])
def test_an_l2_ball_that_only_touches_has_the_face_of_a_larger_one(jacobians):
    def layer(m, a, **k):
        """The data are the radius, v, the center and the lower bounds."""
        return m.project(a[1:3], L2Ball(a[0], a[3:5]) & Box(a[5:], 9), **k)

    on_a_side, at_a_corner = jacobians(layer, [[1, 3, 2, 0, 0, 1, -9], [5, 3, 9, 0, 0, 3, 4]])
    # The slope in the radius is infinite, so x moves as the projection of the center does.
    np.testing.assert_allclose(on_a_side, np.eye(7)[[5, 4]], atol=1e-7)
    # Here x₀ follows its bound, and x₁ = c₁ + √(r² − (x₀ − c₀)²).
    expected = [[0, 0, 0, 0, 0, 1, 0], [1.25, 0, 0, 0.75, 1, -0.75, 0]]
    np.testing.assert_allclose(at_a_corner, expected, atol=1e-7)


@pytest.mark.parametrize("region", [Box(0, 0.45), Simplex(), Polyhedron([1, 2, -1, 0], upper=0.6)])
def test_second_derivatives_through_an_l2_ball_with_another_set(region):
    def layer(v, rho, radius, center):
        return disfom.torch.l1_squared(v, rho, constraint=L2Ball(radius, center) & region)

    data = ([2.0, 0.9, -1.1, 0.7], 0.05, 0.4, [0.3, 0.2, 0.2, 0.25])
    arguments = [torch.tensor(a, dtype=torch.float64, requires_grad=True) for a in data]
    assert (layer(*arguments) - arguments[3]).norm().item() == pytest.approx(0.4)
    assert torch.autograd.gradgradcheck(layer, arguments, check_fwd_over_rev=True)


def test_the_second_derivative_in_an_l2_radius_in_jax():
    # With x₀ at its bound 1, x₁ = √(r² − 1), whose second derivative is −x₁⁻³.
    def layer(radius):
        return disfom.jax.project(np.array([9.0, 3]), L2Ball(radius) & Box(-1, [1, 9]))[1]

    assert jax.jit(jax.hessian(layer))(1.25) == pytest.approx(-(0.75**-3))


@pytest.mark.parametrize("form", ["torch on the host"])
def test_at_a_vertex_of_too_many_rows_x_follows_the_changes_that_keep_the_vertex(jacobians, rng):
    A = np.array([[1.0, 0], [0, 1], [1, 1], [1, 2]])
    data = np.c_[rng.integers(2, 9, (40, 2)), np.tile(A.sum(axis=1), (40, 1))]
    found = jacobians(lambda m, a, **k: m.project(a[:2], Polyhedron(A, upper=a[2:]), **k), data)
    np.testing.assert_allclose(
        prox.project(data[:, :2], Polyhedron(A, upper=data[0, 2:]), axis=1), 1
    )
    np.testing.assert_allclose(found[..., :2], 0, atol=1e-14)
    np.testing.assert_allclose(found[..., 2:] @ A - np.eye(2), 0, atol=1e-14)
