import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraj_kernels import Map

RANDOM = np.random.default_rng(0)
WIDE = np.append(RANDOM.normal(size=500) * 10 ** RANDOM.uniform(-8, 2.3, 500), [0.0, 1.0, -1.0])
POSITIVE = 10 ** RANDOM.uniform(-300, 300, 500)
UNIT = np.tanh(WIDE / 50)
DOMAINS = {
    **dict.fromkeys(["sin", "cos", "tan", "exp", "expm1", "exp2", "arctan", "cbrt"], WIDE),
    **dict.fromkeys(["sinh", "cosh", "tanh", "arcsinh", "floor", "ceil", "round", "sign"], WIDE),
    **dict.fromkeys(["log", "log1p", "sqrt"], POSITIVE),
    **dict.fromkeys(["arcsin", "arccos", "arctanh"], UNIT),
    "arccosh": 1 + np.abs(WIDE),
}


@pytest.mark.parametrize("name", DOMAINS)
def test_elementary_functions_match_numpy(name):
    values = DOMAINS[name]
    result = Map(getattr(jnp, name), [()])(values)
    np.testing.assert_allclose(result, getattr(np, name)(values), rtol=3e-14)


@pytest.mark.parametrize("name", ["exp", "log", "sin", "sqrt", "tanh", "arctan"])
def test_edge_values_match_numpy(name):
    values = np.array([np.nan, np.inf, -np.inf, 0.0, -1.0, 800.0, -800.0])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(values)
    np.testing.assert_allclose(Map(getattr(jnp, name), [()])(values), expected, rtol=1e-14)


def test_two_argument_functions_match_numpy():
    x, y = RANDOM.normal(size=(2, 300)) * 5
    angle, power, rest = Map(lambda x, y: (jnp.arctan2(x, y), abs(x) ** y, x % y), [(), ()])(x, y)
    np.testing.assert_allclose(angle, np.arctan2(x, y), rtol=1e-14)
    np.testing.assert_allclose(power, abs(x) ** y, rtol=1e-13)
    np.testing.assert_allclose(rest, x % y, atol=1e-14)


TABLE = RANDOM.normal(size=(100, 19))  # A row is over two vectors, and ends inside one.
PROGRAMS = {
    "products": lambda x: jnp.outer(x, x) @ jnp.cross(x[:3], x[3:]).repeat(2),
    "reductions": lambda x: jnp.stack([x.max(), x.min(), x.prod(), jnp.linalg.norm(x)]),
    "updates": lambda x: x.at[1].set(x[4]).at[np.array([0, 0, 2])].add(x[:3]),
    "gather": lambda x: x[np.array([5, 0, 0])] + jnp.pad(x[::3], (1, 0)),
    "windows": lambda x: jnp.outer(x, x + 1).reshape(3, 4, 3)[:, np.array([[3, 0], [1, 1]]), 1:],
    "batched gather": lambda x: jax.vmap(jnp.take)(x.reshape(2, 3), np.array([[2, 0], [1, 1]])),
    "out of bounds": lambda x: x.at[np.array([9, 1])].get(mode="clip") + x.at[9].set(0.0)[4:],
    "block updates": lambda x: jnp.outer(x, x + 1).at[1:3, np.array([4, 0, 4])].add(x[:3]),
    "branches": lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.cumsum, jnp.clip(x, -1, 1)),
    "loop": lambda x: jax.lax.scan(lambda total, v: (total * v + 1, total), 0.0, x)[1],
    "table by gather": lambda x: jax.lax.gather(
        TABLE,
        jnp.stack([200 * x[0], 1.0]).astype(int),
        jax.lax.GatherDimensionNumbers((0, 1), (), (0, 1)),
        slice_sizes=(2, 5),
        mode="clip",
    ),
    "table": lambda x: jnp.asarray(TABLE)[jnp.clip(30 * abs(x[0]), 0, 99).astype(int)],
    "hessian": jax.hessian(lambda x: jnp.exp(x[0] * x[1]) / jnp.sqrt(x @ x)),
}


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.parametrize("width", [1, 8])
def test_array_programs_match_jax(name, width):
    rows = RANDOM.normal(size=(13, 6))
    expected = jax.jit(jax.vmap(PROGRAMS[name]))(rows)
    result = Map(PROGRAMS[name], [(6,)], width=width)(rows)
    np.testing.assert_allclose(result, expected, rtol=1e-12, atol=1e-13)
