"""The peers that work on sparse matrices, each within the sector of the model's symmetry."""

import collections
import functools
import itertools

import numpy as np
import scipy.sparse.linalg

from benchmarks.peers.route import TOLERANCES, Route
from benchmarks.workloads import STEP

UNCHECKED = {"check_herm": False, "check_symm": False, "check_pcon": False}


def _basis(work):
    from quspin.basis import spin_basis_1d, spin_basis_general

    if work.symmetry == "reflection" and len(work.shape) > 1:
        grid = np.arange(work.sites).reshape(work.shape)
        maps = {"rows": grid[::-1], "columns": grid[:, ::-1], "diagonal": grid.T}
        return spin_basis_general(
            work.sites, pauli=-1, **{k: (x.ravel(), 0) for k, x in maps.items()}
        )
    if work.local_dim == 3:
        return spin_basis_1d(work.sites, S="1", pauli=0)
    return spin_basis_1d(work.sites, pauli=-1, **({"pblock": 1} if work.symmetry else {}))


def operator_list(work, part):
    """In ladder operators, so that every matrix is real, which halves what has to be read."""
    size = 1 if work.local_dim == 2 else 0.5
    letters = {"X": {"+": size, "-": size}, "Y": {"+": -1j * size, "-": 1j * size}, "Z": {"z": 1}}
    total = collections.Counter()
    for word, support, strength in part:
        for choice in itertools.product(*(letters[x].items() for x in word)):
            names, factors = zip(*choice, strict=True)
            total["".join(names), support] += (strength * np.prod(factors)).real
    return [[word, [[value, *support]]] for (word, support), value in total.items() if value]


def _sector(work):
    """The drift, the control and the start in the sector, and the way back to the whole space."""
    from quspin.operators import hamiltonian

    basis = _basis(work)
    parts = (
        hamiltonian(operator_list(work, part), [], basis=basis, dtype=np.float64, **UNCHECKED)
        for part in work.parts
    )
    embedding = basis.get_proj(np.float64).tocsr()
    return *(part.tocsr() for part in parts), embedding.T @ work.vector, embedding.dot


def _stepped(start, step):
    return lambda signs: functools.reduce(lambda psi, s: step[s](psi), signs, start.copy())


def _sine(t, amplitude, frequency):
    return amplitude * np.sin(frequency * t)


def quspin(work, kind):
    from quspin.operators import hamiltonian

    drift, control, start, full = _sector(work)
    if kind == "wave":

        @functools.cache
        def driven(*wave):
            return hamiltonian([drift], [[control, _sine, wave]], dtype=np.float64, **UNCHECKED)

        def solved(tol):
            return lambda wave: driven(*wave).evolve(start, 0, 1.0, rtol=tol, atol=tol / 100)

        return Route(solved, TOLERANCES, full)
    return exponentials(drift, control, start, full)


def exponentials(drift, control, start, full=np.asarray):
    """QuSpin's route for a pulse of signs."""
    from quspin.tools.evolution import expm_multiply_parallel

    space = np.zeros(2 * len(start), complex)
    steps = {
        s: expm_multiply_parallel(drift + s * control, a=-1j * STEP, dtype=np.complex128)
        for s in (-1, 1)
    }

    def stepped(tol):
        options = {"work_array": space, "overwrite_v": True, "tol": tol}
        return _stepped(start, {s: functools.partial(x.dot, **options) for s, x in steps.items()})

    return Route(stepped, TOLERANCES, full)


def scipy_(work, kind):
    drift, control, start, full = _sector(work)
    action = functools.partial(scipy.sparse.linalg.expm_multiply, traceA=0)
    steps = {s: functools.partial(action, -1j * STEP * (drift + s * control)) for s in (-1, 1)}
    return Route(lambda _: _stepped(start, steps), [None], full)


def qutip_(work, kind, matrix_form=False):
    import qutip

    drift, control, start, full = (
        (*work.sparse, work.vector, np.asarray) if work.loss else _sector(work)
    )
    drift, control, start = map(qutip.Qobj, (drift, control, start))

    def solver(h, tol):
        options = {"method": "vern9", "rtol": tol, "atol": tol / 100, "normalize_output": False}
        if not work.loss:
            return qutip.SESolver(h, options=options)
        jumps = list(map(qutip.Qobj, work.jumps))
        return qutip.MESolver(h, jumps, options=options | {"matrix_form": matrix_form})

    def solved(tol):
        h = qutip.QobjEvo([drift, [control, _sine]], args={"amplitude": 0, "frequency": 0})
        one = solver(h, tol)
        return lambda x: (
            one.run(start, [0, 1], args={"amplitude": x[0], "frequency": x[1]}).final_state
        )

    def stepped(tol):
        solvers = {s: solver(drift + s * control, tol) for s in (-1, 1)}
        steps = {s: lambda psi, x=x: x.run(psi, [0, STEP]).final_state for s, x in solvers.items()}
        return _stepped(start.proj() if work.loss else start, steps)

    at = solved if kind == "wave" else stepped
    return Route(at, TOLERANCES[::2], lambda result: full(result.full().squeeze()))
