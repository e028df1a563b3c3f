"""Time and peak memory as the problem grows, and the distance from the memory floor."""

import jax
import numpy as np

import jaxdyn as jd
from benchmarks.timing import alone, compiled, once, row, warm
from benchmarks.workloads import ising


def _run(sites, intervals, batch, gradient):
    work = ising(sites)

    def measure(signs):
        state = jd.evolve(work.model, work.start, jd.Pulse(signs, min(1.0, intervals / 64)))
        return jd.schmidt(state, sites // 2).renyi(2.0) if gradient else state.vector[0]

    function = jax.grad(measure) if gradient else measure
    drives = np.random.default_rng(0).choice([-1.0, 1.0], (batch, intervals))
    if batch == 1:
        return once(compiled(function, drives[0])[1])[0]
    many = jd.batched(function)
    many(drives[:32])
    return once(lambda: many(drives))[0]


def _floor(sites):
    """One term of the series against one pass that reads three vectors and writes one."""
    work, time = ising(sites), 1.0
    seconds = warm(compiled(lambda t: jd.evolve(work.model, work.start, t).vector, time)[1])[0]
    # A Chebyshev series of radius R has about R + 11 R^(1/3) terms at this tolerance.
    radius = time * (2.7135 * sites - 1)
    vectors = np.ones((3, 2 * 2**sites))
    passes = warm(lambda: np.add(vectors[0], vectors[1], out=vectors[2]), 0.2)[0] * 4 / 3
    row(
        f"H·ψ over the memory floor, {sites} sites",
        seconds / (radius + 11 * radius ** (1 / 3)) / passes,
    )


def main():
    row("sites", "intervals", "batch", "gradient", "seconds", "peak GiB")
    cases = [(12, 100, 1, True), (12, 1000, 1, True), (10, 64, 128, False), (10, 64, 1280, False)]
    for case in [*cases, (26, 1, 1, False), (16, 10_000, 1, True)]:
        row(*case, *alone(_run, *case))
    for sites in (12, 18):
        _floor(sites)
