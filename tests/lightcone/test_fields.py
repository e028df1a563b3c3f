"""Strong fields do not widen a window, and the bound that leaves them out holds."""

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdyn as jd
from jaxdyn.locality.cone import Cone
from jaxdyn.locality.paths import leaks, paths_from, weighted
from tests.systems import embed, hermitian


def test_a_field_of_50():
    chain = jd.Lattice((16,))
    model, start = jd.models.mixed_field_ising(chain, transverse=50.0), jd.product_state(chain, "0")
    found = jd.lightcone.schmidt(model, start, 0.6, cut=8, width=10)
    exact = jd.schmidt(jd.evolve(model, start, 0.6), 8)
    assert np.linalg.norm(found.values[:32] - exact.values[:32]) <= found.floor < 1e-2


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_the_bound_holds_for_the_operators_themselves(seed):
    n, rng = 7, np.random.default_rng(seed)
    chain = jd.Lattice((n,))
    couplings = [(op, rng.normal(size=n - 1) / 2) for op in ("ZZ", "XY")[: 1 + seed % 2]]
    fields = [15 * hermitian(rng, 2) for _ in range(2)]
    drift = sum(jd.terms(op, chain.bonds, x) for op, x in couplings)
    parts = [jd.terms(x, chain.sites) for x in fields]
    cone = Cone.of(jd.Hamiltonian(chain, drift + parts[0], parts[1:]))
    pulse = jd.Pulse(rng.normal(size=2), rng.uniform(0.1, 0.4))

    def unitary(keeps):
        coupled = sum(
            x[i] * embed(op, (i, i + 1), n) for op, x in couplings for i in range(n - 1) if keeps(i)
        )
        first, second = (sum(embed(x, (i,), n) for i in range(n)) for x in fields)
        steps = [coupled + first + u * second for u in np.ravel(pulse.amplitudes)]
        early, late = (scipy.linalg.expm(-0.5j * float(pulse.duration) * h) for h in steps)
        return late @ early

    def errors(place, width, of):
        inside, cells = set(place.order[:width].tolist()), cone.exposure(pulse).cells
        true = np.linalg.norm(of(lambda i: True) - of(lambda i: {i, i + 1} <= inside), 2)
        paths = paths_from(cone.geometry.nodes, place.roots, place.order[:width])
        with_fields = leaks(weighted([paths], cone.strengths), cells)[0]
        return true, cone.leaks([(place, width)], cells)[0], with_fields

    def across(keeps):
        return unitary(lambda i: keeps(i) and i != 2).conj().T @ unitary(keeps)

    def heisenberg(keeps):
        return unitary(keeps).conj().T @ embed("Z", (3,), n) @ unitary(keeps) / 2

    for true, bound, with_fields in (
        errors(cone.geometry.at_cut(3, chain), 4, across),
        errors(cone.geometry.about((3,), True), 5, heisenberg),
    ):
        assert true <= bound < with_fields


@pytest.mark.slow
def test_a_strong_drive_with_loss_and_its_gradient():
    chain = jd.Lattice((7,))
    closed, start = jd.models.mixed_field_ising(chain), jd.product_state(chain, "0")
    model, mean = jd.Lindbladian(closed, jd.terms("+", chain.sites, 0.5)), jd.terms("Z", [3])
    pulse = jd.Pulse([40.0, -25.0], 0.15)
    found = jd.lightcone.expectation(model, start, pulse, mean, width=5)
    assert (
        abs(found.value - jd.expectation(jd.evolve(model, start, pulse), mean))
        <= found.error
        < 0.03
    )
    long = jd.models.mixed_field_ising(jd.Lattice((100,)))
    assert jd.lightcone.derivative_bound(long, pulse, cut=50, width=10) < 1e-4
    start = jd.product_state(long.lattice, "0")

    def tail(u, **size):
        return jd.lightcone.schmidt(long, start, jd.Pulse(u, 0.15), cut=50, **size).tail(1)

    u = np.array([40.0, -25.0])
    np.testing.assert_allclose(
        jax.grad(tail)(u, error=1e-6), jax.grad(tail)(u, width=14), atol=1e-6
    )
