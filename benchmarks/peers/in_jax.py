"""The differentiable peers."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers.route import TOLERANCES, Route
from benchmarks.workloads import STEP


def tensorcircuit(work, kind, step=STEP, checkpoints=True):
    import tensorcircuit as tc

    tc.set_backend("jax")
    tc.set_dtype("complex128")

    def operator(terms):
        placed = (dict(zip(support, word, strict=True)) for word, support, _ in terms)
        codes = [[" XYZ".index(x.get(i, " ")) for i in range(work.sites)] for x in placed]
        return tc.quantum.PauliStringSum2MVP(codes, [strength for *_, strength in terms])

    # A field that is in the drift too is applied once, and the diagonal is built once.
    driven = [term[:2] for term in work.control]
    (field,) = {strength for *term, strength in work.drift if tuple(term) in driven} or {0.0}
    rest, control = operator([x for x in work.drift if x[:2] not in driven]), operator(work.control)

    def hamiltonian(s):
        return lambda psi: rest(psi) + (field + s) * control(psi)

    def stepped(terms):
        def advance(psi, s):
            return tc.timeevol.expm_multiply_evol(hamiltonian(s), psi, step, m=terms, s=1), None

        body = jax.checkpoint(advance) if checkpoints else advance
        return lambda signs: jax.lax.scan(body, jnp.asarray(work.vector), signs)[0]

    def solved(tol):
        def slope(psi, t, wave):
            return -1j * hamiltonian(wave[0] * jnp.sin(wave[1] * t))(psi)

        options = {"ode_backend": "diffrax", "solver": "Dopri8", "rtol": tol, "atol": tol / 100}
        return lambda wave: tc.timeevol.ode_evol_global(
            slope, work.vector, jnp.array([0, 1.0]), None, wave, mode="raw", **options
        )[-1]

    if kind == "wave":
        return Route(solved, TOLERANCES[2:], in_jax=True)
    return Route(stepped, range(9, 30), in_jax=True)


def dynamiqs(work, kind, forward_mode=False):
    """Forward mode is the quicker way to a gradient in a few numbers, as those of the wave."""
    import dynamiqs as dq

    dq.set_precision("double")

    def banded(h):
        return dq.sparsedia_from_dict({int(k): h.diagonal(k) + 0j for k in h.todia().offsets})

    (drift, control), start = map(banded, work.sparse), work.vector[:, None]
    jumps = list(map(banded, work.jumps)) if work.loss else None

    def run(tol, numbers):
        options = {"method": dq.method.Dopri8(rtol=tol, atol=tol / 100), "progress_meter": False}
        options["gradient"] = dq.gradient.Forward() if forward_mode else None
        if kind == "wave":
            end, h = 1.0, dq.modulated(lambda t: numbers[0] * jnp.sin(numbers[1] * t), control)
        else:
            # The last interval reaches past the end. A jump of the drive at the end itself
            # would cost the solver some fifty steps.
            end, edges = len(numbers) * STEP, STEP * np.r_[: len(numbers), len(numbers) + 1]
            h = dq.pwc(edges, numbers, control)
        if work.loss:
            result = dq.mesolve(drift + h, jumps, start, jnp.array([0, end]), **options)
        else:
            result = dq.sesolve(drift + h, start, jnp.array([0, end]), **options)
        return result.final_state.to_jax().squeeze()

    return Route(
        lambda tol: lambda numbers: run(tol, numbers),
        TOLERANCES[2::2],
        in_jax=True,
        derivative=jax.jacfwd if forward_mode else jax.grad,
    )
