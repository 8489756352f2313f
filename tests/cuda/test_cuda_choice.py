"""The check of a card at first use, and what `auto` and `cuda` then give."""

import dataclasses
import json
import os
import pickle
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest

import jaxtraj as jt
from jaxtraj.backends import gpus, tiles
from jaxtraj.backends.base import CUDA, DIFFRAX, NATIVE, Flights, resolve
from jaxtraj.backends.trial_flights import PARAMETERS, SIZE, SYSTEM, trial_rows
from jaxtraj.conditions.formulations import formulations
from jaxtraj.global_search.batch import ProblemBatch
from jaxtraj.global_search.options import Options
from jaxtraj.global_search.parallel.runner import ChunkRunner
from jaxtraj.global_search.stages.first_pass import Pass, default_chunk_size
from jaxtraj.solvers import presets
from jaxtraj_kernels import default_threads

pytestmark = pytest.mark.xdist_group("earth-mars")


@pytest.fixture
def new_card(card, monkeypatch, tmp_path):
    """Not yet checked or timed, and timed at only one small load."""
    gpus._kernels()
    monkeypatch.setenv("JAXTRAJ_CACHE", str(tmp_path))
    monkeypatch.setattr(gpus, "_reports", {})
    loads = (gpus._SETTINGS.checked_members / 256,)
    monkeypatch.setattr(gpus, "_SETTINGS", gpus._SETTINGS._replace(loads=loads))
    return card


def with_report(**changes):
    ((kind, report),) = gpus._reports.items()
    gpus._reports[kind] = report._replace(**changes)


def test_every_process_checks_and_only_the_first_times(new_card):
    assert jax.jit(lambda: resolve("cuda") == CUDA)()
    first, launches = gpus.report(jax.devices()[0]), len(new_card.launches)
    assert first.difference < 1e-10 and first.solve_rate > 0 and launches > 3 + 3 * 2
    assert resolve("cuda") == CUDA and len(new_card.launches) == launches
    gpus._reports.clear()
    assert gpus.report(jax.devices()[0]) == first and len(new_card.launches) == launches + 4


@pytest.mark.parametrize("name", ["auto", "cuda"])
@pytest.mark.parametrize("error", [1e-6, np.nan])
@pytest.mark.parametrize("rank", [4, 2])
def test_a_card_that_disagrees_is_left_for_diffrax(new_card, name, error, rank):
    def spoil(outputs):
        if outputs[1].ndim == rank:  # The tangents of flights, or the results of solves.
            outputs[1].flat[6] += error * np.nanmax(np.abs(outputs[1]))

    new_card.after_launch = spoil
    with pytest.warns(jt.FallbackWarning, match="differs from the CPU kernel by"):
        assert resolve(name) == DIFFRAX


def test_a_launch_that_fails_is_left_for_diffrax(no_gpu, new_card, monkeypatch):
    """XLA's own call fails here, as the CPU has no such target."""
    monkeypatch.setattr(jax.ffi, "ffi_call", new_card.real_call)
    unseen = jax.jit(lambda *given: gpus._kernels()[0](given[0]), static_argnums=1)
    monkeypatch.setattr(gpus, "_on_the_gpu", unseen)
    with pytest.warns(jt.FallbackWarning, match=r"could not be launched.*xla\.gpu\.ptx"):
        assert Flights(SYSTEM, SIZE, PARAMETERS, CUDA, "none").backend == DIFFRAX


def test_auto_takes_whichever_measured_faster(card):
    assert resolve("auto") == CUDA
    with_report(cpu_solve_rate=65.0)
    assert resolve("auto") == NATIVE and resolve("cuda") == CUDA


def test_few_flights_run_on_the_cpu(card):
    with_report(cpu_rate=4.0, cpu_threads=default_threads())
    flights, rows = Flights(SYSTEM, SIZE, PARAMETERS, CUDA, "none"), trial_rows(8)
    few = flights(rows.initial[:7], rows.parameters[:7], 0.0, [1.0])
    assert not card.launches
    many = flights(rows.initial, rows.parameters, 0.0, [1.0])
    assert len(card.launches) == 1
    np.testing.assert_array_equal(few.states, many.states[:7])


