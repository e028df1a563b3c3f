"""The references of `jaxdyn check`, from SciPy. `python -m tests.app.references` prints them."""

import json

import numpy as np
import scipy.integrate
import scipy.sparse as sparse
from scipy.sparse.linalg import expm_multiply

from tests.systems import LETTERS, REFERENCE


def on(letter, site, n):
    left, right = sparse.identity(2**site), sparse.identity(2 ** (n - 1 - site))
    return sparse.kron(sparse.kron(left, LETTERS[letter]), right, "csr")


def parts(n):
    z, field = [on("Z", i, n) for i in range(n)], sum(on("X", i, n) for i in range(n))
    return sum(z[i] @ z[i + 1] for i in range(n - 1)) + 0.809 * sum(z) + 0.9045 * field, field


def pulsed(drift, field, drive, x):
    for s in drive:
        x = expm_multiply(-1j / len(drive) * (drift + s * field), x)
    return x


def values(n, drives):
    operators, start = parts(n), np.full(2**n, 2 ** (-n / 2), complex)
    states = np.array([pulsed(*operators, drive, start) for drive in drives])
    return np.linalg.svd(states.reshape(len(drives), 2 ** (n // 2), -1), compute_uv=False)


def polynomial(series):
    drift, field = parts(12)

    def slope(t, y):
        return -1j * (drift @ y + np.polynomial.chebyshev.chebval(2 * t - 1, series) * (field @ y))

    start = np.full(2**12, 1 / 64, complex)
    y = scipy.integrate.solve_ivp(slope, (0, 1), start, "DOP853", [1], rtol=3e-14, atol=1e-16).y
    return np.vdot(y, on("Y", 1, 12) @ y).real


def lossy(drive):
    one, jumps = sparse.identity(64), [0.4 * on("-", i, 6) for i in range(6)]
    drift, field = (sparse.kron(h, one) - sparse.kron(one, h) for h in parts(6))
    decay = sum(x.T @ x for x in jumps) / 2
    drift += 1j * (sum(sparse.kron(x, x) for x in jumps) - sparse.kronsum(decay, decay))
    rho = pulsed(drift, field, drive, np.full(64**2, 1 / 64, complex)).reshape(64, 64)
    return np.trace(on("Y", 1, 6) @ rho).real


def gradient(drive, step=1e-3):
    moves = step * np.multiply.outer([-2, -1, 1, 2], np.eye(len(drive)))
    entropies = -np.log(np.sum(values(12, (drive + moves).reshape(-1, len(drive))) ** 4, axis=1))
    return np.array([1, -8, 8, -1]) @ entropies.reshape(4, -1) / (12 * step)


def cases():
    rng = np.random.default_rng(0)
    drive, batch = rng.uniform(-1, 1, 8).round(3), rng.uniform(-1, 1, (32, 4)).round(3)
    found = {
        "Pulse, 18 sites, 12 values": (drive, values(18, [drive])[0, :12]),
        "Polynomial, 12 sites": (drive[:3], polynomial(drive[:3])),
        "Loss, 6 sites": (drive, lossy(drive)),
        "Gradient, 12 sites": (drive, gradient(drive)),
        "32 spectra, 12 sites": (batch, values(12, batch)[:, :20].round(15)),
        "40 digits, 12 sites": (REFERENCE[1]["drive"], REFERENCE[1]["schmidt_values"][:56]),
    }
    return {
        name: {"drive": np.asarray(x).tolist(), "values": np.asarray(y).tolist()}
        for name, (x, y) in found.items()
    }


if __name__ == "__main__":
    rows = ",\n".join(f"{json.dumps(name)}: {json.dumps(case)}" for name, case in cases().items())
    print(f'{{"format_version": 1, "cases": {{\n{rows}\n}}}}')
