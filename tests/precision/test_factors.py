"""The first-order state from its two factors, against the 300-bit references and all the digits."""

import json
from fractions import Fraction
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy

import jaxdyn as jd
from jaxdyn.engine.probe import factors
from jaxdyn.precision import fixed as fx
from jaxdyn.precision import graded, host
from tests.systems import RandomSystem, central_difference, complex_normal, dense_probe, standard

REFERENCE = json.loads((Path(__file__).parents[1] / "data/spectra.json").read_text("utf-8"))
slow = pytest.mark.slow


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(x, id=f"{x['sites']}-{len(x['drive'])}", marks=[slow] * (x["sites"] > 5))
        for x in REFERENCE
        if x["kind"] == "first_order"
    ],
)
def test_references_in_double_precision(case):
    n, expected = case["sites"], np.array(case["schmidt_values"], float)
    spectrum = jd.schmidt(jd.first_order(*standard(2 * n), jd.Pulse(case["drive"], 1.0), cut=n), n)
    values, floors = (np.asarray(x)[: len(expected)] for x in (spectrum.values, spectrum.floors))
    deep = expected > 1e-22
    np.testing.assert_allclose(values[deep], expected[deep], rtol=1e-3)
    # The references are written with eleven digits.
    assert np.all(np.abs(values - expected) <= floors + 1e-10 * expected)
    assert floors[deep.sum()] < 1e-23 < spectrum.floor
    tails = np.sqrt(np.cumsum(expected[::-1] ** 2)[::-1])
    assert spectrum.rank(1e-21) == np.sum(tails > 1e-21)
    with pytest.raises(jd.PrecisionError, match="digits="):
        spectrum.rank(1e-30)


