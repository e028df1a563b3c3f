"""All that a GPU runs, forced on a CPU. `make test-gpu-form` puts the other tests through it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.support import native
from tests.systems import OpenSystem, RandomSystem, central_difference


@pytest.fixture(autouse=True)
def gpu_form(monkeypatch):
    monkeypatch.setenv("JAXDYN_KERNEL", "gpu")
    monkeypatch.setattr(native, "_library", lambda: None)
    jax.clear_caches()
    yield
    jax.clear_caches()


def test_members_of_a_batch_take_their_own_numbers_of_turns():
    system = RandomSystem(5, 4, [2, 3, 2, 2])
    sizes = np.array([0, 1e-3, 1, 70, np.nan])[:, None, None]
    batch, direction = sizes * system.rng.normal(size=(5, 3, 2)), system.rng.normal(size=(3, 2))

    def ours(x):
        states = jd.evolve(system.model, system.start, jd.Pulse(x, 0.9), times=[0.9, 0.3])
        return jd.schmidt(states, 2).renyi(0.7).sum(), states

    def vectors(x):
        pulses = (jd.Pulse(x, 0.9), jd.Pulse(x[:1], 0.3))
        return np.array([system.unitary(pulse) @ system.vector for pulse in pulses])

    def theirs(x):
        values = np.linalg.svd(vectors(x).reshape(2, 6, 4), compute_uv=False)
        return np.log(np.sum(values**1.4, axis=1)).sum() / 0.3

    program = jax.jit(jax.vmap(jax.grad(ours, has_aux=True))).lower(batch).compile()
    assert "lapack" not in program.as_text() and "jaxdyn_" not in program.as_text()
    slopes, states = program(batch)
    for i, x in enumerate(batch[:4]):
        assert np.all(np.linalg.norm(states.vector[i] - vectors(x), axis=1) <= states.error[i])
        expected = central_difference(theirs, x, direction)
        assert np.sum(slopes[i] * direction) == pytest.approx(expected, abs=1e-8)
    assert np.isnan(slopes[4]).all() and np.isnan(states.error[4]).all()


def test_a_batch_of_lossy_pulses_runs_back_from_checkpoints():
    system, direction = OpenSystem(4, 2), np.array([[1.0, -0.5], [0.3, 0.8]])
    batch = np.array([0.2, 30])[:, None, None] * system.rng.normal(size=(2, 2, 2))

    def ours(x):
        return jd.evolve(system.open_model, system.start, jd.Pulse(x, 2.0)).matrix[0, 1].imag

    def theirs(x):
        start = np.kron(system.vector.conj(), system.vector)
        return (system.channel(jd.Pulse(x, 2.0)) @ start)[4].imag

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(ours)))(batch)
    assert np.allclose(values, [theirs(x) for x in batch], 0, 1e-13)
    expected = [central_difference(theirs, x, direction) for x in batch]
    assert np.allclose(jnp.sum(slopes * direction, axis=(1, 2)), expected, 0, 1e-8)


@pytest.mark.parametrize(("angle", "curvature"), [(np.pi / 4, -8), (0.0, 4)])
def test_second_derivatives_of_a_batch_at_a_tie_and_at_zero(angle, curvature):
    def entropy(theta):
        vector = jnp.zeros(6).at[0].set(jnp.cos(theta)).at[4].set(jnp.sin(theta))
        return jd.schmidt(jd.State(jd.Lattice((2,), local_dim=[2, 3]), vector), 1).renyi(2.0)

    assert jax.jit(jax.vmap(jax.hessian(entropy)))(jnp.full(2, angle)) == pytest.approx(curvature)
