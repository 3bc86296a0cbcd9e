"""Promises 5 and 6, code paths, signals and memory."""

import multiprocessing
import platform
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from oracle import DISTRIBUTIONS, FUNCTIONS, SETS, random_subproblem
from processes import python, script

from disfom import Box, prox

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
SOLVER_TESTS = sorted(Path(__file__).parent.glob("test_*.py"))


def paths_of_this_cpu():
    if platform.machine() in ("aarch64", "arm64"):
        return ["neon", "portable"]
    cpuinfo = Path("/proc/cpuinfo")
    flags = set(cpuinfo.read_text().split()) if cpuinfo.exists() else set()
    needs = {"avx512": {"avx512f", "avx512dq"}, "avx2": {"avx2"}, "portable": set()}
    return [name for name, needed in needs.items() if needed <= flags]


@linux_only
def test_the_fastest_code_path_is_the_default():
    printed = script("from disfom import prox; print(prox.isa())", DISFOM_ISA="").stdout
    assert printed.strip() == paths_of_this_cpu()[0]


@pytest.mark.parametrize("isa", paths_of_this_cpu()[1:])
@pytest.mark.parametrize("file", SOLVER_TESTS, ids=lambda file: file.stem)
def test_the_solvers_tests_pass_on_every_other_code_path(isa, file):
    assert (
        script("from disfom import prox; print(prox.isa())", DISFOM_ISA=isa).stdout.strip() == isa
    )
    # These are left out since they start the other runs, or do not depend on the code path.
    wanted = "not (code_path or the_oracle_gives or ctrl_c or failed_allocation or do_not_compile)"
    python("-m", "pytest", "-qx", "-p", "no:cacheprovider", "-k", wanted, file, DISFOM_ISA=isa)


@pytest.mark.parametrize("isa", ["sse9", "avx2" if "neon" in paths_of_this_cpu() else "neon"])
def test_a_code_path_that_the_cpu_lacks_is_a_clear_error(isa):
    result = script("import disfom", check=False, DISFOM_ISA=isa)
    assert f"DISFOM_ISA='{isa}' is not a code path" in result.stderr


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_bits_do_not_depend_on_workers_or_alignment(rng, function, kind, dtype):
    problem = random_subproblem(rng, function, kind, 400_003, dtype)
    expected = problem.solve().tobytes()
    for offset, workers in [(1, 2), (2, 3), (5, -1)]:
        memory = np.empty((2, problem.v.size + 7), dtype)[:, offset : offset + problem.v.size]
        memory[0] = problem.v
        problem.v = memory[0]
        assert problem.solve(workers=workers, out=memory[1]).tobytes() == expected


@pytest.mark.parametrize("method", ["auto", "bisect", "admm"])
def test_the_bits_do_not_depend_on_the_position_in_a_batch(rng, method):
    v = rng.standard_normal((2, 5001))
    keywords = {"constraint": Box(-1, 1), "method": method}
    alone = np.array([prox.l1_squared(row, 0.01, **keywords) for row in v])
    order = rng.integers(2, size=60)
    for workers in [1, 2, 7]:
        batch = prox.l1_squared(v[order], 0.01, axis=1, workers=workers, **keywords)
        assert batch.tobytes() == alone[order].tobytes()


def long_projection(seed):
    return prox.l1_ball(
        np.random.default_rng(seed).standard_normal(300_000), 99, workers=2
    ).tobytes()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_calls_from_threads_and_after_a_fork_are_safe():
    expected = [long_projection(seed) for seed in range(8)]
    with ThreadPoolExecutor(8) as threads:
        assert list(threads.map(long_projection, range(8))) == expected
    with multiprocessing.get_context("fork").Pool(2) as processes:
        assert processes.map_async(long_projection, range(8)).get(120) == expected


def test_the_gil_is_released(rng):
    v = rng.standard_normal(2**22)
    go, ran = threading.Event(), []
    thread = threading.Thread(target=lambda: (go.wait(), ran.append(True)))
    thread.start()
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)  # so the other thread runs only if the solver lets it
    try:
        go.set()
        for _ in range(200):
            if not ran:
                prox.l1_ball(v, 1.0, out=v)
        assert ran
    finally:
        sys.setswitchinterval(interval)
        thread.join()


@pytest.mark.parametrize("distribution", [*DISTRIBUTIONS, "geometric"])
@pytest.mark.parametrize("constraint", [None, Box(-0.5, 0.5)])
def test_the_search_takes_few_rounds_on_any_data(rng, distribution, constraint):
    d = 4000
    draw = DISTRIBUTIONS.get(distribution, lambda _, d: 1.4 ** np.linspace(-2000, 2000, d))
    v = draw(rng, d)
    norm = np.abs(prox.project(v, constraint)).sum()
    for share in [1e-300, 1e-12, 1e-3, 0.3, 0.999]:
        info = prox.l1_ball(v, share * norm, constraint=constraint, return_info=True)[1]
        assert info.iterations <= 5 * np.log2(d)


@pytest.mark.parametrize(
    ("rows", "method", "workers"), [(1, "admm", 1), (3, "admm", 2), (4000, "bisect", 2)]
)
def test_ctrl_c_stops_a_long_call_and_leaves_the_input(rows, method, workers):
    # Left alone, each of these calls would run for minutes at least.
    script(f"""
        import os, signal, threading, time
        import numpy as np
        from disfom import L1Ball, prox
        signal.signal(signal.SIGINT, signal.default_int_handler)
        v = np.random.default_rng(0).standard_normal(({rows}, 20_000 if {rows} < 9 else 4000))
        before = v.copy()
        options = {{"max_iter": 10**12, "beta": 1e12}} if "{method}" == "admm" else None
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        signal.alarm(8)
        try:
            prox.l1_squared(v, 1, constraint=L1Ball(1, v[0, ::-1]), axis=1, out=v,
                            method="{method}", options=options, workers={workers})
        except KeyboardInterrupt:
            assert (v == before).all()
        else:
            raise SystemExit("not interrupted")
    """)


def test_ctrl_c_stops_the_sort_of_one_vector():
    # With so small a rho every entry must be sorted, which takes far longer than the alarm allows.
    script("""
        import os, signal, threading
        import numpy as np
        from disfom import prox
        signal.signal(signal.SIGINT, signal.default_int_handler)
        v = np.random.default_rng(0).random(2**26, np.float32)
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        signal.alarm(8)
        try:
            prox.l1_squared(v, 1e-12, method="sort", out=v)
        except KeyboardInterrupt:
            raise SystemExit(0)
        raise SystemExit("not interrupted")
    """)


@linux_only
def test_a_failed_allocation_is_a_memory_error():
    script("""
        import resource
        import numpy as np
        from disfom import prox
        v = np.ones(2**24)
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + v.nbytes // 100,) * 2)
        try:
            prox.l1_ball(v, 1.0, out=v)
        except MemoryError as error:
            assert "working space" in str(error) and v.min() == 1
        else:
            raise SystemExit("no MemoryError")
    """)
