"""What is beyond the limits is refused at once."""

from limits import refuse


def test_an_argument_that_stands_for_too_many_entries_is_refused():
    refuse(
        [
            "Simplex(huge)",
            "Box(0, huge)",
            "L2Ball(1, np.broadcast_to(1j, 10**12))",
            "Polyhedron(square)",
            "prox.l1_ball([1.0], huge)",
            "prox.l1(huge, 1)",
            "prox.l1(np.lib.stride_tricks.sliding_window_view(np.ones(10**6), 10**5), 1)",
            "prox.l1_ball(empty, 1, axis=1)",
            "prox.l1(empty.astype(complex), 1, axis=1)",
            "Box().contains(empty, axis=1)",
            "prox.l1_step(empty, empty, 1, rho=1, axis=1)",
            "prox.mirror_step(empty, empty, 1, axis=1)",
            "prox.least_squares(square, column)",
            "Partition(np.broadcast_to(0, 10**12))",
            "Partition([0], count=10**12)",
            "prox.l1(np.ones((10**6, 1)), 1, axis=1, segments=[60_000])",
            "interop.to_copt(prox.l1, 1, weights=huge)",
            "problems.LinearModel(np.broadcast_to(1, square.shape), column, loss='squared')",
        ]
    )


def test_a_view_within_the_limit_is_not_looped_over_before_its_copy_fails():
    view = "np.broadcast_to(1.0, 2**32)"
    refuse([f"Simplex({view})", f"Box({view})", f"prox.l1({view}, 1)"] * 3, "MemoryError", "")
    refuse([f"prox.l1([1.0], {view})"] * 3, words="does not broadcast")
