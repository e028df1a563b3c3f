"""Sequences of six atoms, in and out, against Pulser's own simulator."""

import jax.numpy as jnp
import numpy as np
import pulser
import pytest
from pulser_simulation import QutipEmulator

import jaxdyn as jd
from jaxdyn.interop import from_pulser, to_pulser

POSITIONS = np.array([[0, 0], [7.1, 0.4], [13.9, -1], [0.5, 6.6], [8, 7.5], [15, 6.1]]) - [7, 3]
REGISTER = pulser.Register(dict(zip("fbdace", POSITIONS, strict=True)))


def simulated(sequence):
    """The final state. Pulser lists the Rydberg state first, and jaxdyn the ground state."""
    result = QutipEmulator.from_sequence(sequence).run(atol=1e-10, rtol=1e-10)
    return result.states[-1].full().ravel()[::-1]


def sequence_on(device, channel="rydberg_global"):
    sequence = pulser.Sequence(REGISTER, device)
    sequence.declare_channel("one", channel, "a" if "local" in channel else None)
    return sequence


def incoming():
    sequence = sequence_on(pulser.AnalogDevice)
    sequence.add(
        pulser.Pulse(pulser.BlackmanWaveform(400, 2.0), pulser.RampWaveform(400, -6, 3), 0.3), "one"
    )
    sequence.add(pulser.Pulse.ConstantPulse(120, 5.0, 2.0, 1.9, post_phase_shift=0.4), "one")
    sequence.delay(40, "one")
    sequence.add(pulser.Pulse.ConstantDetuning(pulser.BlackmanWaveform(300, 1.2), -4.0, 4.0), "one")
    return sequence


@pytest.mark.slow
def test_a_sequence_comes_in_and_goes_out_again():
    expected = simulated(sequence := incoming())
    model, start, drive = from_pulser(sequence)
    # Between the samples Pulser's simulator takes a cubic spline, which rings at a jump.
    assert 1 - abs(np.vdot(expected, jd.evolve(model, start, drive).vector)) ** 2 < 1e-6
    again = to_pulser(drive, REGISTER, pulser.AnalogDevice)
    np.testing.assert_allclose(from_pulser(again)[2].coefficients, drive.coefficients, atol=1e-6)
    assert 1 - abs(np.vdot(expected, simulated(again))) ** 2 < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("device", [pulser.AnalogDevice, pulser.MockDevice], ids=lambda x: x.name)
def test_a_phase_that_changes_all_the_time_goes_out(device):
    def phase(t):
        return 0.4 + 2 * jnp.sin(7 * t) + 9 * t

    def controls(t):
        omega = 8 * jnp.sin(np.pi * t / 0.6) ** 2
        return jnp.array([omega * jnp.cos(phase(t)), omega * jnp.sin(phase(t)), 10 * t - 4])

    drive = jd.Smooth(controls, 0.6)
    sequence = to_pulser(drive, POSITIONS, device)
    model, start, _ = from_pulser(sequence)
    ours, theirs = np.asarray(jd.evolve(model, start, drive).vector), simulated(sequence)
    excited = np.array([k.bit_count() for k in range(64)])
    # A device with a clock plays the phase as a detuning, which leaves a turn about Z.
    turns = np.linspace(0, 2 * np.pi, 20001) if device is pulser.AnalogDevice else np.zeros(1)
    overlaps = np.exp(1j * np.outer(turns, excited)) @ (theirs.conj() * ours)
    assert 1 - np.abs(overlaps).max() ** 2 < 1e-5


def test_what_is_not_supported_is_refused_by_name():
    pulse = pulser.Pulse.ConstantPulse(100, 1.0, 0.0, 0.0)
    for channel, words in (
        ("rydberg_local", "local Rydberg"),
        ("raman_global", "Raman"),
        ("mw_global", "Microwave"),
    ):
        (sequence := sequence_on(pulser.MockDevice, channel)).add(pulse, "one")
        with pytest.raises(ValueError, match=words):
            from_pulser(sequence)
    masked, mapped, open_ = (sequence_on(pulser.MockDevice) for _ in range(3))
    masked.config_slm_mask(["a"])
    mapped.config_detuning_map(REGISTER.define_detuning_map({"a": 1.0}), "dmm_0")
    mapped.add_dmm_detuning(pulser.ConstantWaveform(100, -1.0), "dmm_0")
    open_.delay(open_.declare_variable("wait", dtype=int), "one")
    for sequence, words in ((masked, "SLM mask"), (mapped, "DMM"), (open_, "parametrized")):
        sequence.add(pulse, "one")
        with pytest.raises(ValueError, match=words):
            from_pulser(sequence)


def test_the_device_has_the_last_word():
    with pytest.raises(ValueError, match="AnalogDevice refuses this: .*amplitude"):
        to_pulser(jd.Pulse([[20.0, 0.0]], 0.1), REGISTER, pulser.AnalogDevice)
    with pytest.warns(UserWarning, match="clock needs 104"):
        sequence = to_pulser(jd.Pulse([[2.0, 1.0]], 0.1013), [0.0], pulser.AnalogDevice)
    assert from_pulser(sequence)[2](np.array([0.05, 0.103])).tolist() == [[2, 0, 1], [0, 0, 0]]
