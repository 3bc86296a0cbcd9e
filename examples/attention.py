"""Classify scikit-learn's digits by sparsemax attention over each image's eight rows."""

import argparse
from pathlib import Path

import matplotlib
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from disfom.torch import sparsemax

EPOCHS, BATCH, WIDTH = 40, 64, 64


class RowAttention(torch.nn.Module):
    """Embeds each row with its place, and classifies a weighted mean of the embeddings."""

    def __init__(self) -> None:
        super().__init__()
        self.embed = torch.nn.Parameter(torch.randn(8, 8, WIDTH) / 3)
        self.place = torch.nn.Parameter(torch.zeros(8, WIDTH))
        self.score = torch.nn.Linear(WIDTH, 1)
        self.classify = torch.nn.Linear(WIDTH, 10)

    def forward(self, images: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        rows = torch.relu(torch.einsum("nrc,rcw->nrw", images, self.embed) + self.place)
        attention = sparsemax(self.score(rows).squeeze(-1))
        return self.classify(torch.einsum("nr,nrw->nw", attention, rows)), attention


def draw(images: torch.Tensor, attention: torch.Tensor, labels: torch.Tensor, path: Path) -> None:
    matplotlib.use("Agg")
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(2, 10, figsize=(10, 2.6), layout="constrained")
    for digit, (above, below) in enumerate(axes.T):
        i = int((labels == digit).nonzero()[0])
        above.imshow(images[i], cmap="gray_r")
        below.imshow(attention[i, :, None].expand(8, 8), cmap="Oranges", vmin=0, vmax=0.6)
        below.imshow(images[i], cmap="gray_r", alpha=0.6 * images[i].numpy())
    for ax in axes.flat:
        ax.set(xticks=[], yticks=[])
    figure.suptitle("Test images, and the rows that each attends to. The white rows get exactly 0.")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--plot", type=Path, default=Path("build/attention.png"), help="where to save"
    )
    plot = parser.parse_args().plot
    torch.set_num_threads(1)
    torch.manual_seed(0)
    data = load_digits()
    split = train_test_split(data.images.astype("float32") / 16, data.target, random_state=0)
    X, X_test, y, y_test = map(torch.from_numpy, split)

    model = RowAttention()
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(EPOCHS):
        for batch in torch.randperm(len(X)).split(BATCH):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(X[batch])[0], y[batch]).backward()
            optimizer.step()

    with torch.no_grad():
        scores, attention = model(X_test)
    print(f"Test accuracy: {(scores.argmax(dim=1) == y_test).float().mean():.1%}")
    print(f"Rows attended to, of 8: {attention.count_nonzero() / len(attention):.1f}")
    draw(X_test, attention, y_test, plot)
    print(f"Plot: {plot}")


if __name__ == "__main__":
    main()
