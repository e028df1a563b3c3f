"""The studies: their fits on curves of a known law, their data, and their options."""

from pathlib import Path

import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.app import storage
from jaxdyn.app.cli import main
from jaxdyn.app.studies import crossover, draws, half_rates

FIGURES = Path(__file__).parents[2] / "docs/figures"


def test_the_fits_recover_a_known_law():
    rates, depths = 2.0 ** np.arange(-4, 16), np.array([20.0, 40, 80, 160])
    plateau = depths**1.5
    half = 0.3 * plateau**0.75
    share = 1 / (1 + (half / rates[:, None]) ** 2)
    noise = 1 + 0.02 * np.random.default_rng(0).normal(size=(len(rates), 16, 4))
    found = half_rates.analysed(rates, depths, (plateau * share)[:, None] * noise)
    np.testing.assert_allclose(found["half_rate"], half, rtol=0.04)
    assert found["exponent_in_plateau"] == pytest.approx(0.75, abs=0.02)
    assert found["exponent_in_depth"] == pytest.approx(1.125, abs=0.03)
    assert 1e-4 < found["exponent_in_plateau_error"] < 0.01
    # From a quarter to three quarters, this curve takes a factor of 3.
    np.testing.assert_allclose(found["octaves_of_rise"], np.log2(3), atol=0.15)
    assert found["scatter_scaled"] < 0.02 and found["scatter_unscaled"] > 0.2


def test_ranks_are_interpolated_and_refused_near_the_floor():
    values = np.exp(-3.0 * np.arange(20))
    ranks = draws.ranks_at(values, 1e-15, [7.5, 30.0, 34.0])
    np.testing.assert_allclose(ranks, [2.5, 10, np.nan], atol=1e-3)
    assert np.ceil(ranks[0]) == jd.Spectrum(values, 1e-15).rank(np.exp(-7.5))


def test_random_waves_have_their_bandwidth_and_their_power():
    times = (np.arange(2048) + 0.5) / 2048
    field = np.asarray(draws.random_waves(60.0, 3)(times))[:, 0]
    assert np.mean(field**2) == pytest.approx(1, abs=0.01)
    power = np.abs(np.fft.rfft(field * np.hanning(len(times)))) ** 2
    assert power[13:].sum() < 1e-4 * power.sum() < power[7:10].sum()


@pytest.mark.parametrize("name", ["crossover", "amplification"])
def test_the_published_data_give_the_published_fits(tmp_path, name):
    data = FIGURES / f"{name}.h5"
    assert main(["reproduce", name, "--redraw", str(data), "--out", str(tmp_path)]) == 0
    again = jd.load(tmp_path)
    for key, published in storage.from_hdf5(data)[0].items():
        np.testing.assert_allclose(again[key], published, rtol=1e-9, err_msg=key)
    assert {x.name for x in tmp_path.glob("*.png")} == {
        x.name for x in FIGURES.glob(f"{name}*.png")
    }


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("laws --seeds 3", "takes no --seeds"),
        ("crossover --sizes 9 40", "--sizes"),
        ("crossover --ranks 0", "--ranks"),
        ("amplification --seeds 0", "--seeds"),
        ("crossover --redraw missing.h5", "does not exist"),
        ("crossover --quick --redraw missing.h5", "settings from the data"),
        ("crossover --redraw amplification.h5", "not the data.h5"),
    ],
)
def test_bad_options_are_refused_at_once(tmp_path, capsys, monkeypatch, words, cause):
    monkeypatch.chdir(FIGURES)
    assert main(["reproduce", *words.split(), "--out", str(tmp_path)]) == 2
    assert cause in capsys.readouterr().err


def test_an_unfinished_study_of_an_earlier_release_resumes(tmp_path):
    """Its stages all ended, and had no times."""
    size = {"sites": 6, "rank": 4, "seeds": 1, "starts": 4, "steps": 30}
    size |= {"switches": [2], "bandwidth": [8]}
    saved = {"static/value": -9.0, "constant/value": -8.0}
    saved |= {f"{x}/0/{y}": -7.0 for x in ("switches/2", "bandwidth/8") for y in ("best", "random")}
    (tmp_path / "checkpoint.h5").write_bytes(
        storage.to_hdf5(saved, {"job": "crossover", "config": size})
    )
    assert main(["reproduce", "crossover", "--quick", "--resume", "--out", str(tmp_path)]) == 0
    summary = jd.load(tmp_path)["summary"]
    assert (summary["static"], summary["best_by_bandwidth"], summary["config"]) == (-9, [-7], size)


@pytest.mark.slow
def test_the_options_of_the_crossover(tmp_path):
    options = ["--quick", "--sizes", "5", "6", "--ranks", "3", "5", "--seeds", "2"]
    assert main(["reproduce", "crossover", *options, "--out", str(tmp_path)]) == 0
    found = jd.load(tmp_path)
    assert found["ranks_by_signs"].shape[1] == 2 and len(found["half_rate_by_size"]) == 2
    assert np.all(found["ranks_by_signs"][-1].mean(0) > found["ranks_by_signs"][0].mean(0))
    assert np.all(np.diff(found["best_by_phase_and_rank"]) < 0)
    assert crossover.chosen(False, None, [64], None)["by_rank"]["sites_a_side"] == 7
