import dataclasses
import errno
import json
import os
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxtraj as jt
from grids import BRATU, DAY, mars_front, mars_sweep
from jaxtraj.io.examples import example_names
from jaxtraj.results.netcdf import save_result
from jaxtraj.results.problem_record import record, restore

pytestmark = pytest.mark.xdist_group("fronts")

SAMPLES = Path(__file__).parents[1] / "saved" / "format_1"


def assert_same(loaded, saved):
    assert type(loaded) is type(saved)
    for field in dataclasses.fields(saved):
        mine, theirs = getattr(loaded, field.name), getattr(saved, field.name)
        if getattr(theirs, "dtype", None) == np.dtype(object):
            mine, theirs = mine.tolist(), theirs.tolist()
        leaves, structure = jax.tree.flatten(mine)
        assert structure == jax.tree.structure(theirs), field.name
        np.testing.assert_equal(leaves, jax.tree.leaves(theirs), err_msg=field.name)


def edited(source, target, change):
    dataset = xr.load_dataset(source, engine="h5netcdf", decode_times=False)
    change(dataset.attrs)
    dataset.to_netcdf(target, engine="h5netcdf")
    return target


def test_every_kind_of_result_loads_back_the_same(tmp_path, searched):
    found = searched("earth-mars")
    for result in (found, found.best, mars_front(), mars_sweep()):
        save_result(result, tmp_path / "run.nc")
        assert_same(jt.load_result(tmp_path / "run.nc"), result)
    assert os.listdir(tmp_path) == ["run.nc"]


def test_a_loaded_front_keeps_its_branches(tmp_path):
    mars_front().save(tmp_path / "run.nc")
    assert list(jt.load_result(tmp_path / "run.nc").branch) == list(mars_front().branch)


def test_xarray_alone_reads_a_labelled_grid(tmp_path):
    mars_sweep().save(tmp_path / "run.nc")
    dataset = xr.load_dataset(tmp_path / "run.nc")
    point = dataset.sel(thrust=0.8, duration=200 * DAY)
    assert point.final_mass == pytest.approx(674.3524, abs=0.002)
    assert point.status == "converged"
    assert (dataset.final_mass.units, dataset.thrust.units) == ("kg", "N")
    assert (dataset.jaxtraj_format, dataset.jaxtraj_version, dataset.seed) == (2, jt.__version__, 0)


def test_results_without_a_solution_are_kept_too(tmp_path):
    hopeless = BRATU.replace(strength=9.0, name="$\\x{ \0\n=\udc80")
    found = jt.search(hopeless, guesses=np.ones((2, 3, 2)), escalate=False, seed=2**63 - 1)
    found.save(tmp_path / "run.nc")
    assert not found
    assert_same(jt.load_result(tmp_path / "run.nc", problem=hopeless), found)


@pytest.mark.parametrize("name", example_names())
def test_the_problem_of_every_example_is_recorded_whole(name):
    problem = jt.load(name)
    assert eqx.tree_equal(restore(json.loads(json.dumps(record(problem)))), problem)


def test_a_users_functions_must_be_given_again(tmp_path):
    found = jt.search(BRATU, guesses=64)
    found.save(tmp_path / "run.nc")
    bare = jt.load_result(tmp_path / "run.nc")
    assert bare.best.cost == found.best.cost
    with pytest.raises(jt.InputError, match=r"load_result\(path, problem="):
        bare.best.trajectory()
    assert_same(jt.load_result(tmp_path / "run.nc", problem=BRATU), found)
    for other in (BRATU.replace(strength=2.0), jt.load("earth-mars")):
        with pytest.raises(jt.InputError, match=r"the (one|problem that was) solved"):
            jt.load_result(tmp_path / "run.nc", problem=other)


class Sail(jt.Force):
    lightness: jax.Array

    def acceleration(self, epoch, state, mass, dynamics):
        return self.lightness * dynamics.mu * state[:3] / jnp.linalg.norm(state[:3]) ** 3


def test_a_users_force_keeps_its_numbers():
    def dynamics(lightness):
        return jt.TwoBody(body="sun", forces=[Sail(np.asarray(lightness))])

    entry = json.loads(json.dumps(record(dynamics(0.1))))
    assert eqx.tree_equal(restore(entry, dynamics(0.7)), dynamics(0.1))
    assert jax.tree.leaves(restore(entry)) == jax.tree.leaves(dynamics(0.1))


def test_the_samples_of_format_1_still_load():
    found, front, swept = (
        jt.load_result(SAMPLES / f"{k}.nc") for k in ("search", "front", "sweep")
    )
    assert found.best.trajectory().mass[-1] == pytest.approx(603.9402, abs=1e-3)
    assert list(front.status) == ["infeasible", "converged", "converged"]
    assert front.final_mass[1:] == pytest.approx([674.3524, 744.1364], abs=0.002)
    assert swept.final_mass[0, 0] == pytest.approx(743.92, abs=0.3)
    assert eqx.tree_equal(swept.problem, jt.load("mars-launch-window"))


@pytest.mark.parametrize("share", [0, 1e-4, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_reported(tmp_path, share):
    content = (SAMPLES / "front.nc").read_bytes()
    (tmp_path / "cut.nc").write_bytes(content[: int(share * len(content))])
    with pytest.raises(jt.InputError, match="truncated or damaged"):
        jt.load_result(tmp_path / "cut.nc")


def test_a_changed_digit_is_reported(tmp_path):
    content = (SAMPLES / "search.nc").read_bytes()
    mass = jt.load_result(SAMPLES / "search.nc").best.final_mass
    (tmp_path / "bad.nc").write_bytes(content.replace(mass.tobytes(), (mass + 1).tobytes()))
    with pytest.raises(jt.InputError, match="damaged"):
        jt.load_result(tmp_path / "bad.nc")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda attrs: attrs.update(jaxtraj_format=3), "format 3.*upgrade"),
        (lambda attrs: attrs.clear(), "not written by jaxtraj"),
        (lambda attrs: attrs.update(problem='{"class": "pathlib.Path", "fields": {}}'), "lacks"),
        (lambda attrs: attrs.update(problem='{"class": "jaxtraj.__main__.main"}'), "lacks"),
        (lambda attrs: attrs.update(problem="3"), "damaged"),
    ],
)
def test_a_newer_or_foreign_file_is_refused(tmp_path, change, message):
    with pytest.raises(jt.InputError, match=message):
        jt.load_result(edited(SAMPLES / "search.nc", tmp_path / "other.nc", change))


def test_what_is_not_a_result_file_is_refused(tmp_path):
    for path in (tmp_path, tmp_path / "absent.nc", __file__, None):
        with pytest.raises(jt.InputError, match=r"^file"):
            jt.load_result(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "full")

    (tmp_path / "run.nc").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(jt.InputError, match="No space left"):
        jt.load_result(SAMPLES / "search.nc").save(tmp_path / "run.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
