"""An operator of `disfom.prox` with its arguments bound, as a function with a value and a step."""

import copy
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from disfom import prox
from disfom._array.rounding import default_slack
from disfom._checks import checks, labels
from disfom._checks.arguments import amounts, thread_count
from disfom._checks.types import Array
from disfom._operators import OPERATORS
from disfom._problem import alignment
from disfom._problem.axes import Axes, broadcasts
from disfom._problem.fields import FIELDS
from disfom._problem.groups import working_point
from disfom._problem.operator import Operator
from disfom._problem.partition import partition_of
from disfom._sets import as_set
from disfom._sets.base import aligned
from disfom.interop._value import shrinkage, value_at

Prox = Callable[..., Any]
Shape = int | tuple[int, ...] | None
# The keywords whose meaning `value_at` knows, and `workers`, which changes no answer.
_KEYWORDS = (
    "center",
    "weights",
    "constraint",
    "axis",
    "segments",
    "groups",
    "group_axis",
    "workers",
)


class Function:
    """The function g whose proximal step is `function`. To call it takes the step of step_size·g.

    `builder` is the public function that made it, by which it is pickled.
    """

    def __init__(
        self,
        builder: Callable[..., object],
        function: Prox,
        parameter: object,
        shape: Shape,
        keywords: dict[str, Any],
    ) -> None:
        self._builder, self._prox = builder, function
        self._operator = operator = _operator_of(function)
        name = operator.parameter or "constraint"
        if name in keywords:
            if parameter is not None:
                raise TypeError(f"{name} is given twice, once as the parameter")
            parameter = keywords.pop(name)
        if parameter is None:
            raise TypeError(f"prox.{operator.name} needs its {name} as the parameter")
        _refuse_unknown(keywords, function, builder.__name__)
        self._parameter: Any = None
        if not operator.parameter:
            keywords["constraint"] = parameter
        else:
            checked = np.array(amounts(parameter, name, operator.most))
            self._parameter = _indexed_copy(parameter, checked if checked.ndim else float(checked))
        self._keywords = {k: _kept(value, k) for k, value in keywords.items() if value is not None}
        self._shape = None if shape is None else _checked_shape(shape)
        self._accepted: object = None  # The last shape and dtype that the operator has accepted.
        self._check_labels()

    def _check_labels(self) -> None:
        """Compares the arguments' labels, as far as that can be done without x."""
        keywords = self._keywords
        given = {name: keywords.get(name) for name in ("center", "weights")}
        self._found = alignment.of_fields(self._operator, given | {"parameter": self._parameter})
        if self._shape is not None:
            Axes(self._shape, keywords.get("axis"))  # This checks the axis.
            self._lined_up(np.broadcast_to(0, self._shape))
        elif "segments" not in keywords and "groups" not in keywords:
            of_set = keywords["constraint"]._indexed if "constraint" in keywords else []
            alignment.check_aligned(self._found + of_set)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.as_call_of(self._builder)

    def as_call_of(self, builder: Callable[..., object]) -> tuple[Any, ...]:
        """The call of `builder` with this function's arguments, as a pickle stores it."""
        rebuild = functools.partial(builder, shape=self._shape, **self._keywords)
        return rebuild, (self._prox, self._parameter)

    def __call__(self, x: ArrayLike, step_size: ArrayLike) -> Array:
        return self.sized_step(x, step_size, "step_size")

    def sized_step(self, x: ArrayLike, size: ArrayLike, name: str) -> Array:
        """The same, with the name that the caller has for the step size."""
        steps, point = _step_sizes(size, x, name), self._shaped(x)
        answer: Array = self._prox(point, **self._for_steps(point, steps, name))
        self._accepted = answer.shape, answer.dtype
        return answer if self._shape is None else answer.reshape(np.shape(x))

    def dual_step(self, x: ArrayLike, size: ArrayLike, name: str) -> Array:
        """The proximal step of the conjugate of g, by Moreau's identity.

        That is t·(v − z), where z is the step of g/t from v = x/t. The difference cancels where the
        penalty is small beside v, so the penalty's own part of it is computed from its threshold.
        """
        operator, steps, shaped = self._operator, _step_sizes(size, x, name), self._shaped(x)
        point = working_point(shaped, "x")
        arguments = self._for_steps(shaped, 1 / steps, name)
        steps = steps if isinstance(steps, float) else steps.reshape(point.shape)
        v = checks.rounded(point / steps, point.dtype)
        if operator.conjugate is not None:
            limit = {operator.conjugate.parameter: arguments.pop(operator.parameter)}
            residual = getattr(prox, operator.conjugate.name)(v, **limit, **arguments)
        elif operator.parameter:
            z, info = self._prox(v, return_info=True, **arguments)
            residual, exact = v - z, shrinkage(v, info.tau, arguments)
            # The two differ by more than rounding only where the set holds a coordinate back.
            noise = default_slack(v.dtype) * np.maximum(np.abs(v), np.abs(z))
            is_free = "constraint" not in arguments or np.abs(residual - exact) <= noise
            residual = np.where(is_free, exact, residual)
        else:
            residual = v - self._prox(v, **arguments)
        return checks.rounded(np.reshape(steps * residual, np.shape(x)), point.dtype)

    def value(self, x: ArrayLike) -> float:
        """g(x), summed over the vectors of a batch. It is infinite outside the feasible set."""
        shaped = self._shaped(x)
        point, (parameter, keywords) = working_point(shaped, "x"), self._lined_up(shaped)
        if self._accepted != (point.shape, point.dtype):
            # One step lets the operator refuse whatever it cannot take, in its own words.
            self(np.zeros_like(point), 1.0)
        with np.errstate(all="ignore"):
            return value_at(point, self._operator, parameter, keywords)

    def _lined_up(self, x: ArrayLike) -> tuple[Any, dict[str, Any]]:
        """The parameter and the keywords as plain arrays, once their labels are checked with x."""
        keywords, region = self._keywords.copy(), self._keywords.get("constraint")
        if not (self._found or labels.indexes_of(x) or (region and region._indexes)):
            return self._parameter, keywords
        found = alignment.of_points({"x": x}) + self._found
        given = {own.field: keywords.get(own.field, self._parameter) for own in self._found}
        name = "groups" if "groups" in keywords else "segments"
        axes = Axes(np.shape(x), keywords.get("axis"))
        given, region, _ = aligned(found, given, region, axes, keywords.get(name), name)
        keywords |= {field: checks.number_array(value, field) for field, value in given.items()}
        if region is not None:
            keywords["constraint"] = region
        return keywords.pop("parameter", self._parameter), keywords

    def _for_steps(self, x: ArrayLike, steps: float | Array, name: str) -> dict[str, Any]:
        """The operator's keywords for a step of these sizes from x."""
        operator, (parameter, keywords) = self._operator, self._lined_up(x)
        if not isinstance(steps, float):
            steps, axes = steps.reshape(np.shape(x)), Axes(np.shape(x), keywords.get("axis"))
            if (of_vectors := _constant_along(steps, axes.vector_axes)) is None:
                keywords, steps = keywords | self._as_metric(x, steps, keywords, name), 1.0
            elif "segments" in keywords or parameter is None:
                steps = of_vectors
            else:
                parameter = axes.for_vectors(np.asarray(parameter), FIELDS["parameter"], operator)
                steps = of_vectors.reshape(axes.batch_shape)
        if operator.parameter:
            keywords[operator.parameter] = parameter if operator.is_limit else steps * parameter
        return keywords

    def _as_metric(
        self, x: ArrayLike, steps: Array, keywords: dict[str, Any], name: str
    ) -> dict[str, Array]:
        """The keyword with which the operator takes steps that differ within a vector."""
        operator, refusal = self._operator, f"{name} differs within a vector, which is a metric"
        if "metric" not in operator.fields:
            raise ValueError(f"{refusal}; prox.{operator.name} takes none")
        if not (checks.is_complex(x) or {"groups", "group_axis"} & keywords.keys()):
            return {"metric": 1 / steps}
        # An operator with a pass of its own solves each group alone, so a step acts as a weight.
        if operator.group_pass and "groups" not in keywords:
            own = Axes(steps.shape, keywords.get("group_axis", ()), "group_axis").vector_axes
            if (of_groups := _constant_along(steps, own)) is not None:
                return {"weights": of_groups * keywords.get("weights", 1)}
        raise ValueError(f"{refusal}; complex values and groups take none")

    def _shaped(self, x: ArrayLike) -> ArrayLike:
        if self._shape is None or np.shape(x) == self._shape:
            return x
        flat = (math.prod(self._shape),)
        if np.shape(x) != flat:
            raise ValueError(
                f"x has shape {np.shape(x)}, but shape is {self._shape}, so x must have that "
                f"shape or {flat}"
            )
        return checks.number_array(x, "x").reshape(self._shape)


