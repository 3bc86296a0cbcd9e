"""Defines the losses of a linear model as functions of the scores, and how each reads labels."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logsumexp, softmax

from disfom._checks import checks
from disfom._checks.labels import as_column, factorised
from disfom._checks.types import Array

# This is what a user may pass as y.
Labels: TypeAlias = ArrayLike | Sequence[Hashable]
# A Hessian gives a row's true class at least this probability. A row that is far on the wrong side
# has a slope but no curvature, and would otherwise ask for an endless step.
LEAST_PROBABILITY = 1e-4


class Encoded(NamedTuple):
    """The labels in the form that a loss takes."""

    targets: Array  # one for each row
    classes: Array | None = None  # None in a regression
    score_shape: tuple[int, ...] = ()  # of one row's scores


def _column(y: Array) -> Array:
    if y.ndim == 2 and y.shape[1] == 1:
        y = y[:, 0]
    if y.ndim != 1:
        raise ValueError(f"y must have one entry for each row of X, but has shape {y.shape}")
    return y


def _classes_and_codes(y: Labels) -> tuple[Array, Array]:
    """Returns the distinct labels, sorted if they can be, and each row's index among them."""
    return factorised(_column(as_column(y, "y")), "y")


class Loss(ABC):
    """A loss of each row's scores. It holds no data."""

    is_convex = True

    @abstractmethod
    def encode(self, y: Labels) -> Encoded:
        """Checks the user's labels, and returns them as targets."""

    @abstractmethod
    def values(self, scores: Array, targets: Array) -> Array:
        """Returns each row's loss."""

    @abstractmethod
    def derivatives(self, scores: Array, targets: Array) -> Array:
        """Returns the derivative of each row's loss with respect to its scores."""

    def as_squares(self, scores: Array, targets: Array) -> tuple[Array, Array]:
        """Returns the weights w and the targets t for which ½w(score − t)² has each row's first and
        second derivatives. A convex loss of one score has them."""
        raise NotImplementedError


class Squared(Loss):
    """The squared loss is ½(score − y)²."""

    def encode(self, y: Labels) -> Encoded:
        return Encoded(checks.finite(_column(checks.real_array(y, "y")).astype(np.float64), "y"))

    def values(self, scores: Array, targets: Array) -> Array:
        return np.asarray((scores - targets) ** 2 / 2)

    def derivatives(self, scores: Array, targets: Array) -> Array:
        return np.asarray(scores - targets)

    def as_squares(self, scores: Array, targets: Array) -> tuple[Array, Array]:
        return np.ones(targets.size), targets


class Logistic(Loss):
    """The logistic loss is log(1 + exp(−y·score)), with y = −1 and +1 for the two classes."""

    def encode(self, y: Labels) -> Encoded:
        classes, codes = _classes_and_codes(y)
        if classes.size != 2:
            raise ValueError(
                f"y must have two classes for this loss, but has {classes.size}; "
                "for more, use loss='softmax'"
            )
        return Encoded(2.0 * codes - 1, classes)

    def values(self, scores: Array, targets: Array) -> Array:
        return np.asarray(np.logaddexp(0, -targets * scores))

    def derivatives(self, scores: Array, targets: Array) -> Array:
        return np.asarray(-targets * expit(-targets * scores))

    def as_squares(self, scores: Array, targets: Array) -> tuple[Array, Array]:
        right = np.maximum(expit(targets * scores), LEAST_PROBABILITY)
        return right * expit(-targets * scores), scores + targets / right


class Sigmoid(Logistic):
    """The sigmoid loss is 1/(1 + exp(y·score)). It is bounded, so a wrong label has little pull."""

    is_convex = False

    def values(self, scores: Array, targets: Array) -> Array:
        return np.asarray(expit(-targets * scores))

    def derivatives(self, scores: Array, targets: Array) -> Array:
        return np.asarray(-targets * expit(scores) * expit(-scores))


class Softmax(Loss):
    """The softmax loss is the cross-entropy log Σⱼ exp(scoreⱼ) − score_y."""

    def encode(self, y: Labels) -> Encoded:
        classes, codes = _classes_and_codes(y)
        if classes.size < 2:
            raise ValueError(f"y must have at least two classes, but has {classes.size}")
        return Encoded(codes, classes, classes.shape)

    def values(self, scores: Array, targets: Array) -> Array:
        return np.asarray(logsumexp(scores, axis=1) - scores[np.arange(targets.size), targets])

    def derivatives(self, scores: Array, targets: Array) -> Array:
        derivatives: Array = softmax(scores, axis=1)
        derivatives[np.arange(targets.size), targets] -= 1
        return derivatives


def predicted_labels(scores: Array, classes: Array) -> Array:
    """Returns each row's class. With one score for a row, a positive one means the second class."""
    return classes[(scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(axis=1)]


LOSSES: dict[str, Loss] = {
    "squared": Squared(),
    "logistic": Logistic(),
    "softmax": Softmax(),
    "sigmoid": Sigmoid(),
}
