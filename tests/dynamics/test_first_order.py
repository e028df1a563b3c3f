"""The first-order probe against the exponential of a block matrix."""

import jax
import numpy as np
import pytest

import jaxdyn as jd
from tests.systems import RandomSystem, central_difference, complex_normal, dense_probe, standard


@pytest.mark.parametrize(
    ("n", "d", "side", "digits"), [(8, 2, (0,), None), (3, 3, (0, 2), None), (4, 2, (0, 1), 20)]
)
def test_any_boundary_and_unequal_sides(n, d, side, digits):
    system = RandomSystem(n, n, d)
    pulse = system.pulse(2, 2.0)
    vector = complex_normal(system.rng, d**n) if d == 3 else system.vector
    start = jd.State(system.lattice, vector) if d == 3 else system.start
    chi = jd.first_order(system.model, start, pulse, cut=side, digits=digits)
    assert (
        np.linalg.norm(chi.vector - dense_probe(system, vector, pulse, side))
        < chi.error + 2e-14
        < 1e-9
    )


@pytest.mark.slow
def test_repeated_amplitudes_are_joined():
    system = RandomSystem(1)
    rows = system.pulse(2).amplitudes[np.array([0, 0, 0, 1, 0, 0])]
    pulse = jd.Pulse(rows, edges=[0, 0.01, 0.1, 0.3, 0.35, 0.4, 0.7])

    def probe(drive):
        chi = jd.first_order(system.model, system.start, drive, cut=2, digits=20)
        return chi.vector, chi.error

    # A traced pulse is followed one interval at a time.
    (joined, error), (stepwise, _) = probe(pulse), jax.jit(probe)(pulse)
    assert error < 1e-20
    assert np.array_equal(joined, stepwise)
    assert np.linalg.norm(joined - dense_probe(system, system.vector, pulse, (0, 1))) < 2e-14


def test_gradient_and_tangent():
    system = RandomSystem(0)
    pulse, weight = system.pulse(), complex_normal(system.rng, 16)

    def ours(x):
        return (
            weight
            @ jd.first_order(
                system.model, system.start, jd.Pulse(x, edges=pulse.edges), cut=2
            ).vector
        ).real

    def theirs(x):
        return (
            weight @ dense_probe(system, system.vector, jd.Pulse(x, edges=pulse.edges), (0, 1))
        ).real

    direction = system.rng.normal(size=(3, 2))
    expected = central_difference(theirs, pulse.amplitudes, direction)
    assert np.sum(jax.jit(jax.grad(ours))(pulse.amplitudes) * direction) == pytest.approx(
        expected, abs=1e-8
    )


def test_smooth_drive_on_a_string_across_the_cut():
    pair = jd.Lattice((2,))
    model = jd.Hamiltonian(pair, jd.terms("Z", [0], 1.5), [jd.terms("YX", [(0, 1)])])
    chi = jd.first_order(
        model, jd.product_state(pair, "0"), jd.Smooth(lambda t: jax.numpy.exp(t), 1.0), cut=1
    )
    assert chi.vector[3] == pytest.approx(1j * (np.exp(1 - 3j) - 1) / (1 - 3j), abs=1e-12)


def test_a_cut_that_nothing_crosses_is_named():
    model, start = standard(4)
    with pytest.raises(ValueError, match="No term crosses"):
        jd.first_order(jd.Hamiltonian(model.lattice, model.controls[0]), start, 1.0, cut=2)
