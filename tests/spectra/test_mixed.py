"""Reduced states and their measures, against QuTiP and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip

import jaxdyn as jd
from jaxdyn.interop import to_qutip
from tests.systems import OpenSystem, RandomSystem, central_difference, standard


def test_measures_under_loss_agree_with_qutip():
    system, times = OpenSystem(0, 3), [0.0, 0.4, 1.3]
    states = jd.evolve(system.open_model, system.start, 1.3, times=times)
    h, *jumps = (qutip.Qobj(x, [[2] * 3] * 2) for x in (system.dense[0], *system.jumps))
    options = {"atol": 1e-13, "rtol": 1e-12}
    expected = qutip.mesolve(h, to_qutip(system.start), times, jumps, options=options).states
    found = [
        jd.mutual_information(states, [2], [0]),
        jd.negativity(states, [1]),
        jd.entropy(jd.reduced(states, [2, 1])),
        jd.fidelity(states, states[2]),
        jd.fidelity(states, system.start),
    ]
    for i, rho in enumerate(expected[1:], 1):
        theirs = [
            qutip.entropy_mutual(rho.ptrace([0, 2]), 0, 1),
            qutip.negativity(rho, 1),
            qutip.entropy_vn(rho.ptrace([1, 2])),
            qutip.fidelity(rho, expected[2]) ** 2,
            qutip.expect(rho, to_qutip(system.start)),
        ]
        assert np.allclose([x[i] for x in found], theirs, 0, 1e-8)
    assert np.allclose([x[0] for x in found], [0, 0, 0, found[4][2], 1], 0, 1e-12)
    turned = expected[1].ptrace([0, 2]).permute([1, 0]).full()
    assert np.allclose(jd.reduced(states[1], [2, 0]).matrix, turned, 0, 1e-9)


@pytest.mark.slow
def test_gradients_on_a_lattice_of_mixed_dimensions():
    system = RandomSystem(1, 4, [2, 3, 2, 2])
    other = jd.reduced(jd.evolve(system.model, system.start, 2.0), [1, 0])

    @jax.jit
    def measures(x):
        state = jd.evolve(system.model, system.start, jd.Pulse(x, 1.1))
        rho = jd.reduced(state, [1, 0])
        each = [
            jd.negativity(rho, [0]),
            jd.fidelity(rho, other),
            jd.mutual_information(rho, [0], [1]),
        ]
        orders = jnp.array([0.6, 1.0, 2.0, np.inf])
        gap = jd.entropy(rho, orders) - jd.schmidt(state, 2).renyi(orders)
        return jnp.concatenate([jnp.array(each), jd.entropy(rho, orders), gap])

    x, direction = system.rng.normal(size=(2, 2, 2))
    value, slope = jax.jvp(measures, (x,), (direction,))
    assert np.allclose(slope, central_difference(measures, x, direction), 0, 1e-7)
    assert np.abs(value[-4:]).max() < 1e-10


def test_derivatives_at_a_tie_and_where_an_eigenvalue_leaves_zero():
    def entropy(x, alpha, top):
        matrix = jnp.array(
            [[top - x * (top == 1), x * (top < 1)], [x * (top < 1), 1 - top + x * (top == 1)]]
        )
        return jd.entropy(jd.DensityMatrix(jd.Lattice((1,)), matrix), alpha)

    assert jax.jit(jax.hessian(entropy))(0.0, 1.0, 0.5) == pytest.approx(-4)
    assert jax.jit(jax.grad(entropy))(0.0, 2.0, 1.0) == pytest.approx(2)


def test_a_coarse_state_is_refused():
    state = jd.evolve(*standard(4), 1.0, tolerance=0.05)
    rho = jd.reduced(state, [0, 1])
    for measure in (jd.entropy, lambda x: jd.negativity(x, [0]), lambda x: jd.fidelity(x, x)):
        with pytest.raises(jd.PrecisionError, match="tolerance"):
            measure(rho)
    assert np.isnan(jax.jit(jd.entropy)(rho))
    with pytest.raises(TypeError, match="reduced"):
        jd.entropy(state)


def test_stacks_are_sequences_and_print_their_numbers():
    model, start = standard(4)
    states = jd.evolve(model, start, 1.0, times=[0.3, 0.6, 1.0])
    spectra = jd.schmidt(states, "all")
    assert (len(states), len(spectra), len(spectra[0]), len(list(spectra))) == (3, 3, 3, 3)
    assert np.allclose(spectra.renyi(1.0)[2, 0], jd.schmidt(states[-1], 1).renyi(1.0))
    assert np.allclose(jd.expectation(states, [model, model.drift]), 4 * 0.9045)
    assert repr(spectra[2, 1]).startswith("Spectrum([0.") and "4 values, floor" in repr(
        spectra[2, 1]
    )
    assert "operator entanglement" in repr(jd.schmidt(jd.reduced(states[0], [0, 1]), 1))
    with pytest.raises(TypeError, match="not a stack"):
        len(start)
    with pytest.warns(jd.PrecisionWarning) as caught:
        jd.schmidt(start, 2).tail(1)
    assert caught[0].filename == __file__
