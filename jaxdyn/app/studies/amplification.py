"""The paper's numerical figure: how switching a field raises the rank of the first-order state."""

import functools
import time

import numpy as np

from jaxdyn.app import plots
from jaxdyn.app.files.tables import format_table
from jaxdyn.app.run import Destination, open_run, progress, say
from jaxdyn.drives.pulse import Pulse
from jaxdyn.measures.schmidt import schmidt
from jaxdyn.methods.calls import first_order
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.named import mixed_field_ising
from jaxdyn.spectra.spectrum import Spectrum
from jaxdyn.states.product import product_state

_FULL = {
    "sites": 9,
    "intervals": [0, *(2**k for k in range(11))],
    "depths": [80, 120, 150],
    "digits": 70,
}
_QUICK = {"sites": 5, "intervals": [0, 1, 8], "depths": [30, 45, 60], "digits": 30}


def probe(sites: int, intervals: int, digits: int) -> Spectrum:
    """The spectrum of χ for two chains under seeded random signs; 0 intervals is no drive."""
    chain = Lattice((2 * sites,))
    signs = (
        np.random.default_rng(intervals).choice([-1.0, 1.0], intervals)
        if intervals
        else np.zeros(1)
    )
    model, start = mixed_field_ising(chain), product_state(chain, "+")
    return schmidt(first_order(model, start, Pulse(signs, 1.0), cut=sites, digits=digits), sites)


def _stage(size: dict, intervals: int) -> dict[str, object]:
    began = time.perf_counter(), time.process_time()
    spectrum = probe(size["sites"], intervals, size["digits"])
    ranks = spectrum.rank(np.exp(-np.array(size["depths"])))
    say(f"M = {intervals}: D = {ranks.tolist()} at L = {size['depths']}")
    seconds = np.subtract((time.perf_counter(), time.process_time()), began)
    return {"values": spectrum.values, "floor": spectrum.floor, "seconds": seconds}


def main(where: Destination, quick: bool) -> None:
    """Compute each M in turn, with a checkpoint after each."""
    size: dict = _QUICK if quick else _FULL
    counts, depths = size["intervals"], np.array(size["depths"])
    with open_run(where, "amplification", size) as run:
        stages = []
        with progress("Intervals", sum(counts) + 16 * len(counts)) as show:
            for i, m in enumerate(counts):
                stages.append(run.once(f"M={m}", functools.partial(_stage, size, m)))
                show(sum(counts[: i + 1]) + 16 * (i + 1))
        values, floors, seconds = (
            np.array([x[key] for x in stages]) for key in ("values", "floor", "seconds")
        )
        grid = np.arange(1, depths.max() + 1)
        curves = np.asarray(Spectrum(values, floors).rank(np.exp(-grid)))
        ranks = curves[:, depths - 1]
        headline = {"intervals": counts, "depths": depths, "ranks": ranks}
        headline |= {
            "rise_over_static": ranks[-1] / ranks[0],
            "last_change": ranks[-1] / ranks[-2] - 1,
        }
        say(f"M = {counts[-1]} has {headline['rise_over_static'].round(2)} times the static rank.")
        say(
            f"From M = {counts[-2]} it changes by "
            f"{(100 * headline['last_change']).round(1)} per cent."
        )
        table = format_table(
            ["M", *(f"D at L={x}" for x in depths)], np.column_stack([counts, ranks])
        )
        arrays = headline | {
            "schmidt_values": values,
            "floor": floors,
            "wall_and_cpu_seconds": seconds,
        }
        run.finish(
            headline,
            arrays,
            {"ranks.csv": table, "amplification.png": _plot(counts, depths, grid, curves)},
        )


def _plot(counts: list[int], depths: np.ndarray, grid: np.ndarray, curves: np.ndarray) -> bytes:
    figure, (left, right) = plots.panels(1, 2, height=4.2)
    for m, curve in zip(counts, curves, strict=True):
        if m in (0, 4, 16, 64, 256, 1024) or len(counts) < 6:
            left.plot(grid, np.log(curve.clip(1)), label=f"M = {m}" if m else "static")
    # Each guide has one constant, which is set at a single shallow depth and not fitted.
    anchor = len(grid) // 4
    shown = grid[anchor // 2 :]
    static, driven = np.log(curves[[0, -1], anchor])
    left.plot(shown, static + np.log(shown / grid[anchor]), "k--", lw=1, label="guide: D ∝ L")
    left.plot(
        shown, driven * np.sqrt(shown / grid[anchor]), "k:", lw=1.2, label="guide: D = exp(c√L)"
    )
    left.set(xlabel="depth L = ln(1/ε)", ylabel="ln $D_ε$", ylim=(0, np.log(curves.max()) + 1))
    left.legend(ncols=2)
    for depth in depths:
        right.plot(range(len(counts)), curves[:, depth - 1], "o-", label=f"L = {depth}")
    right.set_xticks(range(len(counts)), counts)
    right.set(xlabel="pulse intervals M (0 is static)", ylabel="$D_ε$")
    right.legend()
    return plots.png(figure)
