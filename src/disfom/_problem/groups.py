"""The rules for complex values and groups that `disfom.prox` and the layers share."""

import math

import numpy as np

from disfom._checks import checks
from disfom._checks.arguments import working_array
from disfom._checks.frameworks import is_live
from disfom._checks.types import AnyArray, Array, Shape
from disfom._problem.axes import Axes, broadcasts
from disfom._problem.operator import Operator
from disfom._problem.record import Fields

COMPLEX_CENTER = "center is complex, but v is real; pass v as complex too"


def working_point(value: AnyArray, name: str) -> Array:
    """As `working_array`, for a point that may be complex."""
    if not checks.is_complex(value):
        return working_array(value, name)
    array = checks.complex_array(value, name)
    if array.dtype.char not in "FD":
        raise TypeError(f"{name} has dtype {array.dtype}; convert it to complex64 or complex128")
    return checks.rounded(array, array.dtype.char)


def check_call(
    operator: Operator,
    metric: object,
    segments: object,
    groups: object,
    group_axis: object,
    name: str = "group_axis",
) -> str:
    """Refuses what groups cannot be combined with, and returns the words for why there are groups.

    `name` is what the user calls `group_axis`.
    """
    operator.require(operator.scaling, "complex values and groups")
    if metric is not None:
        raise ValueError("metric cannot be combined with complex values or groups")
    if groups is None and group_axis is None:
        return "a complex v"
    if groups is not None and group_axis is not None:
        raise ValueError(f"groups cannot be combined with {name}; give one of them")
    cause = name if groups is None else "groups"
    if segments is not None:
        raise ValueError(f"{cause} cannot be combined with segments")
    return cause


def is_cone(of_set: Fields, center: AnyArray) -> bool:
    """True if a set is a box that only limits the signs of x − center, as x ≥ 0 does.

    A group that moves towards its center stays in such a box. So the answer on the box is the
    answer with no set for the clipped v. Data that cannot be read here never count as such a box.
    """
    given = [0 if center is None else center, *of_set.values()]
    if set(of_set) != {"lower", "upper"} or any(map(is_live, given)):
        return False
    # Numbers stay as they are, so that `torch.compile` knows the result.
    apex, *bounds = [a if isinstance(a, int | float) else np.asarray(a) for a in given]
    found = [(bound == apex) | (abs(bound) == math.inf) for bound in bounds]
    return all(fits if isinstance(fits, bool) else fits.all() for fits in found)


def group_axes_of(axes: Axes, group_axis: object, name: str) -> list[int]:
    own = Axes(axes.shape, () if group_axis is None else group_axis, name).vector_axes
    if not all(a in axes.vector_axes for a in own):
        raise ValueError(f"{name} must be among the axes of one vector, but is {group_axis!r}")
    return own


def shape_of_lengths(shape: Shape, group_axes: list[int]) -> Shape:
    return tuple([1 if a in group_axes else n for a, n in enumerate(shape)])


def require_one_weight_each(weights: AnyArray, lengths_shape: Shape, by_labels: bool) -> None:
    """Raises ValueError unless `weights` is None, a number, or has one entry for each group."""
    shape = tuple(getattr(weights, "shape", ()))
    if not broadcasts(shape, lengths_shape):
        raise ValueError(
            f"weights has shape {shape}, which does not broadcast to {tuple(lengths_shape)}, the "
            "shape with a weight for each group"
            + (", in the order of Partition(groups).names" if by_labels else "")
            + "; a group moves as a whole, so weights cannot differ inside it"
        )
