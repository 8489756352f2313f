"""The runs behind the sample files that each release must open.

    python tests/saved_samples.py tests/saved/format_N

writes those of format N with the release that is installed. A folder that is written is never
written again.
"""

import json
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxtraj as jt
from jaxtraj.multiburn import Multiburn, OrbitFamily, Stage

DAY = 86400.0


def _cart(t, x, u, p):
    return [x[1], p["push"] * u[0] - p["friction"] * x[1]]


def _at_rest(t, x, p):
    return x


def _time(t, x, p):
    return t


# The parameters are not in the order of the alphabet, in which JAX takes them.
CART = jt.OptimalControl(
    dynamics=_cart,
    control=jt.controls.Box(-1, 1),
    initial_state=[1.0, 0.0],
    constraints=_at_rest,
    final_cost=_time,
    duration_guess=1.5,
    parameters={"push": 1.0, "friction": 0.1},
)


class Breeze(jt.Force):
    strength: jnp.ndarray

    def acceleration(self, epoch, state, mass, dynamics):
        return self.strength * jnp.array([0.0, 1.0, 0.0])


def own_force():
    dynamics = jt.TwoBody(mu=1.32712440018e20, forces=[Breeze(np.asarray(1e-6))])
    return jt.load("earth-mars").replace(dynamics=dynamics)


def perturbed():
    drag = jt.Drag(density=1e-13, reference_radius="7000 km", scale_height="80 km", area="5 m^2")
    return jt.Transfer(
        dynamics=jt.TwoBody(body="mars", forces=[jt.J2(), jt.ThirdBody("sun"), drag]),
        spacecraft=jt.Spacecraft(mass="1000 kg", thrust="60 N", isp="2000 s"),
        departure=jt.Orbit(semimajor_axis="7000 km", inclination="30 deg", true_anomaly=0.0),
        arrival=jt.Orbit(semimajor_axis="9000 km", inclination="30 deg"),
        epoch="2030-01-01",
        minimize="time",
        coordinates="cartesian",
    )


def ascent():
    return Multiburn(
        dynamics=jt.TwoBody(body="earth"),
        spacecraft=jt.Spacecraft(mass=180000, thrust=240 * 4180, exhaust_velocity=4180),
        departure=jt.State(position=[6548e3, 0, 0], velocity=[150, 6700, 0]),
        arrival=OrbitFamily(semimajor_axis="6563 km", inclination="2 deg"),
        stages=[Stage(duration="20 s", thrust="1 MN", isp="420 s", jettison="15 t")],
        burns=1,
    )


def counted():
    return jt.load("earth-mars").replace(revolutions=0)


def launch_period():
    """Both dates are fixed, and there is a launcher."""
    launcher = jt.Launcher(c3="[0, 4, 9] km^2/s^2", mass="[1000, 930, 850] kg")
    return jt.Transfer(
        dynamics=jt.TwoBody(body="sun"),
        spacecraft=jt.Spacecraft(thrust="0.5 N", isp="2000 s", launcher=launcher),
        departure=jt.Body("earth"),
        arrival=jt.Body("mars"),
        epoch="2028-10-30",
        arrival_epoch="2029-10-15",
    )


def in_two_frames():
    """The arrival has a frame of its own, apses and a mean anomaly."""
    arrival = jt.Orbit(
        periapsis_radius="1.26 au",
        apoapsis_radius="1.54 au",
        inclination="2 deg",
        raan="10 deg",
        mean_anomaly="280 deg",
        frame="ecliptic",
    )
    return jt.Transfer(
        dynamics=jt.TwoBody(body="sun", frame="icrf"),
        spacecraft=jt.Spacecraft(mass="1000 kg", thrust="0.5 N", isp="3000 s"),
        departure=jt.Body("earth"),
        arrival=arrival,
        epoch="2028-11-01",
        duration="400 day",
    )


def eclipsed(averaged=False):
    return jt.Transfer(
        dynamics=jt.TwoBody(body="earth", eclipses="cylindrical"),
        spacecraft=jt.Spacecraft(mass="1000 kg", thrust="2 N" if averaged else "4 N", isp="3000 s"),
        departure=jt.Orbit(semimajor_axis="30000 km"),
        arrival=jt.Orbit(semimajor_axis="40000 km"),
        epoch="2028-03-20",
        minimize="time",
        averaged=averaged,
    )


def kept_at_a_distance():
    angle = 4.2
    return jt.Transfer(
        dynamics=jt.TwoBody(canonical=True),
        spacecraft=jt.Spacecraft(mass=1, thrust=0.3, exhaust_velocity=2),
        departure=jt.State(position=[1, 0, 0], velocity=[0, 1, 0]),
        arrival=jt.State(
            position=[np.cos(angle), np.sin(angle), 0.02],
            velocity=[-np.sin(angle), np.cos(angle), 0],
        ),
        duration=3.8,
        min_radius=0.92,
    )


