"""The cut-count decomposition, and MPOs against quimb and TeNPy."""

import numpy as np
import threadpoolctl

import jaxdyn as jd
from benchmarks.timing import alone, compiled, in_turns, once, row, warm
from benchmarks.workloads import PAULI
from jaxdyn.tensors import trains


def _model(n, disorder=0.0):
    return jd.models.mixed_field_ising(
        jd.Lattice((n,)), longitudinal=0.809 + disorder * np.random.default_rng(0).uniform(-1, 1, n)
    )


def _build(n, time, disorder, options):
    seconds, result = once(lambda: jd.mpo(_model(n, disorder), time, error=1e-6, **options))
    return seconds, max(result.bond_dims)


def _driven():
    signs = np.random.default_rng(0).choice([-1.0, 1.0], 32)
    builds = [lambda x=x: jd.mpo(_model(32), x, error=1e-5) for x in (0.7, jd.Pulse(signs, 0.7))]
    (constant, pulse), _ = in_turns(*builds)
    row("mpo, 32 sites: constant, 32 intervals, and their ratio", constant, pulse, pulse / constant)
    row("their largest bonds", *(max(build().bond_dims) for build in builds))


def _other(name):
    xxz = jd.models.xxz(jd.Lattice((100,)), coupling=0.25, anisotropy=0.5)
    lossy = jd.Lindbladian(_model(30), jd.terms("-", range(30), 0.1**0.5))
    model, time, options = {
        "xxz": (xxz, 1.0, {"error": 1e-3}),
        "channel": (lossy, 0.25, {"error": 1e-3}),
        "degree": (_model(12), 0.5, {"error": 1e-4, "method": "degree"}),
    }[name]
    seconds, result = once(lambda: jd.mpo(model, time, **options))
    return seconds, max(result.bond_dims)


def _quimb(n, steps, cutoff):
    """Fourth-order TEBD on the operator, as a state with sites of dimension 4."""
    import quimb.tensor as qtn

    x, z, one = np.array(PAULI["X"]), np.array(PAULI["Z"]), np.eye(2)
    h = qtn.LocalHam1D(
        n, H2=np.kron(np.kron(z, one), np.kron(z, one)), H1=np.kron(0.809 * z + 0.9045 * x, one)
    )
    tebd = qtn.TEBD(
        qtn.MPS_product_state([one.ravel() / 2**0.5 + 0j] * n), h, dt=1 / steps, progbar=False
    )
    tebd.split_opts.update(cutoff=cutoff, cutoff_mode="rsum2")
    tebd.update_to(1.0, order=4)
    state = tebd.pt
    state.permute_arrays("lpr")
    return [state.arrays[0][None], *state.arrays[1:-1], state.arrays[-1][..., None]]


def _tenpy(n, steps, cutoff):
    """Optimised fourth-order TEBD on the operator, as the purification of the identity."""
    from tenpy.algorithms.purification import PurificationTEBD
    from tenpy.models.spins import SpinChain
    from tenpy.networks.purification_mps import PurificationMPS

    couplings = {"Jx": 0, "Jy": 0, "Jz": 4, "hz": -1.618, "hx": -1.809}
    model = SpinChain({"L": n, "conserve": None, "bc_MPS": "finite", **couplings})
    state = PurificationMPS.from_infiniteT(model.lat.mps_sites(), unit_cell_width=n)
    options = {"dt": 1 / steps, "N_steps": steps, "order": "4_opt"}
    PurificationTEBD(state, model, options | {"trunc_params": {"svd_min": cutoff}}).run()
    legs = (state.get_B(i).transpose(["vL", "p", "q", "vR"]).to_ndarray() for i in range(n))
    return [x[:, ::-1, ::-1].reshape(len(x), 4, -1) for x in legs]


def _against_peers(n):
    """Errors are measured from an MPO of ours that is 30 times tighter."""

    def ours(error):
        return trains.as_train(jd.mpo(_model(n), 1.0, error=error, norm="frobenius").tensors)

    row("mpo, 64 sites, Frobenius, first call", once(lambda: ours(1e-6))[0])
    exact = ours(3e-8)
    # This compiles quimb's kernels.
    _quimb(4, 1, 1e-18)
    for label, build in {
        "mpo, 64 sites, Frobenius": lambda: ours(1e-6),
        "quimb TEBD, at our measured error": lambda: _quimb(n, 21, 5e-18),
        "quimb TEBD, at the error asked for": lambda: _quimb(n, 18, 1e-17),
        "TeNPy TEBD, at the error asked for": lambda: _tenpy(n, 13, 2e-9),
    }.items():
        # A second BLAS thread makes quimb three times slower.
        with threadpoolctl.threadpool_limits(None if label.startswith("mpo") else 1):
            seconds, train = warm(build, 10)
        row(label, seconds, max(map(len, train)), f"error {trains.distance(train, exact):.1e}")


def main():
    row("row", "seconds", "largest bond", "peak GiB, or measured error")
    row(
        "cut_count, 6 sites, 4 cuts, order 8, with compilation",
        once(lambda: jd.cut_count(_model(6), 1.0, cuts=[1, 2, 3, 4], order=8).matrix)[0],
    )
    phi, point = jd.cutcount.Evolution(_model(6), 1.0, [1, 2, 3, 4]), np.array([1, 1, 0, 1j])
    taylor = warm(
        compiled(lambda x: jd.cutcount.taylor_series(phi, x, np.eye(4)[2], 12), point)[1]
    )[0]
    row("order 12 over one evaluation", taylor / warm(compiled(lambda x: phi(x), point)[1])[0])
    _against_peers(64)
    _driven()
    for name in ("xxz", "channel", "degree"):
        result, peak = alone(_other, name)
        row(f"mpo, {name}", *result, peak)
    for label, case in {
        "64 sites, operator norm": (64, 1.0, 0.0, {}),
        "64 disordered sites, Frobenius": (64, 1.0, 0.2, {"norm": "frobenius"}),
        "640 disordered sites, Frobenius": (640, 1.0, 0.2, {"norm": "frobenius"}),
    }.items():
        result, peak = alone(_build, *case)
        row(f"mpo, {label}", *result, peak)
