from disfom._checks.types import Array

class CompactRows:
    def times(self, x: Array) -> Array: ...
    def transposed_times(self, y: Array) -> Array: ...

def has_repeats(indices: Array, starts: Array, slots: Array, count: int) -> bool: ...
def moments(
    data: Array, indices: Array, starts: Array, slots: Array, weights: Array, count: int
) -> tuple[Array, Array, Array]: ...
def squared_lengths(
    data: Array,
    indices: Array,
    starts: Array,
    slots: Array,
    offset: Array,
    factor: Array,
    absent: Array,
) -> Array: ...
def read(
    data: Array,
    indices: Array,
    starts: Array,
    slots: Array,
    rows: Array,
    always: Array,
    places: Array,
) -> tuple[Array, CompactRows]: ...
