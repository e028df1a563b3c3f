"""Ground states, against closed forms and dense SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.support import native
from tests.dynamics.test_sectors import Conserving, charges
from tests.systems import RandomSystem, central_difference

slow = pytest.mark.slow


def ising_ring(n, field):
    ring = jd.Lattice((n,), periodic=True)
    return jd.Hamiltonian(
        ring, jd.terms("ZZ", ring.bonds, -1.0) + jd.terms("X", ring.sites, -field)
    )


def distance(state, exact):
    overlap = np.vdot(exact, state.vector)
    return np.linalg.norm(state.vector - exact * overlap / abs(overlap))


@pytest.mark.parametrize(
    "n, fields", [(8, [0.3, 1.0, 2.5]), pytest.param(16, [0.4, 1.0], marks=slow)]
)
def test_the_ising_ring_and_two_derivatives_equal_the_closed_form(n, fields):
    def energy(field):
        model = ising_ring(n, field)
        return jd.expectation(jd.ground_state(model), model).real

    def closed(field):
        return -jnp.sum(
            jnp.sqrt(1 + field**2 - 2 * field * np.cos(np.pi * np.arange(1, 2 * n, 2) / n))
        )

    def three(f):
        return jax.jit(jax.vmap(lambda x: jax.jvp(jax.value_and_grad(f), (x,), (1.0,))))(
            np.array(fields)
        )

    np.testing.assert_allclose(three(energy), three(closed), atol=1e-9)


@pytest.mark.parametrize(
    "seed, n, d",
    [(0, 4, 3)] + [pytest.param(k, 2 + k % 5, 2 + k % 2, marks=slow) for k in range(1, 9)],
)
def test_complex_models_at_given_controls(seed, n, d):
    system = RandomSystem(seed, n, d)
    state = jd.ground_state(system.model, [0.4, -1.3])
    assert (
        distance(state, np.linalg.eigh(system.hamiltonian([0.4, -1.3]))[1][:, 0])
        <= state.error
        < 1e-11
    )
    assert "estimated error" in repr(jax.eval_shape(lambda: jd.evolve(system.model, state, 1.0)))


@slow
@pytest.mark.parametrize("form", ["kernel", "jax"])
def test_the_gradient_of_an_entropy_in_a_sector(form, monkeypatch):
    system, x = Conserving(1, (3, 2, 3, 4), 4), np.array([0.0, 0.7])
    monkeypatch.setattr(native, "available", lambda: form == "kernel" and bool(native._library()))
    jax.clear_caches()
    inside = charges(system.lattice.dims) == 4

    def exact(x):
        vector = np.zeros(72, complex)
        vector[inside] = np.linalg.eigh(np.tensordot([1, *x], system.dense, 1)[inside][:, inside])[
            1
        ][:, 0]
        return -np.log(np.sum(np.linalg.svd(vector.reshape(6, 12))[1] ** 4))

    found = jax.grad(
        lambda x: jd.schmidt(jd.ground_state(system.model, x, sector=4), 2).renyi(2.0)
    )(x)
    jax.clear_caches()
    np.testing.assert_allclose(
        found, [central_difference(exact, x, e) for e in np.eye(2)], atol=1e-7
    )


def test_a_degenerate_level_is_refused_and_a_sector_lifts_it():
    with pytest.raises(ValueError, match="degenerate.*sector="):
        jd.ground_state(ising_ring(8, 0.0))
    chain = jd.Lattice((7,))
    errors = jax.vmap(lambda h: jd.ground_state(jd.models.xxz(chain, field=h)).error)(
        np.array([0, 0.01])
    )
    assert np.isnan(errors[0]) and errors[1] < 1e-10
    assert jd.ground_state(jd.models.xxz(chain), sector=3).error < 1e-12
    with pytest.raises(ValueError, match="does not conserve"):
        jd.ground_state(jd.models.xxz(chain), [0.1], sector=3)


@slow
def test_spaces_of_one_and_two_states_and_a_sector_found_afterwards():
    site = jd.Lattice((1,))
    state = jd.ground_state(jd.Hamiltonian(site, jd.terms("X", [0], -1e-9)))
    np.testing.assert_allclose(state.vector, [0.5**0.5] * 2, atol=1e-15)
    np.testing.assert_allclose(
        jd.ground_state(jd.models.xxz(jd.Lattice((3,))), sector=0).vector, np.eye(8)[0]
    )
    assert "charge 7" in repr(jd.ground_state(jd.models.xxz(jd.Lattice((14,)))))
    with pytest.raises(ValueError, match="degenerate"):
        jd.ground_state(jd.Hamiltonian(site, None))


@slow
def test_a_state_as_the_sector_keeps_the_blockade():
    chain = jd.Lattice((8,))
    model = jd.models.pxp(chain, detuning=3.0)
    free = np.array(["11" not in f"{i:08b}" for i in range(256)])
    matrix = jd.interop.to_qutip(model.drift, chain).full()
    energy = jd.expectation(jd.ground_state(model, sector=jd.product_state(chain, "0")), model)
    assert abs(energy - np.linalg.eigvalsh(matrix[free][:, free])[0]) < 1e-12
    assert energy.real > np.linalg.eigvalsh(matrix)[0] + 1
