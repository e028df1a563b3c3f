"""The two bounds of a junction against its true error, and the estimate."""

import numpy as np
import pytest
import scipy.linalg

import jaxdyn as jd
from jaxdyn.drives.drive import as_piecewise
from jaxdyn.mpo.chain import Chain
from jaxdyn.mpo.commutators import commutator_bound
from jaxdyn.mpo.spread import Spread
from tests.mpo.test_construct import hopping_chain
from tests.systems import complex_normal, embed, hermitian, standard


def bounds_and_truth(n, parts, jumps, pulse):
    """B is all but the two end sites."""
    lattice, one, middle = jd.Lattice((n,)), np.eye(2**n), range(1, n - 1)
    drift, *controls = (sum(jd.terms(op, [s]) for op, s in part) for part in parts)
    model = jd.Hamiltonian(lattice, drift, controls)
    if jumps:
        model = jd.Lindbladian(model, sum(jd.terms(op, [s]) for op, s in jumps))

    def evolved(sites):
        def within(part):
            return [embed(op, s, n) for op, s in part if set(s) <= set(sites)]

        total = np.eye(4**n if jumps else 2**n)
        for width, row in zip(np.diff(pulse.edges), np.asarray(pulse.amplitudes), strict=True):
            k = -1j * sum(x * sum(within(part)) for x, part in zip([1, *row], parts, strict=True))
            if jumps:
                k -= sum(x.conj().T @ x for x in within(jumps)) / 2
                k = (
                    np.kron(one, k)
                    + np.kron(k.conj(), one)
                    + sum(np.kron(x.conj(), x) for x in within(jumps))
                )
            total = scipy.linalg.expm(width * k) @ total
        return total

    change = evolved(range(n - 1)) @ np.linalg.solve(
        evolved(middle), evolved(range(1, n))
    ) - evolved(range(n))
    true = jd.cutcount.diamond_bracket(change)[1] if jumps else np.linalg.norm(change, 2)
    chain = Chain(model, as_piecewise(pulse, model.controls)[0])
    bounds = Spread(chain).bound(middle), commutator_bound(chain, middle, False, 1e-9, np.inf)
    return np.array(bounds) * chain.growth(middle, "loss"), true


@pytest.mark.parametrize("order", [1, -1])
def test_a_drive_that_opens_the_way_in_one_direction_only(order):
    fixed = [("ZZ", (0, 1)), ("ZZ", (3, 4))]
    pulse = jd.Pulse((2.0 * np.eye(2))[::order], 0.6)
    bounds, true = bounds_and_truth(5, [fixed, [("XX", (1, 2))], [("YY", (2, 3))]], [], pulse)
    assert (true <= bounds + 1e-14).all() and (true > 1e-3) == (order == 1)
    assert order == 1 or bounds[0] < 1e-6


@pytest.mark.parametrize(
    ("seed", "n", "loss", "intervals"),
    [(0, 5, 0, 1), (1, 5, 0, 6), (2, 4, 0.4, 1)]
    + [
        pytest.param(seed, 4, 0.2 * (seed - 2), 1 + (seed == 3), marks=pytest.mark.slow)
        for seed in (3, 4, 5)
    ],
)
def test_random_terms_and_jumps(seed, n, loss, intervals):
    rng = np.random.default_rng(seed)
    bonds = [(hermitian(rng, 4) if seed % 2 else "ZZ", (i + 1, i)) for i in range(n - 1)]
    fields = [(hermitian(rng, 2), (i,)) for i in range(n)]
    jumps = [(loss * complex_normal(rng, 2, 2) / 2, (i,)) for i in range(n) if loss]
    bounds, true = bounds_and_truth(
        n, [bonds, fields], jumps, jd.Pulse(rng.uniform(-2, 2, intervals), 0.23)
    )
    assert (1e-9 < true <= bounds.min()) and bounds.min() < (300 if loss else 12) * true


@pytest.mark.slow
def test_a_long_lossy_chain_at_a_useful_time():
    model, single = hopping_chain(30, 5)
    result = jd.mpo(jd.Lindbladian(model, jd.terms("+", range(30), 0.1**0.5)), 0.12, error=1e-3)
    u, one = scipy.linalg.expm(-0.12j * single), np.eye(30, dtype=int)
    for i, j, k, m in ((14, 14, 14, 14), (16, 7, 14, 7), (3, 21, 2, 20)):
        expected = np.exp(-0.1 * 0.12) * u[i, k] * u[j, m].conj()
        found = result.element(one[i] + 2 * one[j], one[k] + 2 * one[m])
        assert abs(found - expected) <= result.error_bound <= 1e-3


@pytest.mark.parametrize("options", [{}, {"method": "degree"}])
def test_a_hopeless_request_is_refused_before_any_factor_is_built(options):
    def progress(_):
        raise AssertionError("Work has begun.")

    with pytest.raises((MemoryError, ValueError), match="Shorten the time"):
        jd.mpo(standard(200)[0], 3.0, error=1e-9, progress=progress, **options)
    with pytest.raises(ValueError, match='method="degree"'):
        jd.mpo(standard(8)[0], 0.1, error=1e-3, block=2)
