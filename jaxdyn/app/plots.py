"""The pictures that several jobs share."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxdyn.drives.drive import Drive
from jaxdyn.drives.pulse import Pulse


def panels(
    rows: int = 1, columns: int = 1, height: float = 3.8, **options: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, as a flat array."""
    figure = Figure((5.4 * columns + 0.8, height * rows + 0.2), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for ax in axes:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def png(figure: Figure) -> bytes:
    """The figure as a file's content."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return buffer.getvalue()


def draw_drive(ax: Any, drive: Drive, control: int, name: str) -> None:
    """One control against time."""
    if isinstance(drive, Pulse):
        ax.stairs(
            np.asarray(drive.amplitudes[:, control]), np.asarray(drive.edges), baseline=None, lw=1.8
        )
    else:
        times = np.linspace(0, drive.duration, 1001)
        ax.plot(times, drive(times)[:, control], lw=1.8)
    # A name is text, whatever dollar signs it holds.
    ax.set_ylabel(name, parse_math=False)


def drive_plot(drive: Drive, names: Sequence[str], bounds: np.ndarray) -> bytes:
    """The first controls against time, with their bounds."""
    figure, axes = panels(min(len(names), 12), height=3.2 if len(names) == 1 else 1.8, sharex=True)
    for i, ax in enumerate(axes):
        draw_drive(ax, drive, i, names[i])
        for bound in bounds[i]:
            ax.axhline(bound, color="grey", ls=":", lw=1)
    axes[0].set_title("Best drive, and its bounds")
    axes[-1].set_xlabel("time")
    return png(figure)


def draw_spectra(ax: Any, spectra: Mapping[str, Any], rank: int | None = None) -> None:
    """Schmidt values above their floors, each spectrum under its label."""
    hidden = []
    for label, spectrum in spectra.items():
        values, floor = np.asarray(spectrum.values), float(spectrum.floor)
        shown = values[values > floor]
        ax.plot(
            np.arange(1, len(shown) + 1),
            shown,
            "o-",
            ms=3.5 if len(shown) < 80 else 1.5,
            lw=1,
            label=label,
        )
        hidden += [floor] * (len(shown) < len(values))
    if hidden:
        ax.axhline(max(hidden), color="grey", ls="--", lw=1, label="noise floor")
    if rank is not None:
        ax.axvline(rank + 0.5, color="black", ls=":", lw=1, label=f"tail beyond D = {rank}")
    ax.set(yscale="log", xlabel="index s", ylabel="Schmidt value $λ_s$")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend()


def spectra_plot(spectra: Mapping[str, Any], rank: int | None = None) -> bytes:
    """`draw_spectra` as a picture."""
    figure, (ax,) = panels()
    draw_spectra(ax, spectra, rank)
    return png(figure)
