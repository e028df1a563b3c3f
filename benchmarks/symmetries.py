"""Rings, a torus and a blockade, against QuSpin with every symmetry that it can use."""

import functools
import warnings

import numpy as np
import scipy.sparse
import threadpoolctl
from quspin.basis import spin_basis_1d, spin_basis_general
from quspin.operators import hamiltonian

import jaxdyn as jd
from benchmarks.compare import tuned
from benchmarks.peers.sparse import UNCHECKED, exponentials, operator_list
from benchmarks.timing import alone, compiled, in_turns, once, row
from benchmarks.workloads import ERROR, SIGNS, STEP, ising


def _basis(shape):
    if len(shape) == 1:
        return spin_basis_1d(shape[0], pauli=-1, kblock=0, pblock=1)
    grid = np.arange(np.prod(shape)).reshape(shape)
    maps = {f"step{k}": np.roll(grid, 1, k) for k in (0, 1)}
    maps |= {f"mirror{k}": np.flip(grid, k) for k in (0, 1)}
    # The maps do not commute, which does no harm where all their characters are 1.
    with warnings.catch_warnings(action="ignore"):
        return spin_basis_general(
            grid.size, pauli=-1, **{k: (x.ravel(), 0) for k, x in maps.items()}
        )


def _torus(*shape):
    """The model, its start, and QuSpin's route, whose start is real."""
    work, basis = ising(*shape, periodic=True), _basis(shape)
    drift, control = (
        hamiltonian(
            operator_list(work, part), [], basis=basis, dtype=np.float64, **UNCHECKED
        ).tocsr()
        for part in work.parts
    )
    embedding = basis.get_proj(np.float64).tocsr()
    start = embedding.T @ work.vector
    return work.model, work.start, exponentials(drift, control, start, embedding.dot), start


def _pxp_model(n, periodic=False):
    chain = jd.Lattice((n,), periodic=periodic)
    inner = range(n) if periodic else range(1, n - 1)
    drift = jd.terms("0X0", [((i - 1) % n, i, (i + 1) % n) for i in inner])
    if not periodic:
        drift += jd.terms("X0", [(0, 1), (n - 1, n - 2)])
    model = jd.Hamiltonian(chain, drift, [jd.terms("Z", chain.sites, 0.5)])
    return model, jd.product_state(chain, "01" * (n // 2))


def _pxp(n):
    """An open chain from a Néel state, which keeps no symmetry but the blockade."""
    codes = np.arange(2**n)
    codes = codes[codes & codes >> 1 == 0]
    flipped = codes[:, None] ^ 1 << np.arange(n)
    rows, sites = np.nonzero(flipped & flipped >> 1 == 0)
    columns = np.searchsorted(codes, flipped[rows, sites])
    drift = scipy.sparse.csr_matrix((np.ones(len(rows)), (rows, columns)))
    control = scipy.sparse.diags(n / 2 - np.bitwise_count(codes), format="csr")
    start = (codes == int("01" * (n // 2), 2)) + 0j
    return *_pxp_model(n), exponentials(drift, control, start), start


def _at_equal_error(model, start, route, begun):
    """Both sides as functions of the signs, with the least effort for an error of `ERROR`."""
    trial, share = SIGNS[:4], 4 / 64

    def evolved(signs, tolerance):
        drive = jd.Pulse(signs, len(signs) * STEP)
        return jd.evolve(model, start, drive, tolerance=tolerance * len(signs) / 64)

    exact, best = evolved(trial, 1e-14), route.at(1e-16)(trial)
    # The return probability is the same number in every basis.
    assert abs(jd.fidelity(exact, start) - abs(np.vdot(begun, best)) ** 2) < 1e-11
    tolerance = next(
        loose
        for loose in ERROR * np.array([100, 30, 10, 3, 1])
        if np.linalg.norm(evolved(trial, loose)._storage.amplitudes - exact._storage.amplitudes)
        <= ERROR * share
    )
    theirs = tuned(route, trial, route.full(best), ERROR * share)
    return functools.partial(evolved, tolerance=tolerance), theirs


def _state(name, system, intervals=64):
    ours, theirs = _at_equal_error(*system)
    signs = SIGNS[:intervals]
    compile_time, program = compiled(ours, signs)
    (seconds, peer), result = in_turns(program, functools.partial(theirs, signs))
    sizes = (program()._storage.space.dim, len(result))
    row(name, *sizes, intervals, seconds, compile_time, peer, peer / seconds)


def _spectra(sites):
    *_, route, begun = system = _torus(sites)
    (evolved, run), side = _at_equal_error(*system), 2 ** (sites // 2)
    drives, orders = (
        np.random.default_rng(0).choice([-1.0, 1.0], (1024, 64)),
        np.geomspace(0.5, 8, 16),
    )
    ours = jd.batched(lambda s: jd.schmidt(evolved(s), sites // 2).renyi(orders), chunk=64)
    first, expected = once(lambda: ours(drives[:64]))

    def entropies():
        states = np.reshape([route.full(run(s)) for s in drives[:64]], (64, side, -1))
        with threadpoolctl.threadpool_limits(1):
            weights = np.linalg.svd(states, compute_uv=False) ** 2
        return np.log(np.sum(weights[..., None] ** orders, axis=1)) / (1 - orders)

    (seconds, theirs), result = in_turns(lambda: ours(drives), entropies)
    assert np.abs(result - expected).max() < 1e-7
    # Drives are independent, so a second process on the second core would double its rate.
    theirs *= 16 / 2
    row(
        f"1,024 spectra, ring of {sites}",
        len(begun),
        len(begun),
        64,
        seconds,
        first,
        theirs,
        theirs / seconds,
    )


def _largest(periodic):
    model, start = _pxp_model(32, periodic)
    seconds, state = once(
        lambda: jd.evolve(model, start, jd.Pulse(SIGNS[:4], 1.0), tolerance=ERROR)
    )
    later, entropy = once(lambda: jd.schmidt(state, 16).renyi(1.0))
    return state._storage.space.dim, f"{seconds:.0f} s", f"entropy {entropy:.6f} in {later:.0f} s"


def main():
    row("row", "amplitudes", "QuSpin's", "intervals", "s", "compile s", "QuSpin s", "ratio")
    for sites in (19, 20):
        _state(f"ring of {sites}", _torus(sites))
    _state("4×5 torus", _torus(4, 5))
    _state("ring of 24", _torus(24), 16)
    _state("PXP chain of 22", _pxp(22))
    _spectra(14)
    for name, periodic in (("ring", True), ("chain", False)):
        cells, peak = alone(_largest, periodic)
        row(f"PXP {name} of 32, t = 1", *cells, f"{peak:.2f} GiB")
