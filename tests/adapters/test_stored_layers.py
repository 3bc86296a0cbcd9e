"""The layers in graphs and pickles of release 0.3. A file in stored/ is never rewritten."""

import numpy as np
import pytest
from learnable import ARGUMENTS
from processes import ROOT, script
from released import hosted_layers

from disfom import prox

torch = pytest.importorskip("torch")
import disfom.torch  # noqa: E402, F401  (it registers the operations that the graphs hold)

STORED = ROOT / "tests" / "stored"
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
# These differ from the arguments that the graphs were traced with.
OTHERS = (0.1 - 1.5 * ARGUMENTS[0], 1.05 * ARGUMENTS[1], *(0.95 * a for a in ARGUMENTS[2:]))


def graph(name):
    if name == "traced":
        return torch.jit.load(STORED / "graph-1-traced.pt")
    return torch.export.load(STORED / f"graph-1-{name}.pt2").module()


def expected(*arguments):
    return np.stack(hosted_layers(prox, *arguments, axis=-1))


@pytest.mark.parametrize("name", ["exported", "decomposed", "traced"])
def test_a_stored_graph_gives_the_answers_of_prox(name):
    layers = graph(name)
    for arguments in (ARGUMENTS, OTHERS):
        found = layers(*map(torch.tensor, arguments))
        np.testing.assert_allclose(found, expected(*arguments), rtol=0, atol=1e-12)


# The decomposed graph holds the forward pass alone, and never had gradients.
@pytest.mark.parametrize("name", ["exported", "traced"])
def test_a_stored_graph_gives_the_differences_of_prox_as_gradients(rng, name):
    tensors = [torch.tensor(argument, requires_grad=True) for argument in OTHERS]
    found = graph(name)(*tensors)
    cotangent, step = rng.standard_normal(found.shape), 1e-6
    for i, gradient in enumerate(torch.autograd.grad(found, tensors, torch.tensor(cotangent))):
        direction = rng.standard_normal(gradient.shape)
        ahead, behind = (
            expected(*OTHERS[:i], OTHERS[i] + h * direction, *OTHERS[i + 1 :])
            for h in (step, -step)
        )
        difference = np.vdot(cotangent, ahead - behind) / (2 * step)
        assert abs(difference) > 1e-3
        assert np.vdot(gradient, direction) == pytest.approx(difference, abs=1e-6)


def test_the_stored_graphs_need_only_the_import_in_a_fresh_process():
    script("""
        import sys, torch, disfom.torch
        graphs = [torch.jit.load("tests/stored/graph-1-traced.pt")] + [
            torch.export.load(f"tests/stored/graph-1-{name}.pt2").module()
            for name in ("exported", "decomposed")
        ]
        sys.path.append("tests/support")
        from released import ARGUMENTS, hosted_layers, np, prox
        found = [graph(*map(torch.tensor, ARGUMENTS)) for graph in graphs]
        expected = hosted_layers(prox, *ARGUMENTS, axis=-1)
        np.testing.assert_allclose(np.stack(found), [expected] * 3, rtol=0, atol=1e-12)
    """)


def test_the_jax_layers_of_release_0_3_open_as_todays_in_a_fresh_process():
    pytest.importorskip("jax")
    script("""
        import pickle
        names = pickle.load(open("tests/stored/names-jax-0.3.pickle", "rb"))
        import disfom.jax
        assert len(names) == 5
        assert all(layer is getattr(disfom.jax, name) for name, layer in names.items())
    """)
