"""Ordinary training of two networks on the digits, which nothing in it may break."""

import functools

import pytest

torch = pytest.importorskip("torch")
datasets = pytest.importorskip("sklearn.datasets")
from torch import nn  # noqa: E402
from torch.optim import lr_scheduler  # noqa: E402

from disfom.torch import Adaptive  # noqa: E402

IMAGES, LABELS = map(torch.as_tensor, datasets.load_digits(return_X_y=True))
IMAGES = IMAGES.float() / 16
NETWORKS = {
    "dense": lambda: [
        nn.Linear(64, 128),
        nn.ReLU(),
        nn.Linear(128, 128),
        nn.ReLU(),
        nn.Linear(128, 10),
    ],
    "convolutional": lambda: [
        nn.Unflatten(1, (1, 8, 8)),
        nn.Conv2d(1, 8, 3),
        nn.Tanh(),
        nn.Flatten(),
        nn.Linear(288, 10),
    ],
}
pytestmark = pytest.mark.parametrize("network", NETWORKS)


def falling(factor=lambda k: 1, steps=400):
    return lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda k: factor(k) * (1 - k / steps))


def worst(network, schedule, batch=32, steps=400, spike_at=None):
    """The test loss on the worst of three seeds. Chance is 2.30."""
    losses = []
    for seed in range(3):
        torch.manual_seed(seed)
        model = nn.Sequential(*NETWORKS[network]())
        scheduler = schedule(optimizer := Adaptive(model.parameters()))
        by_loss = isinstance(scheduler, lr_scheduler.ReduceLROnPlateau)
        for k in range(steps):
            rows = torch.randint(len(LABELS) // 4, (batch,)) * 4 + torch.randint(1, 4, (batch,))
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(IMAGES[rows]), LABELS[rows])
            (loss * (1e4 if k == spike_at else 1)).backward()
            optimizer.step()
            scheduler.step(*[loss.item()] * by_loss)
        losses.append(nn.functional.cross_entropy(model(IMAGES[::4]), LABELS[::4]).item())
    return max(losses)


@functools.cache
def usual(network):
    return worst(network, falling())


@pytest.mark.parametrize(
    "changes",
    [
        {"schedule": falling(lambda k: 1e-5 if k < 5 else 1)},
        {"schedule": falling(lambda k: 1e-5 if 50 <= k < 55 else 1)},
        {"schedule": falling(lambda k: min(1e-4 + k // 42 / 3, 1))},
        {"spike_at": 0},
        {"spike_at": 100},
    ],
    ids=["a dip at first", "a dip later", "a warm-up by epochs", "a spike first", "a spike later"],
)
def test_a_passing_trouble_leaves_little_trace(network, changes):
    assert worst(network, **{"schedule": falling()} | changes) < 1.6 * usual(network) < 0.3


def test_a_lower_lr_and_batches_of_one_still_learn(network):
    assert worst(network, falling(lambda k: 0.3)) < 0.35
    assert worst(network, falling(steps=1000), batch=1, steps=1000) < 0.8


@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.StepLR(o, 30, 0.1),
        lambda o: lr_scheduler.ExponentialLR(o, 0.9),
        lr_scheduler.ReduceLROnPlateau,
    ],
)
def test_a_schedule_that_falls_fast_only_slows_training(network, schedule):
    assert worst(network, schedule) < min(worst(network, schedule, steps=5), 2.25)
