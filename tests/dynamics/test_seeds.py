"""Seeds and sectors: rounding connects none, and a derivative that leaves one is not believed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd

slow = pytest.mark.slow
SIX = jd.Lattice((6,))


def xxz(xx, yy, zz, lattice=SIX):
    return sum(jd.terms(op, lattice.bonds, x) for op, x in (("XX", xx), ("YY", yy), ("ZZ", zz)))


def energy(drift, seed):
    model = jd.Hamiltonian(SIX, drift)
    return jd.expectation(jd.ground_state(model, sector=seed), model).real


def test_rounding_connects_no_sectors():
    seed = jd.product_state(SIX, "100000")
    assert energy(xxz(0.1 * 3, 0.3, 0.2), seed) == pytest.approx(-0.84942, abs=1e-5)
    dusty = jd.State(SIX, np.asarray(seed.vector) + 1e-17)
    assert energy(xxz(1.0, 1.0, 0.7), dusty) == pytest.approx(-2.79424, abs=1e-5)


def test_a_seed_of_a_symmetry_that_is_not_diagonal():
    ising = jd.terms("ZZ", SIX.bonds, -1) + jd.terms("X", SIX.sites, -1.5)
    with pytest.raises(ValueError, match="orthogonal to the seed"):
        energy(ising, jd.product_state(SIX, "-+++++"))


def test_a_field_that_leaves_the_sector_of_a_seed():
    staggered = jd.terms("X", SIX.sites, (-1.0) ** np.arange(6))

    def mean(h):
        model = jd.Hamiltonian(SIX, xxz(1.0, 1.0, 0.5) + h * staggered)
        ground = jd.ground_state(model, sector=jd.product_state(SIX, "010101"))
        return jd.expectation(ground, staggered).real

    assert np.isnan(jax.jit(jax.grad(mean))(0.0))


@pytest.mark.parametrize("n", [5, pytest.param(13, marks=slow)])
def test_a_strength_or_a_tilt_that_leaves_a_sector(n):
    lattice, levels = jd.Lattice((n,)), np.arange(n) % 2

    def mean(xx, tilt, zz, sector):
        model = jd.Hamiltonian(lattice, xxz(xx, 1.0, zz, lattice))
        start = jd.product_state(lattice, np.eye(2)[levels] + tilt * np.eye(2)[1 - levels])
        state = jd.evolve(model, start, 0.4, sector=sector)
        return jd.expectation(state, jd.terms("XX", [(1, 2)]) + jd.terms("X", [2])).real

    gradient = jax.jit(jax.grad(mean, (0, 1, 2)), static_argnums=3)
    found, whole = (jnp.array(gradient(1.0, 0.0, 0.5, x)) for x in (int(levels.sum()), "off"))
    assert np.abs(whole).min() > 1e-3
    np.testing.assert_allclose(found, whole, atol=1e-10)


def test_in_a_large_space_such_a_derivative_comes_with_a_warning():
    lattice = jd.Lattice((20,))

    def mean(xx):
        model = jd.Hamiltonian(lattice, xxz(xx, 1.0, 0.5, lattice))
        state = jd.evolve(model, jd.product_state(lattice, "1" + "0" * 19), 0.4, sector=1)
        return jd.expectation(state, jd.terms("XX", [(1, 2)])).real

    with pytest.warns(jd.PrecisionWarning, match="leave sector= out"):
        jax.eval_shape(jax.grad(mean), 1.0)


def test_the_error_of_a_ground_state_stays_an_estimate():
    model = jd.Hamiltonian(SIX, xxz(1.0, 1.0, 0.7))
    ground = jd.ground_state(model, sector=3)
    assert "estimated" in repr(jd.schmidt(ground, 3)) and "estimated" in repr(
        jd.reduced(ground, [0])
    )


@slow
def test_it_stays_one_under_a_lindbladian():
    model = jd.models.mixed_field_ising(jd.Lattice((2,)))
    rho = jd.evolve(jd.Lindbladian(model, jd.terms("-", [0])), jd.ground_state(model), 0.1)
    assert rho.error_is_estimate and jd.schmidt(rho, 1).error_is_estimate
