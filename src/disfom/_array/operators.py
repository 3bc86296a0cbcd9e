"""Runs an operator's array form, and says how those with one threshold work.

With gradients stopped, a search brackets the threshold. The upper end is the pivot p. The answer is
the moves at p, plus the remainder shared among the coordinates that are between their bounds.
Nothing in that sum cancels, so ties and values of 1e20 stay exact.

The framework differentiates that sum, and never sees the clipping and rounding that follow it. At a
corner the sum is that of one face, chosen as in csrc/layers/locate.h. Bounds and a center that
coincide count as slightly apart, in the order lower, center, upper. At a vertex, the coordinate
that would move next counts as free.

No value is read, so nothing can be raised: bad data or an empty set give NaN in that vector.
"""

import functools
import math
from collections.abc import Collection
from operator import and_

from disfom._array.backend import Backend
from disfom._array.ramps import Search
from disfom._checks.types import AnyArray
from disfom._problem.fields import FIELDS, FINITE, POSITIVE, Scope
from disfom._problem.operator import ArrayForm, Operator
from disfom._problem.record import Problem

# These limits are the last float64 before an open end of a range, so float32 cannot hold them.
_OPEN_ENDS = {FINITE[0]: -math.inf, POSITIVE[0]: 0.0, FINITE[1]: math.inf}


def form_for(operator: Operator, names: Collection[str]) -> ArrayForm | None:
    for form in operator.array_forms:
        if all(name in operator.fields or name in form.sets for name in names):
            return form
    return None


def covers(operator: Operator, names: Collection[str]) -> bool:
    """True if `solve` takes a problem with these fields."""
    return form_for(operator, names) is not None


def refusal(operator: Operator, names: Collection[str]) -> ValueError:
    """The error for a problem that `solve` does not take."""

    def sets(fields: Collection[str]) -> str:
        return " & ".join(sorted({FIELDS[name].owner or "" for name in fields} - {""}))

    forms = operator.require(operator.array_forms or None, "method 'native'")
    covered = ", or ".join(sets(form.sets) for form in forms)
    return ValueError(
        f"method 'native' covers {operator.name} with no other set than {covered}, so it cannot "
        f"take the constraint's {sets(names)}; use 'auto'"
    )


def solve(backend: Backend, search: Search, p: Problem) -> tuple[AnyArray, AnyArray]:
    """The answer, and which vectors are spoilt. All the arrays are of one dtype."""
    xp, form = backend.xp, form_for(p.operator, p.fields)
    if form is None:
        raise refusal(p.operator, p.fields)
    x, empty = form.solve(backend, search, p)
    spoilt = _is_spoilt(backend, p, form)
    spoilt = spoilt if empty is None else spoilt | empty
    # The product lets a spoilt vector's NaN reach its gradient too.
    poison = xp.where(spoilt, math.nan, xp.ones_like(spoilt, dtype=x.dtype))
    return xp.where(spoilt, p.v * poison, x), spoilt


def _is_spoilt(backend: Backend, p: Problem, form: ArrayForm) -> AnyArray:
    """Which vectors have data that `disfom.prox` would refuse."""
    of_coordinates = [] if p.lower is None else [p.lower <= p.upper]
    of_vectors: list[AnyArray] = []
    # v comes last, since the others are often single numbers.
    for name in [*[name for name in p.fields if name != "v"], "v"]:
        values, field = p.fields[name], FIELDS[name]
        fine = of_vectors if field.scope is Scope.VECTOR else of_coordinates
        least, most = form.limits.get(name, field.limits_under(p.operator))
        if least > -math.inf:
            fine.append(values > _OPEN_ENDS[least] if least in _OPEN_ENDS else values >= least)
        if most < math.inf:
            fine.append(values < _OPEN_ENDS[most] if most in _OPEN_ENDS else values <= most)
    (flaws,) = backend.sums(~functools.reduce(and_, of_coordinates))
    return ~functools.reduce(and_, of_vectors, flaws == 0)
