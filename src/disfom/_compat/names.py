"""Keeps names that a module no longer has within the reach of pickles, and of no program."""

import inspect
import opcode
import sys
from collections.abc import Mapping

# These instructions run for `module.name` and `from module import name`. An unpickler finds a name
# in its data and looks it up by a call, so it never runs one of them.
_SPELT_OUT = ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")


def keep_for_pickles(module: str, retired: Mapping[str, object], advice: str = "") -> None:
    """Gives the module a `__getattr__` that finds each retired name, unless a program spells it."""

    def look_up(name: str) -> object:
        message = f"module {module!r} has no attribute {name!r}"
        if name not in retired:
            raise AttributeError(message)
        here = inspect.currentframe()
        caller = here and here.f_back
        if caller and opcode.opname[caller.f_code.co_code[caller.f_lasti]] in _SPELT_OUT:
            raise AttributeError(message + advice)
        return retired[name]

    vars(sys.modules[module])["__getattr__"] = look_up


def keep_schedules(power_decay: type, linear_growth: type) -> None:
    """The plans that release 0.3 or an earlier one pickled know the schedules by private names."""
    keep_for_pickles("disfom.theory", {"_Decay": power_decay, "_Growth": linear_growth})
