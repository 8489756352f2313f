"""Whole searches through the text of the PTX, against the CPU kernel. `ptxas` assembles each."""

import time

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtraj as jt
from grids import BRATU, bratu_slopes
from hops import HOP, hops
from jaxtraj.backends import cuda_queue, gpus, tiles
from jaxtraj.backends.base import NATIVE
from jaxtraj.backends.parameters import flatten
from jaxtraj.conditions.formulations import formulations
from jaxtraj.global_search.batch import ProblemBatch
from jaxtraj.global_search.compiled import drivers
from jaxtraj.solvers import presets, shooting, verification
from jaxtraj_kernels import default_threads

REGISTERS_OF_A_BLOCK = 65536
PERTURBED = jt.TwoBody(body="sun", forces=[jt.ThirdBody("jupiter")])
CASES = {
    "earth-mars": lambda: (jt.load("earth-mars"), {"guesses": 16}),
    "hops": lambda: (HOP, {"cases": hops(64)}),
    "three-body": lambda: (jt.load("halo-to-halo"), {"guesses": 16}),
    "dated": lambda: (jt.load("mars-launch-window").replace(dynamics=PERTURBED), {"guesses": 16}),
}
# Each joins the group of tests that has compiled the same problem for the CPU.
GROUPS = {
    "earth-mars": "earth-mars",
    "hops": "earth-mars",
    "three-body": "cislunar",
    "dated": "cuda",
}
_searches, _assembled = {}, set()


def cases(*names):
    marked = [pytest.param(name, marks=pytest.mark.xdist_group(GROUPS[name])) for name in names]
    return pytest.mark.parametrize("name", marked)


@pytest.fixture
def shared_programs(monkeypatch):
    """The two back ends would each compile these same programs, which fly no kernel."""
    for module, name in ((verification, "_compiled"), (shooting, "row_functions")):
        make = getattr(module, name)
        monkeypatch.setattr(module, name, lambda a, _, *rest, make=make: make(a, NATIVE, *rest))


@pytest.fixture
def searches(card, shared_programs):
    """For a case: its search on the card, that on the CPU, and the block size of each kernel."""

    def search(name):
        if name not in _searches:
            problem, options = CASES[name]()
            found = [
                jt.search(problem, escalate=False, backend=b, **options) for b in ("cuda", "native")
            ]
            calls = [launch.attributes for launch in card.launches]
            _searches[name] = *found, {call["kernel_data"]: call["block_x"] for call in calls}
        return _searches[name]

    return search


def fates(found):
    """Rounding decides whether a guess that leads nowhere stalls before its last iteration."""
    status = found.outcomes.status
    return np.where(status == jt.Status.ITERATION_LIMIT, jt.Status.STALLED, status)


@cases("earth-mars", "three-body", "dated")
def test_a_search_reaches_the_roots_of_the_cpu_kernel(searches, name):
    found, expected, kernels = searches(name)
    assert found.backend == "cuda" and kernels
    assert_array_equal(fates(found), fates(expected))
    assert expected.solutions
    for ours, theirs in zip(found.solutions, expected.solutions, strict=True):
        assert_allclose(ours.unknowns, theirs.unknowns, atol=1e-8)
        assert_allclose(ours.final_mass, theirs.final_mass, rtol=1e-10)


@cases("hops")
def test_64_hops_reach_the_roots_of_the_cpu_kernel(searches, name):
    found, expected, kernels = searches(name)
    assert found.backend == "cuda" and np.all(found.status == "converged")
    assert_allclose(found.final_mass, expected.final_mass, rtol=1e-12)
    assert len(kernels) == 3  # The second flights ran on the card too.


@cases("hops")
def test_a_batch_of_hops_sends_back_only_counts_and_results(card, monkeypatch, name):
    count, fetched, device_get = 16, [], jax.device_get

    def fetch(tree):
        fetched.append(sum(x.nbytes for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)))
        return device_get(tree)

    monkeypatch.setattr(jax, "device_get", fetch)
    cases = {key: column[:count] for key, column in hops(64).items()}
    found = jt.search(HOP, cases=cases, backend="cuda")
    assert found.converged.all()
    waits = [size for size in fetched if size]
    # A class of hops takes a few launches, each followed by two counts, and two more to verify it.
    assert len(card.launches) <= 10 and waits.count(16) >= len(waits) - 4
    assert sum(waits) < 2 * 800 * count  # At most two classes of hop, each padded to a tile.


