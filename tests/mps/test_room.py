"""The derivative of an MPS needs room in its bond, and a long evolution says that it is one."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.tensors import progress
from tests.systems import standard

slow = pytest.mark.slow
EVOLUTION = importlib.import_module("jaxdyn.tensors.evolution")
SIX = jd.Lattice((6,))


def flips(u, bond, coupling=0.0, times=None):
    """<X₂Y₃> from all zeros, under a control XX."""
    drift = jd.terms("Z", SIX.sites, 0.3) + jd.terms("XY", SIX.bonds, coupling)
    model = jd.Hamiltonian(SIX, drift, [jd.terms("XX", SIX.bonds)])
    state = jd.evolve(model, jd.product_state(SIX, "0"), jd.Pulse(u, 0.5), bond=bond, times=times)
    return jd.expectation(state, jd.terms("XY", [(2, 3)])).real


@slow
def test_a_change_that_entangles_distant_sites():
    sites = jd.Lattice((12,))
    drift = (
        jd.terms("XX", sites.bonds) + jd.terms("YY", sites.bonds) + jd.terms("Z", sites.sites, 0.3)
    )
    model, start = (
        jd.Hamiltonian(sites, drift, [jd.terms("XX", sites.bonds)]),
        jd.product_state(sites, "0"),
    )

    def mean(u, halves):
        state = start
        for drive in [jd.Pulse(x[None], 0.75) for x in u] if halves else [jd.Pulse(u, 1.5)]:
            state = jd.evolve(model, state, drive, bond=8, tolerance=1e-3)
        return jd.expectation(state, jd.terms("XX", [(2, 9)])).real

    gradient = jax.jit(jax.value_and_grad(mean), static_argnums=1)
    for amplitude, halves in ((0.0, False), (1e-9, False), (0.0, True)):
        value, slope = gradient(jnp.full(2, amplitude, float), halves)
        assert abs(value) <= amplitude + 1e-13
        np.testing.assert_allclose(slope, [-0.6425, -0.0607], atol=2e-4)


def test_a_bond_without_room_gives_nan_and_a_warning():
    gradient = jax.grad(lambda u, coupling: flips(u, 1, coupling))
    # A weak coupling loses something else, which must not hide the loss of the change.
    for amplitude, coupling in ((0.0, 0.0), (1e-6, 0.0), (0.0, 1e-4)):
        with pytest.warns(jd.PrecisionWarning, match="Raise bond="):
            assert np.isnan(gradient(jnp.array([amplitude]), coupling)[0])


@slow
def test_one_more_state_is_room_enough():
    assert jax.jacfwd(flips)(jnp.zeros(1), 2)[0] == pytest.approx(-0.941, abs=1e-3)
    assert jax.grad(jax.jit(flips, static_argnums=1))(jnp.zeros(1), 2)[0] == pytest.approx(
        -0.941, abs=1e-3
    )


@slow
def test_the_errors_of_many_gates_are_no_lack_of_room():
    model, start = standard(6)

    def mean(t, **options):
        state = jd.evolve(model, start, jd.Pulse(np.linspace(0, 1, 1000), t), **options)
        return jd.expectation(state, jd.terms("YZ", [(2, 3)])).real

    slope = jax.grad(mean)
    assert abs(slope(0.0)) > 1 and slope(0.0, bond=8) == pytest.approx(float(slope(0.0)), abs=1e-6)


@slow
def test_an_output_without_room_spoils_no_earlier_one():
    slopes = jax.jit(jax.jacrev(lambda u: flips(u, 1, times=[0.0, 0.5])))(jnp.zeros(1))
    assert slopes[0, 0] == 0 and np.isnan(slopes[1, 0])


@slow
def test_terms_that_are_not_hermitian_have_no_gradient():
    def mean(x):
        model = jd.Hamiltonian(SIX, jd.terms("+-", SIX.bonds, x) + jd.terms("-+", SIX.bonds))
        state = jd.evolve(model, jd.product_state(SIX, "010101"), 0.2, bond=4)
        return jd.expectation(state, jd.terms("Z", [2])).real

    assert np.isnan(jax.jit(jax.value_and_grad(mean))(0.5)).all()


@slow
def test_a_mean_that_the_error_leaves_open():
    model, start = standard(12)
    state = jd.evolve(model, start, 4.0, bond=4, tolerance=1e-3)
    with pytest.warns(jd.PrecisionWarning, match="Raise bond="):
        assert jd.expectation(state, model).real == pytest.approx(9.17, abs=0.01)


def test_too_many_steps_are_refused_before_anything_is_compiled(monkeypatch):
    monkeypatch.setattr(EVOLUTION, "_evolve", None)
    with pytest.raises(ValueError, match="over 1,000,000 steps"):
        jd.evolve(*standard(40), 1e9, bond=8)


@slow
def test_a_long_evolution_gives_an_estimate_and_its_progress(monkeypatch, capfd):
    monkeypatch.setattr(progress, "LONG_SECONDS", 0)
    monkeypatch.setattr(progress, "_REPORT_SECONDS", 0)
    with pytest.warns(UserWarning, match="an estimated") as caught:
        jd.evolve(*standard(20), 3.0, bond=4)
    taken = len(capfd.readouterr().err.splitlines())
    estimated = int(str(caught[0].message).split("estimated ")[1].split()[0])
    assert taken > 5 and taken / 2 < estimated < 2 * taken


@pytest.mark.parametrize("mixed", [False, True])
def test_an_mps_goes_to_quimb(mixed):
    rng = np.random.default_rng(0)
    shapes = [(1, 2, 2), (2, 2, 3), (3, 2, 1)]
    state = jd.MPS(jd.Lattice((3,)), [rng.normal(size=x) + 1j * rng.normal(size=x) for x in shapes])
    vector = np.asarray(state.to_dense())
    found = jd.interop.to_quimb(state.as_density_matrix() if mixed else state).to_dense()
    expected = np.outer(vector, vector.conj()) if mixed else vector[:, None]
    np.testing.assert_allclose(found, expected, atol=1e-12)
