"""The optimisers under `fully_shard`, in real processes. support/ranks.py has the checks."""

import pytest
from processes import python

pytest.importorskip("torch")


def launch(processes, folder, *checks):
    options = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command = ["torch.distributed.run", *options, f"--nproc-per-node={processes}"]
    script = ["tests/support/ranks.py", folder, *checks]
    return python("-m", *command, *script, GLOO_SOCKET_IFNAME="lo").stdout


ON_TWO_RANKS = [
    "every_set_matches_one_process",
    "a_bad_gradient_on_one_rank_raises_on_all",
    "an_l2_ball_resumes_beside_a_frozen_shard",
    "hard_steps_match_the_kernel_and_copies_keep_the_same_bits",
    "each_rank_may_pick_its_own_candidates",
    "a_step_in_which_few_move_takes_few_small_exchanges",
    "a_frozen_shard_counts_towards_the_set",
    "a_set_that_is_empty_on_one_rank_raises_on_all",
    "shards_may_be_offloaded_from_their_device",
    "a_wrapper_that_deals_out_the_parameters_is_refused",
    "a_ball_around_a_sharded_parameter_stays",
    "half_precision_shards_resume_with_their_masters",
]
ON_FOUR_RANKS = [
    "each_dimension_of_a_mesh_may_shard_a_parameter",
    "any_slices_of_a_mesh_match_one_process",
    "hard_steps_match_the_kernel_and_copies_keep_the_same_bits",
    "a_mesh_that_leaves_out_a_rank_is_refused_on_all",
]


@pytest.mark.parametrize(("processes", "checks"), [(2, ON_TWO_RANKS), (4, ON_FOUR_RANKS)])
def test_every_rank_passes_the_checks(tmp_path, processes, checks):
    printed = launch(processes, tmp_path, *checks)
    assert [printed.count(f"passed {check}") for check in checks] == [processes] * len(checks)


def test_a_checkpoint_goes_from_two_ranks_to_one_and_back(tmp_path):
    for done, processes in ((5, 2), (10, 1), (15, 2)):
        assert f"done {done}" in launch(processes, tmp_path, "resume_and_save")
