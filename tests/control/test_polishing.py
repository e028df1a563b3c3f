"""L-BFGS, given starts, more steps, early stops, and the best constant drive."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from tests.systems import standard

TARGET = np.array([0.3, -0.7, 1.5])


def closeness(drive):
    gap = drive(jnp.array([0.1, 0.5, 0.9]))[:, 0] - TARGET
    return -jnp.sum(gap**2) - 50 * (gap[0] - gap[1]) ** 2


@pytest.mark.slow
def test_a_state_transfer_on_three_qubits_reaches_rounding():
    chain = jd.Lattice((3,))
    drift = jd.terms("ZZ", chain.bonds, [1.0, 0.8]) + jd.terms("Z", chain.sites, [0.3, -0.2, 0.5])
    model = jd.Hamiltonian(chain, drift, [jd.terms("X", [i]) for i in range(3)])
    start, target = jd.product_state(chain, "0"), jd.State(chain, np.eye(8)[[0, 7]].sum(0) / 2**0.5)
    result = jd.optimize(
        lambda drive: 1 - jd.fidelity(jd.evolve(model, start, drive), target),
        jd.families.piecewise(12, 5.0, [[-2, 2]] * 3),
        **dict(maximize=False, method="lbfgs", starts=5, steps=80, random=0),
    )
    assert np.median(result.values) < 1e-12 and np.all(np.diff(result.history, axis=0) <= 0)


def test_a_polish_ends_at_the_bound_and_stops_early():
    options = dict(starts=2, steps=5, polish=200, converged=1e-14, random=0)
    result = jd.optimize(closeness, jd.families.piecewise(3, 1.0), **options)
    assert result.value == pytest.approx(-0.25, abs=1e-14) and 10 < len(result.history) <= 40
    assert np.isfinite(result.history).all()
    assert result.constant_drive.amplitudes[0, 0] == pytest.approx(TARGET.mean(), abs=1e-3)
    assert result.static_value < result.constant_value < result.value


@pytest.mark.parametrize(
    "family",
    [
        jd.families.piecewise(3, 1.0, [-2, 1], free_times=True),
        jd.families.bang_bang(3, 1.0),
        pytest.param(jd.families.spline(3, 1.0, [-2, 1]), marks=pytest.mark.slow),
        pytest.param(jd.families.fourier(9.0, 1.0, energy=0.2), marks=pytest.mark.slow),
    ],
)
def test_the_first_start_is_the_initial_drive(family, recwarn):
    drive = family.drive(np.random.default_rng(0).uniform(-0.5, 0.5, family.size))
    result = jd.optimize(closeness, family, initial=drive, starts=2, steps=1, random=0)
    assert result.history[0, 0] == pytest.approx(float(closeness(drive)), rel=1e-6) and not recwarn


@pytest.mark.slow
def test_an_initial_drive_outside_the_family_is_flagged():
    family, options = jd.families.piecewise(2, 1.0), dict(starts=1, steps=1, random=0)
    with pytest.warns(UserWarning, match="not in the family"):
        jd.optimize(closeness, family, initial=jd.Pulse([3.0], 1.0), **options)
    with pytest.raises(ValueError, match="lasts 2"):
        jd.optimize(closeness, family, initial=jd.Pulse([0.0], 2.0), **options)


@pytest.mark.slow
def test_a_finished_search_takes_more_steps():
    family, options = jd.families.piecewise(3, 1.0), dict(method="lbfgs", starts=2, random=0)
    first, whole = (jd.optimize(closeness, family, steps=n, **options) for n in (2, 6))
    more = jd.optimize(closeness, family, steps=6, resume=first, **options)
    assert np.array_equal(more.history, whole.history) and more.value > first.value


@pytest.mark.slow
def test_the_best_constant_drive_is_the_known_one():
    model, start = standard(10)
    result = jd.optimize(
        lambda drive: jd.schmidt(jd.evolve(model, start, drive), 5).log_tail(12),
        jd.families.piecewise(32, 2.0),
    )
    assert result.constant_value == pytest.approx(-5.229, abs=1e-3)
    assert result.value == pytest.approx(-3.634, abs=0.01)