def _constant_along(steps: Array, axes: list[int]) -> Array | None:
    """The steps with these axes of length 1, or None if they differ along one."""
    first = steps[tuple([slice(1 if a in axes else None) for a in range(steps.ndim)])]
    return first if (steps == first).all() else None


def _step_sizes(size: ArrayLike, x: ArrayLike, name: str) -> float | Array:
    """A step size for each coordinate of x, in float64, or a float if they are all the same."""
    if isinstance(size, float):
        return checks.positive(size, name)
    steps = checks.real_array(size, name).astype(np.float64, copy=False)
    # Some of PyProximal's solvers pass one number as an array of one entry.
    if steps.size == 1:
        return checks.positive(steps.item(), name)
    if not broadcasts(steps.shape, np.shape(x)):
        raise ValueError(
            f"{name} must broadcast to the shape {np.shape(x)} of x, but has shape {steps.shape}"
        )
    alignment.check_aligned(alignment.of_points({"x": x, name: size}))
    ends = steps.min(initial=math.inf), steps.max(initial=0)
    least, most = (checks.positive(end, name) for end in ends) if steps.size else (1.0, 1.0)
    return least if least == most else np.broadcast_to(steps, np.shape(x))


def _operator_of(function: Prox) -> Operator:
    for operator in OPERATORS:
        if function is getattr(prox, operator.name):
            operator.require(operator.value, "an adapter")
            return operator
    names = ", ".join(sorted({f"prox.{operator.name}" for operator in OPERATORS if operator.value}))
    raise TypeError(f"operator must be one of the functions {names}, but is {function!r}")


