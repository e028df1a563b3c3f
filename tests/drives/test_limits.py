"""Pinned ends, joint limits and free durations hold for every drive of every family."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdyn as jd
from tests.systems import central_difference

SIZES = {"piecewise": 7, "bang_bang": 2, "fourier": 7.0, "chebyshev": 9, "spline": 5}
FRACTIONS = np.concatenate([[0], np.geomspace(1e-12, 1e-3, 60), np.linspace(1e-3, 0.5, 1500)])
FRACTIONS = np.concatenate([FRACTIONS, (1 - FRACTIONS[-2::-1]).clip(max=1 - 1e-14)])


def random_limits(rng, name):
    """Three controls, with limits that some constant drive meets, and often only just."""
    bounds = np.sort(rng.choice([-2.0, -0.7, 0.0, 0.2, 1.3, 3.0], (3, 2)), axis=1)
    quietest = np.clip(0, *bounds.T)
    choices = np.column_stack([bounds, quietest, bounds.mean(axis=1)])
    ends = [None if rng.random() < 0.3 else rng.choice(row) for row in choices]
    if name == "bang_bang":
        ends = [
            q if x is not None and q in b else None
            for x, q, b in zip(ends, quietest, bounds, strict=True)
        ]
    resting = np.array([q if x is None else x for x, q in zip(ends, quietest, strict=True)])
    groups = [group for group in ((0, 1), (2, 1)) if rng.random() < 0.6]
    room = [rng.choice([0, 0.3, 2.0]) for _ in groups]
    joint = [
        (g, max(np.linalg.norm(resting[list(g)]) + x, 0.1))
        for g, x in zip(groups, room, strict=True)
    ]
    limits = {"ends": ends, "joint": joint}
    if name != "bang_bang":
        limits["slew"] = rng.uniform(0.5, 20, 3) if rng.random() < 0.5 else None
        limits["energy"] = (
            2.3 * resting**2 + rng.uniform(0.01, 2, 3) if rng.random() < 0.5 else None
        )
    if name == "piecewise":
        limits["free_times"] = rng.random() < 0.5
    return bounds, limits


def check_limits(name, seed):
    rng = np.random.default_rng(seed)
    bounds, limits = random_limits(rng, name)
    family = getattr(jd.families, name)(SIZES[name], (0.4, 2.3), bounds, **limits)
    points = rng.uniform(-1.6, 1.6, (12, family.size)).clip(-1, 1)
    points[:3] = np.array([0, 1, -1])[:, None]

    def seen(x):
        drive = family.drive(x)
        slope = jax.grad(lambda y: jnp.sin(family.drive(y).coefficients).sum())(x)
        return drive, drive(drive.duration * FRACTIONS), slope

    drives, all_values, slopes = jax.device_get(jax.jit(jax.vmap(seen))(points))
    assert np.isfinite(slopes).all()
    for edges, series, values in zip(drives.edges, drives.coefficients, all_values, strict=True):
        times = edges[-1] * FRACTIONS
        assert 0.4 <= edges[-1] <= 2.3
        assert np.all((values >= bounds[:, 0] - 1e-14) & (values <= bounds[:, 1] + 1e-14))
        for control, end in enumerate(limits["ends"]):
            assert end is None or np.abs(values[[0, -1], control] - end).max() < 1e-11
        for group, radius in limits["joint"]:
            assert np.linalg.norm(values[:, group], axis=1).max() <= radius + 1e-13
        energy = np.trapezoid(values**2, times, axis=0)
        if name == "piecewise":
            values, times = series[:, 0], (edges[1:] + edges[:-1]) / 2
            energy = np.diff(edges) @ values**2
        if limits.get("energy") is not None:
            assert np.all(energy <= limits["energy"] * (1 + 1e-4))
        if limits.get("slew") is not None:
            assert np.all(
                np.abs(np.diff(values, axis=0)) <= np.diff(times)[:, None] * limits["slew"] + 1e-13
            )


@pytest.mark.parametrize("name", ["piecewise", "fourier"])
def test_limits_hold(name):
    check_limits(name, 3)


@pytest.mark.slow
@pytest.mark.parametrize("name", SIZES)
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32))
def test_every_drive_meets_all_its_limits(name, seed):
    check_limits(name, seed)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["piecewise", "fourier", "chebyshev", "spline"])
def test_the_limits_leave_room_for_a_drive_inside_them(name):
    """A search reaches a target that touches a bound at its ends, and is within a joint limit."""
    size = {"fourier": 2 * np.pi / 1.3, "chebyshev": 4}.get(name, 6)
    family = getattr(jd.families, name)(
        size, 1.3, [[0, 9], [-9, 9]], ends=[0, None], joint=[((0, 1), 2.0)]
    )
    times = 1.3 * (np.arange(6) + 0.5) / 6 if name == "piecewise" else np.linspace(0, 1.3, 41)
    x = (times - times[0]) / np.ptp(times)
    bump = np.sin(np.pi * x) if name == "fourier" else 4 * x * (1 - x)
    target = np.column_stack([1.7 * bump, -0.4 + 0 * x])
    best = jd.optimize(
        lambda d: jnp.sum((d(times) - target) ** 2),
        family,
        maximize=False,
        starts=8,
        polish=300,
        baselines=False,
    )
    assert best.value < 1e-12
    again = jd.optimize(
        lambda d: jnp.sum((d(times) - target) ** 2),
        family,
        starts=1,
        steps=1,
        initial=best.drive,
        baselines=False,
    )
    assert again.history[0, 0] < 1e-10


@pytest.mark.slow
def test_a_free_duration_keeps_the_bandwidth_and_has_a_slope():
    family = jd.families.fourier(9.0, (0.5, 2.0))
    x = np.append(np.linspace(-1, 1, family.size - 1), 0.2)
    drive = family.drive(x)
    times = np.linspace(0, 1.4, 400)
    angles = np.outer(times, np.linspace(0, 9, 7))
    basis, values = (
        np.hstack([np.cos(angles), np.sin(angles)]),
        np.asarray(drive(times * (1 - 1e-15))),
    )
    assert drive.duration == pytest.approx(1.4)
    assert np.abs(basis @ np.linalg.lstsq(basis, values)[0] - values).max() < 1e-11
    value, direction = jax.jit(lambda y: family.drive(y)(0.7)[0]), np.cos(np.arange(family.size))
    assert jax.grad(value)(x) @ direction == pytest.approx(
        float(central_difference(value, x, direction, 1e-5)), rel=1e-6
    )


def test_a_joint_limit_has_the_right_slope_at_zero():
    family = jd.families.piecewise(1, 1.0, [[-3, 3]] * 2, joint=[((0, 1), 2.0)])
    slope = jax.jit(jax.jacfwd(lambda x: family.drive(x).amplitudes[0]))(jnp.zeros(2))
    np.testing.assert_allclose(slope, 2 * np.eye(2), atol=1e-10)


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("piecewise", {"ends": 2}, "ends is outside the bounds"),
        ("piecewise", {"ends": [0, 0, 0]}, "ends must be"),
        ("spline", {"ends": 1, "energy": 0.5}, "energy has to be enough.*ends"),
        ("spline", {"ends": 1, "joint": [((0, 1), 1.2)]}, "these ends.*joint limit"),
        ("spline", {"bounds": [[1, 2]] * 2, "joint": [((0, 1), 1.2)]}, "these bounds.*joint"),
        ("spline", {"joint": [((0, 2), 1.0)]}, "joint names"),
        ("spline", {"joint": ((0, 1), 1.0)}, "joint must be a list"),
        ("spline", {"duration": (2.0, 1.0)}, "shortest"),
        ("spline", {"bounds": [1, 2], "duration": (0.1, 2.0), "energy": 1.0}, "energy"),
        ("bang_bang", {"ends": 0}, "bang_bang can pin ends only at a bound"),
        ("chebyshev", {"degree": 1, "ends": 0}, "Raise degree"),
    ],
)
def test_limits_that_contradict_each_other_are_refused_by_name(name, arguments, words):
    arguments = {"duration": 1.0, "bounds": [[-1, 1]] * 2} | arguments
    with pytest.raises((ValueError, TypeError), match=words):
        getattr(jd.families, name)(arguments.pop("degree", 4), **arguments)
