from disfom._checks.types import Array

def survey(labels: Array) -> tuple[int, int, bool]:
    """The least and the greatest label, and True if they are in order from at least 0."""

def offsets_of_sorted(labels: Array, count: int) -> Array:
    """Where each part starts, and the last ends. The labels are in order, and below `count`."""

def counting_sort(labels: Array, count: int) -> tuple[Array, Array]:
    """The same for labels in any order, and each position's place once they are stably sorted."""

def scatter(values: Array, places: Array, out: Array) -> None:
    """Sets out[:, places] = values, for matrices of one shape and a permutation."""
