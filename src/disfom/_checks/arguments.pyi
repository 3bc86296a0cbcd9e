from disfom._checks.types import Array

def plain_number(value: object) -> float | None:
    """A Python float, or an int that a float holds. NumPy would take microseconds over it."""

def working_array(value: object, name: str) -> Array:
    """The argument that sets a call's dtype, as native float32 or float64."""

def amounts(value: object, name: str, most: float = ..., least: float = ...) -> float | Array:
    """A float, or an array of float64, from `least` to `most`: by default, finite and from 0."""

def thread_count(workers: object) -> int:
    """As in SciPy, −1 is all cores, −2 all but one, and so on."""

def frozen(value: object) -> Array:
    """A read-only view of a copy. Its `base` is writable, as `torch.from_numpy` requires."""