def free_plane():
    arrival = jt.Orbit(semimajor_axis="1.3 au", eccentricity="free", argument_of_periapsis="free")
    return jt.load("earth-mars").replace(arrival=arrival)


def _best(problem, guesses=128):
    return jt.search(problem, guesses=guesses).best


CASES = {"name": ["light", "hasty", "heavy"], "duration [day]": [340, 150, 360]}
CASES["mass [kg]"] = [950, 1000, 1050]

# By the format in which they were written.
RESULTS = {
    1: {
        "solution": lambda: _best(counted()),
        "multiburn": lambda: jt.search(jt.load("leo-geo-five-burns"), guesses=16),
        "ascent": lambda: _best(ascent()),
        "three-body": lambda: jt.search(jt.load("halo-to-halo"), guesses=128, escalate=False),
        "dated": lambda: jt.search(jt.load("mars-launch-window"), guesses=64),
        "perturbed": lambda: _best(perturbed()),
        "own-force": lambda: _best(own_force()),
        "own-sweep": lambda: jt.sweep(CART, push=[1.0, 2.0], friction=[0.1, 0.3], guesses=64),
    },
    2: {
        "batch": lambda: jt.search(jt.load("earth-mars"), cases=CASES),
        "tour": lambda: _best(jt.load("mars-assist"), None),
        "window": lambda: _best(jt.load("asteroid-window"), None),
        "solar-power": lambda: _best(jt.load("solar-electric"), None),
        "eclipses": lambda: _best(eclipsed(), None),
        "average": lambda: _best(eclipsed(averaged=True), None),
        "constrained-arcs": lambda: _best(kept_at_a_distance(), 64),
        "burns": lambda: _best(jt.load("leo-geo-five-burns"), 16),
        "front": lambda: jt.pareto(jt.load("earth-mars"), duration=[340 * DAY, 360 * DAY]),
        "launcher": lambda: _best(launch_period()),
        "frames": lambda: _best(in_two_frames()),
        "free-elements": lambda: _best(free_plane()),
        "screening": lambda: jt.sweep(launch_period(), arrival=["mars", "venus"]),
    },
}
GIVEN_AGAIN = {"own-force": own_force, "own-sweep": lambda: CART}
CHECKPOINTS = {
    1: {
        "search-checkpoint": lambda folder: jt.search(
            jt.load("mars-launch-window"), guesses=32, chunk_size=16, checkpoint=folder
        ),
        "solver-checkpoint": lambda folder: jt.search(
            jt.load("earth-mars"), guesses=32, solver=jt.methods.Newton(), checkpoint=folder
        ),
        "sweep-checkpoint": lambda folder: jt.sweep(
            jt.load("earth-mars"), thrust=[0.5, 0.55], guesses=64, checkpoint=folder
        ),
    },
    2: {
        "search-checkpoint": lambda folder: jt.search(
            in_two_frames(), guesses=32, chunk_size=16, checkpoint=folder
        ),
        "launcher-checkpoint": lambda folder: jt.search(
            launch_period(), guesses=32, checkpoint=folder
        ),
        "launcher-batch-checkpoint": lambda folder: jt.search(
            launch_period(), cases={"thrust [N]": [0.5, 0.55]}, checkpoint=folder
        ),
        "batch-checkpoint": lambda folder: jt.search(
            jt.load("earth-mars"), cases={"thrust [N]": [0.5, 0.55]}, checkpoint=folder
        ),
        "list-checkpoint": lambda folder: jt.search(
            [in_two_frames(), in_two_frames().replace(mass=900)], checkpoint=folder
        ),
        "sweep-checkpoint": lambda folder: jt.sweep(
            jt.load("earth-mars"), thrust=[0.5, 0.55], guesses=64, checkpoint=folder
        ),
        "own-checkpoint": lambda folder: jt.search(CART, guesses=16, checkpoint=folder),
    },
}


def solutions_of(result):
    listed = np.ravel(np.asarray(getattr(result, "solutions", [result]), object))
    return [one for one in listed if one is not None]


def facts(result):
    """Of each solution: its cost, and its state half way, which only a flight can give."""
    return [
        [float(one.cost), *one.trajectory([one.duration / 2]).state[0].tolist()]
        for one in solutions_of(result)
    ]


def write(folder):
    from jaxtraj.results.netcdf import save_result

    version = int(folder.name.removeprefix("format_"))
    found = {name: run(folder / name) for name, run in CHECKPOINTS[version].items()}
    for name, run in RESULTS[version].items():
        save_result(run(), folder / f"{name}.nc")
    for path in sorted(folder.glob("*.nc")):
        problem = GIVEN_AGAIN.get(path.stem, lambda: None)()
        found[path.stem] = jt.load_result(path, problem=problem)
    listed = {name: facts(result) for name, result in found.items()}
    (folder / "facts.json").write_text(json.dumps(listed))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
