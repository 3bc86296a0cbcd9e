"""Opens the pickles of `copt_prox` and `pyproximal_operator` as today's adapters.

Up to release 0.4, those two functions of `disfom.interop` offered `prox.l1_squared` alone.
"""

from collections.abc import Callable
from typing import Any

from disfom import prox
from disfom._compat.names import keep_for_pickles

_MODULE = "disfom.interop"


def keep_retired(to_copt: Callable[..., object], to_pyproximal: Callable[..., object]) -> None:
    """Defines what the old pickles name, in terms of today's two functions."""

    def retired(name: str, adapt: Callable[..., object]) -> Callable[..., object]:
        def build(rho: float = 0, *, center: object = None, constraint: object = None) -> object:
            return adapt(prox.l1_squared, rho, center=center, constraint=constraint)

        # With its old name, the function itself can be pickled again.
        build.__module__, build.__qualname__ = _MODULE, name
        return build

    class Step:
        """Up to release 0.3, a pickle holds the attributes of what `copt_prox` returned."""

        def __setstate__(self, state: dict[str, Any]) -> None:
            keywords = {"center": state["_center"], "constraint": state["_region"]}
            new: Any = to_copt(prox.l1_squared, state["_rho"], **keywords)
            self.__class__, self.__dict__ = type(new), vars(new)

    twins = {"copt_prox": to_copt, "pyproximal_operator": to_pyproximal}
    keep_for_pickles(
        _MODULE,
        {name: retired(name, adapt) for name, adapt in twins.items()} | {"_Penalty": Step},
        "; use to_copt or to_pyproximal, with prox.l1_squared as the first argument",
    )


def operator_state(state: dict[str, Any]) -> dict[str, Any]:
    """Returns a PyProximal operator's attributes, with a retired one's step under today's name."""
    return {"_function" if name == "_penalty" else name: value for name, value in state.items()}
