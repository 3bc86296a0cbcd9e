"""The kernels' gradients, against those of the C kernel and of extended precision."""

import math

import corners
import entmax_oracle
import numpy as np
import pytest

from disfom import Box, Simplex

torch = pytest.importorskip("torch")
pytest.importorskip("triton")
import disfom.torch as layers  # noqa: E402

LAYERS = {
    "sparsemax": lambda a, **k: layers.sparsemax(a["v"], **k),
    "entmax": lambda a, **k: layers.entmax(a["v"], a["t"], **k),
    "loss": lambda a, **k: layers.entmax_loss(a["v"], [3, 36, -100], a["t"], **k),
    "simplex": lambda a, **k: layers.project(a["v"], Simplex(a["t"]), **k),
    "capped": lambda a, **k: layers.project(a["v"], Simplex(9 * a["t"]) & corners.box(a), **k),
    "l1_ball": lambda a, **k: layers.l1_ball(
        a["v"], 16 * a["t"] ** 2, center=a["c"], constraint=corners.box(a), **k
    ),
    "l1_squared": lambda a, **k: layers.l1_squared(
        a["v"], a["t"] / 50, center=a["c"], constraint=corners.box(a), **k
    ),
    "linf": lambda a, **k: layers.linf(a["v"], a["t"], **k),
}


@pytest.fixture
def data(rng, device):
    """Rows of two tiles, with data that are shared, of each row, and of each coordinate."""
    arrays = {
        "v": rng.standard_normal((3, 40)),
        "c": rng.standard_normal((3, 40)) / 2,
        "lo": rng.uniform(-0.6, 0.1, 40),
        "hi": rng.uniform(0.6, 1, (3, 1)),
        "t": [1.02, 1.3, 1.9],
    }
    like = {"dtype": torch.float32, "device": device, "requires_grad": True}
    return {name: torch.tensor(array, **like) for name, array in arrays.items()}


def gradients(loss, data, **keywords):
    return torch.autograd.grad(loss, list(data.values()), materialize_grads=True, **keywords)


@pytest.mark.parametrize("name", LAYERS)
def test_first_and_second_derivatives_are_the_c_kernels(data, short_tiles, name):
    def derivatives(method):
        x = LAYERS[name](data, dim=-1, method=method)
        loss = (x + 1).sin().sum()
        first = gradients(loss, data, retain_graph=True)
        again = gradients(loss, data, create_graph=True)
        return x, first, gradients(sum(g.square().sum() for g in again), data)

    torch.testing.assert_close(derivatives("triton"), derivatives("kernel"), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "case", ["simplex", "capped simplex", "l1_ball", "l1_ball in a box", "l1_squared in a box"]
)
def test_the_jacobian_at_a_corner_is_a_limit_of_those_nearby(device, case):
    for point in corners.points(case, 14):
        flat = torch.tensor(point, dtype=torch.float32, device=device, requires_grad=True)
        x = corners.CASES[case](layers, corners.named(flat), method="triton")
        rows = [torch.autograd.grad(entry, flat, retain_graph=True)[0] for entry in x]
        # The judge needs float64, and each entry is a fraction whose denominator divides 420².
        jacobian = torch.stack(rows).cpu().double().numpy()
        exact = np.round(jacobian * 420**2) / 420**2
        np.testing.assert_allclose(jacobian, exact, atol=1e-6)
        assert corners.is_a_limit(case, point, exact), corners.named(point)


def test_a_vertex_in_a_later_tile_follows_its_total(device, short_tiles):
    v = (2 * torch.arange(70.0, device=device)).requires_grad_()
    k = torch.tensor(3.0, device=device, requires_grad=True)
    x = layers.project(v, Simplex(k) & Box(0, 1), method="triton")
    in_v, in_k = torch.autograd.grad(x, (v, k), torch.arange(70.0, device=device))
    assert not in_v.any()
    assert in_k in (66, 67)


@pytest.mark.parametrize("alpha", [1, 1 + 2.0**-20, 1.25, 1.5, 2])
def test_the_loss_and_the_rates_in_alpha_keep_their_digits(device, alpha):
    scores = np.float32([0.3, -0.2, 0.1, -9, 0.55]) + np.float32(1000)
    v = torch.tensor(scores, device=device)
    a = torch.tensor(float(alpha), device=device, requires_grad=True)
    loss, x = layers.entmax_loss(v, 1, a, method="triton"), layers.entmax(v, a, method="triton")
    found = [loss.item(), *(torch.autograd.grad(y, a)[0].item() for y in (x[4], loss))]
    wanted, rates, rate = entmax_oracle.loss_and_rates(scores, 1, alpha)
    np.testing.assert_allclose(found, [wanted, rates[4], rate], rtol=4e-6)


def test_padding_masks_and_a_stray_target_touch_only_their_own_loss(device):
    inf, nan = math.inf, math.nan
    rows = [[3, 1], [nan, 0], [-inf, -inf], [0, -inf], [0, 1], [nan, 0]]
    v = torch.tensor(rows, device=device, requires_grad=True)
    target = torch.tensor([1, -100, 0, 1, 2, 0], device=device)
    losses = layers.entmax_loss(v, target, reduction="none", method="triton")
    losses.backward(torch.ones_like(losses))
    np.testing.assert_allclose(losses.detach().cpu(), [2, 0, 0, inf, nan, nan], rtol=1e-6)
    np.testing.assert_allclose(v.grad.cpu(), [[1, -1], [0, 0], [0, 0], [1, -1], *[[nan] * 2] * 2])
    assert layers.entmax_loss(v[:3], target[:3], method="triton").item() == pytest.approx(2)


@pytest.mark.parametrize("layer", [layers.sparsemax, layers.entmax])
def test_the_log_of_a_zero_and_a_bad_row_spoil_no_other_gradient(device, layer):
    rows = [[1, 0.5, -9, -math.inf], [math.nan, 0, 0, 0]]
    v = torch.tensor(rows, device=device, requires_grad=True)
    found, wanted = (
        torch.autograd.grad(layer(v, method=method).log().sum(), v)[0]
        for method in ("triton", "kernel")
    )
    assert found[0].isfinite().all()
    assert found[1].isnan().all()
    torch.testing.assert_close(found[0], wanted[0])


def test_batched_cotangents_give_the_jacobian(device):
    v = torch.tensor([1, 0.5, -2], device=device)
    found = torch.autograd.functional.jacobian(
        lambda v: layers.sparsemax(v, method="triton"), v, vectorize=True
    )
    assert found.tolist() == [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]]


def test_the_loss_of_an_empty_batch_has_a_gradient_in_alpha(device):
    alpha, v = torch.tensor(1.5, requires_grad=True), torch.zeros(0, 4, device=device)
    loss = layers.entmax_loss(v, v[:, 0].long(), alpha, method="triton")
    assert torch.autograd.grad(loss, alpha) == (0,)
