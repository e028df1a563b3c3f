"""Free fermions against the full state."""

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxdyn as jd
from tests.systems import embed

RNG = np.random.default_rng(0)


def ising(n):
    chain = jd.Lattice((n,))
    model = jd.Hamiltonian(
        chain,
        jd.terms("ZZ", chain.bonds, 1 + 0.2 * np.sin(np.arange(n - 1) - n / 2)),
        [jd.terms("X", chain.sites)],
    )
    return model, jd.product_state(chain, "+")


def test_driven_ising_chain_and_its_gradient():
    model, start = ising(12)

    def measures(spectrum):
        return spectrum.log_tail(5) + spectrum.renyi(0.5) + spectrum.soft_rank(
            1e-3
        ), spectrum.values[:64]

    free = jax.value_and_grad(
        lambda x: measures(jd.fermions.schmidt(model, start, jd.Pulse(x, 1.0), cut=6)), has_aux=True
    )
    full = jax.value_and_grad(
        lambda x: measures(jd.schmidt(jd.evolve(model, start, jd.Pulse(x, 1.0)), 6)), has_aux=True
    )
    amplitudes = RNG.uniform(-1.5, 1.5, 5)
    ((a, ours), slope) = jax.jit(free)(amplitudes)
    ((b, theirs), expected) = jax.jit(full)(amplitudes)
    assert np.allclose(ours, theirs, atol=1e-14, rtol=0)
    assert a == pytest.approx(float(b), abs=1e-11) and np.allclose(slope, expected, 0, 1e-10)


@pytest.mark.slow
def test_complex_hopping_and_pairing_at_depth():
    chain = jd.Lattice((6,))
    pairs = [(0, 1), (3, 1), (2, 3), (3, 4), (5, 4)]
    strengths = RNG.normal(size=(5, 2)) @ [1, 1j]
    drift = (
        jd.fermions.hopping(pairs, strengths)
        + jd.fermions.pairing(pairs, 0.4j * strengths)
        + jd.fermions.potential([2], 0.7)
    )
    model, start = jd.Hamiltonian(chain, drift), jd.product_state(chain, "011010")
    c = [embed("Z" * j + "+", range(j + 1), 6) for j in range(6)]
    half = sum(
        t * c[i].conj().T @ (c[j] + 0.4j * c[j].conj().T)
        for (i, j), t in zip(pairs, strengths, strict=True)
    )
    h = half + half.conj().T + 0.7 * c[2].conj().T @ c[2]
    assert np.allclose(jd.cutcount.generator(model, [3], [1.0]), h)
    ours = jd.fermions.schmidt(model, start, 1e-3, cut=3, digits=40)
    theirs = jd.schmidt(jd.evolve(model, start, 1e-3, digits=40), 3)
    assert theirs.values[-1] < 1e-17
    assert np.allclose(ours.values[:8], theirs.values, rtol=1e-8, atol=ours.floor)


@pytest.mark.slow
def test_the_floor_covers_the_sites_left_out():
    model, start = ising(1000)
    wide, narrow = (
        jd.fermions.schmidt(model, start, jd.Pulse([0.9], 0.5), cut=500, window=w, count=64)
        for w in (None, 32)
    )
    assert wide.floor < 1e-10 < narrow.floor < 1e-2
    with pytest.raises(jd.PrecisionError):
        narrow.log_tail(30)


def test_windows_against_the_orbitals_of_a_whole_chain():
    chain, couplings = jd.Lattice((200,)), np.random.default_rng(1).uniform(0.5, 1, 199)
    model = jd.Hamiltonian(chain, jd.fermions.hopping(chain.bonds, couplings))
    orbitals = scipy.linalg.expm(-0.3j * (np.diag(couplings, 1) + np.diag(couplings, -1)))[:, 1::2]
    sines = scipy.linalg.svdvals(2 * orbitals[:100] @ orbitals[100:].conj().T)
    for window, low, high in ((None, 0, 1e-14), (3, 1e-8, 1e-5)):
        modes = jd.fermions.schmidt(
            model, jd.product_state(chain, "01" * 100), 0.3, cut=100, window=window, count=4
        ).modes
        miss = np.abs(modes.values[:, 1] - np.sin(np.arcsin(sines) / 2)).max()
        assert low <= miss <= min(high, modes.floor[0])


def test_an_interacting_term_is_named():
    chain = jd.Lattice((4,))
    with pytest.raises(ValueError, match='"Z" on .* not quadratic'):
        jd.fermions.schmidt(
            jd.models.mixed_field_ising(chain), jd.product_state(chain, "+"), 1.0, cut=2
        )
