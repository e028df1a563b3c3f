"""From static to driven: what switching rate, or bandwidth, a rank costs."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxdyn.app.files.tables import format_table
from jaxdyn.app.run import Destination, Run, open_run, say
from jaxdyn.app.storage import Json
from jaxdyn.app.studies import crossover_figures, draws, half_rates, searches
from jaxdyn.app.studies.stages import Arrays, Done, Stage, data_of, run_stages, settings_for
from jaxdyn.support.checks import integer

_OCTAVES = [2**k for k in range(10)]
# At the top are the searches at one rank. The sizes after the first only check it, with one draw.
_FULL: Json = {"sites": 10, "rank": 9, "seeds": 1, "starts": 3, "steps": 60}
_FULL |= {"switches": _OCTAVES[:6], "bandwidth": _OCTAVES[1:8]}
_FULL["random"] = {
    "sizes": [9, 8, 10],
    "draws": 8,
    "depths": [20, 30, 40, 50, 65, 80, 100, 120, 150],
    "intervals": _OCTAVES,
    "digits": 70,
    "wave_sites": 7,
    "bandwidth": _OCTAVES[:8],
}
_FULL["by_rank"] = {
    "ranks": [6, 10, 16, 28, 48],
    "sites_a_side": 6,
    "duration": 3.0,
    "phases": _OCTAVES[3:8],
    "steps": 20,
    "digits": 60,
}
_QUICK: Json = {"sites": 6, "rank": 4, "seeds": 1, "starts": 2, "steps": 20}
_QUICK |= {"switches": [2], "bandwidth": [8]}
_QUICK["random"] = {
    "sizes": [5],
    "draws": 4,
    "depths": [20, 30, 40],
    "intervals": [1, 4, 16],
    "digits": None,
    "wave_sites": 5,
    "bandwidth": [],
}
_QUICK["by_rank"] = None

# Releases up to 0.1 had only the searches at one rank. Their unfinished runs go on as they began.
_RELEASED_FULL: Json = {"sites": 10, "rank": 9, "seeds": 3, "starts": 6, "steps": 60}
_RELEASED_FULL |= {"switches": _OCTAVES[:5], "bandwidth": _OCTAVES[1:6]}
_RELEASED_QUICK: Json = {"sites": 6, "rank": 4, "seeds": 1, "starts": 4, "steps": 30}
_RELEASED_QUICK |= {"switches": [2], "bandwidth": [8]}

_RATES = {"signs": "intervals", "waves": "bandwidth"}
_FITS = ("exponent_in_plateau", "deep_exponent_in_plateau", "exponent_in_depth")


def main(
    where: Destination,
    quick: bool,
    sizes: Sequence[int] | None = None,
    ranks: Sequence[int] | None = None,
    seeds: int | None = None,
) -> None:
    """Run every stage, with a checkpoint after each, and report."""
    size = chosen(quick, sizes, ranks, seeds)
    if (sizes, ranks, seeds) == (None, None, None):
        size = settings_for(where, "crossover", size, _RELEASED_QUICK if quick else _RELEASED_FULL)
    with open_run(where, "crossover", size) as run:
        _report(run, _gathered(size, run_stages(run, stages_of(size))))


def redraw(where: Destination, data: Path) -> None:
    """The fits, tables and figures of a finished study, from its data alone."""
    size, arrays = data_of(data, "crossover")
    with open_run(where, "crossover", size) as run:
        _report(run, arrays)


def chosen(
    quick: bool, sizes: Sequence[int] | None, ranks: Sequence[int] | None, seeds: int | None
) -> Json:
    """The settings of the study, with the options of the command line."""
    size = dict(_QUICK if quick else _FULL)
    random = size["random"] = dict(size["random"])
    if sizes is not None:
        random["sizes"] = list(dict.fromkeys(integer(n, "Each of --sizes", 3, 12) for n in sizes))
        random["wave_sites"] = min(random["wave_sites"], sizes[0])
    if seeds is not None:
        random["draws"] = integer(seeds, "--seeds", 1)
    if ranks is not None:
        few = {"phases": [8], "steps": 3, "sites_a_side": 4, "digits": 30} if quick else {}
        own = size["by_rank"] = _FULL["by_rank"] | few
        own["ranks"] = sorted({integer(rank, "Each of --ranks", 1, 255) for rank in ranks})
        own["sites_a_side"] = max(own["sites_a_side"], own["ranks"][-1].bit_length())
    return size


def stages_of(size: Json) -> dict[str, Stage]:
    """All the work. Stages that share a compiled program follow each other."""
    stages = dict[str, Stage]()
    if random := size.get("random"):
        for k, sites in enumerate(random["sizes"]):
            stages |= {
                f"{sites} sites {m} signs {draw}": draws.stage_of_signs(
                    sites, m, draw, random["digits"]
                )
                for m in random["intervals"]
                for draw in range(1 if k else random["draws"])
            }
        stages |= {
            f"{w} waves {draw}": draws.stage_of_waves(random["wave_sites"], w, draw)
            for w in random["bandwidth"]
            for draw in range(random["draws"])
        }
    if size.get("by_rank"):
        stages |= searches.stages_by_rank(size["by_rank"])
    return stages | searches.stages_at_one_rank(size)


def _gathered(size: Json, done: Done) -> Arrays:
    """What was measured, as whole arrays. All the rest follows from these."""
    data = {"static": done["static"]["value"], "best_constant": done["constant"]["value"]}
    data["wall_and_cpu_seconds"] = np.sum(
        [x["seconds"] for x in done.values() if "seconds" in x], 0
    )
    for kind in ("switches", "bandwidth"):
        found = [[done[f"{kind}/{x}/{seed}"] for seed in range(size["seeds"])] for x in size[kind]]
        data[kind] = np.array([[[x["best"], x["random"]] for x in row] for row in found])

    if random := size.get("random"):

        def ranks(name: str, rates: list[int], count: int) -> np.ndarray:
            found = [[done[f"{name.format(x)} {draw}"] for draw in range(count)] for x in rates]
            return np.array(
                [
                    [draws.ranks_at(x["values"], x["floor"], random["depths"]) for x in row]
                    for row in found
                ]
            )

        first, intervals = random["sizes"][0], random["intervals"]
        data["ranks_by_signs"] = ranks(f"{first} sites {{}} signs", intervals, random["draws"])
        data["ranks_by_size"] = np.array(
            [ranks(f"{n} sites {{}} signs", intervals, 1) for n in random["sizes"]]
        )
        if random["bandwidth"]:
            data["ranks_by_waves"] = ranks("{} waves", random["bandwidth"], random["draws"])
    if own := size.get("by_rank"):
        data["constant_by_rank"] = done["constants"]["values"]
        data["best_by_phase_and_rank"] = np.array(
            [
                [done[f"phase {x} rank {rank}"]["best"] for rank in own["ranks"]]
                for x in own["phases"]
            ]
        )
    return data


def _fitted(random: Json, data: Arrays) -> Arrays:
    """The half rates and their fits, under the names of their drives."""
    depths, fits = np.array(random["depths"], float), Arrays()
    for name, key in _RATES.items():
        if random[key]:
            found = half_rates.analysed(
                np.array(random[key], float), depths, data[f"ranks_by_{name}"]
            )
            fits |= {f"{name}_{reading}": x for reading, x in found.items()}
    intervals = np.array(random["intervals"], float)
    fits["half_rate_by_size"] = np.array(
        [half_rates.analysed(intervals, depths, x)["half_rate"] for x in data["ranks_by_size"]]
    )
    return fits


def _tables(size: Json, data: Arrays) -> dict[str, bytes]:
    rows = [
        [kind, x, seed, *data[kind][i, seed]]
        for kind in ("switches", "bandwidth")
        for i, x in enumerate(size[kind])
        for seed in range(size["seeds"])
    ]
    tables = {
        "crossover.csv": format_table(["family", "size", "seed", "optimised", "best random"], rows)
    }
    if random := size.get("random"):
        rows = [
            [key, x, draw, *ranks]
            for name, key in _RATES.items()
            for i, x in enumerate(random[key])
            for draw, ranks in enumerate(data[f"ranks_by_{name}"][i])
        ]
        names = ["rate of", "rate", "draw", *(f"D at L={x}" for x in random["depths"])]
        tables["crossover-random.csv"] = format_table(names, rows)
    if own := size.get("by_rank"):
        best, constant = data["best_by_phase_and_rank"], data["constant_by_rank"]
        rows = [
            [rank, x / own["duration"], best[i, k], constant[k]]
            for k, rank in enumerate(own["ranks"])
            for i, x in enumerate(own["phases"])
        ]
        names = ["rank", "bandwidth", "optimised", "best constant"]
        tables["crossover-ranks.csv"] = format_table(names, rows)
    return tables


def _report(run: Run, data: Arrays) -> None:
    size = run.settings
    headline = {name: data[name] for name in ("static", "best_constant")}
    for kind in ("switches", "bandwidth"):
        headline[f"best_by_{kind}"] = np.fmax.reduce(data[kind][..., 0], axis=1)
    say("\n".join(f"{name}: {np.round(value, 3)}" for name, value in headline.items()))
    if size.get("by_rank"):
        headline |= {name: data[name] for name in ("constant_by_rank", "best_by_phase_and_rank")}
    if size.get("random"):
        headline |= _fitted(size["random"], data)
        for key in (f"{name}_{fit}" for name in _RATES for fit in _FITS):
            if np.isfinite(headline.get(key, np.nan)):
                say(f"{key}: {headline[key]:.2f} ± {headline[f'{key}_error']:.2f}")
    data = data | headline
    run.finish(headline, data, _tables(size, data) | crossover_figures.drawn(size, data))
