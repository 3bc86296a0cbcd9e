"""What the sets share. It knows each kind only through its methods."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np

from disfom import _prox, _sets
from disfom._array.rounding import default_slack
from disfom._checks import checks, frameworks
from disfom._checks.arguments import amounts, frozen, plain_number, working_array
from disfom._checks.labels import Labelled, indexes_of
from disfom._checks.types import AnyArray, Array, Axis, DType
from disfom._operators.project import PROJECT, as_ball
from disfom._problem import alignment, matrices, values
from disfom._problem import segments as ragged
from disfom._problem.axes import Axes
from disfom._problem.fields import FIELDS, Field, Scope
from disfom._problem.groups import working_point
from disfom._problem.partition import Partition, sorting_of
from disfom._problem.record import Fields, Problem, of_each_vector

if TYPE_CHECKING:
    import scipy.optimize
    from numpy.typing import ArrayLike

Constraint: TypeAlias = "ConvexSet | scipy.optimize.Bounds | scipy.optimize.LinearConstraint | None"
AnySet = TypeVar("AnySet", "ConvexSet", "ConvexSet | None")
_PLAIN = frozenset({float, int, type(None), np.ndarray})
# Each class of set, by its public name.
KINDS: dict[str, type[ConvexSet]] = {}


class ConvexSet(Labelled):
    """A set checks its data and keeps a read-only copy, unless they are live (see `is_live`).

    Live data are kept as they are, and unchecked, for the layers and the torch optimisers.
    This is no ABC, because that would slow the `isinstance` in each call of `disfom.prox`.
    """

    # The public class, which for a user's subclass is its base.
    _kind: ClassVar[str]
    # The fields of `Problem` that the constructor's keywords fill, in the same order.
    _filled: ClassVar[tuple[Field, ...]]
    # The data by those fields' names: floats, writable NumPy arrays, a SciPy matrix or live arrays.
    _data: Fields
    _is_checked: bool
    _rounded: dict[DType, Fields]
    _holds_tensors = False
    # If its data were copied or computed from tensors, which may since have been changed in place:
    # those arguments by keyword, or else the sets that it was made of. `_renewed` reads them.
    _sources: dict[str, object] | tuple[ConvexSet, ...] = ()
    # Sets with the same number here can always be merged, so `&` may leave that for later.
    _width: int | None = None

    def __init_subclass__(cls) -> None:
        if ConvexSet in cls.__bases__:
            cls._kind, KINDS[cls.__name__] = cls.__name__, cls
            own = {field.keyword: field for field in FIELDS.values() if field.owner == cls._kind}
            cls._filled = tuple(own[keyword] for keyword in cls._fields) if own else ()

    def _hold(self, *given: object) -> None:
        """The constructor's work. `given` are its arguments, in order."""
        live = frameworks.is_compiling()
        if live or not _PLAIN.issuperset(map(type, given)):
            found = zip(self._filled, [indexes_of(value) for value in given], strict=True)
            if indexes := [(field.name, axes) for field, axes in found if axes]:
                self._indexes = indexes
                alignment.check_aligned(self._indexed)
            named = zip(self._fields, given, strict=True)
            tensors = {k: a for k, a in named if frameworks.holds(a, "torch", "Tensor")}
            given = tuple([frameworks.joined(value) for value in given])
            live = live or any(frameworks.is_live(value) for value in given)
            self._holds_tensors = bool(tensors)
            if tensors and (not live or any(isinstance(a, list | tuple) for a in tensors.values())):
                self._sources = tensors
            given = given if live else tuple(map(checks.without_bfloat16, given))
        data = {}
        for field, value in zip(
            self._filled, given if live else self._checked(*given), strict=True
        ):
            # Value's own __setattr__ would double the time that a small set takes to build.
            object.__setattr__(self, field.keyword, value)
            if value is not None:
                data[field.name] = value if live else _for_frameworks(value)
        object.__setattr__(self, "_data", data)
        object.__setattr__(self, "_is_checked", not live)
        object.__setattr__(self, "_rounded", {})

    def _renewed(self) -> ConvexSet:
        """The set as it would be built now. A layer follows a set's tensors, on any device."""
        if not self._sources:
            return self
        if isinstance(self._sources, tuple):
            return functools.reduce(_sets.intersect, [own._renewed() for own in self._sources])
        own = {field.keyword: self._data.get(field.name) for field in self._filled}
        renewed = KINDS[self._kind](**(own | self._sources))
        renewed._indexes = self._indexes
        return renewed

    def __reduce__(self) -> tuple[Any, ...]:
        """A module's copy holds copies of its tensors, and the copy of its set follows those."""
        *first, state = super().__reduce__()
        return *first, state | ({"sources": self._sources} if self._sources else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != "sources"})
        if "sources" in state:
            self._sources, self._holds_tensors = state["sources"], True

    @property
    def _indexed(self) -> list[alignment.Indexed]:
        return [alignment.of_field(PROJECT, field, axes) for field, axes in self._indexes]

    def _changed(self, changes: alignment.Changes) -> ConvexSet:
        """The same set with these changes to its fields."""
        if not any(field.name in changes for field in self._filled):
            return self
        given = [(changes.get(f.name), f.keyword, getattr(self, f.keyword)) for f in self._filled]
        own = {k: a if change is None or a is None else change(a) for change, k, a in given}
        return KINDS[self._kind](**own)

    def _checked(self, *given: object) -> Sequence[AnyArray]:
        """The constructor's arguments as they are stored, once they are found in range."""
        return list(map(_checked_copy, self._filled, given))

    def _constant_data(self) -> Fields:
        """The fields with checked data in NumPy, or an error if they are live."""
        if self._is_checked:
            return self._data
        given = [getattr(self, field.keyword) for field in self._filled]
        for field, value in zip(self._filled, given, strict=True):
            if frameworks.is_live(value):
                raise ValueError(
                    f"{field.title} is learnable, traced or on a device, but must be a "
                    "constant on the CPU here; use the layers in disfom.torch or disfom.jax"
                )
        pairs = zip(self._filled, self._checked(*given), strict=True)
        return {field.name: _for_frameworks(value) for field, value in pairs if value is not None}

    def _host_fields(self, dtype: DType) -> Fields:
        """The fields for the solvers on the host, for a vector of this dtype."""
        fields = self._rounded.get(dtype)
        if fields is None:
            fields = _rounded_in_default_mode(self._constant_data(), dtype)
            if self._is_checked:  # Other data may change.
                fields = self._rounded.setdefault(dtype, fields)
        return fields

    @abstractmethod
    def _holds(self, p: Problem, tol: float | None) -> AnyArray:
        """For each finite vector of `p.v`, True if it is in the set."""

    def _merged_with(self, others: Sequence[Self]) -> ConvexSet:
        """The intersection with more sets of this kind, as one set of this kind."""
        raise TypeError(f"an intersection can hold only one {self._kind}")

    @classmethod
    def _from_scipy(cls, constraint: object) -> ConvexSet | None:
        return None

    def _members(self) -> tuple[ConvexSet, ...]:
        """The sets that this is the intersection of."""
        return (self,)

    def contains(
        self,
        x: ArrayLike,
        *,
        axis: Axis = None,
        segments: Partition | ArrayLike | None = None,
        tol: float | None = None,
    ) -> Any:
        """Whether `x` is in the set, give or take rounding.

        Parameters
        ----------
        x : array_like
            The point. A vector with a NaN or an infinity is in no set.
        axis : int or tuple of int, optional
            The axes of one vector; the others are a batch. By default the whole array is one
            vector.
        segments : Partition or array_like, optional
            Cuts that axis into vectors, as in `disfom.prox`. An empty one is in any set.
        tol : float, optional
            The slack, relative to the sizes of `x` and the set. The default is 64 times the
            machine epsilon of `x`, and at least 1e-10 for the rows of a polyhedron. A ball then
            allows each coordinate one rounding.

        Returns
        -------
        bool or ndarray of bool
            One for each vector.

        Raises
        ------
        ValueError
            If the set's data do not fit the shape of `x`, or are learnable or on a device.

        Examples
        --------
        >>> from disfom import Simplex
        >>> Simplex().contains([[0.25, 0.75], [0.5, 0.75]], axis=1).tolist()
        [True, False]
        """
        region, array = self, working_point(x, "x")
        tol = None if tol is None else checks.nonnegative(tol, "tol")
        axes = matrices.axes_of(array, axis)
        if self._indexes or (segments is not None and indexes_of(x)):
            _, region, segments = aligned(alignment.of_points({"x": x}), {}, self, axes, segments)
        if array.dtype.kind == "c":
            region, array = region._on_real_line(array)
        if segments is not None:
            return region._contains_segments(array, axis, segments, tol)
        inside = region._has(projection_of(array, region, axis), tol)
        return matrices.per_vector(inside, axes) if axes.batch_shape else bool(inside[0])

    def _on_real_line(self, z: Array) -> tuple[ConvexSet, Array]:
        """A real ball, and a real point with each coordinate as far from its center as those of `z`
        are from this one's. The two centers have the same magnitudes, and so the same slack."""
        _, own = as_ball(PROJECT, {}, self._constant_data(), "a complex x")
        given = own.get("center")
        center = checks.rounded(np.asarray(0 if given is None else given), z.dtype)
        away = z - checks.broadcast(center, z.shape, "constraint's center", "the shape")
        ball = self._changed(dict.fromkeys(("ball_center", "l2_center"), lambda _: np.abs(center)))
        return ball, working_array(np.abs(center) + np.abs(away), "x")

    def _has(self, p: Problem, tol: float | None) -> AnyArray:
        with np.errstate(all="ignore"):
            return self._holds(p, tol) & np.isfinite(p.v).all(axis=1)

    def _contains_segments(self, x: Array, axis: Axis, parts: object, tol: float | None) -> Array:
        fields, length = self._host_fields(x.dtype), matrices.axes_of(x, axis).length
        sorting = sorting_of(parts, length, "segments", of_each_vector(fields))
        axes = Axes(x.shape, axis, "axis", sorting.n_parts)
        p = ragged.arranged(PROJECT, {"v": x, **fields}, axes, sorting, default_slack(x.dtype))
        inside = np.ones(axes.n_vectors * sorting.n_parts, bool)
        for vectors, batch in ragged.equal_lengths(p):
            inside[vectors] = self._has(batch, tol)
        return ragged.per_segment(inside, axes)

    def __copy__(self) -> Self:
        return self

    def __and__(self, other: Constraint) -> ConvexSet:
        return _sets.intersect(self, other)

    def __rand__(self, other: Constraint) -> ConvexSet:
        return _sets.intersect(other, self)


