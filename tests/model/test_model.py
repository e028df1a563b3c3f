import itertools

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxdyn as jd
from tests.systems import complex_normal, embed

CHAIN = jd.Lattice((3,))


def test_bonds():
    assert jd.Lattice((3,), periodic=True).bonds == ((0, 1), (1, 2), (2, 0))
    assert len(jd.Lattice((2, 3, 4)).bonds) == 12 + 16 + 18
    assert len(jd.Lattice((3, 3), periodic=(True, False)).bonds) == 9 + 6


def test_site_zero_is_most_significant():
    np.testing.assert_allclose(
        jd.product_state(CHAIN, "10-").vector * 2**0.5, [0, 0, 0, 0, 1, -1, 0, 0]
    )


def _named():
    bonds, pairs = CHAIN.bonds, list(itertools.combinations(range(3), 2))
    x, z = (sum(embed(op, [i], 3) for i in range(3)) for op in "XZ")
    xx, yy, zz = (sum(embed(op, b, 3) for b in bonds) for op in ("XX", "YY", "ZZ"))
    n = [embed(np.diag([0, 1]), [i], 3) for i in range(3)]
    blockade = sum(2 * n[i] @ n[j] / (j - i) ** 6 for i, j in pairs)
    decaying = sum(np.exp(-0.7 * (j - i - 1)) * embed("ZZ", (i, j), 3) for i, j in pairs)
    return [
        (jd.models.mixed_field_ising(CHAIN), [0.3], zz + 0.809 * z + 1.2045 * x),
        (
            jd.models.xxz(CHAIN, anisotropy=0.5, field=0.2),
            [0.3],
            xx + yy + zz / 2 + 0.2 * z + 0.3 * x,
        ),
        (jd.models.rydberg(CHAIN, interaction=2), [0.6, 0.4], blockade + 0.3 * x - 0.4 * sum(n)),
        (jd.models.exponential_couplings(CHAIN, decay=0.7), [0], decaying + 0.809 * z + 0.9045 * x),
    ]


@pytest.mark.parametrize(("model", "amplitudes", "dense"), _named())
def test_named_models(model, amplitudes, dense):
    vector = complex_normal(np.random.default_rng(0), 8)
    state = jd.evolve(model, jd.State(CHAIN, vector), jd.Pulse([amplitudes], duration=1))
    np.testing.assert_allclose(state.vector, scipy.linalg.expm(-1j * dense) @ vector, atol=1e-13)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jd.Hamiltonian(CHAIN, jd.terms("+-", CHAIN.bonds)), r'"\+-" on \(0, 1\)'),
        (lambda: jd.Hamiltonian(CHAIN, None, [jd.terms("Z", [0], 1j)]), r"controls\[0\]"),
        (lambda: jd.Hamiltonian(CHAIN, jd.terms("Z", [3])), "site 3 is out of range"),
        (lambda: jd.Hamiltonian(jd.Lattice((2,), 3), jd.terms("Z", [0])), "3×3"),
        (lambda: jd.terms("ZZ", [0, 1]), "acts on 2"),
        (lambda: jd.terms("Q", [0]), "Unknown operator"),
        (lambda: jd.terms("ZZ", [(1, 1)]), "different sites"),
        (lambda: jd.terms("Z", [0, 1], [1, np.nan]), "NaN"),
        (lambda: jd.terms("Z", [0, 1], [1, 2, 3]), "2 supports"),
        (lambda: jd.product_state(CHAIN, "01"), "2 labels"),
        (lambda: jd.State(CHAIN, np.ones(4)), "flat"),
        (lambda: CHAIN.sides(3), "between 1 and 2"),
    ],
)
def test_bad_models_name_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_traced_strengths_that_are_not_hermitian_give_nan():
    @jax.jit
    def final(back):
        drift = jd.terms("+-", [(0, 1)]) + jd.terms("-+", [(0, 1)], back)
        return jd.evolve(jd.Hamiltonian(CHAIN, drift), jd.product_state(CHAIN, "+"), 1.0).vector

    assert np.isfinite(final(1.0)).all()
    assert np.isnan(final(0.5)).all()
