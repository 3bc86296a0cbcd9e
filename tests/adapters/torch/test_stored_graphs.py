"""The layers in graphs of earlier releases. A file in stored/ is never rewritten."""

import numpy as np
import pytest
from learnable import ARGUMENTS
from processes import ROOT, script
from released import hosted_layers
from released_0_4 import GRAPH_ARGUMENTS, graph_layers

from disfom import prox

torch = pytest.importorskip("torch")
import disfom.torch  # noqa: E402, F401  (it registers the operations that the graphs hold)

STORED = ROOT / "tests" / "stored"
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
# For each format, the arguments that its graphs were traced with, and others.
TRACED = {1: ARGUMENTS, 2: GRAPH_ARGUMENTS}
OTHERS = {
    version: (0.1 - 1.5 * v, 1.05 * t, *(0.95 * a for a in rest))
    for version, (v, t, *rest) in TRACED.items()
}


def graph(version, name):
    if name == "traced":
        return torch.jit.load(STORED / f"graph-{version}-traced.pt")
    return torch.export.load(STORED / f"graph-{version}-{name}.pt2").module()


def expected(version, *arguments):
    if version == 1:
        return np.stack(hosted_layers(prox, *arguments, axis=-1))
    return np.stack(graph_layers(prox, *arguments))


@pytest.mark.parametrize("version", TRACED)
@pytest.mark.parametrize("name", ["exported", "decomposed", "traced"])
def test_a_stored_graph_gives_the_answers_of_prox(version, name):
    layers = graph(version, name)
    for arguments in (TRACED[version], OTHERS[version]):
        found = layers(*map(torch.tensor, arguments))
        np.testing.assert_allclose(found, expected(version, *arguments), rtol=0, atol=1e-12)


# A decomposed graph holds the forward pass alone, and never had gradients.
@pytest.mark.parametrize("version", TRACED)
@pytest.mark.parametrize("name", ["exported", "traced"])
def test_a_stored_graph_gives_the_differences_of_prox_as_gradients(rng, version, name):
    at = OTHERS[version]
    tensors = [torch.tensor(argument, requires_grad=True) for argument in at]
    found = graph(version, name)(*tensors)
    cotangent, step = rng.standard_normal(found.shape), 1e-6
    for i, gradient in enumerate(torch.autograd.grad(found, tensors, torch.tensor(cotangent))):
        direction = rng.standard_normal(gradient.shape)
        ahead, behind = (
            expected(version, *at[:i], at[i] + h * direction, *at[i + 1 :]) for h in (step, -step)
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
