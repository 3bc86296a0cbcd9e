"""What the sets share, and how & combines them. It knows each kind only through its methods."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np

from disfom import _prox
from disfom._checks import checks, frameworks
from disfom._checks.arguments import working_array
from disfom._checks.errors import InfeasibleError
from disfom._checks.types import Array, Axis
from disfom._checks.value import Value
from disfom._problem.layout import Layout
from disfom._sets.parts import NO_PARTS, SLACKS, Parts

if TYPE_CHECKING:
    import scipy.optimize
    from numpy.typing import ArrayLike

Constraint: TypeAlias = "ConvexSet | scipy.optimize.Bounds | scipy.optimize.LinearConstraint | None"
_PLAIN = frozenset({float, int, type(None), np.ndarray})


class ConvexSet(Value):
    """A set checks its data and keeps a read-only copy, unless they are live (see `is_live`).

    Live data are kept as they are, and unchecked, for the layers and the torch optimisers.
    This is no ABC, because that would slow the `isinstance` in each call of `disfom.prox`.
    """

    _kind: ClassVar[str]
    # What the layers' `Problem` calls each field.
    _roles: ClassVar[tuple[str, ...]]
    # The data by those names: floats, writable NumPy arrays, a SciPy matrix, or live arrays.
    _data: dict[str, Any]
    _is_checked: bool
    _parts_by_dtype: dict[np.dtype[Any], tuple[Parts, bool]]

    def _hold(self, *given: Any) -> None:
        """The constructor's work. `given` are the fields, in order."""
        live = frameworks.is_compiling()
        if live or not _PLAIN.issuperset(map(type, given)):
            given = tuple([frameworks.joined(value) for value in given])
            live = live or any(frameworks.is_live(value) for value in given)
            given = given if live else tuple(map(checks.without_bfloat16, given))
        values = given if live else self._checked(*given)
        data = {}
        for field, role, value in zip(self._fields, self._roles, values, strict=True):
            object.__setattr__(self, field, value)
            if value is not None:
                data[role] = value if live else _for_frameworks(value)
        # Value's own __setattr__ would double the time that a small set takes to build.
        object.__setattr__(self, "_data", data)
        object.__setattr__(self, "_is_checked", not live)
        object.__setattr__(self, "_parts_by_dtype", {})

    def _constant(self) -> "ConvexSet":
        """This set with checked data in NumPy, or an error if they are live."""
        if self._is_checked:
            return self
        given = [getattr(self, field) for field in self._fields]
        for field, value in zip(self._fields, given, strict=True):
            if frameworks.is_live(value):
                raise ValueError(
                    f"constraint's {field} is learnable, traced or on a device, but must be a "
                    "constant on the CPU here; use the layers in disfom.torch or disfom.jax"
                )
        result = object.__new__(type(self))
        result._set(**dict(zip(self._fields, self._checked(*given), strict=True)))
        return result

    @staticmethod
    def _checked(*given: Any) -> tuple[Any, ...]:
        """The fields as they are stored."""
        return given

    @abstractmethod
    def _take_apart(self, dtype: np.dtype[Any]) -> dict[str, Any]:
        """The fields of `Parts` that this set fills."""

    @abstractmethod
    def _holds(self, x: Array, parts: Parts, tol: float | None) -> Any:
        """Whether each row of the finite matrix `x` is in the set."""

    def _merged_with(self, others: list[Any]) -> "ConvexSet":
        """The intersection with more sets of this kind, as one set of this kind."""
        raise TypeError(f"an intersection can hold only one {self._kind}")

    @classmethod
    def _from_scipy(cls, constraint: Any) -> "ConvexSet | None":
        return None

    def _members(self) -> tuple["ConvexSet", ...]:
        """The sets that this is the intersection of."""
        return (self,)

    def contains(self, x: "ArrayLike", *, axis: Axis = None, tol: float | None = None) -> Any:
        """Whether `x` is in the set, give or take rounding.

        Parameters
        ----------
        x : array_like
            The point. A vector with a NaN or an infinity is in no set.
        axis : int or tuple of int, optional
            The axes of one vector; the others are a batch. By default the whole array is one
            vector.
        tol : float, optional
            The slack, relative to the sizes of `x` and the set. The default is 64 times the
            machine epsilon of `x`, and at least 1e-10 for the rows of a polyhedron.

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
        array = working_array(x, "x")
        tol = None if tol is None else checks.nonnegative(tol, "tol")
        layout = Layout(array.shape, axis)
        rows = layout.as_rows(array)
        parts = parts_of(self, array.dtype, layout)
        with np.errstate(all="ignore"):
            inside = self._holds(rows, parts, tol) & np.isfinite(rows).all(axis=1)
        return layout.per_vector(inside) if layout.batch_shape else bool(inside[0])

    def __and__(self, other: Constraint) -> "ConvexSet":
        return _intersect(self, other)

    def __rand__(self, other: Constraint) -> "ConvexSet":
        return _intersect(other, self)


def _for_frameworks(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    return value.base if value.ndim else value.item()


class Intersection(ConvexSet):
    """The points common to several sets. Write it as `first & second & ...`.

    Parameters
    ----------
    region : L1Ball, Simplex, Polyhedron or a tuple of them
        The sets that are no boxes, in the order written: any number of polyhedra, one `L1Ball`
        and one `Simplex`.
    box : Box, optional
        All the boxes, merged into one.

    Raises
    ------
    TypeError
        If there are two balls or two simplices.

    Examples
    --------
    >>> from disfom import Box, Simplex, prox
    >>> capped = Simplex() & Box(upper=0.5)
    >>> prox.project([9, 1, 1], capped).tolist()
    [0.5, 0.25, 0.25]
    """

    __module__ = "disfom"
    _kind = "Intersection"
    _fields = ("region", "box")
    region: Any
    box: Any
    _regions: tuple[ConvexSet, ...]
    _merged: tuple[ConvexSet, ...]  # one set of each kind

    def __init__(self, region: Any, box: Any = None) -> None:
        regions = tuple(region) if isinstance(region, (tuple, list)) else (region,)
        kinds = ("L1Ball", "Simplex", "Polyhedron")
        if not regions or not all(getattr(r, "_kind", None) in kinds for r in regions):
            raise TypeError(
                "region must be an L1Ball, a Simplex, a Polyhedron or a tuple of them, "
                f"but is {region!r}"
            )
        if box is not None and getattr(box, "_kind", None) != "Box":
            raise TypeError(f"box must be a Box or None, but is {box!r}")
        by_kind = [[r for r in regions if r._kind == kind] for kind in kinds]
        self._join(regions, [_merged(alike) for alike in by_kind if alike], box)

    def _join(self, regions: tuple[ConvexSet, ...], merged: list[ConvexSet], box: Any) -> None:
        object.__setattr__(self, "region", regions if len(regions) > 1 else regions[0])
        object.__setattr__(self, "box", box)
        self._regions, self._merged = regions, tuple(merged if box is None else [*merged, box])
        self._data = {k: v for member in self._merged for k, v in member._data.items()}
        self._is_checked, self._parts_by_dtype = all(m._is_checked for m in self._merged), {}

    def __repr__(self) -> str:
        return " & ".join(map(repr, self._members()))

    def _members(self) -> tuple[ConvexSet, ...]:
        return self._regions if self.box is None else (*self._regions, self.box)

    def _with_box(self, box: ConvexSet) -> "Intersection":
        """The same regions in another box. Their polyhedra are not stacked again."""
        result = object.__new__(Intersection)
        result._join(self._regions, [m for m in self._merged if m is not self.box], box)
        return result

    def _constant(self) -> ConvexSet:
        return self

    def _take_apart(self, dtype: np.dtype[Any]) -> dict[str, Any]:
        parts = {k: v for m in self._merged for k, v in m._constant()._take_apart(dtype).items()}
        if "total" in parts and self.box is not None:
            if (parts["upper"] < 0).any():
                raise InfeasibleError(
                    "the feasible set is empty: constraint's upper is below 0, on a Simplex"
                )
            parts["lower"] = np.where(parts["lower"] >= 0, parts["lower"], dtype.type(0))
        return parts

    def _holds(self, x: Array, parts: Parts, tol: float | None) -> Any:
        return np.all([member._holds(x, parts, tol) for member in self._merged], axis=0)


def _merged(alike: list[ConvexSet]) -> ConvexSet:
    return alike[0]._merged_with(alike[1:]) if len(alike) > 1 else alike[0]


def _intersect(first: Constraint, second: Constraint) -> ConvexSet:
    sets = [found for found in (as_set(first), as_set(second)) if found is not None]
    if len(sets) == 1:
        return sets[0]
    members = [member for found in sets for member in found._members()]
    regions = tuple([member for member in members if member._kind != "Box"])
    boxes = [member for member in members if member._kind == "Box"]
    if not regions:
        return _merged(boxes)
    return Intersection(regions, _merged(boxes) if boxes else None)


def as_set(constraint: Any) -> ConvexSet | None:
    """The `constraint` argument as one of our sets."""
    if constraint is None or isinstance(constraint, ConvexSet):
        return constraint
    for kind in ConvexSet.__subclasses__():
        if (found := kind._from_scipy(constraint)) is not None:
            return found
    raise TypeError(
        "constraint must be a Box, L1Ball, Simplex, Polyhedron, an intersection made with &, or "
        f"SciPy's Bounds or LinearConstraint, but is a {type(constraint).__name__}"
    )


@_prox.in_default_mode
def _take_apart(constraint: ConvexSet, dtype: np.dtype[Any]) -> tuple[Parts, bool]:
    """The parts, and whether they are all scalars and so fit any layout."""
    fields = constraint._constant()._take_apart(dtype)
    scalars = "rows" not in fields
    for value in fields.values():
        scalars = scalars and not getattr(value, "ndim", 0)
    return Parts(SLACKS[dtype], **fields), scalars


def parts_of(constraint: ConvexSet | None, dtype: np.dtype[Any], layout: Layout) -> Parts:
    if constraint is None:
        return NO_PARTS
    known = constraint._parts_by_dtype.get(dtype)
    if known is None:
        known = _take_apart(constraint, dtype)
        if constraint._is_checked:  # other data may change
            known = constraint._parts_by_dtype.setdefault(dtype, known)
    parts, scalars = known
    return parts if scalars else parts.arranged(layout)
