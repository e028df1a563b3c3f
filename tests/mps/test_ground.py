"""DMRG, against dense SciPy and known energies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxdyn as jd
from tests.systems import RandomSystem

slow = pytest.mark.slow


def distance(state, vector):
    found = np.asarray(state.to_dense())
    overlap = np.vdot(found, vector)
    return np.linalg.norm(found * overlap / abs(overlap) - vector)


def test_the_energy_has_a_gradient_and_nothing_else_has():
    system, x = RandomSystem(0, 6), np.array([0.0, 0.4])
    field = system.model.controls[0]

    def means(x):
        state = jd.ground_state(system.model, x, bond=8)
        whole = system.model.drift + field * x[0] + system.model.controls[1] * x[1]
        return jd.expectation(state, [whole, field]).real, state

    (energy, other), state = jax.jacfwd(means, has_aux=True)(x)
    lowest = scipy.linalg.eigh(system.hamiltonian(x))[1][:, 0]
    assert distance(state, lowest) <= state.error < 1e-5
    np.testing.assert_allclose(
        energy, [np.vdot(lowest, h @ lowest).real for h in system.dense[1:]], atol=1e-6
    )
    assert np.isnan(other).all()


@slow
@pytest.mark.parametrize("seed", range(4))
def test_the_variance_and_the_estimate_at_a_small_bond(seed):
    system = RandomSystem(seed, 8, [2, 2, 3, 2, 2, 2, 3, 2])
    state, h = jd.ground_state(system.model, bond=8), system.dense[0]
    vector = np.asarray(state.to_dense())
    residual = h @ vector - np.vdot(vector, h @ vector) * vector
    assert state.variance == pytest.approx(np.linalg.norm(residual) ** 2, rel=1e-6)
    assert 1e-5 < distance(state, scipy.linalg.eigh(h)[1][:, 0]) <= state.error


SECTORS = {
    "spins": (lambda: jd.models.xxz(jd.Lattice((12,)), field=np.linspace(3, 4, 12)), 3),
    "empty": (lambda: jd.models.xxz(jd.Lattice((12,))), 0),
    "bosons": (lambda: jd.models.bose_hubbard(jd.Lattice((6,), 4, True), hopping=np.exp(0.3j)), 7),
    "Hubbard": (lambda: jd.models.fermi_hubbard(jd.Lattice((6,), 4), interaction=4.0), (3, 2)),
}


@slow
@pytest.mark.parametrize("name", SECTORS)
def test_a_sector_that_is_not_the_lowest(name):
    model, sector = SECTORS[name][0](), SECTORS[name][1]
    state = jd.ground_state(model, sector=sector, method=jd.methods.Tensor(bond=64))
    assert distance(state, jd.ground_state(model, sector=sector).vector) <= state.error < 1e-3


def test_a_charge_that_is_not_conserved_is_refused():
    model = jd.models.mixed_field_ising(jd.Lattice((50,)))
    with pytest.raises(ValueError, match="conserves that charge"):
        jd.ground_state(model, bond=8, sector=25)
    with pytest.raises(TypeError, match="Give its charge"):
        jd.ground_state(model, bond=8, sector=jd.product_state(model.lattice, "0"))


@slow
def test_the_critical_ising_chain_and_its_slope():
    n = 100

    def energy(field):
        model = jd.models.mixed_field_ising(jd.Lattice((n,)), longitudinal=0, transverse=field)
        return jd.expectation(jd.ground_state(model, bond=24), model).real

    def free_fermions(field):
        return -jnp.linalg.svdvals(field * np.eye(n) + np.eye(n, k=1)).sum()

    value, slope = jax.jit(jax.value_and_grad(energy))(1.0)
    assert value == pytest.approx(1 - 1 / np.sin(np.pi / (4 * n + 2)), abs=1e-8)
    assert slope == pytest.approx(float(jax.grad(free_fermions)(1.0)), abs=1e-4)


@slow
@pytest.mark.filterwarnings("error")
def test_the_spin_1_chain():
    chain = jd.Lattice((100,), 3)
    model = jd.Hamiltonian(chain, sum(jd.terms(f"S{x} S{x}", chain.bonds) for x in "xyz"))
    state = jd.ground_state(model, bond=80, sector=100)
    assert jd.expectation(state, model).real == pytest.approx(-138.940086, abs=5e-7)


@slow
def test_a_quench_from_it_under_vmap_and_grad():
    chain = jd.Lattice((10,))
    model = jd.models.exponential_couplings(chain, transverse=2.0)

    def mean(before, after, **method):
        start = jd.ground_state(model, before, **method)
        state = jd.evolve(model, start, jd.Pulse(after[None], 0.3), **method)
        return jd.expectation(state, jd.terms("X", [4])).real

    def both(**method):
        each = jax.value_and_grad(lambda *x: mean(*x, **method), 1)
        return jax.jit(jax.vmap(each))(np.array([0.0, 0.5]), np.array([-1.0, 0.3]))

    np.testing.assert_allclose(both(bond=16), both(), atol=1e-4)
    assert np.isnan(jax.grad(mean)(0.5, jnp.array(0.3), bond=8))


@slow
def test_the_least_bond_and_a_second_derivative():
    model = jd.models.mixed_field_ising(jd.Lattice((12,)))
    state = jd.ground_state(model, method=jd.methods.Tensor(error=1e-3))
    assert distance(state, jd.ground_state(model).vector) <= state.error <= 1e-3

    def energy(x):
        own = jd.models.mixed_field_ising(model.lattice, transverse=x)
        return jd.expectation(jd.ground_state(own, bond=8), own).real

    assert np.isnan(jax.grad(jax.grad(energy))(0.9))
