"""`method="kernel"`, which sends a layer to the host wherever it is called."""

import functools
import tracemalloc

import numpy as np
import pytest

from disfom import Box, InfeasibleError, Simplex, prox

torch = pytest.importorskip("torch")
jax = pytest.importorskip("jax")
from device import DEVICE, accelerator  # noqa: E402

import disfom.jax  # noqa: E402
import disfom.torch  # noqa: E402
from disfom.jax import _kernel  # noqa: E402

jax.config.update("jax_enable_x64", True)
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_under_jit_it_gives_the_bits_of_prox(rng, dtype):
    v, center = rng.standard_normal((2, 3, 500)).astype(dtype)
    labels = rng.integers(0, 7, 500)

    def answers(m, v, **k):
        return [
            m.l1_squared(v, 0.1, center=center, constraint=Box(-1, 2), axis=1, **k),
            m.l1_ball(v, 0.7, axis=0, **k),
            m.project(v, Simplex(0.3), axis=1, segments=labels, **k),
        ]

    compiled = jax.jit(functools.partial(answers, disfom.jax, method="kernel"))
    assert compiled.lower(v).as_text().count("callback") >= 3
    for found, expected in zip(compiled(v), answers(prox, v), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


def test_in_jax_it_has_mapped_gradients_and_hessians():
    def loss(v):
        return disfom.jax.sparsemax(v, method="kernel")[0] ** 2

    both = jax.jit(jax.vmap(lambda v: (jax.grad(loss)(v), jax.hessian(loss)(v))))
    gradients, hessians = both(np.array([[1, 0.5, -2], [1, -2, 0.5]]))
    slopes = np.array([[0.5, -0.5, 0], [0.5, 0, -0.5]])
    np.testing.assert_allclose(gradients, 2 * 0.75 * slopes)
    np.testing.assert_allclose(hessians, 2 * slopes[:, :, None] * slopes[:, None, :])


def test_under_jit_it_takes_masks_groups_and_linf():
    def answers(v, z):
        return (
            disfom.jax.sparsemax(v, method="kernel"),
            disfom.jax.l1(z, 2.5, method="kernel"),
            disfom.jax.linf(z, 1.0, method="kernel"),
        )

    v = np.array([[1, 0.5, -np.inf], [-np.inf] * 3, [np.nan, 0, 0]])
    shares, shrunk, clipped = jax.jit(answers)(v, np.array([3 + 4j, 1j]))
    np.testing.assert_array_equal(shares, [[0.75, 0.25, 0], [0, 0, 0], [np.nan] * 3])
    np.testing.assert_allclose([shrunk, clipped], [[1.5 + 2j, 0], [2.4 + 3.2j, 1j]], atol=1e-15)


def test_under_jit_the_kernel_reads_and_writes_the_arrays_of_xla(rng):
    v = jax.numpy.asarray(rng.standard_normal(1 << 18))
    compiled = jax.jit(lambda v: disfom.jax.l1(v, 1.0, method="kernel"))
    compiled(v).block_until_ready()
    tracemalloc.start()
    compiled(v).block_until_ready()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0 < peak < v.nbytes / 4


def test_float64_survives_a_callback_that_has_no_buffers(rng, monkeypatch):
    monkeypatch.setattr(_kernel, "_has_buffers", lambda: False)
    v = rng.standard_normal(11)  # No other test has compiled this shape.
    layer = functools.partial(disfom.jax.l1_ball, method="kernel")
    x, change = jax.jit(lambda v, r: jax.jvp(layer, (v, r), (0 * v, 1.0)))(v, 1.1)
    np.testing.assert_array_equal(x, prox.l1_ball(v, 1.1))
    np.testing.assert_allclose(change, np.sign(x) / np.count_nonzero(x), atol=1e-15)


def test_on_a_device_it_goes_to_the_host_and_so_can_raise():
    with accelerator():
        v = torch.tensor([1, 0.5, -2], device=DEVICE)
        x = disfom.torch.sparsemax(v, method="kernel")
        assert x.device == v.device
        assert x.cpu().tolist() == [0.75, 0.25, 0]
        with pytest.raises(InfeasibleError):
            disfom.torch.project(v, Simplex() & Box(0, 0.1), method="kernel")


def test_torch_compiles_maps_and_exports_it_as_one_operation():
    class Head(torch.nn.Module):
        def forward(self, v):
            return disfom.torch.sparsemax(v, method="kernel")[..., 0].sum()

    v = torch.tensor([[1, 0.5, -2]] * 2, requires_grad=True)
    program = torch.export.export(Head(), (v.detach(),))
    assert sum("disfom" in str(node.target) for node in program.graph.nodes) == 1
    compiled = torch.compile(Head(), fullgraph=True, backend="aot_eager")
    for model in (program.module(), compiled, lambda v: torch.func.vmap(Head())(v).sum()):
        assert torch.autograd.grad(model(v), v)[0].tolist() == [[0.5, -0.5, 0]] * 2
