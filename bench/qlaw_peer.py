"""The Q-law of `pyqlaw` on `gto-geo-electric-ideal`, with its default weights.

    pip install pyqlaw; python bench/qlaw_peer.py

It needs no jaxtraj, so it can run in an environment of its own. The law stops within a tolerance
of the target, which favours it. Compare `experiments/orbit_raising.py`.
"""

import time

import numpy as np
import pyqlaw

MU, TARGET, MASS, THRUST, EXHAUST = 3.986004418e14, 42165e3, 2000.0, 0.35, 2000 * 9.80665
TIME = (TARGET**3 / MU) ** 0.5


def main() -> None:
    law = pyqlaw.QLaw(rpmin=6578e3 / TARGET, verbosity=0, use_sundman=True, tol_oe=[2e-3] * 5)
    start = np.array([24505.9e3 / TARGET, 0.725, 0, np.tan(np.radians(7.05) / 2), 0, 0])
    thrust, flow = THRUST / MASS * TIME**2 / TARGET, THRUST / EXHAUST / MASS * TIME
    law.set_problem(
        start, np.eye(5)[0], 1.0, thrust, flow, tf_max=400 * 86400 / TIME, t_step=np.radians(10)
    )
    started = time.process_time()
    law.solve()
    days, propellant = law.times[-1] * TIME / 86400, MASS * (1 - law.masses[-1])
    print(f"exit code {law.exitcode}; {days:.2f} days and {propellant:.2f} kg of propellant")
    print(f"a / target, f, g, h, k at the end: {law.states[-1][:5].round(4)}")
    print(f"{time.process_time() - started:.1f} CPU s")


if __name__ == "__main__":
    main()