_rounded_in_default_mode = _prox.in_default_mode(values.rounded)


def projection_of(x: Array, region: ConvexSet | None, axis: Axis = None) -> Problem:
    """The problem of projecting `x` onto the set, arranged for the host."""
    axes = matrices.axes_of(x, axis)
    fields = {"v": x} if region is None else {"v": x, **region._host_fields(x.dtype)}
    return matrices.arranged(PROJECT, fields, axes, default_slack(x.dtype))


def check_alignment(points: Mapping[str, object], region: ConvexSet | None, axes: Axes) -> None:
    """Raises ValueError if the labels of the set and of these arrays like x do not line up."""
    aligned(alignment.of_points(points), {}, region, axes)


def aligned(
    found: list[alignment.Indexed],
    given: Fields,
    region: AnySet,
    axes: Axes,
    parts: Any = None,
    name: str = "segments",
) -> tuple[Fields, AnySet, Any]:
    """Checks a call's labels, and returns `given`, the set and `parts` so that they line up by
    position. `found` has the labels of `given`, and `name` is "segments" or "groups"."""
    found = found if region is None else found + region._indexed
    if not found or parts is None:
        alignment.check_aligned(found, axes)
        return given, region, parts
    parts, changes = alignment.line_up(found, axes, parts, name)
    given = {k: changes[k](value) if k in changes else value for k, value in given.items()}
    return given, region if region is None else region._changed(changes), parts


