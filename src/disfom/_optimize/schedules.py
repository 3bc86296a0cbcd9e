"""Settings that are a number, or a function of the iteration k = 1, 2, …"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

T = TypeVar("T")
Schedule: TypeAlias = T | Callable[[int], T]


def checked(schedule: Any, name: str, check: Callable[[object, str], T]) -> Schedule[T]:
    """Checks a constant now. A function's values are checked as they are used."""
    result: Schedule[T] = schedule if callable(schedule) else check(schedule, name)
    return result


def value_at(schedule: Any, k: int, name: str, check: Callable[[object, str], T]) -> T:
    result: T = check(schedule(k), f"{name} at iteration {k}") if callable(schedule) else schedule
    return result
