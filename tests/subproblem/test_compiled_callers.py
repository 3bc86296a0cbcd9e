"""The functions of `disfom.cython_prox`, called as a program that was compiled long ago would.

The signatures, the structs and the statuses are written out here, since they may never change.
"""

import ctypes
import functools
import itertools
import operator
from ctypes import POINTER, Structure, c_bool, c_double, c_int, c_size_t, c_ssize_t, c_void_p

import numpy as np
import pytest

from disfom import Box, L1Ball, L2Ball, Partition, Simplex, cython_prox, prox

OK, NONFINITE_V, NONFINITE_CENTER, BAD_WEIGHTS, BAD_METRIC, INFEASIBLE = 0, 2, 3, 4, 5, 6
OUT_OF_RANGE, UNSUPPORTED, BAD_PARAMETER, BAD_BOUNDS, BAD_OFFSETS, BAD_ARGUMENT = 7, *range(10, 15)
PENALTIES = ["project", "l1", "l1_squared", "l1_ball", "linf"]
NUMBERS = ["parameter", "total", "ball_radius", "l2_radius"]
OPERANDS = "center weights metric lower upper ball_center ball_weights l2_center"
SHORT = ["l1", "l1_squared", "l1_ball", "simplex"]
each_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])


class Operand(Structure):
    _fields_ = (("data", c_void_p), ("stride", c_size_t), ("per_coordinate", c_bool))


class Numbers(Structure):
    _fields_ = (("data", c_void_p), ("stride", c_size_t))


class Problem(Structure):
    _fields_ = (
        *[("size", c_size_t), ("dtype", c_int), ("penalty", c_int)],
        *[("n_rows", c_size_t), ("length", c_size_t), ("v", c_void_p)],
        *[(name, Numbers) for name in NUMBERS],
        *[(name, Operand) for name in OPERANDS.split()],
        *[("offsets", c_void_p), ("n_segments", c_size_t), ("workers", c_size_t)],
        *[("gradient", Operand), ("stepsize", Numbers)],
    )


class Answer(Structure):
    _fields_ = (
        ("size", c_size_t),
        *[(name, c_void_p) for name in ("x", "tau", "mu", "y", "nu")],
        ("failed", c_size_t),
    )


def exported(name, signature, *types):
    """As in Cython, it is an error if the capsule has another signature."""
    prototype = ctypes.PYFUNCTYPE(c_void_p, ctypes.py_object, ctypes.c_char_p)
    address_in = prototype(("PyCapsule_GetPointer", ctypes.pythonapi))
    return ctypes.CFUNCTYPE(*types)(address_in(cython_prox.__pyx_capi__[name], signature.encode()))


c_message = exported("message", "char const *(int)", ctypes.c_char_p, c_int)
c_solve = exported(
    "solve",
    "int (disfom_prox_problem const *, disfom_prox_answer *)",
    *(c_int, POINTER(Problem), POINTER(Answer)),
)


def short(name, v, amount, x, n=None):
    real, suffix = ("float", "_float") if v.dtype == np.float32 else ("double", "")
    signature = f"int (Py_ssize_t, {real} const *, double, {real} *)"
    function = exported(name + suffix, signature, c_int, c_ssize_t, c_void_p, c_double, c_void_p)
    return function(v.size if n is None else n, v.ctypes.data, amount, x.ctypes.data)


def in_python(name, v, amount, **keywords):
    if name == "simplex":
        return prox.project(v, Simplex(amount), **keywords)
    return getattr(prox, name)(v, amount, **keywords)


