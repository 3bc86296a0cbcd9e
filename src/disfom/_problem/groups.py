"""The rules for complex values and groups that `disfom.prox` and the layers share."""

from disfom._checks.types import AnyArray, Shape
from disfom._problem.axes import Axes, broadcasts
from disfom._problem.fields import FIELDS
from disfom._problem.operator import L1_BALL, PROJECT, Operator
from disfom._problem.record import Fields, fields_of

COMPLEX_CENTER = "center is complex, but v is real; pass v as complex too"


def as_ball(
    operator: Operator, given: Fields, of_set: Fields, cause: str
) -> tuple[Operator, Fields]:
    """The operator's fields, with a ball that is projected onto among them.

    The lengths say nothing of where a group lies, so any other set is refused. The result has
    `l2_radius` for a Euclidean ball.
    """
    if not of_set:
        return operator, given
    if operator == PROJECT and fields_of("L1Ball").issuperset(of_set):
        own = {FIELDS[name].keyword: value for name, value in of_set.items()}
        return L1_BALL, given | {"parameter": own.pop("radius")} | own
    if operator == PROJECT and fields_of("L2Ball").issuperset(of_set):
        return PROJECT, given | {
            "center": of_set.get("l2_center"),
            "l2_radius": of_set["l2_radius"],
        }
    owners = " & ".join(dict.fromkeys(str(FIELDS[name].owner) for name in of_set))
    raise ValueError(
        f"{cause} cannot be combined with a constraint, here {owners}, because a group moves only "
        "along its own direction; only project takes a set for a complex v, an L1Ball or an L2Ball"
    )


def cause_of(groups: object, group_axis: object, segments: object, name: str) -> str:
    """What an error calls the reason that there are groups. It refuses two ways to cut v.

    `name` is what the user calls `group_axis`.
    """
    if groups is None and group_axis is None:
        return "a complex v"
    if groups is not None and group_axis is not None:
        raise ValueError(f"groups cannot be combined with {name}; give one of them")
    cause = name if groups is None else "groups"
    if segments is not None:
        raise ValueError(f"{cause} cannot be combined with segments")
    return cause


def group_axes_of(axes: Axes, group_axis: object, name: str) -> list[int]:
    own = Axes(axes.shape, () if group_axis is None else group_axis, name).vector_axes
    if not all(a in axes.vector_axes for a in own):
        raise ValueError(f"{name} must be among the axes of one vector, but is {group_axis!r}")
    return own


def shape_of_lengths(shape: Shape, group_axes: list[int]) -> Shape:
    return tuple([1 if a in group_axes else n for a, n in enumerate(shape)])


def require_one_weight_each(weights: AnyArray, lengths_shape: Shape, by_labels: bool) -> None:
    """`weights` is None, a number or an array."""
    shape = tuple(getattr(weights, "shape", ()))
    if not broadcasts(shape, lengths_shape):
        raise ValueError(
            f"weights has shape {shape}, which does not broadcast to {tuple(lengths_shape)}, the "
            "shape with a weight for each group"
            + (", counting from the label 0" if by_labels else "")
            + "; a group moves as a whole, so weights cannot differ inside it"
        )
