"""Tensors at any byte address, as a mapped file of weights gives them, act as aligned ones do."""

import pytest
from learnable import ARGUMENTS, LAYERS
from regions import regions

torch = pytest.importorskip("torch")
import disfom.torch  # noqa: E402
from disfom.torch import DISFOM, Adaptive  # noqa: E402


def unaligned(tensor):
    moved = torch.frombuffer(bytearray(tensor.nbytes + 1), dtype=tensor.dtype, offset=1)
    assert moved.data_ptr() % tensor.itemsize
    return moved.view(tensor.shape).copy_(tensor)


@pytest.mark.parametrize("kind", [DISFOM, Adaptive])
@pytest.mark.parametrize("name", ["none", "box", "simplex", "l2 ball and box"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_weights_gradients_and_state_may_be_unaligned(kind, name, dtype):
    def train(placed):
        w = placed(torch.full((4, 25), 0.01, dtype=dtype)).requires_grad_()
        optimizer = kind([w], 0.5, constraint=regions(100)[name])
        for _ in range(4):
            w.grad = placed(w.detach() - torch.linspace(-1, 2, 100, dtype=dtype).view(4, 25))
            optimizer.step()
            for state in optimizer.state.values():
                state |= {key: placed(tensor) for key, tensor in state.items()}
        return w.detach()

    expected = train(torch.clone)
    assert expected.std() > 0
    assert torch.equal(train(unaligned), expected)


MORE_LAYERS = {
    "sparsemax": lambda m, v, *_, **k: m.sparsemax(v, **k),
    "groups": lambda m, v, t, *_, **k: m.l1(v, t / 2, groups=[1, 0, 1, 1, 0], **k),
    "segments": lambda m, v, *_, **k: m.sparsemax(v, segments=[1, 0, 1, 1, 0], **k),
}


@pytest.mark.parametrize("name", LAYERS | MORE_LAYERS)
@pytest.mark.parametrize("n_learnt", [1, len(ARGUMENTS)])
def test_a_layers_inputs_and_cotangent_may_be_unaligned(name, n_learnt):
    def run(placed):
        arguments = [placed(torch.tensor(a)) for a in ARGUMENTS]
        learnt = [a.requires_grad_() for a in arguments[:n_learnt]]
        x = (LAYERS | MORE_LAYERS)[name](disfom.torch, *arguments, dim=-1)
        cotangent = placed(torch.arange(x.numel(), dtype=x.dtype).sin().view(x.shape))
        return x, torch.autograd.grad(x, learnt, cotangent, materialize_grads=True)

    torch.testing.assert_close(run(unaligned), run(torch.clone), rtol=0, atol=1e-14)
