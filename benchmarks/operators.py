"""The cut-count decomposition, and MPOs against quimb and TeNPy."""

import numpy as np

import jaxdyn as jd
from benchmarks.timing import alone, compiled, once, row, warm
from benchmarks.workloads import PAULI
from jaxdyn.mpo import trains


def _model(n, disorder=0.0):
    return jd.models.mixed_field_ising(
        jd.Lattice((n,)), longitudinal=0.809 + disorder * np.random.default_rng(0).uniform(-1, 1, n)
    )


def _build(n, time, disorder, options):
    seconds, result = once(lambda: jd.mpo(_model(n, disorder), time, error=1e-6, **options))
    return seconds, max(result.bond_dims)


def _distance(train, exact):
    return float(
        np.linalg.norm(
            trains.left_canonical(trains.add(train, trains.as_train((exact * -1).tensors)))[-1]
        )
    )


def _quimb(n, steps):
    """Fourth-order TEBD on the operator, as a state with sites of dimension 4."""
    import quimb.tensor as qtn

    x, z, one = np.array(PAULI["X"]), np.array(PAULI["Z"]), np.eye(2)
    h = qtn.LocalHam1D(
        n, H2=np.kron(np.kron(z, one), np.kron(z, one)), H1=np.kron(0.809 * z + 0.9045 * x, one)
    )
    tebd = qtn.TEBD(
        qtn.MPS_product_state([one.ravel() / 2**0.5 + 0j] * n), h, dt=1 / steps, progbar=False
    )
    tebd.split_opts.update(cutoff=1e-18, cutoff_mode="rsum2")
    tebd.update_to(1.0, order=4)
    state = tebd.pt
    state.permute_arrays("lpr")
    return [state.arrays[0][None], *state.arrays[1:-1], state.arrays[-1][..., None]]


def _tenpy(n, steps):
    """The second-order pair of W-II steps, multiplied up and compressed."""
    from tenpy.models.spins import SpinChain

    h = SpinChain(
        {
            "L": n,
            "Jx": 0,
            "Jy": 0,
            "Jz": 4,
            "hz": -1.618,
            "hx": -1.809,
            "conserve": None,
            "bc_MPS": "finite",
        }
    ).H_MPO
    layers, train = [], trains.identity(2, n)
    for half in ((1 + 1j) / 2, (1 - 1j) / 2):
        w = h.make_U_II(-1j * half / steps)
        arrays = [
            w.get_W(i).transpose(["wL", "p", "p*", "wR"]).to_ndarray()[:, ::-1, ::-1]
            for i in range(n)
        ]
        layers.append(
            [arrays[0][[w.get_IdL(0)]], *arrays[1:-1], arrays[-1][..., [w.get_IdR(n - 1)]]]
        )
    for layer in layers * steps:
        train = trains.compress(trains.act(layer, train), 1e-6)[0]
    return train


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
    seconds, ours = once(lambda: jd.mpo(_model(64), 1.0, error=1e-6, norm="frobenius"))
    row("mpo, 64 sites, Frobenius", seconds, max(ours.bond_dims), f"bound {ours.error_bound:.1e}")
    for name, build, steps in (("quimb TEBD", _quimb, 64), ("TeNPy W-II", _tenpy, 32)):
        seconds, train = once(lambda build=build, steps=steps: build(64, steps))
        row(
            f"{name}, {steps} steps",
            seconds,
            max(map(len, train)),
            f"{_distance(train, ours):.1e} from ours",
        )
    for label, case in {
        "64 sites, operator norm": (64, 1.0, 0.0, {}),
        "12 sites, t = 0.1, auto": (12, 0.1, 0.0, {}),
        "12 sites, t = 0.1, degree": (12, 0.1, 0.0, {"method": "degree"}),
        "64 disordered sites, Frobenius": (64, 1.0, 0.2, {"norm": "frobenius"}),
        "640 disordered sites, Frobenius": (640, 1.0, 0.2, {"norm": "frobenius"}),
    }.items():
        result, peak = alone(_build, *case)
        row(f"mpo, {label}", *result, peak)
