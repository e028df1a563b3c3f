"""Single coefficients of `method="degree"`, against dense expansions in λ."""

import itertools

import numpy as np
import pytest
import scipy.linalg

import jaxdyn as jd
from jaxdyn.drives.drive import as_piecewise
from jaxdyn.mpo.chain import Chain
from jaxdyn.mpo.degrees import resolve
from jaxdyn.mpo.series import strokes_of
from jaxdyn.tensors import trains
from tests.mpo.test_construct import chain, check, distance_from_exponential
from tests.systems import OpenSystem, embed, standard


def generators(system, amplitudes, sites, blocks, below=np.inf):
    """−iG_j of each sub-block, from the terms within `sites` that end before site `below`."""
    size, found = len(sites), [0] * len(blocks)
    for weight, part in zip([1, *amplitudes], system.pieces, strict=True):
        for op, support in part:
            if set(support) <= set(sites) and max(support) < below:
                own = [x - sites[0] for x in support]
                found[np.searchsorted(blocks, min(own), "right") - 1] += (
                    -1j * weight * embed(op, own, size)
                )
    return found


def expansion(function, blocks, count):
    """Every Taylor coefficient of a function of λ, by Cauchy's formula on the unit torus."""
    roots = np.exp(2j * np.pi * np.arange(count) / count)
    values = np.array([function(x) for x in itertools.product(roots, repeat=blocks)])
    values = values.reshape(*[count] * blocks, *values.shape[1:])
    return np.fft.fftn(values, axes=range(blocks)) / count**blocks


def product(steps):
    def function(lam):
        each = [
            scipy.linalg.expm(sum(x * g for x, g in zip(lam, step, strict=True))) for step in steps
        ]
        return np.linalg.multi_dot([np.eye(len(each[0])), *each[::-1]])

    return function


def test_the_cutoff_is_on_each_degree_and_not_on_their_sum():
    system, sites = chain(3, 3), range(3)
    whole = Chain(
        system.model, as_piecewise(jd.Pulse([[0.7, -0.4]], 1.1), system.model.controls)[0]
    )
    factor = resolve(whole, sites, strokes_of(whole, sites), 1, 3, 1e-12)
    steps = [[1.1 * g for g in generators(system, [0.7, -0.4], sites, factor.blocks)]]
    exact = expansion(product(steps), 3, 20)
    summed = jd.MPO(system.lattice, trains.as_operator(factor.contracted([np.ones(3)] * 3)))
    np.testing.assert_allclose(summed.to_dense(), exact[:3, :3, :3].sum(axis=(0, 1, 2)), atol=1e-10)
    # It keeps a term of total degree 6, and drops a larger one of total degree 3.
    np.testing.assert_allclose(factor[2, 2, 2].to_dense(), exact[2, 2, 2], atol=1e-11)
    assert np.linalg.norm(exact[3, 0, 0], 2) > np.linalg.norm(exact[2, 2, 2], 2) > 1e-3
    with pytest.raises(ValueError, match="A degree"):
        factor[3, 0, 0]


def test_coefficients_of_a_pulse_with_an_inverse_on_the_overlap():
    system = chain(1, 8)
    pulse = system.pulse(2, 0.06)
    result = jd.mpo(system.model, pulse, error=1e-3, method="degree", block=1)
    check(result, system.unitary(pulse), 1e-3, True)
    before, factor = result.coefficients[:2]
    assert len(factor.blocks) == 4
    rows = list(zip(np.diff(pulse.edges), np.asarray(pulse.amplitudes), strict=True))
    forth, back = (
        product(
            [
                [t * g for g in generators(system, x, factor.sites, factor.blocks, end)]
                for t, x in rows
            ]
        )
        for end in (np.inf, before.sites.stop)
    )
    exact = expansion(lambda lam: np.linalg.solve(back(lam), forth(lam)), 4, 5)
    for m in [(0, 0, 0, 0), (0, 1, 0, 0), (0, 2, 0, 0), (1, 1, 0, 0), (0, 1, 1, 0)]:
        miss = np.linalg.norm(factor[m].to_dense() - exact[m], 2)
        assert miss < min(2e-5, np.linalg.norm(exact[m], 2) / 5)


@pytest.mark.slow
def test_the_steps_of_a_channel_are_convolved():
    system, one = OpenSystem(2, 3, supports=[(1, 0), (1, 2)]), np.eye(8)
    pulse = system.pulse(2, 0.08)
    result = jd.mpo(system.open_model, pulse, error=1e-5, method="degree", block=1)
    check(result, system.channel(pulse), 1e-5, False)
    (factor,), steps = result.coefficients, []
    for width, row in zip(np.diff(pulse.edges), np.asarray(pulse.amplitudes), strict=True):
        own = [
            np.kron(one, g) + np.kron(g.conj(), one)
            for g in generators(system, row, range(3), (0, 1, 2))
        ]
        for block, jump in zip((0, 2), system.jumps, strict=True):
            loss = jump.conj().T @ jump / 2
            own[block] += np.kron(jump.conj(), jump) - np.kron(one, loss) - np.kron(loss.T, one)
        steps.append([width * g for g in own])
    first, second = (expansion(product([step]), 3, 7) for step in steps)
    for m in [(1, 0, 0), (1, 1, 0), (0, 2, 1), (1, 1, 1)]:
        exact = sum(second[tuple(np.subtract(m, u))] @ first[u] for u in np.ndindex(*np.add(m, 1)))
        assert np.linalg.norm(factor[m].to_dense() - exact, 2) < min(
            1e-6, np.linalg.norm(exact, 2) / 50
        )


@pytest.mark.slow
def test_twelve_sites_with_three_sub_blocks_in_a_factor():
    model, _ = standard(12)
    result = jd.mpo(model, 0.5, error=1e-4, method="degree")
    assert min(len(factor.blocks) for factor in result.coefficients) >= 3
    pieces = [("ZZ", bond) for bond in model.lattice.bonds]
    pieces += [(np.array([[0.809, 0.9045], [0.9045, -0.809]]), (site,)) for site in range(12)]
    assert distance_from_exponential(result, pieces, 0.5) <= result.error_bound <= 1e-4
