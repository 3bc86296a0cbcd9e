"""Reads settings that are a number, or a function of the iteration k = 1, 2, …"""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

T = TypeVar("T", int, float)
Schedule: TypeAlias = T | Callable[[int], T]


def checked(schedule: Schedule[T], name: str, check: Callable[[object, str], T]) -> Schedule[T]:
    """Checks a constant now. A function's values are checked as they are used."""
    return schedule if callable(schedule) else check(schedule, name)


def value_at(schedule: Schedule[T], k: int, name: str, check: Callable[[object, str], T]) -> T:
    """Returns the setting's value at iteration k."""
    return check(schedule(k), f"{name} at iteration {k}") if callable(schedule) else schedule
