"""The lower-bound protocols, and the laws that they give."""

import functools

import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.app.studies.laws import protocol_curves


def listed(pairs, decay):
    angles = np.exp(-decay * np.arange(pairs))
    return np.sort(functools.reduce(np.kron, np.column_stack([np.cos(angles), np.sin(angles)])))[
        ::-1
    ]


def test_static_protocol_equals_its_closed_form():
    model, start, drive, cut = jd.protocols.weak_pairs(4, decay=16.0)
    values = jd.schmidt(jd.evolve(model, start, drive, digits=45), cut).values
    assert values[-1] < 1e-40 and np.allclose(values, listed(4, 16.0), rtol=1e-9, atol=0)


@pytest.mark.parametrize(("bits", "level"), [(1, 4.6e-3), (2, 3.1e-7), (3, 5.8e-13)])
def test_driven_pair_has_its_flat_sector(bits, level):
    model, start, drive, cut = jd.protocols.driven_pair(bits)
    state = jd.evolve(model, start, drive)
    sector = jd.protocols.flat_sector(state)
    assert len(sector) == 2**bits and np.allclose(sector, level, rtol=0.03, atol=0)
    assert jd.schmidt(state, cut).values[2**bits - 1] >= sector[-1]
    assert np.exp(jd.protocols.driven_spectrum(bits, pairs=1).parts[0][0][1]) == pytest.approx(
        level, rel=0.02
    )


def test_histogram_agrees_with_the_list():
    spectrum = jd.protocols.weak_pairs_spectrum(7, decay=0.7) ** 2 * jd.protocols.flat_spectrum(1.0)
    values = np.sort(np.kron(np.kron(listed(7, 0.7), listed(7, 0.7)), [0.5**0.5] * 2))[::-1]
    full = jd.Spectrum(values, 0.0)
    depths = np.linspace(1, 25, 13)
    orders = np.array([0, 0.1, 1, 2, np.inf])
    assert np.allclose(spectrum.log_rank(depths), np.log(full.rank(np.exp(-depths))), atol=2e-3)
    assert np.allclose(spectrum.renyi(orders), full.renyi(orders))
    assert jd.protocols.driven_spectrum(20).log_size == pytest.approx(20 * np.log(2**20 + 1))


def test_the_rank_of_a_thousand_parts_against_a_count_of_partitions():
    # Part k has the values 1 and e^-k, so a product of depth n is a partition of n into distinct
    # parts. Each is weighted by e^(-n/400), which keeps the counts within float64.
    depth, parts, tilt = 400_000, np.arange(1, 1501), 1 / 400
    counts = np.eye(1, depth + 50)[0]
    for k in parts:
        counts[k:] += np.exp(-tilt * k) * counts[:-k]
    n, log_norm = np.arange(len(counts)), np.log1p(np.exp(-2.0 * parts)) / 2
    log_counts = np.log(counts) + tilt * n
    log_tails = np.logaddexp.accumulate((log_counts - 2 * n)[::-1])[::-1] / 2 - log_norm.sum()
    # The tail beyond all products of less than that depth, and their number.
    reached, exact = -log_tails[depth], np.logaddexp.reduce(log_counts[:depth])
    levels = np.column_stack([-log_norm, -parts - log_norm])
    spectrum = jd.protocols.ProductSpectrum(tuple((row, np.zeros(2)) for row in levels))
    assert exact <= spectrum.log_rank(reached) <= 1.012 * exact


def test_fitted_exponents():
    curves = protocol_curves()
    for name, window, exponent, tolerance in (
        ("static_rank", (1e3, 1e4), 1 / 2, 0.05),
        ("driven_rank", (1e4, 1e8), 2 / 3, 0.05),
        ("static_entropy", (30, 300), 1, 0.15),
        ("driven_entropy", (1e3, 4e3), 2, 0.15),
    ):
        assert jd.fits.power_law(*curves[name], window).exponent == pytest.approx(
            exponent, abs=tolerance
        )


def test_fits_leave_out_the_floor_and_saturation():
    assert jd.fits.rank_exponent(jd.Spectrum(listed(12, 1.0), 1e-10)).window[1] < np.log(1e8) + 1e-9
    few = jd.protocols.weak_pairs_spectrum(400)
    fit = jd.fits.entropy_exponent(few, (30, 1e4))
    assert fit.window[1] < 200 and fit.exponent == pytest.approx(1, abs=0.1)
    with pytest.raises(ValueError, match="saturation"):
        jd.fits.rank_exponent(few, (1e5, 1e6))
