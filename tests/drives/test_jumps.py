"""A jump of a Smooth drive that moves with a parameter, however it is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.drives.drive import as_piecewise

QUBIT = jd.Lattice((1,))
MODEL = jd.Hamiltonian(QUBIT, None, [jd.terms("X", [0])])


@jax.custom_jvp
def step(x):
    return jnp.where(x > 0, 1.0, 0.0)


step.defjvp(lambda primals, tangents: (step(*primals), 0 * tangents[0]))

# Each is 1 before the time p, and 0 after it.
WAYS = {
    "copysign": lambda p, t: (1 + jnp.copysign(1, p - t)) / 2,
    "signbit": lambda p, t: 1.0 * jnp.signbit(t - p),
    "argmin": lambda p, t: 1.0 * jnp.argmin(jnp.array([p, t])),
    "angle": lambda p, t: (jnp.angle(-1 + 1j * (p - t)) + jnp.arctan(p - t)) / (2 * np.pi) + 0.5,
    "==": lambda p, t: 1.0 * (jnp.minimum(t, p) == t),
    "checkpoint": jax.checkpoint(lambda p, t: jnp.where(t < p, 1.0, 0.0)),
    "custom_jvp": lambda p, t: step(p - t),
}


def in_a_loop(p, t):
    return jax.lax.fori_loop(0, 1, lambda _, x: x + (t < p), 0.0)


def mean(function):
    state = jd.evolve(MODEL, jd.product_state(QUBIT, "0"), jd.Smooth(function, 1.0))
    return jd.expectation(state, jd.terms("Z", [0])).real


def test_every_way_to_write_a_jump():
    # One drive has them all, each at its own time, so that there is one program to compile.
    def drive(times):
        return lambda t: sum(way(times[i], t) for i, way in enumerate(WAYS.values()))

    times = np.array([0.4, 0.13, 0.27, 0.5, 0.61, 0.77, 0.9])
    slopes = jax.jit(jax.grad(lambda x: mean(drive(x))))(times)
    np.testing.assert_allclose(slopes, -2 * np.sin(2 * times.sum()), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_each_way_alone(way):
    slope = jax.grad(lambda p: mean(lambda t: WAYS[way](p, t)))(0.4)
    assert slope == pytest.approx(-1.4347, abs=1e-4)


def area(function):
    pieces = as_piecewise(jd.Smooth(function, 1.0), MODEL.controls)[0]
    return jnp.diff(pieces.edges) @ pieces.coefficients[:, 0, 0]


def test_a_jump_that_no_switch_explains_is_nan_in_its_own_parameter():
    with pytest.warns(jd.PrecisionWarning, match="jnp.where"):
        slopes = jax.grad(lambda p, a: area(lambda t: a * in_a_loop(p, t)), (0, 1))(0.4, 2.0)
    assert np.isnan(slopes[0]) and slopes[1] == pytest.approx(0.4)


def test_two_jumps_at_one_time_that_move_apart():
    gradient = jax.jit(jax.grad(lambda x: area(lambda t: 1.0 * (t < x[0]) + 2.0 * (t < x[1]))))
    np.testing.assert_allclose(gradient(np.array([0.3, 0.6])), [1, 2])
    assert np.isnan(gradient(np.array([0.3, 0.3]))).all()