def _refuse_unknown(keywords: dict[str, Any], function: Prox, builder: str) -> None:
    if "metric" in keywords:
        raise TypeError(
            f"{builder} cannot take 'metric', which is no part of the function; give the solver a "
            "step size for each coordinate"
        )
    known = [name for name in _KEYWORDS if name in inspect.signature(function).parameters]
    for name in keywords:
        if name not in known:
            raise TypeError(
                f"{builder} cannot take {name!r} with prox.{function.__name__}; it takes shape, "
                + ", ".join(known)
            )


def _checked_shape(shape: int | tuple[int, ...]) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(checks.count(size, "each entry of shape", least=0) for size in sizes)


def _kept(value: Any, name: str) -> Any:
    """A keyword's value, checked as far as it can be without x, and safe from later changes."""
    if name == "constraint":
        return as_set(value)
    if name == "center":
        return _indexed_copy(value, checks.finite(checks.number_array(value, name), name).copy())
    if name == "weights":
        return _indexed_copy(value, np.array(amounts(value, name)))
    if name in ("segments", "groups"):
        return partition_of(value, name)
    if name == "workers":
        thread_count(value)
    return tuple(value) if isinstance(value, list) else value


def _indexed_copy(value: Any, otherwise: object) -> Any:
    """A copy of `value` if it has labels, or else `otherwise`."""
    return copy.deepcopy(value) if labels.indexes_of(value) else otherwise
