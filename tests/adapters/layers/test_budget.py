"""An answer of the layers lies within its ball as it is stored, in every dtype and runtime."""

import math

import numpy as np
import pytest

from disfom import Box, L1Ball, L2Ball, Simplex

torch = pytest.importorskip("torch")
jax = pytest.importorskip("jax")
import disfom.jax  # noqa: E402
import disfom.torch  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

IMAGE = 150_528
RADII = np.array([10, 10, 10, 0.02])
EPS = float(np.finfo(np.float32).eps)


def attacks(m, v, c, **k):
    return (
        m.l1_ball(v, RADII[0], center=c, **k),
        m.l1_ball(v, RADII[1], center=c, constraint=Box(0, 1), **k),
        m.project(v, L1Ball(RADII[2], c) & Box(0, 1), **k),
        m.project(v, L2Ball(RADII[3], c), **k),
    )


def spent(answers, center):
    """The share of each budget. In float64 the differences are exact."""
    *in_l1, in_l2 = (np.abs(np.asarray(x, float) - center) for x in answers)
    return np.array([*map(math.fsum, in_l1), math.sqrt(math.fsum(in_l2**2))]) / RADII


class Attacks(torch.nn.Module):
    def forward(self, v, c):
        return attacks(disfom.torch, v, c, method="native")


def in_torch(v, c):
    return Attacks()(torch.tensor(v), torch.tensor(c))


def in_jax(v, c):
    return jax.jit(lambda v, c: attacks(disfom.jax, v, c))(v, c)


def in_jax_with_a_constant_center(v, c):
    return jax.jit(lambda v: attacks(disfom.jax, v, float(c[0])))(v)


@pytest.mark.parametrize("run", [in_torch, in_jax, in_jax_with_a_constant_center])
def test_many_small_moves_stay_within_the_budget(run):
    c = np.full(IMAGE, 0.75, np.float32)
    shares = spent(run(c + np.float32(0.01), c), c)
    assert (shares <= 1 + 64 * EPS).all()
    # Each coordinate gives up less than one spacing, which is 1/860 of the least move.
    assert (shares > 1 - 1 / 860).all()


def test_onnx_runtime_keeps_a_budget_and_a_total_in_long_vectors(tmp_path, rng):
    onnxruntime = pytest.importorskip("onnxruntime")
    capped = Simplex(1000.0) & Box(0, 0.1)

    class Head(torch.nn.Module):
        def forward(self, v, c, scores):
            ball = disfom.torch.l1_ball(v, 10.0, center=c)
            return ball, disfom.torch.project(scores, capped, dim=1)

    c, scores = np.full(IMAGE, 0.75, np.float32), rng.standard_normal((4, 50_000), np.float32)
    given = {"v": c + np.float32(0.01), "c": c, "scores": scores}
    torch.onnx.export(Head().eval(), tuple(map(torch.tensor, given.values())), tmp_path / "m.onnx")
    x, shares = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, given)
    assert 9.98 < math.fsum(x.astype(float) - c) <= 10 * (1 + 64 * EPS)
    np.testing.assert_allclose(shares.sum(axis=1, dtype=float), 1000, rtol=32 * EPS)


def test_one_exported_program_keeps_the_total_at_any_length():
    class Head(torch.nn.Module):
        def forward(self, v):
            return disfom.torch.sparsemax(v)

    sizes = {0: torch.export.Dim("batch"), 1: torch.export.Dim("length")}
    program = torch.export.export(Head(), (torch.ones(3, 9),), dynamic_shapes=[sizes]).module()
    for length in (2, 64, 4097):
        np.testing.assert_allclose(program(torch.ones(2, length)), 1 / length, rtol=2 * EPS)


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
@pytest.mark.parametrize("form", ["torch auto", "torch native", "jax auto", "jax native"])
def test_half_precision_is_rounded_toward_the_center(rng, form, dtype):
    center = rng.choice([0, 2.0**-20, 0.25, 0.5, 0.625, 1], 500)
    v, method = center + rng.uniform(-0.3, 0.3, 500), form.split()[1]
    if "torch" in form:
        v, c = (torch.tensor(a).to(getattr(torch, dtype)) for a in (v, center))
        found = attacks(disfom.torch, v, c, method=method)
        exact = attacks(disfom.torch, v.float(), c.float(), method=method)
        assert {x.dtype for x in found} == {v.dtype}
        found = [x.float() for x in found]
    else:
        v, c = (jax.numpy.asarray(a, dtype) for a in (v, center))
        run = jax.jit(attacks, static_argnums=0) if method == "native" else attacks
        found = run(disfom.jax, v, c)
        exact = attacks(disfom.jax, v.astype("float32"), c.astype("float32"))
        assert {x.dtype for x in found} == {v.dtype}
    assert (spent(found, center) <= 1 + 64 * EPS).all()
    eps = float(jax.numpy.finfo(dtype).eps)
    np.testing.assert_allclose(np.array(found, float), np.array(exact), rtol=eps, atol=1e-7)


def test_rounding_leaves_the_gradient_as_it_is():
    v = torch.tensor([3, 2.5, 0.25], dtype=torch.bfloat16, requires_grad=True)
    disfom.torch.l1_ball(v, 1.01, center=0.5)[0].backward()
    assert v.grad.tolist() == [0.5, -0.5, 0]
