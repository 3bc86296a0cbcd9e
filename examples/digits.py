"""Train a small network on scikit-learn's digits with each optimiser, beside torch.optim.SGD."""

import math
from collections.abc import Callable
from typing import Any

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch.nn.utils import parameters_to_vector

from disfom.torch import DISFOM, Adaptive

EPOCHS, BATCH = 30, 64


def train(make_optimizer: Callable[[Any], torch.optim.Optimizer]) -> tuple[float, float]:
    """The test accuracy, and the share of the weights that end away from their start."""
    images, labels = load_digits(return_X_y=True)
    split = train_test_split(images.astype("float32") / 16, labels, random_state=0)
    X, X_test, y, y_test = map(torch.from_numpy, split)

    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(64, 64), torch.nn.ReLU(), torch.nn.Linear(64, 10))
    start = parameters_to_vector(model.parameters()).detach()
    optimizer = make_optimizer(model.parameters())
    steps = EPOCHS * math.ceil(len(X) / BATCH)
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    for _ in range(EPOCHS):
        for batch in torch.randperm(len(X)).split(BATCH):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(X[batch]), y[batch]).backward()
            optimizer.step()
            scheduler.step()

    accuracy = (model(X_test).argmax(dim=1) == y_test).float().mean()
    moved = (parameters_to_vector(model.parameters()) != start).float().mean()
    return accuracy.item(), moved.item()


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(f"{'':8}{'test accuracy':>14}{'weights moved':>15}")
    for name, make in [
        ("Adaptive", Adaptive),
        ("DISFOM", lambda params: DISFOM(params, lr=1.0, rho=0.002)),
        ("SGD", lambda params: torch.optim.SGD(params, lr=1.0)),
    ]:
        print("{:8}{:14.1%}{:15.1%}".format(name, *train(make)))
