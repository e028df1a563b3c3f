"""`evolve(bond=)` against dense SciPy, exact states and free fermions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxdyn as jd
from tests.lightcone.test_lightcone import chain
from tests.systems import complex_normal, embed, standard

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("n", "d", "triples", "bond", "tolerance"),
    [
        pytest.param(9, 2, False, 3, 1e-3, marks=slow),
        (6, [3, 2, 3, 3, 2, 3], False, 5, 1e-3),
        pytest.param(9, 2, False, 16, 1e-9, marks=slow),
        pytest.param(10, 2, True, 6, 1e-4, marks=slow),
        pytest.param(2, 2, False, 1, 1e-9, marks=slow),
    ],
)
def test_the_error_bounds_the_distance_from_the_exact_state(n, d, triples, bond, tolerance):
    system = chain(n, n, d, triples)
    pulse = system.pulse(5, 1.37)
    state = jd.evolve(system.model, system.start, pulse, bond=bond, tolerance=tolerance)
    exact, vector = system.unitary(pulse) @ system.vector, state.to_dense()
    distance = np.linalg.norm(vector - exact)
    assert 1e-14 < distance <= state.error <= tolerance + 10 * distance
    assert max(state.bond_dims) <= bond
    assert np.allclose(jd.MPS(system.lattice, state.tensors).to_dense(), vector, 0, 1e-12)
    spectrum = jd.schmidt(state, n // 2)
    true = scipy.linalg.svdvals(vector.reshape(np.prod(system.lattice.dims[: n // 2]), -1))
    assert np.allclose(spectrum.values, true[: len(spectrum.values)], 0, 1e-13)
    op = complex_normal(system.rng, *[np.prod(np.take(system.lattice.dims, [n - 1, 0]))] * 2)
    found = jd.expectation(state, jd.terms(op, [(n - 1, 0)], 0.5j))
    assert found == pytest.approx(0.5j * vector.conj() @ embed(op, (n - 1, 0), n, d) @ vector)
    assert state.overlap(system.start) == pytest.approx(vector.conj() @ system.vector)


def measures(state, start):
    vector = isinstance(state, jd.State)
    overlap = state.vector.conj() @ start.vector if vector else state.overlap(start)
    observable = jd.terms("YZX", [(4, 1, 2)]) + jd.terms("YZ", [(2, 3), (3, 4)], [1.0, -0.4])
    return overlap.imag + jd.expectation(state, observable).real + jd.schmidt(state, 3).renyi(2.0)


@pytest.mark.slow
def test_a_batch_of_gradients_in_every_number_and_at_zero():
    sites, rng = jd.Lattice((8,)), np.random.default_rng(0)
    factors = complex_normal(rng, 8, 2)

    def function(x, **options):
        drift = jd.terms("Y", sites.sites, x[0] + np.linspace(0, 1, 8))
        model = jd.Hamiltonian(sites, drift, [jd.terms("ZZ", sites.bonds) + jd.terms("X", [3])])
        start = jd.product_state(sites, factors + x[1])
        drive = jd.Pulse(x[2:5], edges=jnp.array([0, 0.2, 0.5 + x[5], 1]))
        return measures(jd.evolve(model, start, drive, **options), start)

    batch = np.array([0.3 * rng.normal(size=6), np.zeros(6)])
    ours = jax.jit(jax.vmap(jax.value_and_grad(lambda x: function(x, bond=16, tolerance=1e-7))))
    expected = jax.jit(jax.vmap(jax.value_and_grad(function)))(batch)
    for found, true in zip(ours(batch), expected, strict=True):
        np.testing.assert_allclose(found, true, atol=1e-6)


@slow
def test_smooth_drives_output_times_restarts_and_tangents():
    model, start = standard(10)

    def function(x, **options):
        wave = jd.Smooth(lambda t: x[0] * jnp.sin(x[1] * t), 0.8)
        states = jd.evolve(model, start, wave, times=jnp.array([1.0, x[2], 0.0]), **options)
        again = jd.evolve(model, states[1], jd.Polynomial(x, 0.3), **options)
        total = measures(again, start) + jd.schmidt(states, 5).renyi(2.0).sum()
        if options:
            plain = jd.MPS(model.lattice, again.tensors)
            return total + measures(plain, start) + again.to_dense()[5].real, states.error
        return total + measures(again, start) + again.vector[5].real, states.error

    x, options = np.array([0.7, 5.0, 0.33]), {"bond": 32, "tolerance": 1e-8}
    slope, errors = jax.jit(jax.grad(lambda x: function(x, **options), has_aux=True))(x)
    expected = jax.jit(jax.grad(function, has_aux=True))(x)[0]
    assert errors.max() < 1.1e-8
    np.testing.assert_allclose(slope, expected, atol=1e-6)
    tangent = jax.jit(lambda x: jax.jvp(lambda x: function(x, **options)[0], (x,), (x,))[1])(x)
    assert tangent == pytest.approx(float(expected @ x), abs=1e-5)


@slow
@pytest.mark.parametrize("bond", [32, 64])
def test_the_gradient_of_a_log_tail_is_as_close_as_its_value(bond):
    model, start = standard(16)
    amplitudes = np.random.default_rng(0).uniform(-1, 1, 8)

    def tail(x, **options):
        values = jd.schmidt(jd.evolve(model, start, jd.Pulse(x, 2.0), **options), 8).values
        return jnp.log(jnp.sum(values[20:] ** 2)) / 2

    value, slope = jax.value_and_grad(tail)(amplitudes, bond=bond, tolerance=1e-10)
    true, expected = jax.value_and_grad(tail)(amplitudes)
    miss = np.linalg.norm(slope - expected) / np.linalg.norm(expected)
    assert miss < 10 * abs(value - true) + 1e-8 < 1e-2


@slow
def test_a_driven_xx_chain_of_60_sites_agrees_with_free_fermions():
    sites, rng = jd.Lattice((60,)), np.random.default_rng(1)
    hopping = jd.fermions.hopping(sites.bonds, rng.uniform(0.4, 0.6, 59))
    model = jd.Hamiltonian(sites, hopping, [jd.terms("Z", sites.sites, rng.normal(size=60))])
    start, amplitudes = jd.product_state(sites, "01" * 30), rng.uniform(-1, 1, 6)

    def ours(x):
        state = jd.evolve(model, start, jd.Pulse(x, 1.5), bond=16, tolerance=1e-5)
        return jd.schmidt(state, 30).log_tail(4), state.error

    def free(x):
        return jd.fermions.schmidt(model, start, jd.Pulse(x, 1.5), cut=30, count=64).log_tail(4)

    (value, error), slope = jax.jit(jax.value_and_grad(ours, has_aux=True))(amplitudes)
    true, expected = jax.value_and_grad(free)(amplitudes)
    assert abs(np.exp(value) - np.exp(true)) <= error < 1e-4
    assert np.abs(slope - expected).max() < 1e-5 * np.abs(expected).max()


def test_what_is_refused():
    model, start = standard(30)
    ring = jd.models.xxz(jd.Lattice((30,), periodic=True))
    with pytest.raises(ValueError, match="open chains with terms of short range"):
        jd.propagator(ring, 1.0, method=jd.methods.Tensor(4))
    with pytest.raises(TypeError, match="bond="):
        jd.evolve(model, jd.MPS.of(start), 1.0)
    with pytest.raises(NotImplementedError, match="Second derivatives"):
        jax.make_jaxpr(
            jax.hessian(lambda t: jd.evolve(model, start, t, bond=2).overlap(start).real)
        )(1.0)
