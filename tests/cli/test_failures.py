"""Faults of the machine, which must cost the user nothing."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxtraj as jt


def test_a_result_that_cannot_be_written_is_saved_elsewhere(searched, tmp_path, monkeypatch):
    def full_in_one_place(draft, target, replace=os.replace):
        if target.name == "run.nc":
            raise OSError(errno.ENOSPC, "full")
        replace(draft, target)

    found = searched("earth-mars")
    monkeypatch.setattr(os, "replace", full_in_one_place)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(jt.InputError, match=r"No space left.*saved in") as error:
        found.save(tmp_path / "run.nc")
    assert jt.load_result(Path(str(error.value).split("'")[-2])).best.cost == found.best.cost


def test_too_little_memory_gives_a_message(command, monkeypatch):
    monkeypatch.setattr("jaxtraj.io.problem_file.load", lambda file: bytearray(2**60))
    status, _, error = command("search", "earth-mars")
    assert status == 2 and "not enough memory" in error


def test_a_damaged_entry_of_the_compilation_cache_heals(tmp_path):
    code = """
from jaxtraj import cli
cli._keep_compiled_programs()
import jax
with cli.plain_warnings():
    print(jax.jit(lambda x: 2 * x)(1.5))
"""
    variables = {"JAXTRAJ_CACHE": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def run():
        ran = subprocess.run(
            [sys.executable, "-c", code],
            env=os.environ | variables,
            capture_output=True,
            text=True,
            check=True,
        )
        assert (ran.stdout, ran.stderr) == ("3.0\n", "")

    run()
    (entry,) = (tmp_path / "xla").iterdir()
    entry.write_bytes(b"damaged")
    run()
    assert entry.stat().st_size > 100
