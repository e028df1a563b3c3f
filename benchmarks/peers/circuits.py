"""qulacs, by splitting an Ising model into its diagonal and its transverse field."""

import functools

import numpy as np

from benchmarks.peers.route import Route
from benchmarks.workloads import STEP

# Blanes and Moan's splitting of order 6 in 10 stages (2002), from its first halves.
_A = [
    0.0502627644003922,
    0.413514300428344,
    0.0450798897943977,
    -0.188054853819569,
    0.54196067845078,
]
_B = [0.148816447901042, -0.132385865767784, 0.067307604692185, 0.432666402578175]
_DIAGONAL = [*_A, 1 - 2 * sum(_A), *_A[::-1]]
_FIELD = [*_B, 0.5 - sum(_B), 0.5 - sum(_B), *_B[::-1]]
_GATE_SITES = 8


def _diagonals(work):
    """The diagonal terms, gathered on as few runs of sites as will hold them."""
    runs = []
    terms = [term for term in work.drift if set(term[0]) == {"Z"}]
    for _, support, strength in sorted(terms, key=lambda term: min(term[1])):
        if not runs or max(support) not in runs[-1][0]:
            sites = range(min(support), min(min(support) + _GATE_SITES, work.sites))
            runs.append((sites, np.zeros(2 ** len(sites))))
        sites, energies = runs[-1]
        spins = (1 - 2 * (np.arange(len(energies)) >> sites[-1] - site & 1) for site in support)
        energies += strength * np.prod(list(spins), axis=0)
    return [([work.sites - 1 - site for site in sites[::-1]], energies) for sites, energies in runs]


def qulacs_(work, kind):
    import qulacs

    diagonals, qubits = _diagonals(work), range(work.sites)
    (field,) = {strength for word, _, strength in work.drift if word == "X"}
    start, state = qulacs.QuantumState(work.sites), qulacs.QuantumState(work.sites)
    start.load(work.vector)

    def circuit(drive, duration, steps):
        """The last diagonal of a step is merged with the first of the next."""
        gates, h, t, due = qulacs.QuantumCircuit(work.sites), duration / steps, 0.0, 0.0
        for a, b in [*zip(_DIAGONAL, [*_FIELD, None], strict=True)] * steps + [(0, 0)]:
            t, due = t + a * h, due + a * h
            if b is not None:
                for targets, energies in diagonals:
                    gates.add_gate(
                        qulacs.gate.DiagonalMatrix(targets, np.exp(-1j * due * energies))
                    )
                for qubit in qubits if b else ():
                    gates.add_RotX_gate(qubit, 2 * b * h * (field + drive(t)))
                due = 0.0
        return gates

    @functools.cache
    def circuits(steps, *numbers):
        if kind == "wave":
            return [circuit(lambda t: numbers[0] * np.sin(numbers[1] * t), 1.0, steps)]
        return [circuit(lambda t, s=s: s, STEP, steps) for s in numbers]

    def run(steps, numbers):
        state.load(start)
        for gates in circuits(steps, *numbers):
            gates.update_quantum_state(state)
        return state

    efforts = range(32, 200, 4) if kind == "wave" else range(1, 5)
    return Route(lambda steps: functools.partial(run, steps), efforts, lambda x: x.get_vector())