class Call:
    """The two structs for a matrix `v`, with the arrays that they point to."""

    def __init__(self, penalty, v, *, x=None, offsets=None, **members):
        self.kept, self.x = [v], np.full_like(v, np.nan) if x is None else x
        p = self.problem = Problem(ctypes.sizeof(Problem), v.dtype == np.float64)
        p.penalty, (p.n_rows, p.length), p.v = PENALTIES.index(penalty), v.shape, v.ctypes.data
        if offsets is not None:
            p.offsets, p.n_segments = self.address(offsets, np.uintp), len(offsets) - 1
        for name, value in members.items():
            if name in [*NUMBERS, "stepsize"]:
                setattr(p, name, Numbers(self.address(value, float), np.ndim(value) > 0))
            else:
                rows, width = np.atleast_2d(value).shape
                setattr(
                    p, name, Operand(self.address(value, v.dtype), width * (rows > 1), width > 1)
                )
        self.multipliers = np.full((4, len(v) * max(p.n_segments, 1)), np.nan)
        addresses = [row.ctypes.data for row in self.multipliers]
        self.answer = Answer(ctypes.sizeof(Answer), self.x.ctypes.data, *addresses)

    def address(self, value, dtype):
        self.kept.append(np.ascontiguousarray(value, dtype))
        return self.kept[-1].ctypes.data

    def status(self):
        return c_solve(self.problem, self.answer)


@each_dtype
@pytest.mark.parametrize("name", SHORT)
def test_a_short_function_gives_the_bits_that_the_vector_has_in_a_batch(rng, name, dtype):
    tiny, huge = np.finfo(dtype).smallest_normal, np.finfo(dtype).max
    for n in [*range(1, 13), 31, 32, 33, 64, 65, 1024, 1025, 40_000]:
        normal = rng.standard_normal((6 if n < 2000 else 1, n))
        # Tenths put the threshold within rounding of a breakpoint.
        kinds = [normal, normal.round(1), 0 * normal, normal * tiny, np.tanh(normal) * (huge / 4)]
        v = np.concatenate(kinds).astype(dtype)
        for amount in [0.0, 1e-50, 0.3, 1.0, 0.4 * n]:
            x = np.full_like(v, np.nan)
            statuses = {short(name, row, amount, out) for row, out in zip(v, x, strict=True)}
            if OUT_OF_RANGE in statuses:  # The platform has no type wider than a double.
                with pytest.raises(OverflowError, match="platform"):
                    in_python(name, v, amount, axis=1)
            else:
                assert x.tobytes() == in_python(name, v, amount, axis=1).tobytes(), (n, amount)


def test_a_simplex_takes_masks_and_a_ball_may_be_infinite():
    x = np.empty(3)
    assert (short("simplex", np.array([1, 0.5, -np.inf]), 1, x), *x) == (OK, 0.75, 0.25, 0)
    assert (short("l1_ball", np.array([1.0, -2, 3]), np.inf, x), *x) == (OK, 1, -2, 3)


@each_dtype
@pytest.mark.parametrize("name", SHORT)
@pytest.mark.parametrize("n", [5, 20, 100, 3000])
def test_a_short_function_may_write_over_any_part_of_v(rng, name, dtype, n):
    for shift in (0, 1, -1, n - 1, 1 - n):
        memory = rng.standard_normal(3 * n).astype(dtype)
        v, x, expected = memory[n : 2 * n], memory[n + shift : 2 * n + shift], memory.copy()
        expected[n + shift : 2 * n + shift] = in_python(name, v, 0.5)
        assert short(name, v, 0.5, x) == OK
        assert memory.tobytes() == expected.tobytes()


@each_dtype
@pytest.mark.parametrize("name", SHORT)
@pytest.mark.parametrize("n", [5, 20, 100, 3000])
def test_a_short_function_refuses_bad_arguments_and_leaves_v_as_it_was(rng, name, dtype, n):
    v = rng.standard_normal(n).astype(dtype)
    before = v.copy()
    for amount in [-1, -5e-324, np.nan, -np.inf] + [np.inf] * (name != "l1_ball"):
        assert short(name, v, amount, v) == BAD_PARAMETER
    assert short(name, v, 1, v, n=-1) == BAD_ARGUMENT
    for v[-1] in [np.nan, np.inf] + [-np.inf] * (name != "simplex"):
        assert short(name, v, 1, v) == NONFINITE_V
    assert v[:-1].tobytes() == before[:-1].tobytes()


