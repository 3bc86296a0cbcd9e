"""The one front end of the layers, from a call's arguments to the array form or to the host."""

from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

from disfom._array import operators, rounding
from disfom._array.backend import Backend
from disfom._array.segments import Segments
from disfom._autodiff.arguments import checked, problem_of, read_call
from disfom._autodiff.groups import ByAxes, ByLabels, around
from disfom._checks import frameworks
from disfom._checks.types import AnyArray
from disfom._operators.project import PROJECT, as_ball
from disfom._problem import alignment
from disfom._problem import groups as rules
from disfom._problem.axes import USE_WEIGHTS, Axes, require_broadcast
from disfom._problem.fields import FIELDS, Field
from disfom._problem.operator import Operator
from disfom._problem.partition import labels_of
from disfom._problem.record import Fields, Problem
from disfom._sets import Constraint, ConvexSet, as_set
from disfom._sets.base import aligned
from disfom._sets.l2_ball import L2Ball

Result = TypeVar("Result")

# The fields that hold integers, which a framework must not convert.
INDICES = ("A_indices", "A_indptr", "labels")
# Why a gradient is refused.
CONSTANTS = "weights and a metric are constants"


class Call(ABC, Generic[Result]):
    """One call of a layer. A framework's subclass supplies only what is particular to it."""

    axis_name: str  # What the framework calls `axis`.
    backend: Backend
    segment_type: type[Segments]
    is_native = True  # False once the call is known to go to the kernel.
    fused_losses: Any = None  # A method that takes the place of `loss._by_gathering`.

    def __init__(
        self,
        v: object,
        axis: object,
        segments: object,
        method: object,
        groups: object = None,
        group_axis: object = None,
    ) -> None:
        self.v, self.dtype = self.read(v)
        self.settings: tuple[Any, ...] = axis, segments, method, groups, group_axis
        self._axis, self._segments, self._method, self._groups, self._group_axis = self.settings
        self.is_grouped = groups is not None or group_axis is not None or self.is_complex(self.v)

    def apply(
        self,
        operator: Operator,
        constraint: Constraint,
        parameter: object = None,
        center: object = None,
        weights: object = None,
        metric: object = None,
    ) -> Result:
        """The operator's answer at v."""
        if operator.conjugate is not None:
            return self._by_moreau(operator, operator.conjugate, parameter)
        given = {"v": self.v, "parameter": parameter} if operator.parameter else {"v": self.v}
        if center is not None or weights is not None or metric is not None:
            optional = {"center": center, "weights": weights, "metric": metric}
            given |= {name: value for name, value in optional.items() if value is not None}
        if (region := as_set(constraint)) is not None:
            region = region._renewed()
        if (x := self.by_shortcut(operator, given, region)) is not None:
            return x
        return self.in_general(operator, *self._lined_up(operator, given, region))

    def _lined_up(
        self, operator: Operator, given: Fields, region: ConvexSet | None
    ) -> tuple[Fields, ConvexSet | None]:
        """Checks the arguments' labels, and puts the amounts of segments or groups in order."""
        others = {k: a for k, a in given.items() if k != "v" and type(a) is not float}
        found = alignment.of_fields(operator, others) if others else []
        if not (found or (region and region._indexes)):
            return given, region
        by_groups = self._groups is not None
        parts, name = (self._groups, "groups") if by_groups else (self._segments, "segments")
        if parts is None and frameworks.is_compiling():  # A check alone must not break the graph.
            return given, region
        axes = Axes(self.v.shape, self._axis, self.axis_name)
        given, region, _ = frameworks.uncompiled(aligned)(found, given, region, axes, parts, name)
        return given, region

    def in_general(self, operator: Operator, given: Fields, region: ConvexSet | None) -> Result:
        """`given` has v and the operator's other fields, as the user passed them."""
        if self.is_grouped:
            return self._on_groups(operator, given, region)
        p, axes = self.arranged(operator, given, region)
        x = self.by_array_form(p) if self.is_native else self.by_kernel(p)
        if self.v.dtype != self.dtype and (center := rounding.center_of_budget(p)) is not None:
            x = self.narrowed(x, center)
        return self.like_v(axes.restored(x))

    def _by_moreau(self, operator: Operator, conjugate: Operator, parameter: object) -> Result:
        """Subtracts the conjugate's answer from v, and words its errors as the operator's own."""
        is_wide = self.v.dtype == self.dtype or self.is_complex(self.v)
        v = self.v if is_wide else self.backend.cast(self.v, self.dtype)
        call = type(self)(v, *self.settings)
        try:
            return self.like_v(v - call.apply(conjugate, None, parameter))
        except (TypeError, ValueError) as error:
            if not str(error).startswith(conjugate.parameter):
                raise
            cause = str(error).removeprefix(conjugate.parameter).removesuffix(USE_WEIGHTS)
            raise type(error)(operator.parameter + cause) from None

    def arranged(
        self, operator: Operator, given: Fields, region: ConvexSet | None
    ) -> tuple[Problem, Axes]:
        """The problem of a real v. It also chooses the method."""
        fields, axes = read_call(
            operator, given, region, self._axis, self.axis_name, self._segments
        )
        self.is_native = self._chooses_native(operator, fields)
        kept = self.kept(region) | self.kept(self._segments) if self.is_native else {}

        def convert(value: AnyArray, field: Field) -> AnyArray:
            array, title = self.as_array(kept.get(field.name, value)), field.title_under(operator)
            if self.is_complex(array):
                raise TypeError(f"{title} must be real, but is complex")
            if field.name == "labels":
                return self.as_labels(array, title)
            return self.as_operand(array, field, title)

        return problem_of(operator, fields, axes, convert), axes

    def _chooses_native(self, operator: Operator, fields: Fields) -> bool:
        method, names = self._method, [name for name in fields if name != "labels"]
        if not isinstance(method, str) or method not in ("auto", "kernel", "native"):
            raise ValueError(
                f"method must be 'auto', 'kernel', 'native' or torch's 'triton', but is {method!r}"
            )
        is_preferred = self.prefers_native(fields) and method == "auto"
        if (is_preferred or method == "native") and operators.covers(operator, names):
            return True
        if method == "native":
            raise operators.refusal(operator, names)
        operator.require(operator.linearisation or operator.rates, "a layer")
        return False

    def _on_groups(self, operator: Operator, given: Fields, region: ConvexSet | None) -> Result:
        """Runs the real layer on the groups' lengths, in float32 at least."""
        name, groups, axis = f"group_{self.axis_name}", self._groups, self._axis
        cause = rules.check_call(
            operator, given.get("metric"), self._segments, groups, self._group_axis, name
        )
        v, of_set = self.v, {} if region is None else region._data
        if not self.is_complex(v) and rules.is_cone(of_set, given.get("center")):
            v, of_set = type(self)(v, axis, None, self._method).apply(PROJECT, region), {}
        operator, given = as_ball(operator, given, of_set, cause)
        axes, values = Axes(v.shape, axis, self.axis_name), self.parts_of(v, "v")
        centers = self._centers(given.get("center"), len(values))
        own: Fields = {
            k: checked(given[k], FIELDS[k], operator)
            for k in ("parameter", "weights")
            if k in given
        }
        grouping: ByAxes | ByLabels
        if groups is None:
            group_axes = rules.group_axes_of(axes, self._group_axis, name)
            grouping = ByAxes(self.backend, group_axes)
            shape = rules.shape_of_lengths(axes.shape, group_axes)
        else:
            labels, count = labels_of(groups, axes.length, "groups", [own.get("weights")])
            labels = self.kept(groups).get("labels", labels)
            labels = self.as_labels(self.as_array(labels), "groups")
            grouping, axis = ByLabels(self.segment_type, axes, labels, count), -1
            shape = (*axes.batch_shape, count)
            if hasattr(own["parameter"], "shape"):
                own["parameter"] = axes.for_vectors(own["parameter"], FIELDS["parameter"], operator)
        rules.require_one_weight_each(own.get("weights"), shape, groups is not None)
        ball = L2Ball(given["l2_radius"]) if "l2_radius" in given else None

        def shorten(lengths: AnyArray) -> Result:
            call = type(self)(lengths, axis, self._segments, self._method)
            return call.in_general(operator, {"v": lengths, **own}, ball)

        parts = around(self.backend, grouping, values, centers, shorten)
        if len(parts) == 2:
            return self.like_v(self.as_complex(*parts))
        is_narrowed = self.v.dtype != self.dtype and operator.is_limit
        return self.like_v(self.narrowed(parts[0], centers[0]) if is_narrowed else parts[0])

    def _centers(self, center: AnyArray, count: int) -> list[AnyArray]:
        """The center's real part and, if `count` is 2, its imaginary part."""
        parts = [] if center is None else self.parts_of(center, "center")
        if len(parts) > count:
            raise TypeError(rules.COMPLEX_CENTER)
        if parts:
            require_broadcast("center", parts[0].shape, self.v.shape)
        return parts + self.parts_of(0.0, "center") * (count - len(parts))

    @abstractmethod
    def read(self, v: object) -> tuple[AnyArray, Any]:
        """v as the framework's array, and the real dtype to work in, which is float32 at least."""

    @abstractmethod
    def prefers_native(self, fields: Fields) -> bool:
        """True if method "auto" should take the array form, where there is one."""

    def by_shortcut(
        self, operator: Operator, given: Fields, region: ConvexSet | None
    ) -> Result | None:
        """The answer, if the framework has a quicker way than `in_general` for this call.

        It must refuse any argument that has labels, since those are not lined up yet.
        """
        return None

    def kept(self, owner: object) -> Fields:
        """The arrays of a set or a partition that the framework has on v's device already."""
        return {}

    @abstractmethod
    def as_array(self, value: AnyArray) -> AnyArray:
        """A checked argument in a type that `is_complex`, `as_labels` and `as_operand` take."""

    @abstractmethod
    def is_complex(self, array: AnyArray) -> bool: ...

    @abstractmethod
    def as_labels(self, array: AnyArray, title: str) -> AnyArray: ...

    @abstractmethod
    def as_operand(self, array: AnyArray, field: Field, title: str) -> AnyArray:
        """The array in the dtype that the solver reads. It refuses a gradient in a constant."""

    @abstractmethod
    def parts_of(self, value: AnyArray, title: str) -> list[AnyArray]:
        """The real part of any argument and its imaginary part, if it has one, beside v."""

    @abstractmethod
    def as_complex(self, real: AnyArray, imaginary: AnyArray) -> AnyArray: ...

    @abstractmethod
    def by_array_form(self, p: Problem) -> AnyArray: ...

    @abstractmethod
    def by_kernel(self, p: Problem) -> AnyArray: ...

    @abstractmethod
    def narrowed(self, x: AnyArray, center: AnyArray) -> AnyArray:
        """`rounding.narrowed`, for the dtype of v."""

    @abstractmethod
    def like_v(self, x: AnyArray) -> Result:
        """The answer in the dtype of v, and where v is."""
