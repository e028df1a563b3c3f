"""Pulser's sequences of global Rydberg pulses, in its units: µs, rad/µs and µm.

Level 0 is the ground state, and level 1 the Rydberg state. The Hamiltonian is
Σ C₆/r⁶ n_i n_j + Ω/2 Σ (cos φ X_i + sin φ Y_i) − δ Σ n_i. It has to be linear in its controls, so
those are Ω cos φ, Ω sin φ and δ.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxdyn.drives.drive import Drive
from jaxdyn.drives.polynomial import Polynomial
from jaxdyn.interop.optional import library
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.named import rydberg
from jaxdyn.model.terms import terms
from jaxdyn.states.product import product_state
from jaxdyn.states.state import State
from jaxdyn.support.checks import is_traced, numbers, warn

if TYPE_CHECKING:
    import pulser

# Pulser has one sample for each ns.
_PER_MICROSECOND = 1000
_CHANNEL = "rydberg"


def _refuse_the_unsupported(sequence: "pulser.Sequence") -> None:
    if not isinstance(sequence, library("pulser", "pulser-core").Sequence):
        raise TypeError(f"Give a pulser.Sequence, not {type(sequence).__name__}.")
    if sequence.is_parametrized() or sequence.is_register_mappable():
        raise ValueError(
            "A parametrized sequence or a mappable register is not supported. Call build() first."
        )
    # Pulser's own sampler reads this attribute, for which it has no public name.
    if sequence._slm_mask_targets:
        raise ValueError("An SLM mask is not supported. Use global Rydberg pulses alone.")


def from_pulser(sequence: "pulser.Sequence") -> tuple[Hamiltonian, State, Polynomial]:
    """The model, the start and the drive of a sequence of global Rydberg pulses.

    The samples are those that are programmed, without modulation or noise. As in Pulser's own
    simulator, sample k is the value at k ns, and the drive has fallen to zero at its end.

    Args:
        sequence: A built `pulser.Sequence`. Site k is the k-th atom of its register.

    Returns:
        A `Hamiltonian` with the controls Ω cos φ, Ω sin φ and δ, all atoms in the ground state, and
        a drive of ramps from each sample to the next. Times are in µs.

    >>> import pulser
    >>> atoms = pulser.Register.square(2, spacing=8, prefix="q")
    >>> sequence = pulser.Sequence(atoms, pulser.MockDevice)
    >>> sequence.declare_channel("ising", "rydberg_global")
    >>> sequence.add(pulser.Pulse.ConstantPulse(100, 2.0, -1.0, 0.0), "ising")
    >>> print(from_pulser(sequence)[2](0.05))
    [ 2.  0. -1.]
    """
    _refuse_the_unsupported(sequence)
    if not (count := sequence.get_duration()):
        raise ValueError("The sequence is empty. Add a pulse.")
    played = library("pulser.sampler", "pulser-core").sample(sequence, extended_duration=count)
    values = np.zeros((count + 1, 3))
    for name, channel in sequence.declared_channels.items():
        own = played.channel_samples[name]
        amplitude, detuning, phase = (
            x.as_array(detach=True) for x in (own.amp, own.det, own.phase)
        )
        kind = type(channel).__name__
        if (kind, channel.addressing) != ("Rydberg", "Global") and not own.is_empty():
            what = (
                "a detuning map (DMM)"
                if kind == "DMM"
                else f"a {channel.addressing.lower()} {kind} channel"
            )
            raise ValueError(
                f'"{name}" is {what}, which is not supported. Use global Rydberg pulses alone.'
            )
        if channel.basis == "XY":
            raise ValueError("The XY mode of a Microwave channel is not supported.")
        values[:-1] += np.column_stack(
            [amplitude * np.cos(phase), amplitude * np.sin(phase), detuning]
        )

    positions = np.array([x.as_array(detach=True) for x in sequence.register.qubits.values()])
    lattice = Lattice((len(positions),))
    real = rydberg(lattice, interaction=sequence.device.interaction_coeff, positions=positions)
    in_phase, detuned = real.controls
    model = Hamiltonian(
        real.lattice, real.drift, [in_phase, terms("Y", lattice.sites, 0.5), detuned]
    )
    drive = Polynomial.linear(np.arange(count + 1) / _PER_MICROSECOND, values)
    return model, product_state(model.lattice, "0"), drive


def _samples(drive: Drive, clock: int, least: int) -> Float[np.ndarray, "samples 3"]:
    """The three controls at each ns, followed by zeros up to the next tick of the clock."""
    if not isinstance(drive, Drive) or is_traced(drive):
        raise TypeError("to_pulser() takes one Pulse, Polynomial or Smooth, such as best.drive.")
    if drive.n_controls not in (2, 3):
        raise ValueError(
            f"The drive has {drive.n_controls} control(s). Pulser takes (Ω, δ), as models.rydberg "
            "has, or (Ω cos φ, Ω sin φ, δ), as from_pulser gives."
        )
    exact = float(drive.duration) * _PER_MICROSECOND
    if not 1 <= exact <= 1e7:
        raise ValueError(f"The drive lasts {exact:g} ns. Give its times in µs.")
    count = max(math.ceil(exact / clock - 1e-9) * clock, least)
    if count - exact > 1e-6:
        warn(
            f"The drive lasts {exact:g} ns, and the device's clock needs {count}. The controls are "
            "off for the rest, while the atoms still interact."
        )
    # A sample that falls on an edge of a pulse belongs to the interval that begins there.
    times = (np.arange(count) + 1e-11 * count) / _PER_MICROSECOND
    values = np.array(numbers(drive(times), "The drive", real=True))
    return values if drive.n_controls == 3 else np.insert(values, 1, 0, axis=1)


def _phases(values: Float[np.ndarray, "samples 3"]) -> Float[np.ndarray, " samples"]:
    """φ without jumps of 2π. Where the amplitude is zero, it stays as it was."""
    amplitude = np.hypot(values[:, 0], values[:, 1])
    is_on = amplitude > 1e-7 * amplitude.max()
    latest = np.maximum.accumulate(np.where(is_on, np.arange(len(values)), is_on.argmax()))
    return np.unwrap(np.arctan2(values[:, 1], values[:, 0])[latest])


def _runs(phases: np.ndarray, is_on: np.ndarray, clock: int, least: int) -> list[int] | None:
    """The edges of pulses of one phase each, or None if the device's clock does not allow them."""
    edges = [0]
    for change in np.flatnonzero(np.abs(np.diff(phases)) > 1e-9) + 1:
        # The phase may change at any tick since the amplitude was last on.
        earliest = np.flatnonzero(is_on[:change]).max(initial=-1) + 1
        edge = math.ceil(max(earliest, edges[-1] + least) / clock) * clock
        if edge > change or edge + least > len(phases):
            return None
        edges.append(edge)
    return [*edges, len(phases)]