def sets(rng, n):
    """Each as the members of the struct, and as a constraint."""
    lower, upper, center, weights = rng.uniform([-1, 1, -0.1, 0.5], [0, 2, 0.1, 2], (n, 4)).T
    box = {"lower": lower, "upper": upper}
    ball = {"ball_radius": 2.0, "ball_center": center / n, "ball_weights": weights}
    yield {}, None
    yield box, Box(lower, upper)
    yield {"lower": 0}, Box(0)
    yield {"total": 1.5}, Simplex(1.5)
    yield {"total": 1.0, "upper": 0.6}, Simplex() & Box(0, 0.6)
    yield {"ball_radius": 1.0}, L1Ball(1)
    yield box | ball, Box(lower, upper) & L1Ball(2, center=center / n, weights=weights)


@each_dtype
@pytest.mark.parametrize("penalty", PENALTIES[1:4])
@pytest.mark.parametrize("shape", [(1, 6), (5, 12), (3, 2500)])
def test_solve_gives_the_bits_and_the_multipliers_of_prox(rng, penalty, dtype, shape):
    v, parameter = rng.standard_normal(shape).astype(dtype), rng.uniform(4, 5, shape[0])
    parameter /= 1 if penalty == "l1_ball" else 20
    center, weights = rng.uniform(0, 1 / shape[1], shape), rng.uniform(0.5, 1.5, shape[1])
    keywords = [{}, {"center": center}, {"center": center, "weights": weights}]
    keywords += [own | {"metric": rng.uniform(0.1, 10, shape)} for own in keywords]
    for (members, constraint), own in itertools.product(sets(rng, shape[1]), keywords):
        call = Call(penalty, v, parameter=parameter, **own, **members)
        assert call.status() == OK
        x, info = getattr(prox, penalty)(
            v, parameter, constraint=constraint, axis=1, return_info=True, **own
        )
        assert call.x.tobytes() == x.tobytes()
        y = np.zeros(len(v)) if info.y is None else info.y[:, 0]
        np.testing.assert_array_equal(call.multipliers, [info.tau, info.mu, y, 0 * y])


@each_dtype
@pytest.mark.parametrize("offsets", [None, [0, 2, 2, 40, 100]])
def test_solve_projects_rows_and_segments_as_prox_does(rng, dtype, offsets):
    v, center = rng.standard_normal((2, 3, 100)).astype(dtype)
    keywords = {"axis": 1, "segments": offsets and Partition(offsets=offsets)}
    l2_ball = {"l2_radius": 1.0, "l2_center": center}, L2Ball(1, center=center)
    for own in ({}, {"metric": rng.uniform(0.1, 10, 100)}):
        for members, constraint in [*sets(rng, 100), l2_ball]:
            call = Call("project", v, offsets=offsets, **members, **own)
            assert call.status() == OK
            assert call.x.tobytes() == prox.project(v, constraint, **keywords, **own).tobytes()
    call = Call("linf", v, offsets=offsets, parameter=2.0)
    assert call.status() == OK
    assert call.x.tobytes() == prox.linf(v, 2.0, **keywords).tobytes()


def intersections(rng, n, dtype):
    """The sets that need one solver inside another. Their data are exact in `dtype`."""
    center, weights = rng.uniform([0, 0.5], [1 / n, 2], (n, 2)).T.astype(dtype)
    l2_ball = {"l2_radius": 0.75, "l2_center": center}, L2Ball(0.75, center)
    ball = {"ball_radius": 1.25, "ball_center": center}, L1Ball(1.25, center=center)
    weighted = {"ball_radius": 1.0, "ball_weights": weights}, L1Ball(1, weights=weights)
    simplex, box = ({"total": 1.0}, Simplex()), ({"upper": 0.625}, Box(None, 0.625))
    for parts in [
        *([l2_ball, *others] for others in ([], [box], [ball], [simplex], [simplex, ball, box])),
        *([simplex, *others] for others in ([ball], [ball, box], [weighted])),
    ]:
        members = {name: value for own, _ in parts for name, value in own.items()}
        yield members, functools.reduce(operator.and_, [region for _, region in parts])


