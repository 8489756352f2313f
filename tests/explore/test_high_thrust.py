"""Nearly impulsive transfers, which a search reaches from a gentler engine."""

import numpy as np
import pytest

import jaxtraj as jt
from jaxtraj.explore.gentler_engines import gentler_engines
from jaxtraj.solvers import schedules

pytestmark = pytest.mark.xdist_group("earth-mars")
MU, INNER, OUTER = 1.32712440018e20, 1.5e11, 2.3e11
EXHAUST = 3000.0


def hohmann():
    axis = (INNER + OUTER) / 2
    inner, outer = np.sqrt(MU / INNER), np.sqrt(MU / OUTER)
    problem = jt.Transfer(
        dynamics=jt.TwoBody(body="sun"),
        spacecraft=jt.Spacecraft(mass=2000, thrust=400, exhaust_velocity=EXHAUST),
        departure=jt.State(position=[INNER, 0, 0], velocity=[0, inner, 0]),
        arrival=jt.State(position=[-OUTER, 0, 0], velocity=[0, -outer, 0]),
        duration=np.pi * np.sqrt(axis**3 / MU),
        coordinates="cartesian",
    )
    return problem, inner * (np.sqrt(OUTER / axis) - 1) + outer * (1 - np.sqrt(INNER / axis))


def test_a_chemical_engine_spends_what_hohmann_says():
    problem, delta_v = hohmann()
    found = jt.search(problem, guesses=64)
    ideal = 2000 * np.exp(-delta_v / EXHAUST)
    assert ideal * (1 - 1e-3) < found.best.final_mass < ideal
    assert any("mass flow" in line for line in found.log)


def test_gentler_engines_lead_in_small_steps_to_the_real_one():
    problem, _ = hohmann()
    relatives, lengths = zip(*gentler_engines(problem, 0.1), (problem, 1.0), strict=True)
    flows = np.array([p.spacecraft.thrust / p.spacecraft.exhaust_velocity for p in relatives])
    assert flows * lengths == pytest.approx(400 / EXHAUST)
    assert len(flows) > 5 and np.all((flows[1:] > flows[:-1]) & (flows[1:] <= 2 * flows[:-1]))
    assert not gentler_engines(jt.load("earth-mars"), 0.1)


def test_a_burn_that_slides_out_of_the_flight_keeps_its_length():
    outside = np.array([[-0.3, -0.2], [0.5, 0.4], [1.1, 1.3]])
    assert schedules.tidied(outside) == pytest.approx(np.array([[0, 0.1], [0.8, 1]]))
