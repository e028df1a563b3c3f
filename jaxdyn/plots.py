"""The figures of the jobs, each drawn on a matplotlib axis that you give, or on the current one."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike

from jaxdyn.control.optimum import Optimum
from jaxdyn.control.sweeps import Sweep, Table
from jaxdyn.cutcount.decomposition import Decomposition
from jaxdyn.drives.drive import Drive, Piecewise
from jaxdyn.drives.pulse import Pulse
from jaxdyn.spectra.modes import FermionSpectrum
from jaxdyn.spectra.spectrum import Spectrum
from jaxdyn.support.bound import exact_in
from jaxdyn.tensors.mps import MPS
from jaxdyn.tensors.operator import MPO

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["bonds", "convergence", "drive", "ranks", "scan", "sensitivity", "spectra", "sweep"]


def _axis(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    # Importing pyplot takes a second, and chooses a window system.
    from matplotlib import pyplot

    return pyplot.gca()


def _whole_ticks(ax: "Axes") -> None:
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def drive(drive: Drive, ax: "Axes | None" = None, *, control: int = 0, **style: Any) -> "Axes":
    """One control of a drive against time.

    Args:
        drive: Any drive.
        ax: The axis to draw on.
        control: Which control.
        style: Passed on to matplotlib, such as `label` or `color`.

    Returns:
        The axis.

    >>> drive(jd.Pulse([1.0, -1.0], 2.0)).get_xlabel()
    'time $t$'
    """
    ax, style = _axis(ax), {"lw": 1.8} | style
    if isinstance(drive, Pulse):
        values, edges = np.asarray(drive.amplitudes[:, control]), np.asarray(drive.edges)
        # An interval of no length is never played, and would be drawn as a spike.
        if (lasts := np.diff(edges) > 0).any():
            values, edges = values[lasts], np.append(edges[:-1][lasts], edges[-1])
        ax.stairs(values, edges, baseline=None, **style)
    else:
        times = np.linspace(0, drive.duration, 1001)
        ax.plot(times, drive(times)[:, control], **style)
    ax.set(xlabel="time $t$", ylabel="$u(t)$")
    return ax


def spectra(
    spectra: Spectrum | FermionSpectrum | Mapping[str, Spectrum | FermionSpectrum],
    ax: "Axes | None" = None,
    *,
    rank: int | None = None,
) -> "Axes":
    """The Schmidt values that lie above their floors.

    Args:
        spectra: One spectrum, or several by their labels.
        ax: The axis to draw on.
        rank: Mark the tail beyond this rank.

    Returns:
        The axis.

    >>> spectra(jd.Spectrum([0.8, 0.6], 1e-15)).get_yscale()
    'log'
    """
    ax, hidden, mixed = _axis(ax), [], False
    for label, one in (spectra if isinstance(spectra, Mapping) else {"spectrum": spectra}).items():
        values, floor = np.asarray(one.values), float(getattr(one, "_lowest_floor", one.floor))
        shown = values[values > floor]
        size = 3.5 if len(shown) < 80 else 1.5
        label = str(label) + ", uncertified" * (
            not getattr(one, "bound", exact_in("each value")).certified
        )
        ax.plot(np.arange(1, len(shown) + 1), shown, "o-", ms=size, lw=1, label=label)
        hidden += [floor] * (len(shown) < len(values))
        mixed |= getattr(one, "_mixed", False)
    if hidden:
        ax.axhline(max(hidden), color="grey", ls="--", lw=1, label="floor")
    if rank is not None:
        ax.axvline(rank + 0.5, color="black", ls=":", lw=1, label=f"tail beyond $D = {rank}$")
    name = (
        r"operator Schmidt value $\lambda_s$ of $\rho$" if mixed else r"Schmidt value $\lambda_s$"
    )
    ax.set(yscale="log", xlabel="index $s$", ylabel=name)
    _whole_ticks(ax)
    ax.legend()
    return ax


def convergence(result: Optimum, ax: "Axes | None" = None, *, label: str = "objective") -> "Axes":
    """The objective of each start at each step, beside the drives that it is compared with.

    Args:
        result: What `optimize` found.
        ax: The axis to draw on.
        label: The name of the objective.

    Returns:
        The axis.

    >>> best = jd.optimize(lambda d: d.amplitudes.sum(), jd.families.piecewise(1, 1.0), starts=1)
    >>> convergence(best).get_xlabel()
    'step'
    """
    ax = _axis(ax)
    # No line joins a start to the new point that it was sent to.
    for k, steps in enumerate(np.split(np.arange(len(result.history)), result.restarts)):
        lines = ax.plot(
            steps, np.asarray(result.history)[steps, :200], color="C0", alpha=0.3, lw=0.8
        )
        lines[0].set_label(None if k else "each start")
    for k, step in enumerate(result.restarts):
        name = None if k else "the worse half restarts"
        ax.axvline(step - 0.5, color="grey", ls=":", lw=1, label=name)
    for value, name, color in (
        (result.value, "best", "C0"),
        (result.constant_value, "best constant", "C1"),
        (result.random_value, "best random", "C3"),
        (result.static_value, "static", "C2"),
    ):
        if value is not None and np.isfinite(value):
            ax.axhline(float(value), color=color, ls="--", lw=1.2, label=f"{name}: {value:.5g}")
    ax.set(xlabel="step", ylabel=label)
    ax.legend()
    return ax


def sweep(
    result: Sweep | Table,
    ax: "Axes | None" = None,
    *,
    parameter: str = "value",
    label: str = "objective",
) -> "Axes":
    """The best objective at each value of a sweep, beside the drives that it is compared with.

    Args:
        result: What `jaxdyn.sweep` found, or its table.
        ax: The axis to draw on.
        parameter, label: The names of what was varied, and of the objective.

    Returns:
        The axis.

    >>> sweep({"value": np.arange(2), "optimised": np.ones(2), "feasible": np.ones(2)}).get_xlabel()
    'value'
    """
    ax, table = _axis(ax), result.table if isinstance(result, Sweep) else result
    table = {name: column[np.argsort(table["value"])] for name, column in table.items()}
    values, best, feasible = table["value"], table["optimised"], table["feasible"] > 0
    ax.plot(values, np.where(feasible, best, np.nan), "o-", color="C0", label="best")
    if not feasible.all():
        ax.plot(values[~feasible], best[~feasible], "x", color="C0", label="infeasible")
    for name, words, color in (
        ("constant", "best constant", "C1"),
        ("random", "best random", "C3"),
        ("static", "static", "C2"),
    ):
        if np.isfinite(table.get(name, np.nan)).any():
            ax.plot(values, table[name], ".--", color=color, lw=1.2, label=words)
    if np.all(values == values.round()):
        _whole_ticks(ax)
    ax.set(xlabel=parameter, ylabel=label)
    ax.legend()
    return ax


def sensitivity(
    drive: Piecewise,
    gradient: ArrayLike,
    ax: "Axes | None" = None,
    *,
    noise: float = 0.0,
    label: str = "f",
) -> "Axes":
    """The functional derivative δf/δu(t): a gradient for each unit of time.

    Args:
        drive: The pulse, or the ramps, at which the gradient was taken.
        gradient: The derivative in each amplitude of one control.
        ax: The axis to draw on.
        noise: What is smaller than this is rounding, and is drawn as zero.
        label: The name of f, in TeX.

    Returns:
        The axis.

    >>> sensitivity(jd.Pulse([1.0], 2.0), [3.0], label="E_2").get_ylabel()
    '$\\\\delta E_2 / \\\\delta u(t)$'
    """
    ax, edges, slopes = _axis(ax), np.asarray(drive.edges), np.ravel(gradient)
    if len(slopes) == len(edges):
        # A sample between ramps stands for the time up to the middle of each.
        edges = np.concatenate([edges[:1], (edges[1:] + edges[:-1]) / 2, edges[-1:]])
    density = slopes / np.where(np.diff(edges) > 0, np.diff(edges), np.inf)
    shown = np.where(np.abs(density) > noise, density, 0)
    ax.stairs(shown, edges, fill=True, color="C1", alpha=0.8)
    if not shown.any():
        words = "zero, within rounding" if np.isfinite(slopes).all() else "no value: see the floor"
        ax.text(0.5, 0.5, words, ha="center", va="center", transform=ax.transAxes, color="grey")
        ax.set_yticks([])
    ax.set(xlabel="time $t$", ylabel=rf"$\delta {label} / \delta u(t)$")
    return ax


def scan(
    times: ArrayLike,
    cuts: ArrayLike,
    values: ArrayLike,
    ax: "Axes | None" = None,
    *,
    label: str = "$E$",
) -> "Axes":
    """A measure against time and the cut: as lines if there are few of either, or else as a map.

    Args:
        times, cuts: Where it was taken.
        values: The measure, of shape (times, cuts).
        ax: The axis to draw on.
        label: Its name.

    Returns:
        The axis.

    >>> scan([0, 1], [2], [[0.0], [0.7]]).get_xlabel()
    'time $t$'
    """
    ax, t, x = _axis(ax), np.ravel(times), np.ravel(cuts)
    grid = np.reshape(values, (len(t), len(x)))[np.argsort(t)][:, np.argsort(x)]
    t, x = np.sort(t), np.sort(x)
    if min(len(t), len(x)) > 5:
        ax.figure.colorbar(ax.pcolormesh(x, t, grid, shading="nearest"), ax=ax, label=label)
        ax.set(xlabel="cut", ylabel="time $t$")
        ax.grid(False)
    elif len(t) > len(x):
        ax.plot(t, grid, "o-", ms=3 * (len(t) < 60), label=[f"cut {k}" for k in x])
        ax.set(xlabel="time $t$", ylabel=label)
        ax.legend()
        return ax
    else:
        ax.plot(x, grid.T, "o-", ms=3, label=[f"$t = {k:g}$" for k in t])
        ax.set(xlabel="cut", ylabel=label)
        ax.legend()
    _whole_ticks(ax)
    return ax


def bonds(chain: MPO | MPS, ax: "Axes | None" = None) -> "Axes":
    """The bond dimension at each cut.

    Args:
        chain: An MPO or an MPS.
        ax: The axis to draw on.

    Returns:
        The axis.

    >>> bonds(jd.MPS.of(jd.product_state(jd.Lattice((3,)), "0"))).get_xlabel()
    'cut'
    """
    if not isinstance(chain, MPO | MPS):
        raise TypeError(
            f"bonds() needs an MPS or an MPO, got {type(chain).__name__}. Use "
            "method=methods.Tensor()."
        )
    ax = _axis(ax)
    ax.plot(range(1, len(chain.tensors)), chain.bond_dims, "o-", ms=3)
    ax.set(xlabel="cut", ylabel="bond dimension $D$", ylim=(0, None))
    return ax


def ranks(decomposition: Decomposition, eps: float, ax: "Axes | None" = None) -> "Axes":
    """The product terms of a cut-count decomposition, by their native cut.

    Args:
        decomposition: The result of `cut_count`.
        eps: The error of the buffered rank.
        ax: The axis to draw on.

    Returns:
        The axis.

    >>> model = jd.models.mixed_field_ising(jd.Lattice((2,)))
    >>> ranks(jd.cut_count(model, 0.1, cuts=[1], order=0), 1e-3).get_xlabel()
    'native cut, from the left'
    """
    ax, counts = _axis(ax), decomposition.buffered(eps).ranks
    ax.bar_label(ax.bar(range(len(counts)), counts))
    ax.set_xticks(range(len(counts)), [str(k + 1) for k in range(len(counts))])
    ax.set(xlabel="native cut, from the left", ylabel=rf"product terms at $\epsilon$ = {eps:g}")
    return ax
