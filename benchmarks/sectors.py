"""Conserved numbers and ground states, against QuSpin in the same sector and in a smaller one."""

import functools

import jax
import numpy as np

import jaxdyn as jd
from benchmarks.compare import tuned
from benchmarks.peers.sparse import UNCHECKED, exponentials, operator_list
from benchmarks.timing import alone, compiled, in_turns, once, row
from benchmarks.workloads import ERROR, SIGNS, STEP, neel
from jaxdyn.states.product import factors_of


def _spins(n):
    """The model, its start, QuSpin's lists, and its basis with and without a further symmetry."""
    from quspin.basis import spin_basis_1d

    work, basis = neel(n), functools.partial(spin_basis_1d, n, Nup=n // 2, pauli=-1)
    lists = [operator_list(work, part) for part in work.parts]
    return work.model, work.start, lists, basis(), basis(pzblock=1)


def _bosons(n, levels):
    from quspin.basis import boson_basis_1d

    chain, basis = jd.Lattice((n,), levels), functools.partial(boson_basis_1d, n, Nb=n, sps=levels)
    hopping = [[word, [[-1.0, *bond] for bond in chain.bonds]] for word in ("+-", "-+")]
    lists = [
        hopping + [["++--", [[1.0, *[i] * 4] for i in chain.sites]]],
        [["++--", [[0.5, *[i] * 4] for i in chain.sites]]],
    ]
    model = jd.models.bose_hubbard(chain, interaction=2.0)
    return model, jd.product_state(chain, "1"), lists, basis(), basis(pblock=1)


def _matrices(lists, basis):
    from quspin.operators import hamiltonian

    return [hamiltonian(x, [], basis=basis, dtype=np.float64, **UNCHECKED) for x in lists]


def _quench(name, system, intervals):
    model, start, lists, *bases = system
    signs, allowed, n = SIGNS[:intervals], ERROR * intervals / 64, model.lattice.size
    trial = signs[:4]

    def evolved(x, tolerance=allowed):
        return jd.evolve(model, start, jd.Pulse(x, len(x) * STEP), tolerance=tolerance)

    def entropy(x):
        return jd.schmidt(evolved(x), n // 2).renyi(2.0)

    ours, runs = compiled(evolved, signs), []
    exact = evolved(trial, 1e-14)
    # The return amplitude is the same number in every basis.
    space = exact._storage.space
    begun, ended = (x._storage.amplitudes_in(space) for x in (start, exact))
    code = int(
        "".join(f"{x:x}" for x in np.asarray(factors_of(start)).real.argmax(1)),
        model.lattice.local_dim,
    )
    for basis in bases:
        place = np.flatnonzero(
            basis.states == (code if "bos" in name else max(code, 2**n - 1 - code))
        )
        vector = np.zeros(basis.Ns, complex)
        vector[place] = 1
        route = exponentials(*(x.tocsr() for x in _matrices(lists, basis)), vector)
        best = route.at(1e-16)(trial)
        assert abs(best[place[0]] - np.vdot(begun, ended)) < 1e-12
        runs.append(functools.partial(tuned(route, trial, best, ERROR * 4 / 64), signs))
    (seconds, *theirs), _ = in_turns(ours[1], *runs)
    (forward, both), _ = in_turns(*(compiled(f, signs)[1] for f in (entropy, jax.grad(entropy))))
    ratios = (x / seconds for x in theirs)
    row(name, space.dim, intervals, seconds, ours[0], *ratios, both / forward)


def _ground(n):
    from quspin.basis import spin_basis_1d

    model, _, lists, basis, _ = _spins(n)
    sign = (-1) ** (n // 2)
    smaller = spin_basis_1d(n, Nup=n // 2, pblock=sign, zblock=sign, pauli=-1)
    theirs = [
        functools.partial(_matrices(lists, x)[0].eigsh, k=1, which="SA") for x in (basis, smaller)
    ]
    first, state = once(lambda: jd.ground_state(model, sector=n // 2))
    (seconds, *times), (energy, _) = in_turns(
        lambda: jd.ground_state(model, sector=n // 2), *theirs
    )
    assert abs(jd.expectation(state, model) - energy[0]) < 1e-11
    row(f"ground state, {n} sites", basis.Ns, "", seconds, first, *(x / seconds for x in times), "")


def _largest(n):
    work = neel(n)
    seconds, state = once(
        lambda: jd.evolve(work.model, work.start, jd.Pulse(SIGNS[:4], 1.0), tolerance=ERROR)
    )
    later, spectrum = once(lambda: jd.schmidt(state, n // 2, count=64))
    return seconds, later, float(spectrum.floor)


def main():
    row("row", "amplitudes", "intervals", "s", "compile s", "ratio", "with symmetry", "gradient")
    _quench("XXZ, 20 sites", _spins(20), 64)
    _quench("XXZ, 24 sites", _spins(24), 8)
    _quench("12 bosons, 4 levels", _bosons(12, 4), 64)
    _quench("12 bosons, 13 levels", _bosons(12, 13), 64)
    _ground(20)
    _ground(22)
    (evolution, spectrum, floor), peak = alone(_largest, 28)
    row(
        "28 sites, t = 1",
        f"{evolution:.0f} s",
        f"64 values {spectrum:.0f} s",
        f"floor {floor:.0e}",
        f"{peak:.2f} GiB",
    )
