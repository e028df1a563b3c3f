"""TDVP on 60 Rydberg atoms, against TeNPy and emu-mps; and DMRG against TeNPy's."""

import json
import subprocess
import warnings
from pathlib import Path

import jax
import numpy as np
import threadpoolctl

import jaxdyn as jd
from benchmarks import rydberg_sweep as sweep
from benchmarks.peers import tensor_networks as tenpy
from benchmarks.timing import compiled, once, row

ROOT = Path(__file__).parents[1]
# The largest error of the entropy, over all times, that any side may have.
ALLOWED = 1e-3


def _entropies(values, bond, tolerance):
    chain = jd.Lattice((sweep.ATOMS,))
    model = jd.models.rydberg(chain, interaction=sweep.BLOCKADE)
    drive = jd.Polynomial.linear(sweep.CORNERS, values)
    method = jd.methods.Tensor(bond, tolerance=tolerance, certified=False)
    states = jd.evolve(model, jd.product_state(chain, "0"), drive, times=sweep.TIMES, method=method)
    return jd.schmidt(states, sweep.ATOMS // 2).renyi(1.0)


def _emu(nanoseconds, bond):
    command = [
        ROOT / ".venv-emu/bin/python",
        "-m",
        "benchmarks.emu",
        f"{nanoseconds}",
        f"{bond}",
    ]
    output = subprocess.run(command, capture_output=True, check=True, cwd=ROOT, text=True).stdout
    found = json.loads(output.splitlines()[-1])
    return found["seconds"], np.array(found["entropies"])


def _first_within(run, settings, exact, allowed):
    """The time, the error and the setting of the first run that is accurate enough, or the last."""
    for setting in settings:
        seconds, found = run(*setting)
        if (error := float(np.abs(found - exact).max())) <= allowed:
            break
    return seconds, error, setting


def _sweep():
    """The error is measured against ours at a bond of 32, and a tolerance of 0.02."""
    exact = compiled(lambda x: _entropies(x, 32, 0.02), sweep.VALUES)[1]()

    def ours(bond, tolerance):
        return once(compiled(lambda x: _entropies(x, bond, tolerance), sweep.VALUES)[1])

    seconds, error, setting = _first_within(
        ours, [(16, 0.1), (20, 0.1), (24, 0.05)], exact, ALLOWED
    )
    row("Rydberg sweep", seconds, error, f"bond and tolerance {setting}", "")
    slope = jax.grad(lambda x: _entropies(x, *setting)[-1])
    compiling, call = compiled(slope, sweep.VALUES)
    gradient = once(call)[0]
    row(
        "its gradient",
        gradient,
        "",
        f"compiles in {compiling:.2g} s",
        f"{gradient / seconds:.2g} forward passes",
    )

    def by_tenpy(*setting):
        with threadpoolctl.threadpool_limits(1):
            return once(lambda: tenpy.rydberg_entropies(*setting))

    bond = setting[0]
    for name, run, settings in (
        ("TeNPy", by_tenpy, [("TDVP", steps, bond) for steps in (40, 60, 100)]),
        ("TeNPy", by_tenpy, [("W", 100, bond)]),
        ("emu-mps", _emu, [(nanoseconds, bond) for nanoseconds in (20,)]),
    ):
        theirs, reached, own = _first_within(run, settings, exact, ALLOWED)
        row(name, theirs, reached, own, theirs / seconds)


def _ground_state(name, model, sector, exact, allowed, bonds):
    def ours(bond):
        jd.ground_state(model, bond=bond, sector=sector)
        seconds, state = once(lambda: jd.ground_state(model, bond=bond, sector=sector))
        return seconds, jd.expectation(state, model).real

    def theirs(bond):
        with threadpoolctl.threadpool_limits(1):
            return once(lambda: tenpy.ground_energy(name, model.lattice.size, bond))

    settings = [(bond,) for bond in bonds]
    seconds, error, (bond,) = _first_within(ours, settings, exact, allowed)
    row(f"DMRG, {name}", seconds, error, f"bond {bond}", "")
    other, error, (bond,) = _first_within(theirs, settings, exact, allowed)
    row("TeNPy", other, error, f"bond {bond}", other / seconds)


def main():
    warnings.filterwarnings("ignore", module="tenpy")
    row("row", "seconds", "measured error", "setting", "peer's time over ours")
    ising = jd.models.mixed_field_ising(jd.Lattice((100,)), longitudinal=0, transverse=1.0)
    _ground_state("ising", ising, None, 1 - 1 / np.sin(np.pi / 402), 1e-8, (20, 24, 32))
    chain = jd.Lattice((100,), 3)
    spins = jd.Hamiltonian(chain, sum(jd.terms(f"S{x} S{x}", chain.bonds) for x in "xyz"))
    # The published energy has six decimals.
    _ground_state("spin 1", spins, 100, -138.940086, 5e-7, (64, 80, 100))
    # At a larger bond, TeNPy's blocks of one charge pay.
    _ground_state("spin 1", spins, 100, -138.940086, 5e-7, (100,))
    _sweep()