@cases(*CASES)
def test_ptxas_assembles_each_kernel_and_a_block_fits(tools, searches, name):
    kernels = searches(name)[2]
    # A block fits even at the most registers, so only the test of spills needs them optimised.
    options = () if name == "earth-mars" else ("--Ofast-compile", "max")
    for ptx, block in kernels.items():
        body = ptx.split("__local_depot0", 2)[2]  # One kernel may have frames of several sizes.
        if body in _assembled and options:
            continue
        for target in tools.TARGETS:
            used = tools.assemble(ptx, target, *options)
            assert block * (used.registers + -used.registers % 8) <= REGISTERS_OF_A_BLOCK
            only_flies = "atom." not in ptx  # A whole solve spills between its flights.
            assert options or used.local_bytes < 12_000
            assert options or used.spilled_bytes < 100 or not only_flies
        _assembled.add(body)


@pytest.mark.xdist_group("fronts")
@pytest.mark.usefixtures("shared_programs")
def test_a_sweep_and_a_front_have_the_closed_form(card):
    swept = jt.sweep(BRATU, strength=[1.0, 2.0], guesses=16, backend="cuda")
    assert_allclose(swept.cost, [bratu_slopes(x)[0] for x in (1.0, 2.0)], rtol=1e-8)
    front = jt.pareto(BRATU, duration=[1.0, 1.2], guesses=16, backend="cuda")
    assert_allclose(front.cost, [bratu_slopes(1.0, x)[0] for x in (1.0, 1.2)], rtol=1e-8)
    assert swept.backend == front.backend == "cuda" and card.launches


def with_break_even(rows):
    ((kind, report),) = gpus._reports.items()
    gpus._reports[kind] = report._replace(cpu_rate=rows / 2.0, cpu_threads=default_threads())


@cases("hops")
def test_a_hop_has_the_same_bits_on_the_card_on_the_cpu_and_on_both(card, monkeypatch, name):
    leaves = np.array([flatten(one) for one in jt.search(HOP, cases=hops(64)).problems[:16]])
    leaves[0] = flatten(HOP.replace(thrust=1e-3, duration="100 day", arrival=HOP.departure))
    batch = ProblemBatch.of(HOP.replace(coordinates="cartesian"), "cuda", 0.0, leaves)
    rules = drivers.rules_for(batch.shooter, 0, 5, 3)
    short_launches = cuda_queue._SETTINGS._replace(steps_per_launch=100)
    monkeypatch.setattr(cuda_queue, "_SETTINGS", short_launches)
    outcomes, launches = [], []
    for fewest in (0, 8, 17):
        with_break_even(fewest)
        card.launches.clear()
        outcomes.append(
            np.column_stack(drivers.solve_batch(batch.shooter, batch.final_rows, rules))
        )
        launches.append(len(card.launches))
    assert launches[0] > launches[1] > launches[2] == 0
    assert outcomes[0][:, 0].tolist() == [jt.Status.TOO_LITTLE_THRUST] + 15 * [0]
    assert_array_equal(outcomes[1], outcomes[0])
    assert_array_equal(outcomes[2], outcomes[0])


@pytest.mark.xdist_group("fronts")
def test_a_guess_has_the_same_root_in_any_tile_and_on_the_cpu(card, monkeypatch):
    batch = ProblemBatch.of(formulations(BRATU)[0], "cuda")
    guesses, settings = batch.first_draws(0, 120), presets.wide(1)
    guesses[110:] *= 30
    in_small_tiles = batch.shooter.solve(guesses, batch.parameters, settings)
    assert len(card.launches) >= 8 and 0 < in_small_tiles.converged.sum() < 120
    monkeypatch.setattr(tiles, "_SETTINGS", tiles._SETTINGS._replace(largest_tile=128))
    late = batch.shooter.solve(guesses, batch.parameters, settings, time.monotonic() - 1)
    assert np.all(late.status == jt.Status.OUT_OF_TIME) and np.array_equal(late.x, guesses)
    for fewest in (0, 60, 121):
        with_break_even(fewest)
        roots = batch.shooter.solve(guesses, batch.parameters, settings)
        for ours, expected in zip(roots, in_small_tiles, strict=True):
            assert_array_equal(ours, expected)
