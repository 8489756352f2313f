"""States ESA's TOPS problems as they are published, and gives each one default search.

    python experiments/tops.py FOLDER [mee | ss | cr3bp/P3 ...]

FOLDER holds mee.json, ss.json and cr3bp.json, which come with pykep. The sails minimise time, so
their durations are free. Three-body flights must clear the surfaces of the Earth and the Moon.
"""

import argparse
import json
import math
import time
from pathlib import Path
from typing import Any

import jaxtraj as jt
from jaxtraj.cislunar import CR3BP


def _states(entry: dict[str, Any]) -> dict[str, Any]:
    pairs = (("departure", entry["state_s"]), ("arrival", entry["state_f"]))
    return {end: jt.State(position=state[:3], velocity=state[3:]) for end, state in pairs}


def _engine(entry: dict[str, Any]) -> dict[str, Any]:
    least, most = entry["tof_bounds"]
    craft = {"mass": entry["m_s"], "thrust": entry["max_thrust"], "exhaust_velocity": entry["veff"]}
    return {
        "spacecraft": jt.Spacecraft(**craft, dry_mass=entry["m_s"] / 2),
        "duration": most if least == most else jt.Bounds(min=least, max=most),
    }


def mee(entry: dict[str, Any]) -> jt.Transfer:
    """In canonical units of length and time. The unwrapped longitudes fix the revolutions."""
    length = entry["state_s"][0]
    unit = math.sqrt(length**3 / entry["mu"])
    ends = [
        jt.Orbit.from_equinoctial(p=p / length, f=f, g=g, h=h, k=k, true_longitude=longitude)
        for p, f, g, h, k, longitude in (entry["state_s"], entry["state_f"])
    ]
    scaled = {
        "max_thrust": entry["max_thrust"] * unit**2 / length,
        "veff": entry["veff"] * unit / length,
        "tof_bounds": [bound / unit for bound in entry["tof_bounds"]],
    }
    turns = (entry["state_f"][5] - entry["state_s"][5]) / (2 * math.pi)
    return jt.Transfer(
        dynamics=jt.TwoBody(canonical=True),
        departure=ends[0],
        arrival=ends[1],
        revolutions=math.floor(turns + 1e-9),
        **_engine(entry | scaled),
    )


def ss(entry: dict[str, Any]) -> jt.Transfer:
    return jt.Transfer(
        dynamics=jt.TwoBody(canonical=True),
        spacecraft=jt.Spacecraft(
            mass=1.0, sail=jt.Sail(characteristic_acceleration=entry["c_sail"])
        ),
        minimize="time",
        **_states(entry),
    )


def cr3bp(entry: dict[str, Any]) -> jt.Transfer:
    dynamics = CR3BP("earth-moon", mass_ratio=entry["mu_cr3bp"], canonical=True)
    return jt.Transfer(dynamics=dynamics, **_states(entry), **_engine(entry))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=["mee", "ss", "cr3bp"])
    options = parser.parse_args()
    for name in options.names:
        kind, _, only = name.partition("/")
        entries = json.loads((options.folder / f"{kind}.json").read_text())
        for key in [only] if only else entries:
            entry, started = entries[key], time.process_time()
            found = jt.search({"mee": mee, "ss": ss, "cr3bp": cr3bp}[kind](entry))
            published = entry.get("solution_indirect") or entry.get("solution_direct")
            outcome = found.advice
            if found:
                outcome = f"mass {found.best.final_mass:.8f}, duration {found.best.duration:.6f}"
            seconds = time.process_time() - started
            print(
                f"{kind} {key}: {outcome}; published {published}; {seconds:.0f} CPU s", flush=True
            )


if __name__ == "__main__":
    main()
