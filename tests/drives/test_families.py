"""Every drive of a family meets its limits, between sample points too."""

import jax
import numpy as np
import pytest

import jaxdyn as jd

BOUNDS, LIMITS = np.array([[-0.5, 0.5], [0.1, 2.0]]), {"slew": [2.0, 6.0], "energy": [0.1, 1.5]}
TIMES = np.linspace(0, 2, 20001)[:-1]


@pytest.mark.parametrize(
    "family",
    [
        jd.families.piecewise(6, 2.0, BOUNDS, free_times=True, **LIMITS),
        jd.families.fourier(9.0, 2.0, BOUNDS, **LIMITS),
        jd.families.chebyshev(7, 2.0, BOUNDS, **LIMITS),
        jd.families.spline(5, 2.0, BOUNDS, **LIMITS),
    ],
)
def test_limits_hold_and_bind(family):
    make = jax.jit(lambda x: family.drive(x))
    bounded, used = np.zeros(2), np.zeros((2, 2))
    for parameters in np.random.default_rng(0).uniform(-3, 3, (8, family.size)).clip(-1, 1):
        drive = make(parameters)
        values, times = np.asarray(drive(TIMES)), TIMES
        assert np.all((values >= BOUNDS[:, 0]) & (values <= BOUNDS[:, 1]))
        bounded = np.maximum(bounded, np.ptp(values, axis=0) / np.ptp(BOUNDS, axis=1))
        energy = 2 * np.mean(values**2, axis=0) / LIMITS["energy"]
        if isinstance(drive, jd.Pulse):
            values, times = drive.amplitudes, (drive.edges[1:] + drive.edges[:-1]) / 2
        slew = np.abs(np.diff(values, axis=0) / np.diff(times)[:, None]).max(0) / LIMITS["slew"]
        assert np.all(energy <= 1.001) and np.all(slew <= 1)
        used = np.maximum(used, [energy, slew])
    # Each limit binds some drive, and no control is shrunk to a constant to meet them.
    assert np.all(used.max(axis=1) > 0.95) and np.all(used[1] > 0.3) and np.all(bounded > 0.1)


def test_fourier_drives_hold_only_their_band():
    family = jd.families.fourier(9.0, 2.0)
    values = np.asarray(family.drive(np.linspace(-1, 1, family.size))(TIMES))
    angles = np.outer(TIMES, np.linspace(0, 9, 7))
    basis = np.hstack([np.cos(angles), np.sin(angles)])
    assert np.abs(basis @ np.linalg.lstsq(basis, values)[0] - values).max() < 1e-11


def test_bang_bang_switches_each_control_at_its_own_times():
    drive = jd.families.bang_bang(1, 2.0, BOUNDS).drive(np.array([1, -1, 0.5, -0.5]))
    assert drive.edges.tolist() == [0, 0.5, 1.5, 2]
    assert drive.amplitudes.tolist() == [[0.5, 0.1], [0.5, 2.0], [-0.5, 2.0]]
