"""A layer follows the tensors of a set that was built before they were changed in place."""

import copy
import pickle

import numpy as np
import pytest

from disfom import Box, L1Ball, L2Ball, Polyhedron, Simplex, prox

torch = pytest.importorskip("torch")
from disfom import torch as layers  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

V = [3.0, 1.0]
SETS = {
    "box": lambda t: Box(0, t),
    "list": lambda t: Box(0, [t, 9.0]),
    "two boxes": lambda t: Box(0, t) & Box(-1, np.array([9, 0.25])),
    "total": lambda t: Simplex(t) & Box(0, 9),
    "center": lambda t: L1Ball(1, t),
    "weights": lambda t: L1Ball(1, weights=t),
    "radius": L2Ball,
    "two polyhedra": lambda t: Polyhedron([1, 1], upper=t) & Polyhedron([0, 1], 0),
}


class Capped(torch.nn.Module):
    def __init__(self, name, is_learnt=False):
        super().__init__()
        kind = torch.nn.Parameter if is_learnt else torch.nn.Buffer
        self.cap = kind(torch.tensor(0.5))
        self.region = SETS[name](self.cap)

    def forward(self, v):
        return layers.project(v, self.region)


def assert_follows(model, name, call=None):
    for cap in (0.5, 2.0):
        model.load_state_dict({"cap": torch.tensor(cap)})
        found = (model if call is None else call)(torch.tensor(V)).detach()
        np.testing.assert_allclose(found, prox.project(V, SETS[name](cap)), atol=1e-6)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(
    "copied", [lambda m: m, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_loaded_buffer_counts_also_in_a_copy_of_the_module(name, copied):
    assert_follows(copied(Capped(name)), name)


@pytest.mark.parametrize("name", ["box", "two boxes", "total", "two polyhedra"])
def test_a_compiled_module_follows_its_buffer(name):
    model = Capped(name)
    torch.compiler.reset()
    assert_follows(model, name, torch.compile(model, fullgraph=True, backend="aot_eager"))


@pytest.mark.parametrize("name", ["list", "two boxes", "two polyhedra"])
def test_data_that_were_computed_from_a_parameter_follow_it_and_pass_on_each_gradient(name):
    model = Capped(name, is_learnt=True)
    assert_follows(model, name)
    for _ in range(2):
        model(torch.tensor(V)).sum().backward()
    assert model.cap.grad.item() == pytest.approx(2)


def test_a_changed_tensor_is_checked_again_and_prox_keeps_its_copy():
    model = Capped("box")
    model.cap.data.fill_(-1)
    with pytest.raises(ValueError, match="lower must not exceed upper"):
        model(torch.tensor(V))
    assert prox.project(V, copy.deepcopy(model.region)).tolist() == [0.5, 0.5]
