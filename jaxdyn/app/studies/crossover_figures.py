"""The figures of the study of the crossover."""

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from jaxdyn.app import plots
from jaxdyn.app.storage import Json
from jaxdyn.app.studies import half_rates
from jaxdyn.app.studies.stages import Arrays

_DRIVES = {
    "signs": ("intervals", "intervals M", "o"),
    "waves": ("bandwidth", "bandwidth ω", "s"),
}


def drawn(size: Json, data: Arrays) -> dict[str, Figure]:
    """Each figure that the study has data for, by the name of its file."""
    figures = {"crossover.png": _one_rank(size, data)}
    if random := size.get("random"):
        figures["crossover-random.png"] = _random(random, data)
        figures["crossover-rates.png"] = _rates(random, data)
    if size.get("by_rank"):
        figures["crossover-ranks.png"] = _by_rank(size["by_rank"], data)
    return figures


def _octaves(ax: Axes, ticks: list[float]) -> None:
    ax.set_xscale("log")
    ax.set_xticks(ticks, [f"{x:g}" for x in ticks])
    ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)


def _plain_logs(axis: Axis) -> None:
    """Label a logarithmic axis with 1, 2, 5, 10 and so on."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def _colours(count: int) -> np.ndarray:
    return matplotlib.colormaps["viridis"](np.linspace(0, 0.9, count))


def _one_rank(size: Json, data: Arrays) -> Figure:
    figure, axes = plots.panels(1, 2, height=4.2, sharey=True)
    for ax, kind in zip(axes, ("switches", "bandwidth"), strict=True):
        for i, label in enumerate(("optimised", "best random")):
            ax.plot(
                size[kind], np.fmax.reduce(data[kind][..., i], axis=1), color=f"C{i}", label=label
            )
            ax.plot(size[kind], data[kind][..., i], "o", color=f"C{i}", ms=4, alpha=0.6)
        ax.axhline(data["best_constant"], color="C2", ls="--", label="best constant")
        ax.axhline(data["static"], color="grey", ls=":", label="static")
        _octaves(ax, size[kind])
    axes[0].set(
        xlabel="switches of a bang-bang drive", ylabel=f"ln $ε_D$ of χ at D = {size['rank']}"
    )
    axes[1].set(xlabel="bandwidth ω")
    axes[0].legend()
    return figure


def _random(random: Json, data: Arrays) -> Figure:
    """For each kind of drive: the mean rank with its spread, and then scaled by the half rate."""
    names = [name for name in _DRIVES if f"ranks_by_{name}" in data]
    figure, axes = plots.panels(len(names), 2)
    for name, (plain, scaled) in zip(names, axes.reshape(-1, 2), strict=True):
        key, label, marker = _DRIVES[name]
        rates, ranks = np.array(random[key], float), data[f"ranks_by_{name}"]
        means, spreads = ranks.mean(axis=1), ranks.std(axis=1)
        rises, half = half_rates.rises(means), data[f"{name}_half_rate"]
        for k, colour in enumerate(_colours(len(random["depths"]))):
            if np.isfinite(means[:, k]).all():
                style = {"color": colour, "marker": marker, "ms": 3}
                plain.errorbar(
                    rates, means[:, k], spreads[:, k], label=f"L = {random['depths'][k]}", **style
                )
                scaled.plot(rates / half[k], rises[:, k], **style)
        plain.set(xlabel=label, ylabel="$D_ε$", yscale="log", title=f"Random {name}")
        _octaves(plain, random[key])
        _plain_logs(plain.yaxis)
        if plain.containers:
            plain.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", reverse=True)
        scaled.set(xlabel=f"{label}, over its half rate", ylabel="share of the rise to the plateau")
        _octaves(scaled, [0.01, 0.1, 1, 10, 100])
    return figure


def _rates(random: Json, data: Arrays) -> Figure:
    """The half rate against the plateau, and against the depth with its check by size."""
    figure, (by_plateau, by_depth) = plots.panels(1, 2, height=4.2)
    depths = np.array(random["depths"], float)
    for colour, (name, (_, label, marker)) in zip(("C0", "C1"), _DRIVES.items(), strict=True):
        if (half := data.get(f"{name}_half_rate")) is None or not np.isfinite(half).any():
            continue
        for ax, x, fit in (
            (by_plateau, data[f"{name}_plateau"], f"{name}_exponent_in_plateau"),
            (by_depth, depths, f"{name}_exponent_in_depth"),
        ):
            text = f"{label}: exponent {data[fit]:.2f} ± {data[f'{fit}_error']:.2f}"
            ax.errorbar(
                x, half, data[f"{name}_half_rate_error"], fmt=marker, color=colour, label=text
            )
            if np.isfinite(data[fit]):
                line = x ** data[fit] * np.exp(np.nanmean(np.log(half / x ** data[fit])))
                ax.plot(x, np.where(np.isfinite(half), line, np.nan), color=colour, lw=1)
    if len(random["sizes"]) > 1:
        for k, (sites, half) in enumerate(
            zip(random["sizes"], data["half_rate_by_size"], strict=True)
        ):
            by_depth.plot(
                depths,
                half,
                "+x1234"[k % 6],
                color="grey",
                label=f"one draw on {sites} sites a side",
            )
    by_plateau.set(xlabel="rank of the plateau", ylabel="half rate", xscale="log", yscale="log")
    by_depth.set(xlabel="depth L = ln(1/ε)", yscale="log")
    _octaves(by_depth, random["depths"])
    for axis in (by_plateau.xaxis, by_plateau.yaxis, by_depth.yaxis):
        _plain_logs(axis)
    for ax in (by_plateau, by_depth):
        if ax.containers:
            ax.legend(fontsize="small")
    return figure


def _by_rank(own: Json, data: Arrays) -> Figure:
    figure, (tails, shortfalls) = plots.panels(1, 2, height=4.2)
    phases, constant = np.array(own["phases"]), data["constant_by_rank"]
    for k, (rank, colour) in enumerate(zip(own["ranks"], _colours(len(constant)), strict=True)):
        # A constant, or a drive of less bandwidth, is allowed too. The lines take the best of all.
        found = data["best_by_phase_and_rank"][:, k]
        best = np.where(np.isnan(found), np.nan, np.fmax.accumulate(np.fmax(found, constant[k])))
        tails.plot(phases, best, color=colour, label=f"D = {rank}")
        tails.plot(phases, found, "o", color=colour, ms=4)
        tails.axhline(constant[k], color=colour, ls="--", lw=1)
        shortfalls.plot(phases, best[-1] - best, "o-", color=colour, ms=4)
    tails.plot([], [], "k--", lw=1, label="best constant")
    tails.set(xlabel="bandwidth × duration, ωT", ylabel="best ln $ε_D$ of χ")
    _octaves(tails, own["phases"])
    tails.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")
    shortfalls.set(
        xlabel="bandwidth × duration, ωT", ylabel="ln $ε_D$ lost against the widest band"
    )
    _octaves(shortfalls, own["phases"])
    return figure
