"""Receives the loss objects in a `LinearModel` that release 0.3 or an earlier one pickled."""

from disfom._checks.types import Array


class Loss:
    """An old loss held the encoded labels, which `LinearModel` takes from it as it opens."""

    targets: Array


Logistic = Sigmoid = Softmax = Loss
