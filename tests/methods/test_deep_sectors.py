"""A sector with digits, and with the first-order state."""

import jax
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.methods import Exact
from tests.systems import complex_normal

slow = pytest.mark.slow


def hopping(n):
    sites, rng = jd.Lattice((n,)), np.random.default_rng(0)
    drift = jd.fermions.hopping(sites.bonds, complex_normal(rng, n - 1))
    return jd.Hamiltonian(sites, drift, [jd.fermions.potential(sites.sites, rng.normal(size=n))])


@slow
def test_three_particles_on_forty_sites_at_depth():
    model, pulse = hopping(40), jd.Pulse([0.6, -0.3], 0.013)
    start = jd.product_state(model.lattice, [int(k in (17, 19, 22)) for k in range(40)])
    state = jd.evolve(model, start, pulse, digits=40)
    assert "charge 3" in repr(state) and state.error < 1e-40
    ours, free = (
        jd.schmidt(state, 20).values[:8],
        jd.fermions.schmidt(model, start, pulse, cut=20, digits=40).values[:8],
    )
    assert free[-1] < 1e-18
    np.testing.assert_allclose(ours, free, rtol=1e-7)


@pytest.mark.parametrize(
    ("probe", "drive"),
    [
        (False, lambda x: jd.Pulse(x, 0.011)),
        pytest.param(True, lambda x: jd.Pulse(x, 0.0023), marks=slow),
        pytest.param(True, lambda x: jd.Polynomial(x, 0.0023), marks=slow),
    ],
)
def test_a_deep_tail_and_its_gradient_are_those_of_the_whole_space(probe, drive):
    model = hopping(6)
    model = jd.Hamiltonian(
        model.lattice, model.drift + jd.terms("ZZ", model.lattice.bonds, 0.7), model.controls
    )
    start = jd.product_state(model.lattice, "111000")

    def log_tail(x, sector):
        method = Exact(32, sector)
        state = (
            jd.first_order(model, start, drive(x), cut=3, method=method)
            if probe
            else jd.evolve(model, start, drive(x), method=method)
        )
        return jd.schmidt(state, 3).log_tail(3 if probe else 7)

    x = np.array([0.6, 0.0])
    value, slope = jax.jit(jax.value_and_grad(log_tail), static_argnums=1)(x, 3)
    whole = jax.jit(log_tail, static_argnums=1)
    step = np.array([1e-2, -2e-2])
    assert value == pytest.approx(float(whole(x, "off")), abs=1e-7) and value < np.log(1e-15)
    assert slope @ step == pytest.approx(
        float((whole(x + step, "off") - whole(x - step, "off")) / 2), rel=1e-3, abs=1e-9
    )


@slow
def test_the_first_order_state_of_a_long_chain_with_two_particles():
    model, pulse = hopping(60), jd.Pulse([0.6, -0.3], 0.21)
    start = jd.product_state(model.lattice, [int(k in (28, 31)) for k in range(60)])
    chi = jd.first_order(model, start, pulse, cut=30)
    window = jd.schmidt(
        jd.first_order(model, start, pulse, cut=30, method=jd.methods.LightCone(1e-7)), 30
    )
    assert "charge 2" in repr(chi) and chi.error < 1e-11
    assert np.abs(jd.schmidt(chi, 30).values[:4] - window.values[:4]).max() <= window.floor


@slow
def test_a_breach_of_the_sector_is_nan_with_digits_too():
    model = hopping(4)
    start = jd.product_state(model.lattice, "0110")

    def vector(field):
        broken = jd.Hamiltonian(model.lattice, model.drift + jd.terms("X", [1], field))
        return jd.evolve(broken, start, 0.1, digits=20, sector=2).vector

    assert np.isnan(jax.jit(vector)(0.1)).any() and np.isfinite(jax.jit(vector)(0.0)).all()