def crossing_system(seed, n):
    """Complex and asymmetric. A bond, a longer term and a control cross the middle."""
    return RandomSystem(seed, n, 2, [*((i + 1, i) for i in range(n - 1)), (n // 2 - 2, n // 2)])


@slow
@pytest.mark.parametrize(
    "kind", ["pulse", "polynomial", "unequal", "scattered", "regrown", "overflow"]
)
def test_the_floors_hold_against_all_the_digits(kind, monkeypatch):
    system = crossing_system(3, 8 if kind == "polynomial" else 10)
    cut = {"unequal": 4, "scattered": (0, 1, 2, 3, 9)}.get(kind, system.lattice.size // 2)
    drive = jd.Pulse(system.rng.uniform(-1, 1, (7, 2)), 0.0137)
    if kind == "polynomial":
        drive = jd.Polynomial(system.rng.uniform(-1, 1, (2, 4, 2)), 0.0037)
    if kind == "regrown":
        monkeypatch.setattr(factors, "_most_pieces", lambda *_: 4)
    if kind == "overflow":
        monkeypatch.setattr(factors, "_MOST_ENTRIES", 4 * 32)
    ours, exact = (
        jd.schmidt(jd.first_order(system.model, system.start, drive, cut=cut, digits=digits), cut)
        for digits in (None, 32)
    )
    assert np.all(
        np.abs(ours.values - exact.values) <= ours.floors + 1e-9 * exact.values + exact.floor
    )
    # The deepest floors lie far beneath the rounding of χ itself, unless the factors overflowed.
    assert (ours.floors.min() < 1e-3 * ours.floor) != (kind == "overflow")


@slow
def test_the_gradient_of_a_tail_of_1e_20():
    model, start = standard(12)
    x = np.random.default_rng(0).uniform(-1, 1, 32) * (np.arange(32) % 5 > 0)

    def spectrum(x, digits=None):
        return jd.schmidt(jd.first_order(model, start, jd.Pulse(x, 1.0), cut=6, digits=digits), 6)

    rank = int(spectrum(x).rank(1e-20))
    ours, exact = (
        jax.jit(jax.grad(lambda x, n=n: spectrum(x, n).log_tail(rank)))(x) for n in (None, 26)
    )
    assert np.linalg.norm(ours - exact) < 1e-5 * np.linalg.norm(exact)
    _, tangent = jax.jvp(lambda x: spectrum(x).log_tail(rank), (x,), (np.cos(x),))
    assert tangent == pytest.approx(float(exact @ np.cos(x)), rel=1e-5)


@slow
@pytest.mark.parametrize("cut", [3, 2])
def test_second_derivatives_under_a_continuous_drive(cut):
    system = crossing_system(1, 6)
    x, direction = system.rng.uniform(-1, 1, (2, 1, 7, 2))
    x[:, 2:] = 0

    def entropy(x):
        chi = jd.first_order(system.model, system.start, jd.Polynomial(x, 0.83), cut=cut)
        return jd.schmidt(chi, cut).renyi(1.5)

    slope = jax.jit(jax.grad(entropy))
    assert np.sum(slope(x) * direction) == pytest.approx(
        float(central_difference(jax.jit(entropy), x, direction, 1e-4)), rel=1e-6
    )
    bend = jax.jit(lambda x: jax.jvp(jax.grad(entropy), (x,), (direction,))[1])(x)
    np.testing.assert_allclose(bend, central_difference(slope, x, direction, 1e-4), atol=1e-7)


@slow
def test_other_cuts_counts_and_batches():
    system = crossing_system(2, 6)
    pulse = system.pulse()

    def chi(x):
        return jd.first_order(system.model, system.start, jd.Pulse(x, edges=pulse.edges), cut=3)

    states = jax.vmap(chi)(jnp.stack([0 * pulse.amplitudes, pulse.amplitudes]))
    vector = dense_probe(system, system.vector, pulse, (0, 1, 2))
    for cut, rows in ((3, 8), ((3, 4, 5), 8), (2, 4)):
        spectrum = jd.schmidt(states, cut, count=3)[1]
        expected = scipy.linalg.svdvals(vector.reshape(rows, -1))
        np.testing.assert_allclose(spectrum.values, expected[:3], atol=1e-13)
        assert spectrum.tail(3) == pytest.approx(np.linalg.norm(expected[3:]), abs=1e-13)


@slow
def test_a_plan_and_a_search_keep_to_double_precision(tmp_path, capsys):
    from jaxdyn.app.cli import main

    text = """
    [model]
    lattice = [10]
    name = "mixed_field_ising"
    initial = "+"
    [drive]
    duration = 1.0
    intervals = 8
    bounds = [-1.0, 1.0]
    [optimize]
    probe = "first_order"
    rank = 16
    starts = 3
    steps = 10
    baselines = false
    """
    (config := tmp_path / "job.toml").write_text(text)
    assert main(["optimize", str(config), "--out", str(tmp_path / "out")]) == 0
    summary = jd.load(tmp_path / "out")["summary"]
    assert summary["digits"] is None and not summary["unresolved"]
    assert np.exp(summary["objective"]) < summary["floor"]


@slow
@pytest.mark.parametrize(("n", "cut", "digits"), [(8, 4, 40), (9, 4, 22), (10, 5, 64)])
def test_half_the_digits_agree_with_all(n, cut, digits, monkeypatch):
    system = crossing_system(n, n)
    drive = jd.Pulse(system.rng.uniform(-1, 1, (5, 2)), 10.0 ** (-digits / 14))
    whole = jd.first_order(system.model, system.start, drive, cut=cut, digits=digits)
    monkeypatch.setattr(factors, "_LEAST_TO_HALVE", 2)
    half = jd.first_order(system.model, system.start, drive, cut=cut, digits=digits)
    assert whole.error < half.error < 10.0 ** (-digits / 2) and half.digits == digits
    assert type(half._storage).__name__ == "HalfDigits"
    np.testing.assert_allclose(half.vector, whole.vector, rtol=1e-12, atol=float(half.error))
    for where in (cut, cut - 1):
        ours, exact = jd.schmidt(half, where), jd.schmidt(whole, where)
        assert np.all(
            np.abs(ours.values - exact.values) <= ours.floor + exact.floor + 1e-9 * exact.values
        )
        assert (ours.floor < 10.0**-digits) == (where == cut)


def test_products_on_the_host_are_exact():
    rng = np.random.default_rng(0)
    a, b = (
        host.from_float(complex_normal(rng, *shape) / 99, 5) for shape in ((1, 4100), (4100, 1))
    )

    def exactly(x):
        scales = np.array([Fraction(1, 2 ** (21 * k)) for k in range(len(x))])
        return [
            scales @ part(x).reshape(len(x), -1).astype(int).astype(object)
            for part in (np.real, np.imag)
        ]

    (ar, ai), (br, bi) = exactly(a), exactly(b)
    real, imaginary = exactly(host.shifted(host.product(a, b, 9), -30, 11))
    assert (real[0] * 2**30, imaginary[0] * 2**30) == (ar @ br - ai @ bi, ar @ bi + ai @ br)


@pytest.mark.parametrize("limbs", [32, 33, 36])
def test_a_sum_after_the_carries_is_compiled_rightly(limbs):
    """33 limbs are the wide form of 40 digits."""
    x = np.random.default_rng(0).integers(-(2**30), 2**30, (limbs, 2, 256)) * 1.0
    rounded = jax.jit(lambda x: fx.to_float(fx.carry(x)))
    for scale in (np.nan, 1e9, 1.0, 1.0):
        found = rounded(scale * x)
    np.testing.assert_allclose(found, host.to_float(host.from_planes(x)), rtol=1e-13)


def test_graded_values_against_mpmath():
    """The values span over 45 decades. Float64 alone would see 16."""
    rng, n = np.random.default_rng(1), 14
    rows, columns = 2.0 ** -np.sort(rng.integers(0, 100, (2, n)))
    entries = complex_normal(rng, n, n) / 4
    scaled = graded.Scaled(host.from_float(entries, graded.LIMBS), rows, columns, 1e-30)
    with mpmath.workdps(120):
        exact = mpmath.svd_c(mpmath.matrix(scaled.rounded.tolist()), compute_uv=False)
    assert scaled.diagonal(1e-80)[1] > 1
    values, relative, offset = scaled.rotated(*graded.rotations(scaled.rounded, 1e-80)).diagonal(
        1e-80
    )
    assert relative < 1e-10 and offset < 1e-79 and values.min() < 1e-45
    np.testing.assert_allclose(
        np.sort(values)[::-1], np.array(exact.tolist(), float)[:, 0], rtol=relative + 1e-14
    )


@slow
@pytest.mark.parametrize("labels", ["000000", "+00000", "00+000", "00++00"])
def test_half_the_digits_where_little_or_nothing_crosses(labels, monkeypatch):
    """Nothing moves, so χ is t · n₂n₃ψ."""
    monkeypatch.setattr(factors, "_LEAST_TO_HALVE", 2)
    chain = jd.Lattice((6,))
    model = jd.Hamiltonian(chain, jd.terms("11", [(2, 3)]) + jd.terms("Z", chain.sites))
    chi = jd.first_order(model, jd.product_state(chain, labels), 0.7, cut=3, digits=40)
    spectrum = jd.schmidt(chi, 3)
    assert spectrum.floor < 1e-40 and np.all(spectrum.values[1:] <= spectrum.floor)
    assert spectrum.values[0] == pytest.approx(0.35 * (labels[2:4] == "++"), rel=1e-9, abs=1e-40)
