"""An operator of `disfom.prox` with its arguments bound, as a function with a value and a step."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from disfom import prox
from disfom._checks import checks
from disfom._checks.arguments import amounts, thread_count, working_array
from disfom._checks.types import Array
from disfom._operators import OPERATORS
from disfom._problem import alignment
from disfom._problem.axes import Axes
from disfom._problem.operator import Operator
from disfom._problem.partition import Partition
from disfom._sets import as_set
from disfom.interop._value import value_at

Prox = Callable[..., Any]
Shape = int | tuple[int, ...] | None
# The keywords whose meaning `value_at` knows, and `workers`, which changes no answer.
KEYWORDS = (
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
        if "metric" in keywords:
            raise TypeError(
                f"{builder.__name__} cannot take 'metric', which is no part of the function; "
                "give the solver a step size for each coordinate"
            )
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
        self._check_alignment()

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
        steps = step_sizes(size, x, name)
        refusal = f"{name} has a step for each coordinate, which is a metric"
        if isinstance(steps, float):
            answer = self._step(self._shaped(x), steps)
        elif "metric" not in self._operator.fields:
            raise ValueError(f"{refusal}; prox.{self._operator.name} takes none")
        elif checks.is_complex(x) or {"groups", "group_axis"} & {*self._keywords}:
            raise ValueError(f"{refusal}; complex values and groups take none")
        else:
            answer = self._step(self._shaped(x), 1.0, metric=self._shaped(1 / steps))
        return answer if self._shape is None else answer.reshape(np.shape(x))

    def value(self, x: ArrayLike) -> float:
        """g(x), summed over the vectors of a batch. It is infinite outside the feasible set."""
        shaped = self._shaped(x)
        point = (checks.complex_array if checks.is_complex(x) else working_array)(shaped, "x")
        self._check_alignment(shaped)
        if self._accepted != (point.shape, point.dtype):
            # One step lets the operator refuse whatever it cannot take, in its own words.
            self._step(np.zeros_like(point), 1.0)
        with np.errstate(all="ignore"):
            return value_at(point, self._operator, self._parameter, self._keywords)

    def _step(self, x: ArrayLike, step: float, **metric: ArrayLike) -> Array:
        operator, parameter = self._operator, self._parameter
        own = [parameter if operator.is_limit else step * parameter] if operator.parameter else []
        answer = self._prox(x, *own, **self._keywords, **metric)
        self._accepted = answer.shape, answer.dtype
        return np.asarray(answer)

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

    def _check_alignment(self, x: ArrayLike | None = None) -> None:
        keywords, shape = self._keywords, self._shape if x is None else np.shape(x)
        given = {name: keywords.get(name) for name in ("center", "weights")}
        if "groups" in keywords:
            del given["weights"]  # Their index is that of the groups, and not of x.
        found = alignment.of_fields(self._operator, given | {"parameter": self._parameter})
        found += alignment.of_points({"x": x, "groups": keywords.get("groups")})
        found += keywords["constraint"]._indexed if "constraint" in keywords else ()
        axes = None if shape is None else Axes(shape, keywords.get("axis"))
        alignment.check_aligned(found, axes, keywords.get("segments"))


def step_sizes(size: ArrayLike, x: ArrayLike, name: str) -> float | Array:
    """A step size for each coordinate of x, in float64, or a float if they are all the same."""
    steps = checks.real_array(size, name).astype(np.float64, copy=False)
    # Some of PyProximal's solvers pass one number as an array of one entry.
    if steps.size == 1:
        return checks.positive(steps.item(), name)
    if steps.shape != np.shape(x):
        raise ValueError(
            f"{name} must be one number, or have the shape {np.shape(x)} of x, but has shape "
            f"{steps.shape}"
        )
    alignment.check_aligned(alignment.of_points({"x": x, name: size}), None)
    ends = steps.min(initial=math.inf), steps.max(initial=0)
    least, most = (checks.positive(end, name) for end in ends) if steps.size else (1.0, 1.0)
    return least if least == most else steps


def _operator_of(function: Prox) -> Operator:
    for operator in OPERATORS:
        if function is getattr(prox, operator.name):
            operator.require(operator.value, "an adapter")
            return operator
    names = ", ".join(sorted({f"prox.{operator.name}" for operator in OPERATORS if operator.value}))
    raise TypeError(f"operator must be one of the functions {names}, but is {function!r}")


def _refuse_unknown(keywords: dict[str, Any], function: Prox, builder: str) -> None:
    known = [name for name in KEYWORDS if name in inspect.signature(function).parameters]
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
    if name in ("segments", "groups") and not isinstance(value, Partition):
        try:
            return _indexed_copy(value, Partition(value))
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name} is no partition: {error}") from None
    if name == "workers":
        thread_count(value)
    return tuple(value) if isinstance(value, list) else value


def _indexed_copy(value: Any, otherwise: object) -> Any:
    """A copy of `value` if it has an index, for the operator to compare, or else `otherwise`."""
    return value.copy() if alignment.of_points({"value": value}) else otherwise
