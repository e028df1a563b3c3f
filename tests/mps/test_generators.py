"""A model as a chain of tensors, against its dense matrix."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdyn as jd
from jaxdyn.tensors.generators.generator import generator_of
from tests.systems import RandomSystem, complex_normal, embed


def multiplied_out(generator, weights):
    """The matrix, in NumPy, on the levels that are not padding."""
    n, w, d = len(generator.dims), generator.channels, max(generator.dims)
    cores = np.zeros((n, w, d, d, w), complex)
    cores[:, 0, :, :, 0] = cores[:, 1, :, :, 1] = np.eye(d)
    values = np.asarray(generator.values) * np.append(weights, 1)[generator.part, None, None]
    for (site, left, right), value in zip(np.asarray(generator.places), values, strict=True):
        cores[site, left, :, :, right] += value
    total = np.eye(1, w)[None]
    for core, own in zip(cores, generator.dims, strict=True):
        total = np.einsum("abw,woiv->aobiv", total, core[:, :own, :own])
        total = total.reshape(len(total) * own, -1, w)
    return total[..., 1]


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_any_terms_on_any_sites(seed):
    rng = np.random.default_rng(seed)
    supports = [tuple(rng.permutation(5)[: rng.integers(1, 4)].tolist()) for _ in range(6)]
    system = RandomSystem(seed, 5, rng.integers(2, 4, 5).tolist(), supports)
    matrix = multiplied_out(generator_of(system.model, [0, 0, 0]), [1, 0.3, -0.8])
    np.testing.assert_allclose(matrix, system.hamiltonian([0.3, -0.8]), atol=1e-12)


@pytest.mark.parametrize("is_traced", [False, True])
def test_fermions_keep_their_strings(is_traced):
    n, rng = 7, np.random.default_rng(0)
    pairs = [(i, j) for i in range(n) for j in range(i + 1, n)]
    hops = complex_normal(rng, len(pairs))

    def generator(hops):
        return generator_of(jd.Hamiltonian(jd.Lattice((n,)), jd.fermions.hopping(pairs, hops)), [0])

    found = jax.jit(generator)(hops) if is_traced else generator(hops)
    lower = [embed("Z" * j + "+", range(j + 1), n) for j in range(n)]
    half = sum(x * lower[i].T @ lower[j] for x, (i, j) in zip(hops, pairs, strict=True))
    np.testing.assert_allclose(multiplied_out(found, [1]), half + half.conj().T, atol=1e-12)
    # Without sharing, the middle bond would have 24 channels for its 24 terms.
    assert found.channels <= 2 + 2 * 4


@pytest.mark.parametrize("allowed", [1.0, 1e-1, 1e-3])
def test_the_couplings_left_out_are_within_their_bound(allowed):
    n = 10
    pairs = [(i, j) for i in range(n) for j in range(i + 1, n)]
    strengths = [(1 + 0.1 * i) * (j - i) ** -1.5 for i, j in pairs]
    model = jd.Hamiltonian(jd.Lattice((n,)), jd.terms("XZ", pairs, strengths))
    generator = generator_of(model, [allowed])
    exact = sum(x * embed("XZ", pair, n) for x, pair in zip(strengths, pairs, strict=True))
    error = np.abs(np.linalg.eigvalsh(multiplied_out(generator, [1]) - exact)).max()
    assert 1e-9 < error <= generator.left_out[0] <= allowed


def test_decaying_couplings_need_few_channels():
    chain = jd.Lattice((60,))
    assert generator_of(jd.models.exponential_couplings(chain), [1e-10, 0]).channels == 3
    assert generator_of(jd.models.rydberg(chain), [1e-6, 0, 0]).channels <= 8
    ring = jd.models.xxz(jd.Lattice((60,), periodic=True))
    assert generator_of(ring, [0, 0]).channels == 8


def test_a_lindbladian_with_every_kind_of_jump():
    dims, rng = [2, 3, 2], np.random.default_rng(1)
    system = RandomSystem(1, 3, dims)
    ops = [
        (complex_normal(rng, *[np.prod([dims[x] for x in s])] * 2), s)
        for s in [(2, 0), (1,), (0, 1), (2,)]
    ]
    terms = [jd.terms(op, [s], 0.3 + 0.4j) for op, s in ops]
    dense = [(0.3 + 0.4j) * embed(op, s, 3, dims) for op, s in ops]
    model = jd.Lindbladian(system.model, terms[0] + terms[1], collective=sum(terms[1:]))
    rho, h = complex_normal(rng, 12, 12), system.hamiltonian([0.3, -0.8])
    change = -1j * (h @ rho - rho @ h)
    for x in (dense[0], dense[1], sum(dense[1:])):
        change += x @ rho @ x.conj().T - (x.conj().T @ x @ rho + rho @ x.conj().T @ x) / 2

    def site_by_site(matrix):
        return matrix.reshape(dims * 2).transpose(3, 0, 4, 1, 5, 2).ravel()

    matrix = multiplied_out(generator_of(model, [0, 0, 0], is_mixed=True), [1, 0.3, -0.8])
    np.testing.assert_allclose(-1j * matrix @ site_by_site(rho), site_by_site(change), atol=1e-11)
