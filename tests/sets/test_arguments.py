"""The forms in which users write bounds and radii, and what the errors tell them."""

from math import inf

import numpy as np
import pytest

from disfom import Box, InfeasibleError, L1Ball, L2Ball, Polyhedron, Simplex, prox


def test_none_is_no_bound():
    assert repr(Box(None, 1)) == repr(Box(upper=1))
    assert repr(Box([0, None], (None, 2))) == repr(Box([0, -inf], [inf, 2]))
    assert repr(Polyhedron(np.eye(2), None, [1, None])) == repr(
        Polyhedron(np.eye(2), upper=[1, inf])
    )


@pytest.mark.parametrize("axis", [0, 1, -1, (0, 2), None])
def test_a_radius_may_keep_the_vectors_axes(rng, axis):
    v = rng.standard_normal((3, 3, 3))
    kept, dropped = (np.abs(v).sum(axis, keepdims=keep) / 9 for keep in (True, False))
    for call in (
        lambda r: prox.l1_ball(v, r, axis=axis),
        lambda r: prox.linf(v, r, axis=axis),
        lambda r: prox.project(v, Simplex(r) & L1Ball(3 * r), axis=axis),
        lambda r: prox.project(v, L2Ball(r), axis=axis),
    ):
        np.testing.assert_array_equal(call(kept), call(dropped))


def test_a_penalty_for_each_coordinate_points_to_weights():
    with pytest.raises(ValueError, match=r"^penalty has shape \(3,\).*use weights"):
        prox.l1(np.ones(3), [1, 2, 3])
    for call in (lambda: prox.linf(np.ones(3), [1, 2, 3]), lambda: prox.l1(np.ones(3), [1, 2])):
        with pytest.raises(ValueError, match=r"batch shape \(\)$"):
            call()


def test_an_empty_capped_simplex_speaks_of_masks_only_if_it_has_one():
    capped = Simplex() & Box(0, [[0.6], [0.4]])
    with pytest.raises(InfeasibleError, match=r"vector 1.*cannot make up its total$"):
        prox.project([[1, 2], [1, 2]], capped, axis=1)
    with pytest.raises(InfeasibleError, match=r"vector 0.*-inf in v"):
        prox.project([[1, -inf], [1, 2]], capped, axis=1)


def test_a_column_of_row_bounds_is_explained():
    with pytest.raises(ValueError, match=r"upper has the batch shape \(2,\).*last axis") as error:
        prox.project([1, 2], Polyhedron(np.eye(2), upper=[[1], [2]]))
    assert "(2, 2)" not in str(error.value)


def test_the_multiplier_of_a_simplex_with_no_room_is_the_least_that_fits():
    region = Simplex() & Box(0, [0, 1, 0])
    _, info = prox.l1([-1, -5, -1], 3, center=[0, 1, 1], constraint=region, return_info=True)
    assert info.y.tolist() == [3]