@each_dtype
@pytest.mark.parametrize("penalty", PENALTIES[:4])
@pytest.mark.parametrize("offsets", [None, [0, 17, 17, 60]])
def test_solve_takes_every_intersection_with_the_bits_of_prox(rng, penalty, dtype, offsets):
    v = 2 * rng.standard_normal((3, 60)).astype(dtype)
    layout = {"axis": 1, "segments": offsets and Partition(offsets=offsets)}
    parameter = 1.5 if penalty == "l1_ball" else 0.125
    for members, constraint in intersections(rng, 60, dtype):
        for own in ({}, {"metric": rng.uniform(0.1, 10, 60)}):
            if penalty == "project":
                call = Call(penalty, v, offsets=offsets, **own, **members)
                x = prox.project(v, constraint, **layout, **own)
                assert (call.status(), call.x.tobytes()) == (OK, x.tobytes())
                continue
            call = Call(penalty, v, offsets=offsets, parameter=parameter, **own, **members)
            x, info = getattr(prox, penalty)(
                v, parameter, constraint=constraint, return_info=True, **layout, **own
            )
            assert (call.status(), call.x.tobytes()) == (OK, x.tobytes())
            expected = [info.tau, info.mu, info.y, info.nu]
            for found, wanted in zip(call.multipliers, expected, strict=True):
                np.testing.assert_array_equal(found, 0 if wanted is None else wanted.ravel())


def test_solve_takes_floors_that_make_up_the_total_but_for_their_rounding():
    """Ten times the float nearest to 0.1 is over 1."""
    v = np.arange(10, dtype=np.float32)[None]
    call = Call("l1", v, parameter=1.0, total=1.0, lower=0.1, ball_radius=2.0)
    assert call.status() == OK
    assert call.x.tolist() == np.full_like(v, 0.1).tolist()
    assert Call("l1", v, parameter=1.0, total=1, lower=0.101, ball_radius=2).status() == INFEASIBLE


@each_dtype
@pytest.mark.parametrize("n", [5, 3000])
@pytest.mark.parametrize(("penalty", "name"), [("l1_squared", "rho"), ("l1_ball", "radius")])
def test_the_step_in_place_gives_the_bits_of_prox(rng, dtype, n, penalty, name):
    real, suffix = ("float", "_float") if dtype == np.float32 else ("double", "")
    signature = f"int (Py_ssize_t, {real} *, {real} const *, double, int, double)"
    types = (c_int, c_ssize_t, c_void_p, c_void_p, c_double, c_int, c_double)
    step, code = exported("l1_step" + suffix, signature, *types), PENALTIES.index(penalty)
    x, gradient = rng.standard_normal((2, n)).astype(dtype)
    wanted, pointers = prox.l1_step(x, gradient, 0.5, **{name: 0.7}), (x.ctypes, gradient.ctypes)
    assert step(n, *pointers, 0.5, code, 0.7) == OK
    assert step(n, *pointers, -1, code, 0.7) == BAD_PARAMETER
    assert step(n, *pointers, 1, PENALTIES.index("linf"), 0.7) == BAD_ARGUMENT
    assert step(n, x.ctypes, None, 1, code, 0.7) == BAD_ARGUMENT
    gradient[-1] = np.nan
    assert step(n, *pointers, 0.5, code, 0.7) == BAD_ARGUMENT + 1
    assert x.tobytes() == wanted.tobytes()


