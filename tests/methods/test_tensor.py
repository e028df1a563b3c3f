"""An MPS that finds its own bond, starts from a vector, is compressed, and has reduced states."""

import jax
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.methods import Tensor
from tests.methods.test_abilities import traced_out
from tests.systems import central_difference, complex_normal, standard

slow = pytest.mark.slow


def random_state(lattice, seed=0):
    vector = complex_normal(np.random.default_rng(seed), lattice.dim)
    return jd.State(lattice, vector / np.linalg.norm(vector))


@slow
def test_the_least_bond_that_meets_an_error():
    (model, start), error = standard(12), 1e-4
    state = jd.evolve(model, start, 1.3, method=Tensor(error=error))
    bond = max(state.bond_dims)
    assert (
        np.linalg.norm(state.to_dense() - jd.evolve(model, start, 1.3).vector)
        <= state.error
        <= error
    )
    assert (
        4 < bond < 32
        and jd.evolve(model, start, 1.3, method=Tensor(bond - 1, tolerance=error / 2)).error > error
    )


@slow
def test_a_bond_that_is_found_has_room_for_a_derivative_at_zero():
    sites = jd.Lattice((8,))
    model = jd.Hamiltonian(sites, jd.terms("Z", sites.sites, 0.3), [jd.terms("XX", sites.bonds)])

    def mean(u, method):
        state = jd.evolve(model, jd.product_state(sites, "0"), jd.Pulse(u, 0.5), method=method)
        return jd.expectation(state, jd.terms("XY", [(3, 4)])).real

    ours, exact = (jax.grad(mean)(np.zeros(2), x) for x in (Tensor(error=1e-6), None))
    assert np.abs(ours - exact).max() < 1e-6 < np.abs(exact).min()


def test_what_cannot_be_sized_is_refused():
    model, start = standard(8)
    with pytest.raises(TypeError, match="plan"):
        jax.jit(lambda t: jd.evolve(model, start, t, method=Tensor(error=1e-4)))(1.0)
    with pytest.raises(ValueError, match="leaves nothing"):
        jd.evolve(model, start, 1.0, method=Tensor(error=1e-4, tolerance=1e-3))
    with pytest.raises(TypeError, match="not both"):
        Tensor(bond=4, error=1e-4)
    with pytest.raises(TypeError, match="short for a method"):
        jd.evolve(model, start, 1.0, bond=4, method=Tensor(4))


@pytest.mark.parametrize(
    "lattice",
    [
        jd.Lattice(
            (6,),
            [2, 4, 3, 2, 2, 4],
            kind=["fermion", "fermion", "boson", "fermion", "spin", "fermion"],
        ),
        pytest.param(jd.Lattice((6,), [3, 2, 2, 4, 2, 3]), marks=slow),
    ],
)
@pytest.mark.parametrize("mixed", [False, pytest.param(True, marks=slow)])
def test_reduced_states_are_those_of_the_vector(lattice, mixed):
    state = random_state(lattice)
    chain = jd.MPS.of(state).as_density_matrix() if mixed else jd.MPS.of(state)
    for sites in ([5, 1, 3], [3], [0, 5]):
        np.testing.assert_allclose(
            jd.reduced(chain, sites).matrix, jd.reduced(state, sites).matrix, atol=1e-13
        )
    assert jd.mutual_information(chain, [0, 1], [5]) == pytest.approx(
        float(jd.mutual_information(state, [0, 1], [5])), abs=1e-10
    )


def test_compression_loses_what_it_says():
    state = random_state(jd.Lattice((6,), [2, 3, 2, 2, 3, 2]))
    chain = jd.MPS.of(state)
    np.testing.assert_allclose(chain.to_dense(), state.vector, atol=1e-15)
    for options in ({"max_bond": 4}, {"error": 0.3}):
        small, lost = chain.compress(**options)
        assert np.linalg.norm(small.to_dense() - state.vector) == pytest.approx(lost)
        assert lost <= small.error < lost + 1e-12 and max(small.bond_dims) < 12
    assert lost <= 0.3


@slow
@pytest.mark.parametrize(
    ("first", "bond", "has_room"),
    [(None, 16, True), (Tensor(16, tolerance=1e-9), 10, True), (None, 8, False)],
)
def test_a_gradient_passes_a_start_and_a_compression(first, bond, has_room):
    """A vector does not say in which directions it moves, so its derivative needs the whole
    bond."""
    model, start = standard(8)

    def mean(u, ours):
        state = jd.evolve(model, start, jd.Pulse(u[:1], 0.2), method=first if ours else None)
        state = jd.evolve(
            model, state, jd.Pulse(u[1:], 0.3), method=Tensor(16, tolerance=1e-9) if ours else None
        )
        return jd.expectation(
            state.compress(max_bond=bond)[0] if ours else state, jd.terms("XZ", [(3, 4)])
        ).real

    u, direction = np.array([0.4, 0.0]), np.array([1.0, -0.7])
    expected = central_difference(lambda x: mean(x, False), u, direction) if has_room else np.nan
    assert jax.jit(jax.grad(mean), static_argnums=1)(u, True) @ direction == pytest.approx(
        float(expected), abs=1e-6, nan_ok=not has_room
    )


@slow
def test_the_estimate_of_a_ground_state_travels_with_it():
    model, _ = standard(6)
    state = jd.evolve(model, jd.ground_state(model), jd.Pulse([0.5], 0.3), bond=8)
    assert all(
        x.error_is_estimate and "estimated" in repr(x)
        for x in (
            state,
            jd.reduced(state, [2]),
            jd.schmidt(state, 3),
            state.compress(max_bond=2)[0],
        )
    )


def test_an_uncertified_mps_gives_its_own_answers():
    model, start = standard(8)
    state = jd.evolve(model, start, 2.0, method=Tensor(2, tolerance=1e-2, certified=False))
    vector, spectrum = np.asarray(state.to_dense()), jd.schmidt(state, 4)
    assert state.error > 0.1 and "uncertified" in repr(state) and "uncertified" in repr(spectrum)
    assert spectrum.tail(1) == pytest.approx(np.linalg.svd(vector.reshape(16, 16))[1][1])
    rho = traced_out(np.outer(vector, vector.conj()), 8, [3])
    assert jd.entropy(jd.reduced(state, [3]), 2) == pytest.approx(
        -np.log(np.trace(rho @ rho).real / np.trace(rho).real ** 2)
    )
    with pytest.raises(jd.PrecisionError, match="certified=False"):
        jd.schmidt(jd.evolve(model, start, 2.0, method=Tensor(2, tolerance=1e-2)), 4).tail(1)
