"""Makes calls that must be refused at once, in a process with little time and memory."""

import sys

import pytest
from processes import script

# The caps start after the imports, and kill the process even while it is deaf to Ctrl-C.
CAPPED = """
    import resource, time
    import numpy as np
    from disfom import *
    from disfom import interop, problems
    {imports}
    huge, square = np.broadcast_to(1.0, 10**12), np.broadcast_to(1.0, (10**6, 10**6))
    empty, column = np.ones((10**12, 0)), np.broadcast_to(1.0, 10**6)
    mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**29,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 4,) * 2)
    for call in {calls}:
        try:
            eval(call)
        except {error} as error:
            assert {words!r} in str(error), (call, error)
        else:
            raise AssertionError(call)
"""


def refuse(calls, error="ValueError", words="at most 4,294,967,296", imports=""):
    if sys.platform != "linux":
        pytest.skip("it sets Linux's resource limits")
    script(CAPPED.format(calls=calls, error=error, words=words, imports=imports))
