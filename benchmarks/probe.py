"""The first-order state of two chains and its spectrum, at 70 digits."""

from benchmarks.timing import alone, once, row
from jaxdyn import Pulse
from jaxdyn.app.studies.draws import random_signs, spectrum_under


def _seconds(sites, intervals):
    drive = Pulse(random_signs(intervals), 1.0)
    return once(lambda: spectrum_under(drive, sites, 70).values)[0]


def main():
    row("sites a side", "M", "seconds, with compilation", "peak GiB")
    for sites, intervals in ((9, 64), (9, 1024), (11, 32)):
        row(sites, intervals, *alone(_seconds, sites, intervals))
