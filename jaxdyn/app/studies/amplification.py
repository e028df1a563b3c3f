"""The paper's numerical figure: how switching a field raises the rank of the first-order state."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jaxdyn.app import plots
from jaxdyn.app.files.tables import format_table
from jaxdyn.app.run import Destination, Run, open_run, say
from jaxdyn.app.storage import Json
from jaxdyn.app.studies.draws import stage_of_signs
from jaxdyn.app.studies.stages import Arrays, Stage, data_of, run_stages, settings_for
from jaxdyn.spectra.spectrum import Spectrum
from jaxdyn.support.checks import integer

# Releases up to 0.1 made one draw, and had no setting for it.
_FULL: Json = {
    "sites": 9,
    "intervals": [0, *(2**k for k in range(11))],
    "depths": [80, 120, 150],
    "digits": 70,
}
_QUICK: Json = {"sites": 5, "intervals": [0, 1, 8], "depths": [30, 45, 60], "digits": 30}
_DRAWS = 4


def main(where: Destination, quick: bool, seeds: int | None = None) -> None:
    """Compute each draw of each M in turn, with a checkpoint after each."""
    released = _QUICK if quick else _FULL
    size: Json = released | {"draws": _DRAWS if seeds is None else integer(seeds, "--seeds", 1)}
    size = settings_for(where, "amplification", size, released) if seeds is None else size
    with open_run(where, "amplification", size) as run:
        done = run_stages(run, stages_of(size))
        shape = (len(size["intervals"]), size.get("draws", 1))
        values, floors, seconds = (
            np.array([x[key] for x in done.values()]).reshape(*shape, -1)
            for key in ("values", "floor", "seconds")
        )
        data = {"values_by_draw": values, "floor_by_draw": floors[..., 0]}
        _report(run, data | {"wall_and_cpu_seconds": seconds[:, 0]})


def redraw(where: Destination, data: Path) -> None:
    """The table and the figure of a finished study, from its data alone."""
    size, arrays = data_of(data, "amplification")
    if "values_by_draw" not in arrays:
        arrays["values_by_draw"] = arrays["schmidt_values"][:, None]
        arrays["floor_by_draw"] = arrays["floor"][:, None]
    with open_run(where, "amplification", size) as run:
        _report(run, arrays)


def stages_of(size: Json) -> dict[str, Stage]:
    """One for each draw of each M."""
    return {
        f"M={m} draw {draw}" if draw else f"M={m}": stage_of_signs(
            size["sites"], m, draw, size["digits"]
        )
        for m in size["intervals"]
        for draw in range(size.get("draws", 1))
    }


def _report(run: Run, data: Arrays) -> None:
    counts, depths = run.settings["intervals"], np.array(run.settings["depths"])
    values = data["values_by_draw"]
    floors = data["floor_by_draw"]
    grid = np.arange(1, depths.max() + 1)
    curves = np.asarray(Spectrum(values, floors).rank(np.exp(-grid)))
    ranks = curves[..., depths - 1]
    first, means, spreads = ranks[:, 0], ranks.mean(axis=1), ranks.std(axis=1)
    headline = {
        "intervals": counts,
        "depths": depths,
        "mean_ranks": means,
        "spread_of_ranks": spreads,
    }
    # These three are of the first draw.
    headline |= {
        "ranks": first,
        "rise_over_static": first[-1] / first[0],
        "last_change": first[-1] / first[-2] - 1,
    }
    say(f"On average M = {counts[-1]} has {(means[-1] / means[0]).round(2)} times the static rank.")
    change = 100 * (means[-1] / means[-2] - 1)
    say(f"From M = {counts[-2]} it changes by {change.round(1)} per cent.")
    names = [f"{name} at L={x}" for name in ("D", "mean D", "spread of D") for x in depths]
    rows = [[m, *a, *b, *c] for m, a, b, c in zip(counts, first, means, spreads, strict=True)]
    run.finish(
        headline,
        data | headline | {"schmidt_values": values[:, 0], "floor": floors[:, 0]},
        {
            "ranks.csv": format_table(["M", *names], rows),
            "amplification.png": _plot(counts, depths, grid, curves),
        },
    )


def _plot(counts: list[int], depths: np.ndarray, grid: np.ndarray, curves: np.ndarray) -> Figure:
    """Means over the draws, with a band or a bar of one standard deviation."""
    figure, (left, right) = plots.panels(1, 2, height=4.2)
    logs = np.log(curves.clip(1))
    for m, mean, spread in zip(counts, logs.mean(axis=1), logs.std(axis=1), strict=True):
        if m in (0, 4, 16, 64, 256, 1024) or len(counts) < 6:
            (line,) = left.plot(grid, mean, label=f"M = {m}" if m else "static")
            left.fill_between(
                grid, mean - spread, mean + spread, color=line.get_color(), alpha=0.2, lw=0
            )
    # Each guide has one constant, which is set at a single shallow depth and not fitted.
    anchor = len(grid) // 4
    shown = grid[anchor // 2 :]
    static, driven = logs[[0, -1], :, anchor].mean(axis=1)
    left.plot(shown, static + np.log(shown / grid[anchor]), "k--", lw=1, label="guide: D ∝ L")
    left.plot(
        shown, driven * np.sqrt(shown / grid[anchor]), "k:", lw=1.2, label="guide: D = exp(c√L)"
    )
    left.set(xlabel="depth L = ln(1/ε)", ylabel="ln $D_ε$", ylim=(0, logs.max() + 1))
    left.legend(ncols=2)
    for depth in depths:
        ranks = curves[..., depth - 1]
        right.errorbar(
            range(len(counts)), ranks.mean(1), ranks.std(1), marker="o", label=f"L = {depth}"
        )
    right.set_xticks(range(len(counts)), counts)
    right.set(xlabel="pulse intervals M (0 is static)", ylabel="$D_ε$")
    right.legend()
    return figure
