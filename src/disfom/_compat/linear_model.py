"""Migrates a `LinearModel` that release 0.3 or an earlier one pickled, with its loss object."""

from disfom._checks.types import Array


class Loss:
    """Receives an old loss object, which held the encoded labels."""

    targets: Array


Logistic = Sigmoid = Softmax = Loss


def upgraded(state: dict[str, object]) -> dict[str, object]:
    """Returns a model's attributes as they are today."""
    state = dict(state)
    if isinstance(loss := state.pop("_loss", None), Loss):
        state["_targets"] = loss.targets
    return state
