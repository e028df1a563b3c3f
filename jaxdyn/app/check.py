"""`jaxdyn check`: the hot paths on this device, against stored references and against the CPU."""

import importlib.resources
import json
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxdyn.app.run import environment, say
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.polynomial import Polynomial
from jaxdyn.drives.pulse import Pulse
from jaxdyn.measures.expectation import expectation
from jaxdyn.measures.schmidt import schmidt
from jaxdyn.methods.calls import evolve
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.lindbladian import Lindbladian, Model
from jaxdyn.model.named import mixed_field_ising
from jaxdyn.model.terms import terms
from jaxdyn.states.measurable import Measurable
from jaxdyn.states.product import product_state
from jaxdyn.support import machine


class Case(NamedTuple):
    """A function of a stored drive, and how far it may be from its stored values."""

    function: Callable[[Array], Array]
    tolerance: float
    relative: bool = False


def _evolved(sites: int, drive: Drive, loss: float = 0.0, digits: int | None = None) -> Measurable:
    chain = Lattice((sites,))
    model: Model = mixed_field_ising(chain)
    if loss:
        model = Lindbladian(mixed_field_ising(chain), terms("-", chain.sites, loss))
    return evolve(model, product_state(chain, "+"), drive, digits=digits)


def _values(sites: int, x: Array, count: int, digits: int | None = None) -> Array:
    return schmidt(_evolved(sites, Pulse(x, 1.0), digits=digits), sites // 2, count=count).values


def _field(state: Measurable) -> Array:
    return expectation(state, terms("Y", [1])).real


def _entropy(x: Array) -> Array:
    return schmidt(_evolved(12, Pulse(x, 1.0)), 6).renyi(2.0)


CASES = {
    "Pulse, 18 sites, 12 values": Case(lambda x: _values(18, x, 12), 1e-12),
    "Polynomial, 12 sites": Case(lambda x: _field(_evolved(12, Polynomial(x, 1.0))), 1e-11),
    "Loss, 6 sites": Case(lambda x: _field(_evolved(6, Pulse(x, 1.0), 0.4)), 1e-12),
    "Gradient, 12 sites": Case(jax.grad(_entropy), 1e-9),
    "32 spectra, 12 sites": Case(jax.vmap(lambda x: _values(12, x, 20)), 1e-12),
    "40 digits, 12 sites": Case(lambda x: _values(12, x, 56, 40), 1e-8, relative=True),
}


def references() -> dict[str, dict[str, list[float]]]:
    """The drive of each case, and the values that SciPy or integer arithmetic gave for it."""
    text = (importlib.resources.files("jaxdyn.app") / "references.json").read_text("utf-8")
    return json.loads(text)["cases"]


def _measured(
    case: Case, stored: dict[str, list[float]], device: jax.Device
) -> tuple[float, float, float]:
    """The largest error, and the seconds of compiling and of one call."""
    with jax.default_device(device):
        drive, began = jax.device_put(np.array(stored["drive"]), device), time.perf_counter()
        program = jax.jit(lambda x: case.function(x)).lower(drive).compile()
        times = [time.perf_counter() - began]
        while len(times) < 2 or (len(times) < 4 and sum(times[1:]) < 1):
            began = time.perf_counter()
            found = np.asarray(program(drive))
            times.append(time.perf_counter() - began)
    expected = np.array(stored["values"])
    error = np.max(np.abs(found - expected) / (np.abs(expected) if case.relative else 1))
    return float(error), times[0], min(times[1:])


def main() -> bool:
    """Print the table, and say whether every case agrees."""
    device, cpu, stored, sound = machine.device(), jax.devices("cpu")[0], references(), True
    say(", ".join(f"{key} {x}" for part in environment().values() for key, x in part.items()))
    say("\n| Case | Result | Error | Allowed | Compilation | Time | CPU's time over this |")
    say("|---|---|---|---|---|---|---|")
    for name, case in CASES.items():
        try:
            error, compiling, seconds = _measured(case, stored[name], device)
            on_cpu = seconds if device == cpu else _measured(case, stored[name], cpu)[2]
        except jax.errors.JaxRuntimeError as fault:
            sound, cause = False, " ".join(str(fault).replace("|", "/").split())[:200]
            say(f"| {name} | FAILED: {cause} | | | | | |")
            continue
        agrees = error <= case.tolerance
        sound &= agrees
        say(
            f"| {name} | {'ok' if agrees else 'MISMATCH'} | {error:.1e} | {case.tolerance:.0e} | "
            f"{compiling:.1f} s | {seconds:.3g} s | {on_cpu / seconds:.3g} |"
        )
    if device == cpu:
        say("\nThis device is the CPU. For a GPU install jaxdyn[cuda] or jaxdyn[cuda13].")
    say("All cases agree." if sound else "\nSome cases do not agree. Please report this table.")
    return sound