@each_dtype
@pytest.mark.parametrize(
    ("members", "region"), [({}, None), ({"lower": -1}, Box(-1)), ({"total": 1.0}, Simplex())]
)
def test_solve_takes_a_step_on_each_segment(rng, dtype, members, region):
    x, gradient = rng.standard_normal((2, 2, 400)).astype(dtype)
    offsets = [0, 3, 3, 100, 350, 400]
    own = {"gradient": gradient, "stepsize": 0.5, "parameter": 0.2}
    call = Call("l1_squared", x, offsets=offsets, **own, **members)
    assert call.status() == OK
    for part in itertools.starmap(slice, [(0, 3), *itertools.pairwise(offsets[2:])]):
        z = prox.l1_step(x[:, part], gradient[:, part], 0.5, rho=0.2, constraint=region, axis=1)
        assert call.x[:, part].tobytes() == z.tobytes()
    assert Call("l1_squared", x, center=x, **own).status() == UNSUPPORTED
    assert Call("l1_squared", x, **own | {"gradient": 1.0}).status() == UNSUPPORTED
    assert Call("l1_squared", x, parameter=1, stepsize=1).status() == UNSUPPORTED
    assert Call("l1_squared", x, parameter=1, gradient=x).status() == BAD_PARAMETER


def test_solve_reports_the_multiplier_of_a_euclidean_ball():
    call = Call("project", np.array([[3.0, 4.0]]), l2_radius=1.0)
    assert call.status() == OK
    assert call.multipliers[:, 0] == pytest.approx([0, 0, 0, 4])


def test_a_program_that_knows_no_gradient_keeps_working():
    call = Call("l1", np.array([[3.0, -1]]), parameter=1.0, gradient=9.0, stepsize=9.0)
    call.problem.size = Problem.gradient.offset
    assert (call.status(), call.x.tolist()) == (OK, [[2, 0]])


def test_workers_change_no_bit(rng):
    v = rng.standard_normal((4, 100_000))
    call = Call("l1_ball", v, parameter=999.0)
    call.problem.workers = 2**64 - 1
    assert call.status() == OK
    assert call.x.tobytes() == prox.l1_ball(v, 999, axis=1).tobytes()


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("name", ["v", "center", "upper", "parameter"])
def test_solve_may_write_over_an_input_which_an_error_leaves_as_it_was(rng, rows, name):
    arrays = dict(zip(["v", "center", "upper"], rng.uniform(1, 2, (3, rows, 50)), strict=True))
    x = arrays.get(name, np.ones((rows, 50)))
    v, center, upper = arrays.values()
    parameter = x.ravel()[:rows] if name == "parameter" else np.ones(rows)
    expected = prox.l1_squared(v, parameter, center=center, constraint=Box(None, upper), axis=1)
    call = Call("l1_squared", v, x=x, parameter=parameter, center=center, upper=upper)
    last, v[-1, -1] = v[-1, -1], np.nan
    before = x.tobytes()
    assert (call.status(), call.answer.failed, x.tobytes()) == (NONFINITE_V, rows - 1, before)
    v[-1, -1] = last
    assert (call.status(), x.tobytes()) == (OK, expected.tobytes())


def third_is(bad, good):
    """A column for four vectors."""
    return np.array([[good], [good], [bad], [good]])


@each_dtype
@pytest.mark.parametrize(
    ("members", "status"),
    [
        ({"parameter": third_is(-1, 1)}, BAD_PARAMETER),
        ({"parameter": third_is(np.inf, 1)}, BAD_PARAMETER),
        ({"total": third_is(np.inf, 1)}, BAD_PARAMETER),
        ({"ball_radius": third_is(np.nan, np.inf)}, BAD_PARAMETER),
        ({"l2_radius": third_is(-1, np.inf)}, BAD_PARAMETER),
        ({"center": third_is(np.inf, 0)}, NONFINITE_CENTER),
        ({"ball_radius": 1, "ball_center": third_is(np.nan, 0)}, NONFINITE_CENTER),
        ({"weights": third_is(-1, 1)}, BAD_WEIGHTS),
        ({"metric": third_is(0, 1)}, BAD_METRIC),
        ({"lower": third_is(np.nan, 0)}, BAD_BOUNDS),
        ({"upper": third_is(np.nan, 0)}, BAD_BOUNDS),
        ({"total": 1, "lower": third_is(-1, 0)}, BAD_BOUNDS),
        ({"lower": third_is(2, 0), "upper": [3, 3, 1]}, INFEASIBLE),
        ({"lower": third_is(np.inf, 0)}, INFEASIBLE),
        ({"upper": third_is(-np.inf, 0)}, INFEASIBLE),
        ({"total": 1, "upper": third_is(-1, 1)}, INFEASIBLE),
        ({"total": 1, "upper": third_is(0.25, 1)}, INFEASIBLE),
    ],
)
def test_solve_names_the_vector_with_a_bad_value(members, status, dtype):
    call = Call("l1", np.ones((4, 3), dtype), **{"parameter": 1} | members)
    assert (call.status(), call.answer.failed) == (status, 2)


