"""States beyond the cache, against models of separate pairs, which evolve one pair at a time."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxdyn as jd
from jaxdyn.spaces.kernel_plans import polynomial
from jaxdyn.spaces.tables import apply, operator_of
from tests.systems import LETTERS, central_difference, complex_normal, hermitian

slow = pytest.mark.slow
# The kernel divides 20 qubits as 7 + 8 + 5, and 12 qutrits as 4 + 5 + 3. A pair may join any two
# of those parts, and one that joins the first two stays within no tile.
WITHIN = [(0, 1), (4, 2), (3, 19), (5, 6), (7, 14), (8, 9), (10, 15), (11, 13), (16, 12), (17, 18)]
ACROSS = [(0, 7), (14, 6), (3, 19), (5, 1), (2, 4), (8, 9), (10, 15), (11, 13), (16, 12), (17, 18)]
QUTRITS = [(0, 2), (3, 4), (1, 11), (5, 7), (8, 9), (6, 10)]
CASES = [
    (WITHIN, 2, "fields"),
    pytest.param(ACROSS, 2, "complex", marks=slow),
    pytest.param(ACROSS, 2, "real", marks=slow),
    pytest.param(WITHIN, 2, "complex", marks=slow),
    pytest.param(QUTRITS, 3, "real", marks=slow),
    pytest.param(QUTRITS, 3, "complex", marks=slow),
]


def separate_pairs(pairs, d, kind, rng):
    """The model, and the matrices of its drift and its control on each pair."""

    def matrix():
        if kind == "fields":
            fields = np.kron(LETTERS["X"], np.eye(2)), np.kron(np.eye(2), LETTERS["X"])
            return np.diag(rng.normal(size=4)) + np.tensordot(rng.normal(size=2), fields, 1)
        return hermitian(rng, d * d).real if kind == "real" else hermitian(rng, d * d)

    matrices = [[matrix() for _ in pairs] for _ in range(2)]
    drift, control = (sum(map(jd.terms, part, ([x] for x in pairs))) for part in matrices)
    return jd.Hamiltonian(jd.Lattice((2 * len(pairs),), d), drift, [control]), matrices


@pytest.mark.parametrize(("pairs", "d", "kind"), CASES)
def test_a_state_and_its_gradient(pairs, d, kind):
    rng, n = np.random.default_rng(0), 2 * len(pairs)
    model, matrices = separate_pairs(pairs, d, kind, rng)
    factors = complex_normal(rng, n, d)
    factors /= np.linalg.norm(factors, axis=1, keepdims=True)
    # The series have odd and even degrees, and the last step is undone in more than one.
    edges = np.array([0, 0.011, 0.028, 0.1, 0.55])
    probe = complex_normal(rng, d**n)

    def exact(levels):
        states = []
        for (i, j), drift, control in zip(pairs, *matrices, strict=True):
            states.append(np.kron(factors[i], factors[j]))
            for width, level in zip(np.diff(edges), levels, strict=True):
                states[-1] = scipy.linalg.expm(-1j * width * (drift + level * control)) @ states[-1]
        whole = functools.reduce(np.kron, states).reshape((d,) * n)
        return whole.transpose(np.argsort(np.ravel(pairs))).ravel()

    def overlap(levels):
        start = jd.product_state(model.lattice, list(factors))
        state = jd.evolve(model, start, jd.Pulse(levels, edges=edges))
        return jnp.vdot(probe, state.vector).real, state

    levels, direction = np.array([0.7, 0.0, -1.3, 0.9]), rng.normal(size=4)
    gradient, state = jax.grad(overlap, has_aux=True)(levels)
    assert np.linalg.norm(state.vector - exact(levels)) <= state.error < 1e-12
    slope = central_difference(lambda x: np.vdot(probe, exact(x)).real, levels, direction)
    assert gradient @ direction == pytest.approx(slope, abs=2e-9)


@slow
def test_with_little_memory(monkeypatch):
    monkeypatch.setattr("jaxdyn.engine.series.kernel.host_memory", lambda: 0)
    jax.clear_caches()
    test_a_state_and_its_gradient(ACROSS, 2, "real")


@slow
@pytest.mark.parametrize(("pairs", "kind"), [(WITHIN, "fields"), (ACROSS, "complex")])
def test_the_polynomials_of_a_ground_state(pairs, kind):
    rng = np.random.default_rng(1)
    layout, tables = operator_of(separate_pairs(pairs, 2, kind, rng)[0])
    table, terms = tables[0] / 10, [complex_normal(rng, 1, layout.dim)]
    terms.append(apply(layout, table, terms[0]))
    for degree in range(1, 6):
        assert np.abs(polynomial(layout, degree, table, terms[0]) - terms[degree]).max() < 1e-13
        terms.append(2 * apply(layout, table, terms[-1]) - terms[-2])
