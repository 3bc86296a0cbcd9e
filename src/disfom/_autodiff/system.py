"""How the system that `face.project` solves depends on the metric and on a dense A.

For that system Kz = r, a change dK moves z by −K⁻¹·dK·z. Here z is a result of `face.project`: a
point under "force", and the constraints' multipliers under "targets", with the rows of A last. The
answer and its own multipliers solve such a system too, which gives the gradient in A (Amos and
Kolter, 2017).
"""

import math

from disfom._checks.types import AnyArray, Namespace
from disfom._problem.record import Fields

# The fields that K holds.
DATA = ("metric", "A")


def product(xp: Namespace, data: Fields, z: Fields) -> Fields:
    """The terms of Kz that hold these data. They are linear, so the data's tangents give dK·z."""
    found = {name: xp.zeros_like(vector) for name, vector in z.items()}
    if "metric" in data:
        found["force"] = data["metric"] * z["force"]
    if "A" in data:
        A = data["A"]
        found["force"] = found["force"] + (A * _of_rows(z, A)[..., None]).sum(-2)
        others = found["targets"][..., : z["targets"].shape[-1] - A.shape[-2]]
        found["targets"] = joined(xp, [others, (A * z["force"][..., None, :]).sum(-1)])
    return found


def gradients(data: Fields, z: Fields, u: Fields) -> Fields:
    """The gradients of −uᵀKz in these data. Broadcasting is left in, except for a shared A."""
    found = {}
    if "metric" in data:
        found["metric"] = -u["force"] * z["force"]
    if "A" in data:
        A = data["A"]
        found["A"] = -_outer(_of_rows(u, A), z["force"], A) - _outer(_of_rows(z, A), u["force"], A)
    return found


def joined(xp: Namespace, parts: list[AnyArray]) -> AnyArray:
    """The parts side by side. torch's `vectorize` knows this operation by one name only."""
    return getattr(xp, "cat", xp.concatenate)(parts, -1)


def part(array: AnyArray, slot: slice) -> AnyArray:
    """A slice of the last axis. torch's `vectorize` cannot take the whole as a slice."""
    is_whole = slot.start == 0 and slot.stop in (None, array.shape[-1])
    return array if is_whole else array[..., slot]


def _of_rows(z: Fields, A: AnyArray) -> AnyArray:
    return part(z["targets"], slice(z["targets"].shape[-1] - A.shape[-2], None))


def _outer(of_rows: AnyArray, point: AnyArray, A: AnyArray) -> AnyArray:
    if math.prod(A.shape[:-2]) != 1:
        return of_rows[..., None] * point[..., None, :]
    count, (m, d) = math.prod(point.shape[:-1]), A.shape[-2:]
    return (of_rows.reshape(count, m).T @ point.reshape(count, d)).reshape(A.shape)