def test_solve_names_the_segment_with_a_bad_bound():
    upper = [[1, 1, 1, 1], [1, 1, np.nan, 1]]
    call = Call("project", np.ones((2, 4)), offsets=[0, 2, 2, 4], upper=upper)
    assert (call.status(), call.answer.failed) == (BAD_BOUNDS, 5)


@pytest.mark.parametrize(
    ("penalty", "members", "status"),
    [
        ("l1", {}, BAD_PARAMETER),
        *[
            ("project", {name: 1}, UNSUPPORTED)
            for name in "parameter center weights ball_center ball_weights l2_center".split()  # noqa: SIM905
        ],
        ("linf", {"parameter": 1, "l2_radius": 1}, UNSUPPORTED),
        ("linf", {"parameter": 1, "upper": 1}, UNSUPPORTED),
        ("linf", {"parameter": 1, "center": 1}, UNSUPPORTED),
        ("linf", {"parameter": 1, "metric": 1}, UNSUPPORTED),
        *[("project", {"offsets": o}, BAD_OFFSETS) for o in ([1, 3], [0, 2], [0, 2, 1, 3], [0])],
    ],
)
def test_solve_ignores_no_member(penalty, members, status):
    assert Call(penalty, np.ones((2, 3)), **members).status() == status


@pytest.mark.parametrize(
    ("struct", "member", "value"),
    [
        ("problem", "size", 0),
        ("problem", "size", Problem.gradient.offset - 8),
        ("problem", "dtype", 2),
        ("problem", "penalty", 6),
        ("problem", "penalty", -1),
        ("problem", "n_rows", -1),
        ("problem", "length", -1),
        ("problem", "v", None),
        ("problem", "lower", Operand(8, -3, True)),
        ("problem", "total", Numbers(8, -1)),
        ("answer", "size", 0),
        ("answer", "x", None),
    ],
)
def test_solve_refuses_a_struct_that_describes_no_arrays(struct, member, value):
    call = Call("project", np.ones((2, 3)))
    setattr(getattr(call, struct), member, value)
    assert call.status() == BAD_ARGUMENT


@pytest.mark.parametrize("struct", ["problem", "answer"])
def test_a_struct_from_a_later_header_works_unless_it_uses_its_new_members(struct):
    call = Call("project", np.array([[1.0, 0.5]]), total=1)

    class Later(type(getattr(call, struct))):
        _fields_ = (("room", c_size_t * 63), ("member", c_size_t))

    later = Later.from_buffer_copy(bytes(getattr(call, struct)).ljust(ctypes.sizeof(Later), b"\0"))
    later.size = ctypes.sizeof(Later)
    setattr(call, struct, later)
    assert (call.status(), *call.x[0]) == (OK, 0.75, 0.25)
    later.member = 1
    assert call.status() == UNSUPPORTED


@pytest.mark.parametrize(("shape", "offsets"), [((0, 3), None), ((2, 0), None), ((2, 0), [0])])
def test_solve_takes_an_empty_batch(shape, offsets):
    assert Call("l1_ball", np.ones(shape), offsets=offsets, parameter=1, lower=0).status() == OK


def test_each_status_has_a_message_of_its_own():
    assert len({c_message(status) for status in range(BAD_ARGUMENT + 1)} - {None}) == 15
    assert c_message(INFEASIBLE) == b"the feasible set is empty"
    assert c_message(-1) == c_message(999) == b"the status is unknown"