def test_a_frame_too_large_for_the_card_runs_on_the_cpu(card, monkeypatch):
    monkeypatch.setattr(gpus, "device_memory", lambda: 2**22)  # 600 bytes for each thread.
    system, rows = dataclasses.replace(SYSTEM, jump=lambda t, y, *_: y), trial_rows(2)
    flights = Flights(system, SIZE, PARAMETERS, CUDA, "none")
    with pytest.warns(jt.FallbackWarning, match="13 components does not fit.*on the CPU"):
        assert flights(rows.initial, rows.parameters, 0.0, [0.1]).status.tolist() == [0, 0]
    problem = jt.load("earth-mars").replace(minimize="energy")
    batch = ProblemBatch.of(formulations(problem)[0], "cuda")
    with pytest.warns(jt.FallbackWarning, match="components does not fit.*on the CPU"):
        roots = batch.shooter.solve(batch.first_draws(0, 8), batch.parameters, presets.wide(1))
    assert roots.converged.any() and not card.launches


def test_the_layout_is_the_faster_at_the_nearest_count(card):
    assert [gpus.by_column(count) for count in (0, 1, 31, 33, 10**6)] == [1, 1, 1, 0, 0]


def test_the_defaults_fill_an_a100(card, monkeypatch):
    monkeypatch.setattr(type(jax.devices()[0]), "core_count", 108)
    for module in (tiles, gpus):
        monkeypatch.setattr(module, "device_memory", lambda: 30 * 2**30)
    monkeypatch.setattr(tiles, "_SETTINGS", tiles._SETTINGS._replace(largest_tile=2**16))
    batch = ProblemBatch.of(formulations(jt.load("earth-mars"))[0], "cuda")
    assert batch.usual_guesses == 4096 and CUDA.breadth() == 8
    assert default_chunk_size(Pass(batch, 10**6, 0, "random"), ChunkRunner(CUDA)) == 2**16


def test_with_no_card_it_warns_and_runs_natively(no_gpu):
    with pytest.warns(jt.FallbackWarning, match=r"not an NVIDIA GPU.*jaxtraj\[cuda\]"):
        assert resolve("cuda") == NATIVE
    assert resolve("auto") == NATIVE


def test_workers_are_sent_the_back_end_that_this_host_lacks(monkeypatch):
    monkeypatch.setattr("jaxtraj.global_search.options.require_client", lambda client: None)
    given = {"guesses": None, "seed": 0, "smoothing": 0, "progress": None, "client": object()}
    options = Options.checked(jt.load("earth-mars"), repr, backend="cuda", **given)
    assert pickle.loads(pickle.dumps(options.nested())).backend == CUDA


def test_the_command_reports_a_check(new_card, command):
    status, out, _ = command("devices", "--check")
    assert status == 0 and "check: passed" in out and "a thread a column" in out
    new_card.after_launch = lambda outputs: outputs[0].fill(0)
    with warnings.catch_warnings(action="default"):
        status, out, err = command("devices", "--check", "--json")
    result = json.loads(out)
    assert status == 1 and result["backend"] == "diffrax" and not result["check"]["passed"]
    assert "differs" in result["check"]["cards"][0]["fault"] and "differs" in err


def test_the_command_fails_with_no_card(no_gpu, command):
    status, out, _ = command("devices", "--check")
    assert status == 1 and "check: not run" in out


def test_a_real_gpu_passes_its_check_and_solves_earth_mars(gpu):
    """In new processes, where nothing stands between XLA and the driver."""

    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-m", "jaxtraj", *arguments]
        ran = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert ran.returncode == 0, ran.stdout + ran.stderr
        return ran

    assert "check: passed" in run("devices", "--check").stdout
    searched = run("search", "earth-mars", "--backend", "cuda", "--guesses", "256")
    assert "603.9402 kg" in searched.stdout and "runs on" not in searched.stderr
