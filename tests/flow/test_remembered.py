"""Traced kernels are kept on disk only where the key names all that they depend on."""

import functools
import time

import numpy as np
import pytest

import jaxtraj as jt
from jaxtraj.astro.vectors import norm
from jaxtraj.flow import remembered
from jaxtraj.flow.backends import NATIVE
from jaxtraj.flow.parameters import Layout
from jaxtraj_kernels import mapping

MARS = jt.load("earth-mars")


@pytest.fixture
def traces(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXTRAJ_CACHE", str(tmp_path))
    monkeypatch.setattr(remembered, "_installation", lambda: "this")
    seen, trace = [], mapping.trace
    monkeypatch.setattr(mapping, "trace", lambda *given: seen.append(1) or trace(*given))
    return seen


def test_own_code_is_traced_once_for_each_shape_and_installation(traces, monkeypatch):
    for _ in range(2):
        assert NATIVE.rowwise(norm, [(2,)])(np.array([[3.0, 4.0]])) == pytest.approx([5])
    assert len(traces) == 1
    assert NATIVE.rowwise(norm, [(3,)])(np.array([[2.0, 3.0, 6.0]])) == pytest.approx([7])
    monkeypatch.setattr(remembered, "_installation", lambda: "another")
    NATIVE.rowwise(norm, [(2,)])
    assert len(traces) == 3


def test_a_users_function_is_always_traced(traces):
    for _ in range(2):
        assert NATIVE.rowwise(lambda x: 2 * x, [()])(np.ones(1)) == 2
    assert len(traces) == 2


def test_a_key_tells_apart_all_that_is_static():
    problems = [MARS.replace(coordinates=one) for one in ("cartesian", "equinoctial")]
    problems += [problems[1].replace(revolutions=1), problems[0].replace(minimize="energy")]
    things = [*map(Layout.of, problems), *(functools.partial(norm, x) for x in (1, 1.0, "1"))]
    names = set(map(remembered._name_of, things))
    assert len(names) == len(things) and None not in names
    heavier = Layout.of(problems[0].replace(mass=2000.0))
    assert remembered._name_of(heavier) == remembered._name_of(things[0])


def test_users_classes_and_files_have_no_key(tmp_path):
    class Own(jt.Force):
        def acceleration(self, *given):
            return np.zeros(3)

    (tmp_path / "planets.bsp").touch()
    assert remembered.is_built_in(Layout.of(MARS))
    assert not remembered.is_built_in(Layout.of((MARS, Own())))
    assert remembered._name_of(functools.partial(norm, str(tmp_path / "planets.bsp"))) is None


def test_nothing_is_kept_once_the_source_is_newer_than_the_import(monkeypatch):
    monkeypatch.setattr(remembered, "IMPORTED", time.time())
    assert remembered._installation.__wrapped__()
    monkeypatch.setattr(remembered, "IMPORTED", 0.0)
    assert remembered._installation.__wrapped__() is None
