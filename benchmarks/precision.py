"""Extended precision: the matrix product against python-flint's, and a deep gradient."""

import flint
import jax
import jax.numpy as jnp
import numpy as np

import jaxdyn as jd
from benchmarks.timing import compiled, once, row, warm
from benchmarks.workloads import SIGNS, ising
from jaxdyn.precision import fixed, product


def _products(size, limbs):
    rng = np.random.default_rng(0)
    a, b = (
        rng.integers(-(2**20), 2**20, (limbs, 2, size, size))
        * (np.arange(limbs) > 0)[:, None, None, None]
        for _ in range(2)
    )
    ours = warm(compiled(product.matmul, jnp.asarray(a, float), jnp.asarray(b, float))[1], 3)[0]
    flint.ctx.threads = 2
    (p, q), (r, s) = (
        [
            flint.fmpz_mat(plane.tolist())
            for plane in sum(x[k].astype(object) << 21 * (limbs - 1 - k) for k in range(limbs))
        ]
        for x in (a, b)
    )
    # Three integer products are FLINT's quickest way to a complex one.
    theirs = warm(lambda: (p * r, q * s, (p + q) * (r + s)), 3)[0]
    row(f"complex product, {size} × {size}", ours, "python-flint", theirs, theirs / ours)


def main():
    row("row", "jaxdyn s", "peer", "peer s", "ratio")
    for size in (64, 512):
        _products(size, fixed.limbs_for(70))
    work = ising(12)

    def tail(signs):
        return jd.schmidt(
            jd.evolve(work.model, work.start, jd.Pulse(signs, 1.0), digits=70), 6
        ).log_tail(48)

    compile_time, program = compiled(jax.value_and_grad(tail), SIGNS[:32])
    row(
        "12-site log tail and gradient, 32 intervals",
        once(program)[0],
        f"compile {compile_time:.0f} s",
    )
