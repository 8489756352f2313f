"""Label unrelated hops with mass and gradients, and train a network that beats the rocket equation.

    python experiments/hop_surrogate.py [COUNT]

The network learns the factor by which a hop's delta-v exceeds that of its Lambert arc. Its loss
also holds the slopes of the final mass in the duration and in both velocities.
"""

import resource
import sys
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxtraj as jt
from jaxtraj.astro import lambert

sys.path.append(str(Path(__file__).parents[1] / "bench"))
from hops import AU, DAY, HOP, ISP, MU, THRUST, ends, hops

EXHAUST = 9.80665 * ISP
LABELLED_AT_ONCE, STEPS, BATCH = 2000, 6000, 128
# A typical change of the duration, and of each component of the two velocities.
CHANGES = np.array([10 * DAY, *[100.0] * 6])


def label(cases: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The final masses, and their changes for `CHANGES`."""

    def final_mass(problem: jt.Transfer, guess: jt.Solution) -> Array:
        return jt.solve(problem, guess).final_mass

    started = time.process_time()
    found = jt.search(HOP, cases=cases)
    seconds, peak = (
        time.process_time() - started,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    )
    print(f"{found}: {seconds:.0f} CPU s, {peak / 2**20:.2f} GiB at the peak", flush=True)
    solved, with_slopes, parts = found.stacked(), jax.vmap(jax.value_and_grad(final_mass)), []
    for first in range(0, len(found), LABELLED_AT_ONCE):
        own = jax.tree.map(lambda x, first=first: x[first : first + LABELLED_AT_ONCE], solved)
        mass, slopes = with_slopes(own.problem, own)
        changes = slopes.duration, slopes.departure.velocity, slopes.arrival.velocity
        parts.append(np.column_stack([mass, *changes]))
    labels = np.vstack(parts)
    return labels[:, 0], labels[:, 1:] * CHANGES


def describe(row: Array) -> tuple[Array, Array]:
    """The Lambert arc's delta-v, and features that do not change as the hop is rotated."""
    duration, leaving, arriving, start, end, mass = jnp.split(row, [1, 4, 7, 10, 13])
    arc = lambert(start, end, duration[0], MU)
    reach, features, sizes = THRUST / mass[0] * duration[0], [], []
    for kick, r, v in ((arc[0] - leaving, start, arc[0]), (arriving - arc[1], end, arc[1])):
        out, up = (x / jnp.linalg.norm(x) for x in (r, jnp.cross(r, v)))
        sizes.append(jnp.linalg.norm(kick))
        features += [jnp.stack([out, jnp.cross(up, out), up]) @ kick / sizes[-1]]
        features += [
            jnp.stack([5 * sizes[-1] / reach, jnp.linalg.norm(r) / AU - 2.6, v @ out / 3e3])
        ]
    whole = jnp.stack([duration[0] / (200 * DAY) - 2, sizes[0] / sum(sizes), sum(sizes) / 3e3])
    return sizes[0] + sizes[1], jnp.concatenate([*features, whole])


def final_mass(network: eqx.nn.MLP | None, row: Array) -> Array:
    """With no network, the rocket equation."""
    delta_v, features = describe(row)
    factor = 1.0 if network is None else jnp.exp(0.2 * network(features))
    return row[-1] * jnp.exp(-factor * delta_v / EXHAUST)


def train(rows: np.ndarray, masses: np.ndarray, slopes: np.ndarray) -> eqx.nn.MLP:
    network = eqx.nn.MLP(15, "scalar", 96, 3, jax.nn.gelu, key=jax.random.key(0))
    optimizer = optax.adam(optax.cosine_decay_schedule(4e-3, STEPS))
    # The arc does not depend on the network, so its slopes are found once.
    arcs, jacobians = jax.jit(jax.vmap(lambda row: (describe(row), jax.jacfwd(describe)(row))))(
        rows
    )
    data = (rows[:, -1], *arcs, *(x[..., :7] * CHANGES for x in jacobians), masses, slopes)

    def miss(network: eqx.nn.MLP, *case: Array) -> Array:
        first, delta_v, features, by_delta_v, by_features, mass, slope = case
        value, (one, other) = jax.value_and_grad(
            lambda dv, x: first * jnp.exp(-jnp.exp(0.2 * network(x)) * dv / EXHAUST), (0, 1)
        )(delta_v, features)
        tilt = jnp.mean(jnp.abs(one * by_delta_v + other @ by_features - slope))
        return (jnp.abs(value - mass) + tilt) / first

    @eqx.filter_jit
    def step(network: eqx.nn.MLP, state: optax.OptState, batch: list[np.ndarray]) -> tuple:
        mean = eqx.filter_grad(lambda own: jax.vmap(lambda *case: miss(own, *case))(*batch).mean())
        updates, state = optimizer.update(mean(network), state)
        return eqx.apply_updates(network, updates), state

    state, columns = optimizer.init(eqx.filter(network, eqx.is_array)), list(map(np.array, data))
    for chosen in np.random.default_rng(0).integers(len(rows), size=(STEPS, BATCH)):
        network, state = step(network, state, [column[chosen] for column in columns])
    return network


def main(count: int) -> None:
    cases, started = hops(count), time.process_time()
    masses, slopes = label(cases)
    solved = np.flatnonzero(np.isfinite(masses))
    print(f"{solved.size} of {count} hops labelled in {time.process_time() - started:.0f} CPU s")
    first, last = ends(cases)
    parts = cases["duration"], first[:, 3:], last[:, 3:], first[:, :3], last[:, :3], cases["mass"]
    rows, (unseen, seen) = np.column_stack(parts), np.split(solved, [solved.size // 10])
    network = train(rows[seen], masses[seen], slopes[seen])
    for name, model in (("rocket equation on a Lambert arc", None), ("network", network)):
        predicted = jax.vmap(lambda row, model=model: final_mass(model, row))(rows[unseen])
        errors = np.abs(predicted - masses[unseen])
        summary = f"mean {errors.mean():.2f} kg, 99th percentile {np.percentile(errors, 99):.1f} kg"
        print(f"{name}, on {unseen.size} unseen hops: {summary}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100_000)
