"""Results that the field knows."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.app.cli import main
from tests.test_docs import ROOT


def test_the_kicked_ising_chain_gains_ln_2_in_each_period(tmp_path):
    text = (ROOT / "configs/spectrum_kicked.toml").read_text("utf-8").replace('"all"', "[6, 2]")
    text = text.replace("[0.5, 1.0, 2.0]", "[0, 0.5, 1, 7, inf]") + '[run]\nfigures = "svg"\n'
    (config := tmp_path / "kicked.toml").write_text(text, "utf-8")
    assert main(["spectrum", str(config), "--out", str(tmp_path / "out")]) == 0
    data = jd.load(tmp_path / "out")
    expected = np.log(2) * np.minimum(data["times"][:, None, None], data["cuts"][:, None])
    assert data["renyi"].shape == (7, 2, 5) and np.allclose(data["renyi"], expected, 0, 1e-10)
    assert data["observables"][0, 0] == pytest.approx(1)
    assert b"<svg" in (tmp_path / "out/scan.svg").read_bytes()


def test_a_thousand_floquet_periods_are_one_call():
    site = jd.Lattice((1,))
    model = jd.Hamiltonian(site, jd.terms("X", [0], 0.1), [jd.terms("X", [0])])
    period = jd.Pulse([0.9], edges=[0.1, 0.3]).then(jd.Pulse([-0.2], 0.4))
    state = jd.evolve(model, jd.product_state(site, "0"), period.repeat(1000))
    assert state.vector[0] == pytest.approx(np.cos(1000 * (0.07 + 0.18 - 0.08)), abs=1e-10)


def test_the_pxp_chain_revives():
    ring = jd.Lattice((14,), periodic=True)
    model = jd.Hamiltonian(ring, jd.terms("0X0", [np.arange(i, i + 3) % 14 for i in range(14)]))
    start, times = jd.product_state(ring, "01" * 7), np.linspace(2, 6, 41)
    returns = jd.fidelity(jd.evolve(model, start, 6.0, times=times), start)
    assert times[returns.argmax()] == pytest.approx(4.8, abs=0.11) and returns.max() > 0.75
    assert returns[:15].max() < 0.01


@pytest.mark.slow
def test_a_pulse_makes_a_ghz_state_of_six_rydberg_atoms():
    chain = jd.Lattice((6,))
    model, start = jd.models.rydberg(chain, interaction=8.0), jd.product_state(chain, "0")
    target = jd.State(chain, jnp.zeros(64).at[jnp.array([0b010101, 0b101010])].set(0.5**0.5))
    result = jd.optimize(
        lambda drive: jd.fidelity(jd.evolve(model, start, drive), target),
        jd.families.piecewise(40, 16.0, [[0, 3], [-6, 6]]),
        **dict(method="lbfgs", starts=4, steps=500, random=0),
    )
    assert result.value > 0.999
