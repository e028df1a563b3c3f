"""States, gradients, batches and the search under pulses, against the fastest peers."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import threadpoolctl

import jaxdyn as jd
from benchmarks.compare import HEADER, compare, tuned, values_of
from benchmarks.peers import PEERS
from benchmarks.timing import in_turns, once, row
from benchmarks.workloads import ERROR, SIGNS, ising, xxz


def _batch(work):
    drives = np.random.default_rng(0).choice([-1.0, 1.0], (1024, 64))
    orders = np.geomspace(0.5, 8, 16)
    ours = jd.batched(lambda s: jd.schmidt(work.evolve("pulse", s), 6).renyi(orders), chunk=64)
    first, expected = once(lambda: ours(drives[:64]))
    route = PEERS["QuSpin"](work, "pulse")
    run = tuned(route, SIGNS, work.evolve("pulse", SIGNS, 1e-14).vector, ERROR)

    def entropies():
        states = np.reshape([route.full(run(s)) for s in drives[:64]], (64, 64, 64))
        with threadpoolctl.threadpool_limits(1):
            weights = np.linalg.svd(states, compute_uv=False) ** 2
        return np.log(np.sum(weights[..., None] ** orders, axis=1)) / (1 - orders)

    (seconds, theirs), result = in_turns(lambda: ours(drives), entropies)
    # Drives are independent, so a second process on the second core would double its rate.
    theirs *= 16 / 2
    miss = float(np.abs(result - expected).max())
    row("1,024 Rényi spectra", seconds, first, "", "QuSpin", theirs, 1 / 16, miss, theirs / seconds)


def _search(work, peer):
    """The same Adam from the same starts, until one is within 0.01 of the best known optimum."""
    family, goal, searches = jd.families.piecewise(32, 1.0), -13.004, []

    def objective(drive):
        return jd.schmidt(jd.evolve(work.model, work.start, drive, tolerance=ERROR), 5).log_tail(12)

    def note(search):
        searches.append((time.perf_counter(), float(search.best_scores.max())))

    began = time.perf_counter()
    jd.optimize(objective, family, starts=8, steps=30, random=0, callback=note)
    ours = next(t for t, value in searches if value > goal) - searches[0][0]

    exact = jd.evolve(work.model, work.start, jd.Pulse(SIGNS[:32], 1.0)).vector
    route = PEERS[peer](work, "pulse", 1 / 32)
    run = tuned(route, SIGNS[:32], exact, ERROR)
    slopes = jax.vmap(
        jax.value_and_grad(lambda x: jnp.log(jnp.linalg.norm(values_of(run(x))[12:])))
    )
    adam = optax.adam(optax.cosine_decay_schedule(0.3, 30, 0.01), b1=0.8, b2=0.95)

    @jax.jit
    def step(x, state):
        values, gradients = slopes(x)
        change, state = adam.update(-gradients, state)
        return jnp.clip(x + change, -1, 1), state, values.max()

    x = jax.vmap(family.sample)(jax.random.split(jax.random.key(0), 8))
    x, state, best = jax.block_until_ready(step(x, adam.init(x)))
    resumed = time.perf_counter()
    for _ in range(29):
        if best <= goal:
            x, state, best = jax.block_until_ready(step(x, state))
    theirs = time.perf_counter() - resumed if best > goal else np.nan
    label = "search to the 10-site optimum"
    row(label, ours, searches[0][0] - began, "", peer, theirs, 1.0, "", theirs / ours)


def main():
    row(*HEADER)
    small, large = ising(12), ising(18)
    compare(small, ["QuSpin", "qulacs", "TensorCircuit-NG", "SciPy", "QuTiP", "dynamiqs"])
    compare(large, ["QuSpin", "qulacs"])
    tensorcircuit = ["TensorCircuit-NG", "TensorCircuit-NG, no checkpoints"]
    compare(small, tensorcircuit, gradient=True)
    compare(large, ["TensorCircuit-NG"], gradient=True, intervals=8)
    compare(xxz(18), ["QuSpin"], intervals=8)
    compare(ising(4, 4), ["QuSpin", "qulacs"])
    compare(xxz(10, 3), ["QuSpin"])
    _batch(small)
    for peer in tensorcircuit:
        _search(ising(10), peer)
