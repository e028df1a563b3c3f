"""Shots follow the Born rule, however the state is held."""

import jax
import numpy as np
import pytest
import scipy

import jaxdyn as jd
from tests.systems import OpenSystem, complex_normal

SHOTS = 40_000


def check_born_rule(state, probabilities):
    levels = np.asarray(jd.sample(state, SHOTS, jax.random.key(1)))
    assert levels.shape == (SHOTS, state.lattice.size) and levels.dtype.kind == "i"
    counts = np.bincount(
        np.ravel_multi_index(levels.T, state.lattice.dims), minlength=len(probabilities)
    )
    expected = SHOTS * probabilities / probabilities.sum()
    assert not counts[expected < 1e-9].any()
    common = expected > 5
    assert (
        scipy.stats.chi2.sf(
            np.sum((counts - expected)[common] ** 2 / expected[common]), common.sum()
        )
        > 1e-3
    )


@pytest.mark.parametrize("kind", ["vector", "mps", "matrix", "product"])
def test_sites_of_several_dimensions(kind):
    lattice, rng = jd.Lattice((3,), [2, 3, 2]), np.random.default_rng(0)
    state = jd.State(lattice, 3 * complex_normal(rng, 12) * (np.arange(12) % 5 > 0))
    if kind == "product":
        state = jd.product_state(lattice, [complex_normal(rng, d) for d in lattice.dims])
    vector = np.asarray(state.vector)
    if kind == "matrix":
        state = jd.DensityMatrix(lattice, np.outer(vector, vector.conj()))
    check_born_rule(jd.MPS.of(state) if kind == "mps" else state, np.abs(vector) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sector", "symmetric", "digits", "mps"])
def test_evolved_states(kind):
    chain = jd.Lattice((13,), periodic=True) if kind == "symmetric" else jd.Lattice((12,))
    model = (
        jd.models.mixed_field_ising(chain) if kind == "symmetric" else jd.models.bose_hubbard(chain)
    )
    start, pulse = (
        jd.product_state(chain, "0" if kind == "symmetric" else "011010001101"),
        jd.Pulse([0.3] * 400, 0.5),
    )
    options = {"sector": {"sector": 6}, "digits": {"digits": 20}, "mps": {"bond": 32}}.get(kind, {})
    state = jd.evolve(model, start, pulse if kind == "symmetric" else 0.5, **options)
    assert kind not in ("sector", "symmetric") or not state._storage.space.is_whole
    exact = jd.evolve(model, start, pulse if kind == "symmetric" else 0.5, sector="off")
    check_born_rule(state, np.abs(np.asarray(exact.vector)) ** 2)


@pytest.mark.slow
def test_a_mixed_mps_and_a_stack():
    system = OpenSystem(1, 3, [(0, 1), (2, 1)])
    pulse = system.pulse(2, 0.3)
    rho = (system.channel(pulse) @ np.outer(system.vector.conj(), system.vector).ravel()).reshape(
        8, 8
    )
    check_born_rule(jd.evolve(system.open_model, system.start, pulse, bond=16), np.diag(rho).real)
    states = jd.evolve(system.model, system.start, pulse, times=[0.3, 0.3])
    first, second = jax.jit(lambda x, key: jd.sample(x, 50, key))(states, jax.random.PRNGKey(0))
    assert first.shape == (50, 3) and (first != second).any()


def test_a_long_chain_and_a_state_that_is_too_uncertain():
    chain = jd.Lattice((400,))
    tensor = np.einsum("ab,ao->aob", np.eye(2), np.eye(2))
    cat = [tensor.sum(0, keepdims=True), *[tensor] * 398, tensor.sum(2, keepdims=True)]
    levels = np.asarray(jd.sample(jd.MPS(chain, cat), 200, 0))
    assert not np.ptp(levels, axis=1).any() and 60 < levels[:, 0].sum() < 140
    with pytest.raises(jd.PrecisionError, match="too uncertain"):
        jd.sample(jd.MPS(chain, cat, 0.3), 200, 0)
    assert (jax.jit(lambda x: jd.sample(x, 2, 0))(jd.State(jd.Lattice((1,)), [0, 0])) == -1).all()
