"""100 sites: the light cone and the MPS against the TEBD of TeNPy and quimb, at equal error."""

import warnings

import jax
import numpy as np
import threadpoolctl

import jaxdyn as jd
from benchmarks.timing import compiled, once, row, warm
from benchmarks.workloads import PAULI

SITES, CUT = 100, 50
CHAIN = jd.Lattice((SITES,))
MODEL, START = jd.models.mixed_field_ising(CHAIN), jd.product_state(CHAIN, "+")


def _tenpy(time, steps, order, bond, least):
    from tenpy.algorithms.tebd import TEBDEngine
    from tenpy.models.spins import SpinChain
    from tenpy.networks.mps import MPS

    couplings = {"Jx": 0, "Jy": 0, "Jz": 4, "hz": -1.618, "hx": -1.809}
    model = SpinChain({"L": SITES, "conserve": None, "bc_MPS": "finite", **couplings})
    plus = [np.ones(2, complex) / 2**0.5] * SITES
    options = {"dt": time / steps, "N_steps": steps, "order": "4_opt" if order == 4 else 2}
    options |= {"trunc_params": {"chi_max": bond, "svd_min": least, "trunc_cut": None}}
    options |= {"max_delta_t": 9.0}

    def run():
        state = MPS.from_product_state(
            model.lat.mps_sites(), plus, dtype=complex, unit_cell_width=SITES
        )
        TEBDEngine(state, model, dict(options)).run()
        return state

    def tensors(state):
        return [
            state.get_B(i).transpose(["vL", "p", "vR"]).to_ndarray()[:, ::-1] for i in range(SITES)
        ]

    return run, tensors


def _quimb(time, steps, order, bond, least):
    import quimb.tensor as qtn

    x, z = np.array(PAULI["X"]), np.array(PAULI["Z"])
    h = qtn.LocalHam1D(SITES, H2=np.kron(z, z), H1=0.809 * z + 0.9045 * x)

    def run():
        start = qtn.MPS_product_state([np.ones(2, complex) / 2**0.5] * SITES)
        tebd = qtn.TEBD(start, h, dt=time / steps, progbar=False)
        tebd.split_opts.update(cutoff=least, cutoff_mode="abs", max_bond=bond)
        tebd.update_to(time, order=order)
        return tebd.pt

    def tensors(state):
        state.permute_arrays("lpr")
        return [state.arrays[0][None], *state.arrays[1:-1], state.arrays[-1][..., None]]

    return run, tensors


def _cheapest(peer, time, settings, error_of, allowed):
    """The time and the error of the first of the settings that is accurate enough."""
    # A second BLAS thread slows both peers.
    with threadpoolctl.threadpool_limits(1):
        warnings.filterwarnings("ignore", module="tenpy")
        peer(0.1, 1, 2, 4, 1e-9)[0]()
        for setting in settings:
            run, tensors = peer(time, *setting)
            seconds, state = once(run)
            if (error := error_of(jd.MPS(CHAIN, tensors(state)))) <= allowed:
                break
        return min(seconds, warm(run)[0]) if seconds < 10 else seconds, error, setting


def _light_cone():
    """The error is the distance of the Schmidt values from those of a window of 18 sites."""
    exact = jd.lightcone.schmidt(MODEL, START, 1.0, cut=CUT, width=18).values[:32]

    def error_of(x):
        values = np.pad((x if isinstance(x, jd.Spectrum) else jd.schmidt(x, CUT)).values, (0, 32))
        return float(np.linalg.norm(values[:32] - exact))

    # The smallest useful window is the peers' best case, since their steps grow as it widens.
    call = compiled(lambda t: jd.lightcone.schmidt(MODEL, START, t, cut=CUT, width=8), 1.0)[1]
    seconds, spectrum = warm(call)
    error = error_of(spectrum)
    row("light cone, 8 sites", seconds, error, f"floor {spectrum.floor:.1e}", "")
    for peer in (_tenpy, _quimb):
        settings = [(n, 4, 64, error / 10) for n in (2, 3, 4, 5, 6, 8, 10)]
        theirs, reached, setting = _cheapest(peer, 1.0, settings, error_of, error)
        row(peer.__name__[1:], theirs, reached, f"{setting[0]} steps", theirs / seconds)


def _mps(time, tolerance, settings):
    """The error is the distance from an MPS of ours with a bond of 96, both normalised."""
    exact = jd.evolve(MODEL, START, time, bond=96, tolerance=tolerance / 10)

    def error_of(x):
        overlap = abs(exact.overlap(x)) / abs(exact.overlap(exact) * x.overlap(x)) ** 0.5
        return float(np.sqrt(2 * abs(1 - overlap)))

    def evolved(drive):
        return jd.evolve(MODEL, START, jd.Pulse(drive, time), bond=64, tolerance=tolerance)

    compiling, call = compiled(evolved, np.zeros(1))
    seconds, state = once(call)
    error = error_of(state)
    row(
        f"MPS of bond 64, t = {time}",
        seconds,
        error,
        f"bound {state.error:.1e}",
        f"compiles in {compiling:.2g} s",
    )
    slope = jax.grad(lambda x: jd.schmidt(evolved(x), CUT).values[8])
    gradient = once(compiled(slope, np.zeros(1))[1])[0]
    row("its gradient", gradient, "", "", f"{gradient / seconds:.2g} forward passes")
    for peer in (_tenpy, _quimb):
        theirs, reached, setting = _cheapest(peer, time, settings, error_of, 1.1 * error)
        row(peer.__name__[1:], theirs, reached, f"{setting[0]} steps", theirs / seconds)


def main():
    row("row", "seconds", "measured error", "setting", "peer's time over ours")
    _light_cone()
    _mps(4.0, 1e-2, [(n, 4, 64, 1e-7) for n in (14, 18, 24, 32, 44)])
