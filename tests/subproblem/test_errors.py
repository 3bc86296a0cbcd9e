"""Promise 4: bad input is named, and nothing is lost."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from disfom import Box, InfeasibleError, L1Ball, Polyhedron, prox

MASKED = np.ma.array([1.0, 2], mask=[0, 1])
BAD = [
    ({"v": np.float16([1, 2])}, TypeError, "^v has dtype float16"),
    ({"v": np.longdouble([1, 2])}, TypeError, "^v has dtype"),
    ({"v": np.clongdouble([1j, 2])}, TypeError, "^v has dtype"),
    ({"v": MASKED}, TypeError, "^v is a masked"),
    ({"v": [MASKED, MASKED]}, TypeError, "^v is a masked"),
    ({"v": ["1", "2"]}, TypeError, "^v must hold real"),
    ({"v": [1, None]}, TypeError, "^v must hold real"),
    ({"v": [[1], [2, 3]]}, ValueError, "^v cannot be read"),
    ({"v": [10**400, 1]}, ValueError, "^v holds a number too large"),
    ({"v": pd.Series([1, None], dtype="Int64")}, (TypeError, ValueError), "^v must"),
    ({"v": scipy.sparse.eye(2)}, TypeError, "^v is a sparse"),
    ({"parameter": -1.0}, ValueError, "^(rho|radius) must"),
    ({"parameter": np.nan}, ValueError, "^(rho|radius) must"),
    ({"parameter": "1"}, TypeError, "^(rho|radius) must"),
    ({"parameter": [1, 2]}, ValueError, "^(rho|radius) has shape"),
    ({"center": np.ones(3)}, ValueError, "^center has shape"),
    ({"center": np.ones((2, 2))}, ValueError, "^center has shape"),
    ({"center": MASKED}, TypeError, "^center is a masked"),
    ({"v": np.float32([1, 2]), "center": 1e300}, ValueError, "^center must be finite"),
    ({"v": np.float32([1, 2]), "constraint": Box(1e300)}, ValueError, "^constraint's lower"),
    ({"constraint": Box([0, 0, 0])}, ValueError, "^constraint's lower has shape"),
    ({"constraint": L1Ball([1, 2])}, ValueError, "^constraint's radius has shape"),
    ({"constraint": Polyhedron([1, 1, 1])}, ValueError, "^constraint's A has 3 columns"),
    ({"constraint": (0, 1)}, TypeError, "^constraint must be"),
    ({"axis": 1}, ValueError, "^axis 1 is out of bounds"),
    ({"axis": (0, -1)}, ValueError, "^axis names an axis twice"),
    ({"axis": 0.5}, TypeError, "^axis must be"),
    ({"out": [0, 0]}, TypeError, "^out must be"),
    ({"out": np.zeros(3)}, ValueError, "^out has shape"),
    ({"out": np.zeros(2, np.float32)}, TypeError, "^out has dtype"),
    ({"out": np.broadcast_to(0.0, 2)}, ValueError, "^out is read-only"),
    ({"method": "newton"}, ValueError, "^method must be"),
    ({"options": {"tol": 1}}, ValueError, "^options has 'tol'"),
    ({"method": "admm", "options": {"beta": 0}}, ValueError, r"^options\['beta'\]"),
    ({"method": "admm", "options": 3}, TypeError, "^options must be"),
    ({"workers": 0}, ValueError, "^workers"),
    ({"workers": 1.5}, TypeError, "^workers"),
]


@pytest.mark.parametrize("function", [prox.l1_squared, prox.l1_ball])
@pytest.mark.parametrize(("change", "error", "match"), BAD)
def test_bad_input_is_named(function, change, error, match):
    arguments = {"v": np.array([1.0, 2]), "parameter": 1.0} | change
    with pytest.raises(error, match=match):
        function(arguments.pop("v"), arguments.pop("parameter"), **arguments)


def test_an_infinite_radius_is_no_constraint_but_an_infinite_rho_is_refused():
    np.testing.assert_array_equal(prox.l1_ball(np.array([1.0, 2]), np.inf), [1, 2])
    with pytest.raises(ValueError, match=r"^rho must be finite"):
        prox.l1_squared(np.array([1.0, 2]), np.inf)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize(
    "constraint", [None, Box(0, 0), Box(0), L1Ball(1, 0), L1Ball(1) & Box(0, 1)]
)
@pytest.mark.parametrize("d", [1, 37, 70_001])
def test_one_value_that_is_not_finite_is_found_anywhere(rng, dtype, bad, constraint, d):
    calls = [(prox.l1_squared, 0), (prox.l1_squared, 1), (prox.l1_ball, 0), (prox.l1_ball, 1e300)]
    for position in {0, d // 2, d - 1}:
        for name in ["v", "center"]:
            data = {"v": rng.standard_normal(d).astype(dtype), "center": np.zeros(d, dtype)}
            data[name][position] = bad
            before = data["v"].tobytes()
            centers = [data["center"]] + [None] * (name == "v")
            for (function, parameter), center in ((c, z) for c in calls for z in centers):
                with pytest.raises(ValueError, match=f"^{name} must be finite"):
                    function(
                        data["v"], parameter, center=center, constraint=constraint, out=data["v"]
                    )
            assert data["v"].tobytes() == before


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("method", ["auto", "bisect"])
def test_a_batch_that_fails_late_names_the_vector_and_changes_nothing(rng, workers, method):
    v = rng.standard_normal((400, 1000))
    before = v.copy()
    radii = np.where(np.arange(400) < 390, 2000, 1)
    with pytest.raises(InfeasibleError, match="vector 390 "):
        prox.l1_ball(v, radii, constraint=Box(1, 2), axis=1, out=v, workers=workers, method=method)
    np.testing.assert_array_equal(v, before)
