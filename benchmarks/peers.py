"""Each peer's best route from a list of signs to a state. Building matrices is not timed."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg

from benchmarks.workloads import ERROR


def _stepped(work, make):
    step = functools.cache(lambda s: make(work.sparse[0] + s * work.sparse[1]))
    start = np.array(work.start.vector)
    step(1.0), step(-1.0)
    return lambda signs: functools.reduce(
        lambda psi, s: step(float(s))(psi), np.asarray(signs), start.copy()
    )


def quspin(work):
    from quspin.tools.evolution import expm_multiply_parallel

    space = np.zeros(2 * work.lattice.dim, complex)
    exponential = functools.cache(
        lambda s: expm_multiply_parallel(
            work.sparse[0] + s * work.sparse[1], a=-1j * work.step, dtype=np.complex128
        )
    )
    start = np.array(work.start.vector)

    def run(signs, tol):
        psi = start.copy()
        for s in np.asarray(signs):
            psi = exponential(float(s)).dot(psi, work_array=space, overwrite_v=True, tol=tol)
        return psi

    # The loosest tolerance whose error, over 64 steps, is within ours.
    exact = run([1, -1], 1e-16)
    for tol in 10.0 ** np.arange(-8, -16, -1):
        if 32 * np.linalg.norm(run([1, -1], tol) - exact) < ERROR:
            return functools.partial(run, tol=tol)


def scipy_(work):
    return _stepped(
        work,
        lambda h: functools.partial(
            scipy.sparse.linalg.expm_multiply, -1j * work.step * h, traceA=0
        ),
    )


def qutip_(work):
    import qutip

    def make(h):
        solver = qutip.SESolver(
            qutip.Qobj(h), options={"method": "vern9", "atol": 1e-13, "rtol": 1e-11}
        )
        return lambda psi: solver.run(qutip.Qobj(psi), [0, work.step]).final_state.full().ravel()

    return _stepped(work, make)


def tensorcircuit(work, step=None):
    import tensorcircuit as tc

    tc.set_backend("jax")
    tc.set_dtype("complex128")
    sites, step = work.lattice.sites, step or work.step
    weights = {}
    for c, part in enumerate(work.parts):
        for word, support, strength in part:
            codes = tuple(
                " XYZ".index(dict(zip(support, word, strict=True)).get(i, " ")) for i in sites
            )
            weights.setdefault(codes, np.zeros(2))[c] += strength

    def run(signs, terms):
        def advance(psi, s):
            h = tc.quantum.PauliStringSum2MVP(
                list(weights), [a + b * s if b else a for a, b in weights.values()]
            )
            return tc.timeevol.expm_multiply_evol(h, psi, step, m=terms, s=1), None

        return jax.lax.scan(advance, work.start.vector, signs)[0]

    # The shortest series whose next term, over 64 steps, is within the error.
    pair, psi = work.sparse, np.asarray(work.state(work.signs[:2]).vector)
    for terms in itertools.count():
        psi = step * (pair[0] @ psi + pair[1] @ psi) / (terms + 1)
        if 32 * np.linalg.norm(psi) < ERROR:
            return functools.partial(run, terms=terms)


def dynamiqs(work):
    import dynamiqs as dq

    dq.set_precision("double")
    drift, control = (
        dq.sparsedia_from_dict({int(k): h.diagonal(k) + 0j for k in h.todia().offsets})
        for h in work.sparse
    )
    method, options = dq.method.Dopri8(rtol=1e-12, atol=1e-14), {"progress_meter": False}

    def run(signs):
        times = jnp.arange(len(signs) + 1) * work.step
        h = drift + dq.pwc(times, signs, control)
        return dq.sesolve(
            h, work.start.vector[:, None], times[jnp.array([0, -1])], method=method, **options
        ).final_state.to_jax()[:, 0]

    return run


ON_HOST = {"QuSpin": quspin, "SciPy": scipy_, "QuTiP": qutip_}
IN_JAX = {"TensorCircuit-NG": tensorcircuit, "dynamiqs": dynamiqs}
