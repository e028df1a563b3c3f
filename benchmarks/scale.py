"""Time and peak memory as the problem grows, and the distance from the memory floor."""

import functools

import jax
import numpy as np

import jaxdyn as jd
from benchmarks.timing import alone, compiled, in_turns, once, row, warm
from benchmarks.workloads import ERROR, SIGNS, ising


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


def _in_fields(sites):
    """The standard model with weak random fields, which leave it no symmetry."""
    work, fields = ising(sites), np.random.default_rng(1).uniform(-0.1, 0.1, sites)
    work.drift += [("Z", (i,), h) for i, h in enumerate(fields)]
    return work


def _beyond_the_cache():
    sizes, signs = (17, 19, 21, 23), SIGNS[:16]
    works = (functools.partial(_in_fields(n).evolve, "pulse", tolerance=ERROR / 4) for n in sizes)
    seconds, _ = in_turns(*(compiled(f, signs)[1] for f in works))
    costs = [1e9 * x / len(signs) / 2**n for x, n in zip(seconds, sizes, strict=True)]
    row(f"ns an amplitude and interval at {sizes} sites", *costs, costs[-1] / costs[0])


def _slope(sites):
    work, field = _in_fields(sites), jd.terms("Z", [0])
    slope = jax.grad(lambda x: jd.expectation(work.evolve("pulse", x, ERROR / 16), field).real)
    return once(compiled(slope, SIGNS[:4])[1])[0]


def main():
    _beyond_the_cache()
    small, large = (alone(_slope, sites)[1] for sites in (18, 23))
    row("bytes an amplitude of a gradient", (large - small) * 2**30 / (2**23 - 2**18))
    row("sites", "intervals", "batch", "gradient", "seconds", "peak GiB")
    cases = [(12, 100, 1, True), (12, 1000, 1, True), (10, 64, 128, False), (10, 64, 1280, False)]
    for case in [*cases, (26, 1, 1, False), (16, 10_000, 1, True)]:
        row(*case, *alone(_run, *case))
    for sites in (12, 18):
        _floor(sites)
