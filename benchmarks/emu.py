"""emu-mps on the Rydberg sweep. It runs in an environment of its own, and prints JSON."""

import json
import logging
import sys
import time

import emu_mps
import numpy as np
import pulser
import torch

from benchmarks.rydberg_sweep import ATOMS, BLOCKADE, CORNERS, DURATION, TIMES, VALUES


def entropies(nanoseconds, bond):
    device = pulser.MockDevice
    spacing = (device.interaction_coeff / BLOCKADE) ** (1 / 6)
    sequence = pulser.Sequence(pulser.Register.rectangle(1, ATOMS, spacing, prefix="q"), device)
    sequence.declare_channel("all", "rydberg_global")
    for length, first, last in zip(np.diff(CORNERS), VALUES, VALUES[1:], strict=False):
        ramps = (
            pulser.RampWaveform(round(1e3 * length), *x) for x in zip(first, last, strict=True)
        )
        sequence.add(pulser.Pulse(*ramps, 0), "all")
    entropy = emu_mps.EntanglementEntropy(ATOMS // 2 - 1, evaluation_times=TIMES / DURATION)
    config = emu_mps.MPSConfig(
        dt=nanoseconds,
        max_bond_dim=bond,
        observables=[entropy],
        interaction_cutoff=0.9 * BLOCKADE / 5**6,
        optimize_qubit_ordering=False,
        log_level=logging.ERROR,
    )
    results = emu_mps.MPSBackend(sequence, config=config).run()
    return [float(x) for x in results.get_tagged_results()[entropy.tag]]


if __name__ == "__main__":
    # Its tensors are too small to share between threads.
    torch.set_num_threads(1)
    began = time.perf_counter()
    found = entropies(*map(int, sys.argv[1:]))
    print(json.dumps({"seconds": time.perf_counter() - began, "entropies": found}))
