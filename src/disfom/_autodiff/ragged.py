"""The layers' work on the host for a problem with segments, whose field `labels` says which."""

from collections.abc import Callable

import numpy as np

from disfom._checks.types import Array, Shape
from disfom._problem import segments
from disfom._problem.fields import FIELDS, Scope
from disfom._problem.partition import Sorting, sorting_by_labels
from disfom._problem.record import Fields, Problem, place

# The name and shape of each array that a piece of work returns, with its dtype or None for v's.
Results = dict[str, tuple[Shape, str | None]]
Work = Callable[[Problem, Fields], Fields]

# Beside the fields, these arrays have slots with an entry for each segment.
_OF_SEGMENTS = frozenset({"multipliers", "binds", "targets", "shrinkage", "l2_multiplier"})


def shared_partition(p: Problem) -> Sorting | None:
    """The sorting of the labels, unless a `vmap` has given the batch several sets of them."""
    first = p.labels[(0,) * (p.labels.ndim - 1)] if p.labels.size else np.empty(0, np.intp)
    if p.labels.size > first.size and (p.labels != first).any():
        return None
    return _sorting(first, p.n_segments)


def _sorting(labels: Array, count: int) -> Sorting:
    return sorting_by_labels(np.ascontiguousarray(labels, np.intp), count, "segments")


def by_length(work: Work, p: Problem, given: Fields, results: Results) -> Fields:
    """Runs `work`, which takes no segments, on the segments of each length as one batch."""
    batch, count, n_rows = p.v.shape[:-1], p.n_segments, int(np.prod(p.v.shape[:-1]))
    _sorting(p.labels.ravel(), count)  # This checks each label against the count.
    vector_of = p.labels + count * np.arange(n_rows).reshape(*batch, 1)
    offsets, places = _sorting(vector_of.ravel(), n_rows * count)[:2]
    order = np.arange(vector_of.size) if places is None else np.argsort(places)

    def is_of_segments(name: str) -> bool:
        return name in _OF_SEGMENTS or (name in FIELDS and FIELDS[name].scope is Scope.VECTOR)

    def flat(name: str, array: Array) -> Array:
        """The coordinates as one vector, or a matrix with a row for each segment."""
        if not is_of_segments(name):
            return np.broadcast_to(array, p.v.shape).flatten()
        slots = array.shape[-1] // max(count, 1)
        whole = np.broadcast_to(array, (*batch, slots * count)).reshape(n_rows, slots, count)
        return whole.transpose(0, 2, 1).reshape(n_rows * count, slots).copy()

    inputs = {k: flat(k, a) for k, a in (p.fields | given).items() if k != "labels"}
    found = {k: flat(k, np.zeros(shape, kind or p.v.dtype)) for k, (shape, kind) in results.items()}

    def run(vectors: Array, positions: Array) -> None:
        index = {True: vectors, False: order[positions]}
        own = {k: a[index[is_of_segments(k)]] for k, a in inputs.items()}
        fields = {k: own.pop(k) for k in p.fields if k != "labels"}
        for name, array in work(p.with_fields(fields), own).items():
            found[name][index[is_of_segments(name)]] = array

    for vectors, positions in segments.by_length(offsets):
        try:
            run(vectors, positions)
        except ValueError:
            # Alone, the vector at fault gives an error that names no place, so we can add its own.
            for i, vector in enumerate(vectors):
                try:
                    run(vectors[i : i + 1], positions[i : i + 1])
                except ValueError as error:
                    where = place(vector, n_rows, offsets[: count + 1])
                    raise type(error)(f"{error},{where}") from None
            raise
    for name, (shape, _) in results.items():
        if is_of_segments(name):
            by_row = found[name].reshape(n_rows, count, found[name].shape[1])
            found[name] = by_row.transpose(0, 2, 1)
        found[name] = found[name].reshape(shape)
    return found
