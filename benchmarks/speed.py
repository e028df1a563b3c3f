"""States, gradients, batches and the search, against the fastest peer."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxdyn as jd
from benchmarks import peers
from benchmarks.timing import compiled, in_turns, once, row
from benchmarks.workloads import ising, xxz

HEADER = (
    "row",
    "jaxdyn s",
    "compile s",
    "error",
    "peer",
    "peer s",
    "intervals run",
    "peer error",
    "ratio",
)


def _values(psi, work):
    return jnp.linalg.svd(
        psi.reshape(work.lattice.local_dim ** (work.lattice.size // 2), -1), compute_uv=False
    )


def compare(work, names, intervals, gradient=False):
    """One row for each peer. A peer's time for the first `intervals` is scaled up to all 64."""

    def measure(state):
        return (
            jax.grad(lambda s: jd.schmidt(state(s), work.lattice.size // 2).renyi(2.0))
            if gradient
            else lambda s: state(s).vector
        )

    def exact(signs):
        return measure(
            lambda s: jd.evolve(work.model, work.start, jd.Pulse(s, len(s) * work.step))
        )(signs)

    compile_time, program = compiled(measure(work.state), work.signs)
    short = work.signs[:intervals]
    expected = jax.jit(exact)(short)
    error = float(np.linalg.norm(jax.jit(measure(work.state))(short) - expected))
    for name in names:
        run = (peers.ON_HOST | peers.IN_JAX)[name](work)
        function = (
            jax.grad(lambda s, f=run: -jnp.log(jnp.sum(_values(f(s), work) ** 4)))
            if gradient
            else run
        )
        ours, theirs, result = in_turns(
            program,
            compiled(function, short)[1] if name in peers.IN_JAX else lambda f=function: f(short),
        )
        theirs *= 64 / intervals
        label = f"{'gradient' if gradient else 'state'}, {work.name}"
        row(
            label,
            ours,
            compile_time,
            error,
            name,
            theirs,
            intervals,
            float(np.linalg.norm(result - expected)),
            theirs / ours,
        )


def _gradient_cost(work):
    def entropy(signs):
        return jd.schmidt(work.state(signs), work.lattice.size // 2).renyi(2.0)

    programs = (compiled(f, work.signs)[1] for f in (entropy, jax.grad(entropy)))
    forward, gradient, _ = in_turns(*programs)
    row(f"gradient over forward pass, {work.name}", gradient / forward)


def _batch(work):
    drives = np.random.default_rng(0).choice([-1.0, 1.0], (1024, 64))
    orders = np.geomspace(0.5, 8, 16)
    ours = jd.batched(lambda s: jd.schmidt(work.state(s), 6).renyi(orders), chunk=64)
    first = once(lambda: ours(drives[:64]))[0]
    seconds, expected = once(lambda: ours(drives))
    for name in ("QuSpin", "TensorCircuit-NG"):
        run = (peers.ON_HOST | peers.IN_JAX)[name](work)
        states = (
            compiled(jax.vmap(run), drives[:16])[1]
            if name in peers.IN_JAX
            else lambda f=run: np.array([f(s) for s in drives[:16]])
        )

        def entropies(states=states):
            weights = np.linalg.svd(np.reshape(states(), (16, 64, 64)), compute_uv=False) ** 2
            return np.log(np.sum(weights[..., None] ** orders, axis=1)) / (1 - orders)

        theirs, result = once(entropies)
        row(
            "1,024 Rényi spectra",
            seconds,
            first,
            "",
            name,
            64 * theirs,
            "16 drives",
            float(np.abs(result - expected[:16]).max()),
            64 * theirs / seconds,
        )


def _search(work):
    run = peers.tensorcircuit(work, 1 / 32)
    objectives = {
        "jaxdyn": lambda d: jd.schmidt(
            jd.evolve(work.model, work.start, d, tolerance=1e-10), 5
        ).log_tail(12),
        "TensorCircuit-NG": lambda d: jnp.log(
            jnp.linalg.norm(_values(run(d.amplitudes[:, 0]), work)[12:])
        ),
    }
    seconds = {}
    for name, objective in objectives.items():
        began, reached = time.perf_counter(), []

        def note(search, reached=reached):
            reached.append((time.perf_counter(), float(search.best_scores.max())))

        jd.optimize(
            objective, jd.families.piecewise(32, 1.0), starts=8, steps=30, random=0, callback=note
        )
        hit = next((t for t, value in reached if value > -13.004), np.nan)
        seconds[name] = (hit - reached[0][0], reached[0][0] - began)
    ours, theirs = seconds.values()
    row(
        "search to the 10-site optimum",
        *ours,
        "",
        "TensorCircuit-NG",
        theirs[0],
        "all",
        "",
        theirs[0] / ours[0],
    )


def main():
    row(*HEADER)
    small, large, both = ising(12), ising(18), ["QuSpin", "TensorCircuit-NG"]
    for work, for_state, for_gradient in ((small, 64, 64), (large, 16, 4)):
        compare(work, both, for_state)
        compare(work, both[1:], for_gradient, True)
        _gradient_cost(work)
    compare(xxz(18), both, 16)
    compare(ising(4, 4), both, 64)
    compare(xxz(10, 3), ["QuSpin", "SciPy"], 16)
    _batch(small)
    _search(ising(10))
    compare(small, ["SciPy", "QuTiP", "dynamiqs"], 64)
    compare(small, ["dynamiqs"], 4, True)