def stored(value: object, name: str) -> Array:
    """A read-only copy in float32 or float64."""
    number = plain_number(value)
    if number is not None:
        return frozen(number)
    array = checks.real_array(value, name)
    return frozen(checks.rounded(array, np.float32 if array.dtype.char == "f" else np.float64))


def _checked_copy(field: Field, value: object) -> Array | None:
    if field.scope is Scope.VECTOR:
        return frozen(amounts(value, field.keyword, field.limits[1]))
    if value is None:
        return None
    if field.may_be_complex and checks.is_complex(value):
        array = frozen(checks.complex_array(value, field.keyword))
    else:
        array = stored(value, field.keyword)
    values.check_range(field.limits, array, field.keyword)
    return array


def _for_frameworks(value: AnyArray) -> AnyArray:
    if not isinstance(value, np.ndarray):
        return value
    return value.base if value.ndim else value.item()


def as_set(constraint: object) -> ConvexSet | None:
    """The `constraint` argument as one of our sets."""
    if constraint is None or isinstance(constraint, ConvexSet):
        return constraint
    for kind in KINDS.values():
        if (found := kind._from_scipy(constraint)) is not None:
            return found
    kinds = ", ".join(sorted(KINDS.keys() - {"Intersection"}))
    raise TypeError(
        f"constraint must be a {kinds}, an intersection made with &, or SciPy's Bounds or "
        f"LinearConstraint, but is a {type(constraint).__name__}"
    )
