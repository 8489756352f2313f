"""A transfer's least radius. `experiments/path_constraints.py` has more."""

import numpy as np
import pytest

import jaxtraj as jt
from jaxtraj.errors import InputError
from jaxtraj.io.examples import example_text
from jaxtraj.io.problem_file import parse
from jaxtraj.methods import Collocation
from jaxtraj.multiburn import Multiburn


def test_a_transfer_keeps_its_distance():
    """With no constraint it dips to 0.906 to catch up."""
    angle = 4.2
    problem = jt.Transfer(
        dynamics=jt.load("mars-orbit-minimum-time").dynamics,
        spacecraft=jt.Spacecraft(mass=1, thrust=0.3, exhaust_velocity=2),
        departure=jt.State(position=[1, 0, 0], velocity=[0, 1, 0]),
        arrival=jt.State(
            position=[np.cos(angle), np.sin(angle), 0.02],
            velocity=[-np.sin(angle), np.cos(angle), 0],
        ),
        duration=3.8,
        min_radius=0.92,
    )
    found = jt.search(problem, guesses=64)
    assert found.rejected[0].status == jt.Status.PATH_CONSTRAINT
    assert [arc.kind for arc in found.best.arcs] == ["bang", "bang", "boundary", "bang", "bang"]
    radii = np.linalg.norm(found.best.trajectory().state[:, :3], axis=1)
    assert radii.min() == pytest.approx(0.92, abs=1e-9)
    direct = Collocation(tolerance=None, segments=30).solve(problem, found.best)
    assert direct.final_mass == pytest.approx(found.best.final_mass, rel=1e-4)


def test_a_file_gives_the_limits_with_units():
    problem = parse(example_text("earth-mars") + 'min_radius = "0.9 au"\n').problem
    assert problem.min_radius == pytest.approx(0.9 * 149597870700)
    higher = problem.replace(dynamics=jt.TwoBody(body="sun")).replace(min_altitude="200 km")
    assert higher.min_radius is None and higher.min_altitude == 200e3


def test_what_cannot_keep_a_limit_refuses_it():
    mars = jt.load("earth-mars").replace(min_radius="0.9 au")
    for field, change in (
        ("min_altitude", lambda: mars.replace(min_radius="1 au", min_altitude="1 km")),
        ("min_altitude", lambda: mars.replace(min_altitude="1 km")),
        ("dry_mass", lambda: mars.replace(dry_mass="100 kg")),
        ("duration", lambda: mars.replace(duration=jt.Bounds(max="400 day"))),
        ("min_radius", lambda: Multiburn.of(mars, burns=2)),
    ):
        with pytest.raises(InputError) as raised:
            change()
        assert raised.value.field == field
