"""Lindblad evolution against QuTiP."""

import jax
import numpy as np
import pytest
import qutip
import scipy.linalg

import jaxdyn as jd
from tests.systems import OpenSystem, central_difference


def test_states_and_channel_agree_with_mesolve():
    system = OpenSystem(0, 3)
    pulse, rho = system.pulse(2), np.outer(system.vector, system.vector.conj())
    states = jd.evolve(system.open_model, system.start, pulse, times=pulse.edges[1:])
    theirs, options = qutip.Qobj(rho), {"atol": 1e-13, "rtol": 1e-12, "method": "vern9"}
    for i, (width, row) in enumerate(zip(np.diff(pulse.edges), pulse.amplitudes, strict=True)):
        jumps = [qutip.Qobj(x) for x in system.jumps]
        theirs = qutip.mesolve(
            qutip.Qobj(system.hamiltonian(row)), theirs, [0, width], jumps, options=options
        ).final_state
        assert np.abs(states[i].matrix - theirs.full()).max() < 1e-9
    channel = jd.propagator(system.open_model, pulse)
    assert np.abs(channel.matrix - system.channel(pulse)).max() < channel.error < 1e-12
    op, support = system.pieces[2][0]
    assert jd.expectation(states, jd.terms(op, [support]))[1] == pytest.approx(
        np.trace(system.dense[2] @ theirs.full())
    )


def test_a_sum_in_a_list_of_jumps_is_flagged_with_the_collective_form():
    pair, lower, one = jd.Lattice((2,)), np.array([[0, 0], [1, 0]]), np.eye(2)
    model, singlet = jd.Hamiltonian(pair, None), jd.State(pair, [0, 0.5**0.5, -(0.5**0.5), 0])
    with pytest.warns(UserWarning, match="independent.*collective"):
        apart = jd.Lindbladian(model, [jd.terms("-", [0]) + jd.terms("-", [1])])
    together = jd.Lindbladian(
        model, [jd.terms(np.kron(lower, one) + np.kron(one, lower), [(0, 1)])]
    )
    kept = [jd.evolve(x, singlet, 1.0).matrix[1, 2] for x in (apart, together)]
    assert np.allclose(kept, [-np.exp(-1) / 2, -0.5])


def test_gradient_through_many_dissipative_steps():
    system = OpenSystem(1, 2)
    amplitudes, direction = system.rng.normal(size=(2, 40, 2))

    def ours(x):
        return jd.evolve(system.open_model, system.start, jd.Pulse(x, 8.0)).matrix[0, 1].imag

    def theirs(x):
        return (system.channel(jd.Pulse(x, 8.0)) @ np.kron(system.vector.conj(), system.vector))[
            4
        ].imag

    slope = np.sum(jax.jit(jax.grad(ours))(amplitudes) * direction)
    assert slope == pytest.approx(central_difference(theirs, amplitudes, direction), abs=1e-8)


def test_operator_spectrum_and_its_derivative():
    pair = jd.Lattice((2,))

    def weight(t):
        return (
            jd.schmidt(jd.propagator(jd.Hamiltonian(pair, jd.terms("XY", [(0, 1)])), t), 1).tail(1)
            ** 2
        )

    assert np.allclose(jax.jit(jax.value_and_grad(weight))(0.3), (np.sin(0.3) ** 2, np.sin(0.6)))
    unitary = scipy.linalg.expm(-0.3j * np.diag([1, -1, -1, 1]))
    values = jd.schmidt(jd.Operator(pair, np.kron(unitary.conj(), unitary)), 1).values
    assert np.allclose(
        values[:4], np.sort(np.outer(*[[np.cos(0.3), np.sin(0.3)]] * 2).ravel())[::-1]
    )
