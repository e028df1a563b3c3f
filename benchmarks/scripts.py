"""Whole scripts, each in a new process with no cache: imports, set-up, compilation and the run."""

import os
import subprocess
import sys

from benchmarks.timing import once, row

_SIGNS = "import numpy as np\nsigns = np.random.default_rng(0).choice([-1.0, 1.0], 64)\n"

_OURS = """
import jaxdyn as jd
ring = jd.Lattice(({n},), periodic=True)
model, start = jd.models.mixed_field_ising(ring), jd.product_state(ring, "+")
state = jd.evolve(model, start, jd.Pulse(signs, 1.0), tolerance=1e-10)
print(jd.expectation(state, jd.terms("Z", ring.sites)).real)
"""

_QUSPIN = """
from quspin.basis import spin_basis_1d
from quspin.operators import hamiltonian
from quspin.tools.evolution import expm_multiply_parallel
n = {n}
basis = spin_basis_1d(n, kblock=0, pblock=1)
options = dict(basis=basis, dtype=np.float64, check_herm=False, check_symm=False, check_pcon=False)
def summed(word):
    terms = [[1.0, *((i + k) % n for k in range(len(word)))] for i in range(n)]
    return hamiltonian([[word, terms]], [], **options).tocsr()
zz, z, x = map(summed, ("zz", "z", "x"))
matrices = {{s: zz + 0.809 * z + (0.9045 + s) * x for s in (-1, 1)}}
steps = {{s: expm_multiply_parallel(h, -1j / 64, np.complex128) for s, h in matrices.items()}}
psi = basis.get_proj(np.float64).T @ np.full(2**n, 2.0 ** (-n / 2)) + 0j
for s in signs:
    steps[s].dot(psi, overwrite_v=True, tol=1e-12)
print(np.vdot(psi, z @ psi).real)
"""

_CHAIN = """
import jaxdyn as jd
chain = jd.Lattice((10,))
model, start = jd.models.mixed_field_ising(chain), jd.product_state(chain, "+")
def tail(drive, fields=None):
    own = model
    if fields is not None:
        drift = model.drift + jd.terms("Z", chain.sites, fields)
        own = jd.Hamiltonian(chain, drift, model.controls)
    return jd.schmidt(jd.evolve(own, start, drive), 5).log_tail(8)
"""

SEARCHES = {
    "a search on 10 sites: 8 starts, 20 steps": (
        "print(jd.optimize(tail, jd.families.piecewise(32, 1.0), starts=8, steps=20).value)"
    ),
    "the same over 256 samples: 2 starts, 3 steps": (
        "mean = jd.objectives.averaged(tail, np.random.default_rng(0).normal(0, 0.05, (256, 10)))\n"
        "print(jd.optimize(mean, jd.families.piecewise(8, 1.0), starts=2, steps=3, random=4).value)"
    ),
}


def timed(script):
    """The seconds of a script, and the number that it prints."""
    environment = os.environ | {"JAXDYN_CACHE": "off"}
    command = [sys.executable, "-c", _SIGNS + script]
    seconds, output = once(lambda: subprocess.check_output(command, env=environment))
    return seconds, float(output)


def main():
    row("script", "jaxdyn s", "QuSpin s", "ratio")
    for n in (14, 20, 24):
        (ours, mean), (theirs, other) = (timed(x.format(n=n)) for x in (_OURS, _QUSPIN))
        assert abs(mean - other) < 1e-8
        row(f"the pulse on a ring of {n}, and a mean", ours, theirs, theirs / ours)
    for name, script in SEARCHES.items():
        row(name, timed(_CHAIN + script)[0], "", "")
