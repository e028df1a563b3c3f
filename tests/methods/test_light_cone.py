"""What a light cone's state answers, and its bounds against the true error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxdyn as jd
from jaxdyn.methods import LightCone
from tests.systems import RandomSystem, complex_normal, standard

slow = pytest.mark.slow


def chain(seed, n):
    return RandomSystem(seed, n, supports=[(i + 1, i) for i in range(n - 1)])


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=slow) for k in range(1, 7))])
def test_the_bound_holds_with_jumps(seed):
    """With an odd seed, only the jumps carry anything along the chain."""
    system, rng = chain(seed, 6), np.random.default_rng(seed)
    bonds, model = system.lattice.bonds, system.model
    jumps = jd.terms(complex_normal(rng, 4, 4) / 4, bonds, complex_normal(rng, 5)) + jd.terms(
        "-", range(6), 0.8
    )
    if seed % 2:
        model = jd.Hamiltonian(system.lattice, None, [model.controls[0]] * 2)
    lossy, pulse, times = jd.Lindbladian(model, jumps), system.pulse(2, 0.21), [0.05, 0.21]
    exact = jd.reduced(jd.evolve(lossy, system.start, pulse, times=times), [3, 2])
    early = []
    for width in (2, 4):
        rho = jd.reduced(
            jd.evolve(lossy, system.start, pulse, times=times, method=LightCone(width=width)),
            [3, 2],
        )
        true = np.array([scipy.linalg.svdvals(x).sum() for x in rho.matrix - exact.matrix])
        assert np.all((true > 1e-9) & (true <= rho.error)) and rho.error[0] < rho.error[1]
        early.append(rho.error[0])
    assert early[1] < early[0] / 2 < 1


def test_the_bound_of_a_jump_is_nearly_reached():
    """A particle falls from site 1 to site 0 at the rate γ, so a window of site 0 misses γt."""
    pair = jd.Lattice((2,))
    model = jd.Lindbladian(jd.Hamiltonian(pair, None), jd.terms("-+", [(0, 1)], 3.0))
    mean = jd.lightcone.expectation(
        model, jd.product_state(pair, "01"), 1e-3, jd.terms("Z", [0]), width=1
    )
    true = abs(mean.value - (2 * np.exp(-9e-3) - 1))
    assert true <= mean.error < 1.02 * true


def test_a_long_open_chain_is_its_middle():
    def lossy(n):
        model, start = standard(n)
        return jd.Lindbladian(model, jd.terms("Z", range(n), 0.4)), start

    long = jd.evolve(*lossy(300), 0.11, method=LightCone(error=1e-5))
    exact = jd.expectation(jd.evolve(*lossy(7), 0.11), jd.terms("X", [3]))
    assert abs(jd.expectation(long, jd.terms("X", [150])) - exact) < 1e-5


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=slow) for k in range(1, 5))])
def test_the_bounds_of_a_first_order_state_hold(seed):
    system = chain(seed, 8)
    pulse = system.pulse(2, 0.37 * (1 + seed))
    exact = jd.first_order(system.model, system.start, pulse, cut=4)
    chi = jd.first_order(system.model, system.start, pulse, cut=4, method=LightCone(width=5))
    for cut in (4, 2):
        ours, true = jd.schmidt(chi, cut), jd.schmidt(exact, cut).values
        assert 1e-9 < np.linalg.norm(np.pad(ours.values, (0, 16))[: len(true)] - true) <= ours.floor
    rho = jd.reduced(chi, [7])
    assert np.linalg.norm(rho.matrix - jd.reduced(exact, [7]).matrix) <= rho.error


@slow
def test_a_scan_has_a_bound_for_each_time_and_cut():
    system = chain(1, 8)
    pulse, times = system.pulse(2, 0.3), [0.45, 0.0, 0.1]
    states = jd.evolve(system.model, system.start, pulse, times=times, method=LightCone(width=6))
    ours, exact = (
        jd.schmidt(states, "all"),
        jd.schmidt(jd.evolve(system.model, system.start, pulse, times=times), "all"),
    )
    assert len(states) == 3 and ours.values.shape == (3, 7, 8)
    assert np.all(np.abs(ours.values - exact.values[..., :8]).max(-1) <= ours.floor + exact.floor)
    assert ours.floor[1, 3] < 1e-13 and 30 * ours.floor[2, 3] < ours.floor[0, 3]
    np.testing.assert_allclose(jd.schmidt(states[2], 4).values, ours.values[2, 3], atol=1e-13)
    lower, upper = ours.renyi_bounds(0.5)
    assert np.all((lower <= exact.renyi(0.5) + 1e-12) & (exact.renyi(0.5) <= upper + 1e-12))


@slow
def test_a_state_passes_through_jit_and_vmap():
    model, start = standard(9)

    def evolved(x):
        return jd.evolve(
            model, start, jd.Pulse(x, 0.2), times=[0.1, 0.2], method=LightCone(width=6)
        )

    batch = np.array([[0.3], [-0.6], [0.0]])
    states, z = jax.jit(jax.vmap(evolved))(batch), jd.terms("Z", [4])
    means = jd.expectation(states, z)
    assert means.shape == (3, 2) and jd.schmidt(states, 4).floor.shape == (3, 2)
    assert (
        abs(means[1, 0] - jd.expectation(jd.evolve(model, start, jd.Pulse(batch[1], 0.1)), z))
        < 1e-6
    )
    assert abs(jd.expectation(states[1, 0], z) - means[1, 0]) < 1e-14


@slow
def test_a_reduced_state_of_fermions_has_their_signs():
    sites = jd.Lattice((12,), kind="fermion")
    model = jd.Hamiltonian(sites, jd.fermions.hopping(sites.bonds, np.exp(1j * np.arange(11))))
    start = jd.product_state(sites, "100111001011")
    rho = jd.reduced(jd.evolve(model, start, 0.3, method=LightCone(width=9)), [6, 4])
    exact = jd.reduced(jd.evolve(model, start, 0.3), [6, 4]).matrix
    assert np.linalg.norm(rho.matrix - exact) <= rho.error < abs(exact[1, 2]) / 2


def test_what_a_narrow_window_leaves_open_is_refused_unless_uncertified():
    (model, start), x = standard(40), jd.terms("X", [20])
    state = jd.evolve(model, start, 1.5, method=LightCone(width=4))
    for question in (lambda: jd.schmidt(state, 20).log_tail(2), lambda: jd.expectation(state, x)):
        with pytest.raises(jd.PrecisionError, match="certified=False"):
            question()
    mean = jax.jit(
        jax.value_and_grad(
            lambda t: jd.expectation(jd.evolve(model, start, t, method=LightCone(width=4)), x).real
        )
    )
    assert np.isnan(mean(1.5)).all()
    rough = jd.evolve(model, start, 1.5, method=LightCone(width=4, certified=False))
    spectrum, window = jd.schmidt(rough, 20), jd.schmidt(jd.evolve(*standard(4), 1.5), 2)
    assert spectrum.log_tail(2) == pytest.approx(float(window.log_tail(2)), abs=1e-12)
    assert all("uncertified" in repr(x) for x in (rough, spectrum, jd.reduced(rough, [20])))
    assert np.isfinite(jd.entropy(jd.reduced(rough, [20]))) and np.isfinite(
        jd.expectation(rough, x)
    )
    with pytest.raises(AttributeError, match="each measure"):
        _ = state.error


@slow
def test_a_smooth_drive_is_read_when_the_state_is_made():
    (model, start), level = standard(6), [0.7]
    drive = jd.Smooth(lambda t: level[0] * jnp.cos(3 * t), 0.4)
    state, exact = (
        jd.evolve(model, start, drive, method=LightCone()),
        jd.evolve(model, start, drive),
    )
    level[0] = -2.0
    np.testing.assert_allclose(jd.schmidt(state, 3).values, jd.schmidt(exact, 3).values, atol=1e-10)


def test_an_uncertified_cone_is_not_refused_for_a_long_time(monkeypatch):
    monkeypatch.setattr("jaxdyn.methods.opening.AFFORDABLE", 2**4)
    spectrum = jd.schmidt(jd.evolve(*standard(40), 9.0, method=LightCone(certified=False)), 20)
    np.testing.assert_allclose(spectrum.values, jd.schmidt(jd.evolve(*standard(4), 9.0), 2).values)
