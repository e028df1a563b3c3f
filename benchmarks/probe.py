"""The first-order state of two chains: its spectrum at 70 digits, and the gradient of a tail."""

import jax
import numpy as np

from benchmarks.timing import alone, once, row
from jaxdyn import Pulse
from jaxdyn.app.studies.draws import random_signs, spectrum_under


def _seconds(sites, intervals):
    drive = Pulse(random_signs(intervals), 1.0)
    return once(lambda: spectrum_under(drive, sites, 70).values)[0]


def _gradient_seconds(digits):
    amplitudes = np.random.default_rng(0).uniform(-1, 1, 32)
    slope = jax.jit(jax.grad(lambda x: spectrum_under(Pulse(x, 1.0), 6, digits).log_tail(20)))
    return min(once(lambda: slope(amplitudes))[0] for _ in range(4))


def main():
    row("sites a side", "M", "seconds, with compilation", "peak GiB")
    for sites, intervals in ((9, 1024), (11, 32)):
        row(sites, intervals, *alone(_seconds, sites, intervals))
    row("digits", "seconds for the gradient of a tail near 1e-20")
    for digits in (None, 24):
        row(str(digits), _gradient_seconds(digits))
