"""What XLA's CUDA compiler makes of the back end's programs, with no card."""

import pytest

pytestmark = pytest.mark.xdist_group("cuda compiler")


def test_an_iteration_on_an_a100_is_one_launch_few_kernels_and_one_wait(tools):
    solve, traced, batch, check = tools.compile_for_an_a100().values()
    for program in (solve, traced):
        assert (program["launches"], program["waits"], program["callbacks"]) == (1, 1, 0)
    assert 10 < solve["kernels"] <= 50 and traced["kernels"] <= 130
    # The loops are Newton's and the solve's plan. A flight on diffrax would add three.
    assert (solve["loops"], traced["loops"]) == (2, 1)
    assert solve["all_launches"] > 2
    # A batch is solved in one kernel, and verified in two.
    assert batch == {"all_launches": 1, "callbacks": 0}
    assert check == {"all_launches": 2, "callbacks": 0}
