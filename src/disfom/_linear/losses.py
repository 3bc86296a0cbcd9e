"""The losses of a linear model, as functions of the scores, with how each reads its labels."""

from typing import Any

import numpy as np
from scipy.special import expit, logsumexp, softmax

from disfom._checks import checks
from disfom._checks.types import Array


def _column(y: Array) -> Array:
    if y.ndim == 2 and y.shape[1] == 1:
        y = y[:, 0]
    if y.ndim != 1:
        raise ValueError(f"y must have one entry for each row of X, but has shape {y.shape}")
    return y


def _is_missing(label: Any) -> bool:
    if isinstance(label, float | np.floating):
        return not np.isfinite(label)
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas.NA has no truth value
        return True


def _encode(y: Any) -> tuple[Array, Array]:
    """The distinct labels, sorted if they can be, and each row's index among them."""
    checks.refuse_masked(y, "y")
    # NumPy would turn [1, "a"] into strings, and a list of tuples into a matrix.
    kinds = set(map(type, y)) if isinstance(y, list | tuple) else set()
    as_objects = len(kinds) > 1 or tuple in kinds
    labels = _column(np.fromiter(y, object, len(y)) if as_objects else np.asarray(y))
    if labels.dtype.kind == "c":
        raise TypeError("y must not be complex")
    if labels.dtype != object:
        classes, codes = np.unique(labels, return_inverse=True)
    else:
        try:
            distinct = list(dict.fromkeys(labels))
        except TypeError as error:
            raise TypeError(f"y must hold hashable labels: {error}") from error
        try:
            distinct = sorted(distinct)
        except TypeError:
            distinct = sorted(distinct, key=repr)
        classes = np.fromiter(distinct, object, len(distinct))
        index = {label: code for code, label in enumerate(distinct)}
        codes = np.array([index[label] for label in labels], dtype=np.intp)
    for label in classes:
        if _is_missing(label):
            raise ValueError(f"y holds a missing or infinite label: {label!r}")
    return classes, codes


class Loss:
    """The squared loss ½(score − y)². The classifiers below replace each of its parts."""

    classes: Array | None = None
    score_shape: tuple[int, ...] = ()

    def __init__(self, y: Any) -> None:
        targets = _column(checks.real_array(y, "y")).astype(np.float64)
        self.targets = checks.finite(targets, "y")

    @staticmethod
    def values(scores: Array, targets: Array) -> Any:
        return (scores - targets) ** 2 / 2

    @staticmethod
    def slopes(scores: Array, targets: Array) -> Any:
        """The derivative of each row's loss with respect to its scores."""
        return scores - targets

    def predict(self, scores: Array) -> Any:
        return scores


class Logistic(Loss):
    """log(1 + exp(−y·score)), with y = −1 for the first class and +1 for the second."""

    classes: Array

    def __init__(self, y: Any) -> None:
        self.classes, codes = _encode(y)
        if self.classes.size != 2:
            raise ValueError(
                f"y must have two classes for this loss, but has {self.classes.size}; "
                "for more, use loss='softmax'"
            )
        self.targets = 2.0 * codes - 1

    @staticmethod
    def values(scores: Array, targets: Array) -> Any:
        return np.logaddexp(0, -targets * scores)

    @staticmethod
    def slopes(scores: Array, targets: Array) -> Any:
        return -targets * expit(-targets * scores)

    def predict(self, scores: Array) -> Any:
        return self.classes[(scores > 0).astype(np.intp)]


class Sigmoid(Logistic):
    """1/(1 + exp(y·score)): bounded and nonconvex, so that a wrong label has little pull."""

    @staticmethod
    def values(scores: Array, targets: Array) -> Any:
        return expit(-targets * scores)

    @staticmethod
    def slopes(scores: Array, targets: Array) -> Any:
        return -targets * expit(scores) * expit(-scores)


class Softmax(Loss):
    """The cross-entropy log Σⱼ exp(scoreⱼ) − score_y."""

    classes: Array

    def __init__(self, y: Any) -> None:
        self.classes, self.targets = _encode(y)
        if self.classes.size < 2:
            raise ValueError(f"y must have at least two classes, but has {self.classes.size}")
        self.score_shape = self.classes.shape

    @staticmethod
    def values(scores: Array, targets: Array) -> Any:
        return logsumexp(scores, axis=1) - scores[np.arange(targets.size), targets]

    @staticmethod
    def slopes(scores: Array, targets: Array) -> Any:
        slopes = softmax(scores, axis=1)
        slopes[np.arange(targets.size), targets] -= 1
        return slopes

    def predict(self, scores: Array) -> Any:
        return self.classes[scores.argmax(axis=1)]


LOSSES = {"squared": Loss, "logistic": Logistic, "softmax": Softmax, "sigmoid": Sigmoid}