def to_pulser(
    drive: Drive, register: "pulser.Register | ArrayLike", device: "pulser.devices.Device"
) -> "pulser.Sequence":
    """A drive as a sequence on the device's global Rydberg channel, which Pulser has checked.

    Each stretch of one phase becomes a pulse, with no delay between them. A phase that changes more
    often than the device's clock allows is played as a detuning, as in `Pulse.ArbitraryPhase`. The
    final state then differs by one turn of all atoms about Z, which changes no shot and no entropy.

    Args:
        drive: With the controls (Ω, δ) or (Ω cos φ, Ω sin φ, δ), in µs and rad/µs.
        register: A `pulser.Register`, or the atoms' positions in µm, of shape (sites, *axes).
        device: Such as `pulser.AnalogDevice`.

    Returns:
        A `pulser.Sequence`, with the drive's value at each ns.

    >>> import pulser
    >>> to_pulser(jd.Pulse([[2.0, -1.0]], 0.1), [0.0, 8.0], pulser.AnalogDevice).get_duration()
    100
    """
    pulser = library("pulser", "pulser-core")
    offered = getattr(device, "channels", None)
    if not isinstance(offered, dict):
        raise TypeError("device must be one of Pulser's, such as pulser.AnalogDevice.")
    names = [
        k for k, x in offered.items() if (x.basis, x.addressing) == ("ground-rydberg", "Global")
    ]
    if not names:
        raise ValueError(f"{device.name} has no global Rydberg channel. Choose another device.")
    clock, least = offered[names[0]].clock_period, offered[names[0]].min_duration
    if not isinstance(register, pulser.register.base_register.BaseRegister):
        positions = np.asarray(numbers(register, "register", real=True))
        positions = positions.reshape(len(positions), -1)
        kind = pulser.Register3D if positions.shape[1] == 3 else pulser.Register
        flat = np.pad(positions, ((0, 0), (0, int(positions.shape[1] == 1))))
        register = kind.from_coordinates(flat, prefix="q")

    values = _samples(drive, clock, math.ceil(least / clock) * clock)
    amplitude = np.hypot(values[:, 0], values[:, 1])
    detuning = values[:, 2]
    phases = _phases(values)
    edges, cure = _runs(phases, amplitude > 1e-7 * amplitude.max(), clock, least), ""
    if edges is None:
        # In the frame that turns with φ, the phase is constant and the detuning is δ − dφ/dt.
        detuning = detuning - np.gradient(phases) * _PER_MICROSECOND
        edges, phases = [0, len(values)], np.full(len(values), phases[0])
        cure = " The phase is played as a detuning, so let it turn more slowly, and keep Ω above 0."
    try:
        sequence = pulser.Sequence(register, device)
        sequence.declare_channel(_CHANNEL, names[0])
        for start, end in zip(edges[:-1], edges[1:], strict=True):
            waves = (pulser.CustomWaveform(x[start:end]) for x in (amplitude, detuning))
            sequence.add(pulser.Pulse(*waves, phases[end - 1]), _CHANNEL, protocol="no-delay")
    except (ValueError, RuntimeError) as error:
        cause = str(error).partition(" in pulse ")[0].rstrip(".")
        raise ValueError(
            f"{device.name} refuses this: {cause}. Search within the device's limits.{cure}"
        ) from None
    return sequence
